"""Stochastic gradient descent, and the subgradient method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Cost, Stochastic, descend, step_cost, usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.sparse import scaled
from sgdkit.methods.sparse.dispatch import stands_in
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem


class SGD(Stochastic):
    """x ← P(x − αg), where g is a stochastic subgradient and P the prox of penalty and set.

    With `batch_size="full"` it is the subgradient method. The default step is the first of these
    whose constants are known:

    | Problem | Step | Output |
    |---|---|---|
    | smooth, strongly convex, no set | constant, at most 1/(2L) | geometric |
    | strongly convex | 2/(μ(k+1)) | linear |
    | smooth, bounded set | 1/(L + √(2k) σ/D) | shifted_mean |
    | smooth | min(1/(2L), R/(σ√K)) | mean |
    | Lipschitz | R/(M√K) | mean |
    | least squares | 1/(4 max‖a‖²) | mean |

    Robbins and Monro (1951); Nemirovski, Juditsky, Lan and Shapiro (2009).

    >>> problem = sk.FiniteSum(lambda x, y: jnp.abs(x - y), jnp.array([1.0, 2.0, 9.0]))
    >>> print(sk.solve(problem, sk.SGD(0.02), x0=0.0, steps=20_000).x.round())
    2.0
    """

    takes_polyak_step = True

    def start(self, setup: Setup, state: State) -> State:
        fits = setup.output in scaled.OUTPUTS and not isinstance(self.step_size, schedules.Polyak)
        return scaled.init(setup, state) if fits and stands_in(self, setup.problem) else state

    def cost(self, problem: Problem, x: Tree) -> Cost:
        return step_cost(self, problem, x, 0 if stands_in(self, problem) else tree.size(x))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g, rate = self.gradient_and_rate(problem, state, batch)
        return state.replace(x=descend(problem, state.x, rate, g), step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        return sgd_plan(setup)


def sgd_plan(setup: Setup) -> Plan:
    problem, known = setup.problem, setup.constants
    only_lipschitz = known.given("lipschitz") is not None and known.given("smoothness") is None
    smooth = not only_lipschitz and known.proven("smoothness") is not None
    bounded_noise = smooth and known.proven("noise") is not None

    free = problem.constraint is None and setup.steps is not None
    if bounded_noise and known.strongly_convex and free:
        return Plan(_strongly_convex_constant(setup), "geometric")
    if known.strongly_convex and (known.proven("lipschitz") is not None or not smooth):
        return Plan(_inverse_time(setup), "linear")
    if bounded_noise and known.bounded:
        damping = tree.ratio(2**0.5 * known.need("noise"), known.diameter())
        return Plan(schedules.DampedSqrt(known.need("smoothness"), damping), "shifted_mean")
    if bounded_noise:
        return Plan(
            _capped(setup, known.need("smoothness"), known.need("noise")),
            "mean",
        )
    if known.proven("lipschitz") is not None:
        return Plan(over_root(setup, lipschitz_scale(setup)), "mean")
    if smooth:
        return Plan(usable(1 / (4 * known.batch_smoothness())), "mean")
    return Plan(
        _capped(setup, known.batch_smoothness(), known.need("lipschitz")),
        "mean",
    )


def over_root(setup: Setup, scale: Array) -> Any:
    """scale/√K, or scale/√k when the number of steps K is open."""
    if setup.steps is None:
        return schedules.InverseSqrt(usable(scale))
    return usable(scale) / jnp.sqrt(jnp.asarray(setup.steps, setup.dtype))


def lipschitz_scale(setup: Setup) -> Array:
    known = setup.constants
    distance = (
        known.diameter() if setup.steps is None and known.bounded else known.distance_for_step()
    )
    return distance / known.need("lipschitz")


def _capped(setup: Setup, smoothness: Array, size: Array) -> Any:
    """min(1/(2L), R/(size √K)). With exact gradients and a proven L, 1/(2L) needs no R."""
    known = setup.constants
    exact = known.share == 0 and known.proven("smoothness") is not None
    slope = jnp.zeros_like(size) if exact else tree.ratio(size, known.distance_for_step())
    if setup.steps is None:
        return schedules.DampedSqrt(2 * smoothness, jnp.where(smoothness + slope > 0, slope, 1))
    root = jnp.sqrt(jnp.asarray(setup.steps, setup.dtype))
    return usable(1 / jnp.maximum(2 * smoothness, slope * root))


def _strongly_convex_constant(setup: Setup) -> Array:
    """The step that balances the two terms of (1 − μα)ᴷR²/α + ασ² (Stich, 2019)."""
    known = setup.constants
    mu, noise = known.declared_convexity(), known.need("noise")
    steps = jnp.asarray(setup.steps, setup.dtype)
    capped = _capped(setup, known.need("smoothness") + known.penalty_curvature() / 2, noise)
    if known.share == 0:
        return capped
    signal = tree.ratio(mu * known.distance_for_step(), noise, jnp.inf) * steps
    balanced = tree.ratio(2 * jnp.log(jnp.maximum(signal, 2)), mu * steps, jnp.inf)
    return jnp.minimum(capped, balanced)


def _inverse_time(setup: Setup) -> schedules.InverseTime:
    """2/(μ(k+1)), or the Lipschitz step if μ turns out to be 0."""
    known = setup.constants
    mu, steps = known.declared_convexity(), 1e4 if setup.steps is None else setup.steps
    flat = jnp.ones_like(mu)
    if known.get("distance") is not None:
        flat = usable(lipschitz_scale(setup)) / jnp.sqrt(jnp.asarray(steps, setup.dtype))
    return schedules.InverseTime(tree.ratio(1.0, mu, flat), jnp.where(mu > 0, 0.5, 0 * mu))
