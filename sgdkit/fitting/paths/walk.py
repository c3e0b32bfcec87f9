"""Solving a path: one compiled program for all the values, and the host for what that leaves."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, random, tree
from sgdkit.core.packing import pack
from sgdkit.core.tree import Tree
from sgdkit.engine import host
from sgdkit.engine.compiling import jit
from sgdkit.engine.machine import Machine
from sgdkit.engine.status import Status
from sgdkit.fitting.paths import held_out
from sgdkit.fitting.paths.folds import Folds
from sgdkit.fitting.paths.strengths import at_value
from sgdkit.methods.base import Method
from sgdkit.methods.choice import choose_for_path
from sgdkit.methods.full_gradient.newton import Newton
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.linear.curvature_model import has_constant_hessian, with_hessian
from sgdkit.problems.linear.structure import with_column_sizes
from sgdkit.solving import request, settings
from sgdkit.solving.solve import solve
from sgdkit.sweeps import grid
from sgdkit.sweeps.solution import Solution

_COMPILED_OPTIONS = {"steps", "tol", "seed", "output", "records"}  # The others need the host.
_SLOTS = 32  # values in one call, so that paths of any length share a program


class Point(NamedTuple):
    """One fit, or with a first axis all those of a path."""

    x: Tree
    value: Any
    gap: Any
    status: Any
    steps: Any
    held_out: Any


def _point(key: str, given: Problem, fitted: Problem, solution: Solution, test: Any) -> Point:
    x, status = pack(solution.x), jnp.asarray(solution.status, jnp.int32)
    loss = None if test is None else held_out.mean_loss(key, given, fitted, x, test)
    return Point(x, solution.value, solution.gap, status, solution.steps, loss)


def _fitting(problem: Problem, train: Array | None) -> Problem:
    return problem if train is None else problem._replace(weights=train)


@functools.partial(jit, static=2)
def _compiled(key: str, fixed: tuple, shared: tuple, x: Tree, train: Any, test: Any) -> tuple:
    """The last point and all the fits of one fold; or of several, if the weights are a matrix."""
    if train is not None and train.ndim == 2:
        return jax.vmap(functools.partial(_compiled, key, fixed, shared))(x, train, test)
    problem, method, values, count, numbers = shared
    problem = _fitting(problem, train)
    if key.startswith(("problem.penalty.", "problem.constraint.")):
        problem = with_column_sizes(problem)
        if isinstance(method, Newton) and has_constant_hessian(problem):
            problem = with_hessian(problem)
    value = jnp.zeros((), tree.dtype(x))
    blank = Point(x, value, value, jnp.int32(0), jnp.int32(0), None if test is None else value)

    def next_value(index: Array, carry: tuple) -> tuple:
        x, points = carry
        one = at_value(problem, key, grid.entry(values, index))
        point = _point(key, problem, one, solve(one, method, x0=x, **dict(fixed), **numbers), test)
        x = tree.where(point.status == Status.DIVERGED.value, x, point.x)
        return x, jax.tree.map(lambda old, new: old.at[index].set(new), points, point)

    points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_SLOTS, *leaf.shape)), blank)
    return lax.fori_loop(jnp.int32(0), count, next_value, (x, points))


class Walk(NamedTuple):
    problem: Problem
    method: Method | None
    key: str
    values: Any
    x0: Tree
    options: dict

    def run(self, folds: Folds | None) -> list[Point]:
        """The path on all the rows, and then on each fold."""
        for index in settings.suspects(self.values):
            one = self._at(index)
            if self.method is not None:
                self.method.check(one, self.x0)
        weights: list[tuple] = [(None, None)]
        if folds is not None:
            own = getattr(self.problem, "weights", None)
            whole = (
                np.ones(folds.train.shape[1], folds.train.dtype)
                if own is None
                else np.asarray(own, folds.train.dtype)
            )
            weights = [(whole, whole), *zip(*folds, strict=True)]
        found = self._together(weights) if self._can_compile() else [None] * len(weights)
        return [self._finished(*pair) for pair in zip(found, weights, strict=True)]

    def fit_at(self, folds: Folds | None, value: float, x0: Tree) -> Tree:
        """The minimiser at one value, by the path's own program where that surely finds it."""
        if self.method is not None or self.options.keys() - {"tol", "seed"}:
            return pack(solve(at_value(self.problem, self.key, value), x0=x0).x)
        none = folds and Folds(folds.train[:0], folds.test[:0])
        return grid.entry(self._replace(values=np.array([value]), x0=x0).run(none)[0].x, 0)

    def _at(self, index: int) -> Problem:
        return at_value(self.problem, self.key, grid.entry(self.values, index))

    def _can_compile(self) -> bool:
        plain = self.options.keys() <= _COMPILED_OPTIONS and mesh_of_rows(self.problem) is None
        modes = isinstance(self.values, grid.Choices) or settings.check_key(
            self.problem, Method(), self.key
        )
        return plain and not modes

    def _together(self, weights: list[tuple]) -> list:
        dtype, options = tree.dtype(self.x0), dict(self.options)
        method = self.method or choose_for_path(self._at(0), self.x0)
        numbers = {"seed": random.seed_bits(options.pop("seed", 0))}

        if (
            tol := request.tolerance(
                self.problem, dtype, options.get("steps"), options.pop("tol", None)
            )
        ) is not None:
            numbers["tol"] = np.asarray(checks.scalar("tol", tol), dtype)
        x0, values = tree.astype((self.x0, self.values), dtype)
        method, fixed, total = (
            tree.astype(method, dtype),
            tuple(sorted(options.items())),
            grid.length(values),
        )

        def shared(first: int) -> tuple:
            slots = np.minimum(first + np.arange(_SLOTS), total - 1)
            return (
                self.problem,
                method,
                grid.entry(values, slots),
                np.int32(min(total - first, _SLOTS)),
                numbers,
            )

        def walk(program: Callable, x: Tree, pair: tuple, axis: int) -> Point:
            parts = []
            for first in range(0, total, _SLOTS):
                x, points = program(shared(first), x, *pair)
                parts.append(points)
            return jax.tree.map(
                lambda *leaves: np.concatenate(leaves, axis).take(range(total), axis),
                *jax.device_get(parts),
            )

        machine = Machine.of(self.problem)
        if machine.is_cpu or len(weights) == 1:
            # Compiled here, so that the threads do not each compile it.
            program = _compiled.compiled(self.key, fixed, shared(0), x0, *weights[0])
            return host.in_threads(
                lambda pair, _: walk(program, x0, pair, 0),
                weights,
                machine.cores * (len(weights) > 1),
            )
        starts, *pair = jax.tree.map(
            lambda *leaves: np.stack(leaves), *[(x0, *one) for one in weights]
        )
        stacked = walk(functools.partial(_compiled, self.key, fixed), starts, tuple(pair), 1)
        return [grid.entry(stacked, index) for index in range(len(weights))]

    def _finished(self, found: Point | None, weights: tuple) -> Point:
        """Solve on its own each point that is missing, or that `solve` might take further."""
        again = np.ones(grid.length(self.values), bool)
        if found is not None:
            tested = self.options.get("steps") is None or self.options.get("tol") is not None
            again = (found.status != Status.CONVERGED) & (
                tested and self.problem.has_exact_gradient
            )
            if not again.any():
                return found
        x, points = self.x0, []
        for index, needed in enumerate(again):
            if needed:
                one = _fitting(self._at(index), weights[0])
                solution = solve(one, self.method, x0=x, **self.options)
                points.append(_point(self.key, self.problem, one, solution, weights[1]))
            else:
                points.append(grid.entry(found, index))
            x = x if points[-1].status == Status.DIVERGED else points[-1].x
        return jax.tree.map(lambda *leaves: np.stack(leaves), *points)
