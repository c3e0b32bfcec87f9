"""Mirror descent, and exponentiated gradient."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.module import assign
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Stochastic, descend, usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.methods.stochastic.sgd import over_root, sgd_plan
from sgdkit.mirrors import Entropy, Euclidean, Mirror, MirrorOnSet, PNorm
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry
from sgdkit.sets.radial import RadialSet, rows


class Mirrored(Stochastic):
    """A method whose geometry is a mirror map. Its memory holds the dual point."""

    mirror: Mirror = dataclasses.field(default=Euclidean(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("mirror", self.mirror, Mirror, "sk.mirrors.Entropy()")

    def mirror_for(self, problem: Problem) -> Mirror:
        return self.mirror

    def _on_set(self, problem: Problem) -> MirrorOnSet:
        return MirrorOnSet.of(self.mirror_for(problem), problem.constraint)

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        self._on_set(problem).check_start(Geometry.of(problem).coef(x0))

    def _first_dual(self, setup: Setup) -> Tree:
        """The dual point of the start; `None` where it is the start itself."""
        if setup.constants.mirror is None:
            return None
        return setup.constants.mirror.first_point(setup.constants.coef)[1]

    def _move(self, problem: Problem, x: Tree, dual: Tree, rate: Array, g: Tree) -> tuple:
        if is_a(self.mirror, Euclidean):
            return descend(problem, x, rate, g), None
        geometry = Geometry.of(problem)
        g = geometry.with_penalty(g, x)
        coef, dual = self._on_set(problem).next_point(
            tree.add_scaled(dual, -rate, geometry.coef(g))
        )
        return tree.cast_like(
            geometry.on_coef(lambda _: coef, tree.add_scaled(x, -rate, g)), x
        ), dual


def bregman_bound(setup: Setup, everywhere: bool) -> Array:
    """A bound on D_h(x*, x₁) or, if `everywhere` and there is one, on D_h(x*, x) over the set."""
    known, mirror = setup.constants, setup.constants.mirror
    if mirror is None:
        distance = known.diameter() if everywhere and known.bounded else known.distance_for_step()
        return distance**2 / 2
    bound = mirror.bregman_bound(known.coef, everywhere)
    bound = mirror.bregman_bound(known.coef, False) if bound is None else bound
    if bound is None:
        raise ValueError(
            f"step_size=None needs a bound on the Bregman distance to a minimiser, which "
            f"{mirror.map} does not have on {setup.problem.constraint}. Give a step_size."
        )
    return bound


def gradient_size(setup: Setup) -> Array:
    """M in the mirror's dual norm, with the penalty's subgradient where the step adds it."""
    size, penalty = setup.constants.need("lipschitz"), setup.problem.penalty
    if setup.constants.mirror is None:
        return size
    ones = tree.map(jnp.ones_like, tree.widen(setup.constants.coef))
    if penalty is not None:
        constraint = setup.problem.constraint
        radius = jnp.max(
            jnp.asarray(constraint.radius if isinstance(constraint, RadialSet) else 1, setup.dtype)
        )
        size += tree.max(jnp.abs, tree.grad(penalty.value, tree.map(jnp.multiply, ones, radius)))
    return size * setup.constants.mirror.map.dual_norm(ones)


class MirrorDescent(Mirrored):
    """x ← argmin over the set of ⟨g, u⟩ + D_h(u, x)/α, for the mirror map h.

    The Euclidean map takes a penalty by its prox, and the others by its subgradient. The default
    step is that of `SGD` for the Euclidean map, √(2 log d/K)/M for the entropy, and
    R₁√(log(2d)/k)/(eM) for the default p-norm. Nemirovski and Yudin (1983); Beck and Teboulle
    (2003).

    >>> problem = sk.Objective(lambda x: x[0], constraint=sk.sets.Simplex())
    >>> method = sk.MirrorDescent(1.0, mirror=sk.mirrors.PNorm())
    >>> print(sk.solve(problem, method, x0=jnp.ones(2), steps=9, output="last").x)
    [0. 1.]
    """

    takes_polyak_step = True

    def __init__(
        self,
        step_size: Any = None,
        mirror: Mirror | None = None,
        *,
        batch_size: int | str = 1,
        reshuffle: bool = False,
    ) -> None:
        mirror = Euclidean() if mirror is None else mirror
        assign(self, step_size=step_size, mirror=mirror, batch_size=batch_size, reshuffle=reshuffle)
        self.__post_init__()

    def start(self, setup: Setup, state: State) -> State:
        return state.replace(memory=self._first_dual(setup))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g, rate = self.gradient_and_rate(problem, state, batch)
        x, dual = self._move(problem, state.x, state.memory, rate, g)
        return state.replace(x=x, memory=dual, step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        if setup.constants.mirror is None:
            return sgd_plan(setup)
        if is_a(self.mirror, PNorm):
            scale = jnp.sqrt(bregman_bound(setup, everywhere=True) / 2) / gradient_size(setup)
            if self.mirror.p is None:  # That p makes ‖g‖_q at most e‖g‖∞, which the step assumes.
                ones = tree.map(jnp.ones_like, tree.widen(setup.constants.coef))
                mirror = setup.constants.mirror
                count = sum(v[..., 0].size for (v,) in rows(setup.problem.constraint.axis, ones))
                scale *= mirror.map.dual_norm(ones) / (math.e * count**0.5)
            return Plan(schedules.InverseSqrt(usable(scale)), "mean")
        scale = jnp.sqrt(2 * bregman_bound(setup, everywhere=False)) / gradient_size(setup)
        return Plan(over_root(setup, scale), "mean")


class ExponentiatedGradient(MirrorDescent):
    """x ∝ x · exp(−αg) on a simplex: mirror descent with the entropy.

    The weights are kept as logarithms, so one that underflows can come back. Kivinen and
    Warmuth (1997).

    >>> problem = sk.Objective(lambda x: x[0], constraint=sk.sets.Simplex())
    >>> method = sk.ExponentiatedGradient(jnp.log(3.0))
    >>> print(sk.solve(problem, method, x0=jnp.ones(2), steps=1, output="last").x.round(2))
    [0.25 0.75]
    """

    def __init__(
        self, step_size: Any = None, batch_size: int | str = 1, *, reshuffle: bool = False
    ) -> None:
        super().__init__(step_size, Entropy(), batch_size=batch_size, reshuffle=reshuffle)
