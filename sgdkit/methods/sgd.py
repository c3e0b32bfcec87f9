"""Stochastic gradient descent, and the subgradient method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.methods.base import Plan, State, Stochastic, descend, usable
from sgdkit.methods.lazy import scaled
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts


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

    _takes_polyak = True

    def _step(self, problem: Problem, state: State, batch: Any) -> State:
        if isinstance(state, scaled.ScaledState):
            return scaled.step(problem, state, batch, self._rate(state))
        g, rate = self._gradient_and_rate(problem, state, batch)
        return state._replace(point=descend(problem, state.x, rate, g), step_size=rate)

    def _default_step(self, facts: Facts) -> Plan:
        return sgd_plan(facts)

    def _init(self, facts: Facts, state: State) -> State:
        polyak = isinstance(self.step_size, schedules.Polyak)
        return scaled.init(facts, state) if scaled.applies(facts) and not polyak else state

    def _due(self, state: State) -> Array | None:
        return state.due() if isinstance(state, scaled.ScaledState) else None

    def _refresh(self, problem: Problem, state: Any) -> State:
        return state.flushed()

    def _cost(self, problem: Problem, x: Any) -> float:
        return super()._cost(problem, x) - 8.0 * tree.size(x) * scaled.suits(problem)


def sgd_plan(facts: Facts) -> Plan:
    problem, known = facts.problem, facts.proven
    only_lipschitz = facts.given("lipschitz") is not None and facts.given("smoothness") is None
    smooth = not only_lipschitz and known("smoothness") is not None
    bounded_noise = smooth and known("noise") is not None

    free = problem.constraint is None and facts.steps is not None
    if bounded_noise and facts.strongly_convex and free:
        return Plan(_strongly_convex_constant(facts), "geometric")
    if facts.strongly_convex and (known("lipschitz") is not None or not smooth):
        return Plan(_inverse_time(facts), "linear")
    if bounded_noise and facts.bounded:
        damping = tree.ratio(2**0.5 * facts.need("noise"), facts.diameter())
        return Plan(schedules.DampedSqrt(facts.need("smoothness"), damping), "shifted_mean")
    if bounded_noise:
        return Plan(_capped(facts, facts.need("smoothness"), facts.need("noise")), "mean")
    if known("lipschitz") is not None:
        return Plan(over_root(facts, lipschitz_scale(facts)), "mean")
    if smooth:
        return Plan(usable(1 / (4 * facts.batch_smoothness())), "mean")
    return Plan(_capped(facts, facts.batch_smoothness(), facts.need("lipschitz")), "mean")


def over_root(facts: Facts, scale: Array) -> Any:
    """scale/√K, or scale/√k when the number of steps K is open."""
    if facts.steps is None:
        return schedules.InverseSqrt(usable(scale))
    return usable(scale) / jnp.sqrt(jnp.asarray(facts.steps, facts.dtype))


def lipschitz_scale(facts: Facts) -> Array:
    reach = facts.diameter() if facts.steps is None and facts.bounded else facts.reach()
    return reach / facts.need("lipschitz")


def _capped(facts: Facts, smoothness: Array, size: Array) -> Any:
    """min(1/(2L), R/(size √K)). With exact gradients and a proven L, 1/(2L) needs no R."""
    exact = facts.share == 0 and facts.proven("smoothness") is not None
    slope = jnp.zeros_like(size) if exact else tree.ratio(size, facts.reach())
    if facts.steps is None:
        return schedules.DampedSqrt(2 * smoothness, jnp.where(smoothness + slope > 0, slope, 1))
    root = jnp.sqrt(jnp.asarray(facts.steps, facts.dtype))
    return usable(1 / jnp.maximum(2 * smoothness, slope * root))


def _strongly_convex_constant(facts: Facts) -> Array:
    """The step that balances the two terms of (1 − μα)ᴷR²/α + ασ² (Stich, 2019)."""
    mu, noise = facts.declared_convexity(), facts.need("noise")
    steps = jnp.asarray(facts.steps, facts.dtype)
    capped = _capped(facts, facts.need("smoothness") + facts.penalty_curvature() / 2, noise)
    if facts.share == 0:
        return capped
    signal = tree.ratio(mu * facts.reach(), noise, jnp.inf) * steps
    balanced = tree.ratio(2 * jnp.log(jnp.maximum(signal, 2)), mu * steps, jnp.inf)
    return jnp.minimum(capped, balanced)


def _inverse_time(facts: Facts) -> schedules.InverseTime:
    """2/(μ(k+1)), or the Lipschitz step if μ turns out to be 0."""
    mu, steps = facts.declared_convexity(), 1e4 if facts.steps is None else facts.steps
    flat = jnp.ones_like(mu)
    if facts.get("distance") is not None:
        flat = usable(lipschitz_scale(facts)) / jnp.sqrt(jnp.asarray(steps, facts.dtype))
    return schedules.InverseTime(tree.ratio(1.0, mu, flat), jnp.where(mu > 0, 0.5, 0 * mu))
