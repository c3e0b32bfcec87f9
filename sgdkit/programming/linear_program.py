"""Linear programs, by a restarted, preconditioned primal-dual method."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.numerics import halpern
from sgdkit.core.tree import Number
from sgdkit.core.xla.control import anywhere
from sgdkit.engine.status import Status, code
from sgdkit.programming.scaled_program import Program, scaled
from sgdkit.sweeps.solution import History, LinearSolution

_BETWEEN_CHECKS = 32


class _Outcome(NamedTuple):
    x: Array
    y: Array
    status: Array
    steps: Array


def linear_program(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lower: Any = 0.0,
    upper: Any = math.inf,
    *,
    tol: Number = 1e-4,
    steps: int = 200_000,
) -> LinearSolution:
    """Minimise cᵀx subject to Gx ≤ h, Ax = b and lower ≤ x ≤ upper, with dense G and A.

    It works under `jit` and `vmap`. The status is `INFEASIBLE` or `UNBOUNDED` once the iterates
    give a ray that shows it. Applegate and others (2021); Lu and Yang (2024).

    Args:
        tol: On the relative duality gap and residuals. A row may be broken by that much.
        steps: The most to take.

    >>> solution = sk.programming.linear_program([-1, -2], [[1, 1]], [3], upper=2)
    >>> print(solution.x.round(2), solution.status)
    [1. 2.] Status.CONVERGED
    """
    c = checks.number("c", c, "finite")
    if np.ndim(c) != 1:
        raise ValueError(
            f"c must be a vector, but has shape {np.shape(c)}. For many, use jax.vmap."
        )
    rows = [_rows(names, *pair, len(c)) for names, pair in (("Gh", (G, h)), ("Ab", (A, b)))]
    bounds = [
        checks.number(name, v, "a number") for name, v in (("lower", lower), ("upper", upper))
    ]
    if any(np.shape(bound) not in ((), (len(c),)) for bound in bounds):
        raise ValueError(f"lower and upper must each be one number or {len(c)}, as c has.")
    numbers = c, *rows, *bounds, checks.scalar("tol", tol)
    solution = _solve(
        *tree.astype(numbers, tree.dtype((c, rows))), min(checks.integer("steps", steps), 2**30)
    )
    if tree.is_traced(solution):
        return solution
    return solution._replace(status=Status(int(solution.status)), steps=int(solution.steps))


def _rows(names: str, matrix: Any, vector: Any, d: int) -> tuple:
    if (matrix is None) != (vector is None):
        raise ValueError(f"{names[0]} and {names[1]} go together. Give both or neither.")
    if matrix is None:
        return np.zeros((0, d), np.float32), np.zeros(0, np.float32)
    if isinstance(matrix, list | tuple) and tree.is_traced(matrix):
        matrix = jnp.asarray(matrix)
    matrix = checks.number(
        names[0], matrix.toarray() if hasattr(type(matrix), "toarray") else matrix, "finite"
    )
    vector = checks.number(names[1], vector, "finite")
    if np.ndim(vector) != 1 or np.shape(matrix) != (len(vector), d):
        raise ValueError(
            f"{names[0]} needs a row for each entry of {names[1]} and a column for each of c, "
            f"but their shapes are {np.shape(matrix)} and {np.shape(vector)}."
        )
    return matrix, vector


@jax.jit
def _solve(
    c: Array,
    inequalities: tuple,
    equations: tuple,
    lower: Array,
    upper: Array,
    tol: Array,
    steps: int,
) -> LinearSolution:
    with jax.default_matmul_precision("highest"):
        K, q = (jnp.concatenate(pair) for pair in zip(inequalities, equations, strict=True))
        signed = jnp.arange(len(q)) < len(inequalities[1])
        original = Program(c, K, q, signed, *jnp.broadcast_arrays(lower, upper, c)[:2])
        program, x_scale, y_scale = scaled(original)
        outcome = _iterate(program, tol, steps)
        primal, dual, _ = program.residuals(outcome.x, outcome.y)
        x, y = jnp.clip(outcome.x * x_scale, lower, upper), outcome.y * y_scale
        value = jnp.select(
            [outcome.status == code(Status.INFEASIBLE), outcome.status == code(Status.UNBOUNDED)],
            [jnp.inf, -jnp.inf],
            c @ x,
        )
        history = History(outcome.steps[None], value[None])
        fields = (
            x,
            value,
            original.proven_gap(x, y),
            outcome.status,
            outcome.steps,
            history,
            None,
            None,
        )
        solution = LinearSolution(
            *fields, "last", None, None, tol, dual=y, primal_residual=primal, dual_residual=dual
        )
        return solution._replace(duality_gap=original.residuals(x, y)[2])


def _iterate(whole: Program, tol: Array, steps: int) -> _Outcome:
    x, y = jnp.clip(jnp.zeros_like(whole.c), whole.lower, whole.upper), jnp.zeros_like(whole.q)
    fresh = halpern.begin(x, y, jnp.ones_like(tol))

    def check(carry: tuple) -> tuple:
        state, unbounded_ray, last = carry
        # Once a ray descends forever, it only remains to see whether any point is feasible.
        program = whole._replace(c=jnp.where(unbounded_ray, 0, whole.c))

        def step(_: Array, carry: tuple) -> tuple:
            x, y = carry[0].point
            image = program.step(x, y, carry[0].weight)
            state = halpern.advance(carry[0], image, _squared_norms)
            return state._replace(weight=state.weight.clip(1e-5, 1e5)), image

        state, (x, y) = lax.fori_loop(0, _BETWEEN_CHECKS, step, (state, last[:2]))
        tests = {
            Status.DIVERGED: ~tree.all(jnp.isfinite, (x, y)),
            Status.INFEASIBLE: program.refutes(x, y - last.y) | program.refutes(x, y),
            Status.UNBOUNDED: unbounded_ray & (program.residuals(x, y)[0] <= tol),
            Status.CONVERGED: program.solved(x, y, tol),
        }
        status = jnp.select(list(tests.values()), list(map(code, tests)), code(Status.MAX_STEPS))
        outcome = tree.where(
            going(last), _Outcome(x, y, status, last.steps + _BETWEEN_CHECKS), last
        )
        # A side that moves only by rounding tips the weight until the other's step amplifies that.
        unbalanced = jnp.where(state.weight < 1, _is_still(y, last.y), _is_still(x, last.x))
        relaxed = halpern.begin(x, y, jnp.sqrt(state.weight))._replace(total=state.total)
        state = tree.where(unbalanced & (jnp.abs(jnp.log(state.weight)) > 3), relaxed, state)
        found = program.descends(x - last.x, y) | program.descends(x, y)
        return tree.where(found, fresh, state), unbounded_ray | found, outcome

    def going(outcome: _Outcome) -> Array:
        return (outcome.status == code(Status.MAX_STEPS)) & (outcome.steps < steps)

    empty = (whole.lower > whole.upper).any()
    status = jnp.where(empty, code(Status.INFEASIBLE), code(Status.MAX_STEPS))
    start = fresh, jnp.bool(False), _Outcome(x, y, status, jnp.int32(0))
    return lax.while_loop(lambda carry: anywhere(going(carry[2])), check, start)[2]


def _squared_norms(move: tuple) -> tuple:
    return tuple(tree.vdot(part, part) for part in move)


def _is_still(new: Array, old: Array) -> Array:
    return tree.norm(new - old) < 64 * tree.eps(new) * tree.norm(new)
