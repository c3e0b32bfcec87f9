"""Nesterov's accelerated gradient method, with a prox."""

from typing import Any

import jax.numpy as jnp

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, optional_number, static
from sgdkit.core.tree import Number, Tree
from sgdkit.methods.full_gradient.line_search import Smooth, prox_step
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.penalties.base import check_pair
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.scales import coordinate_steps


class FISTA(Smooth):
    """x⁺ = P(y − α∇f(y)); y ← x⁺ + β(x⁺ − x), with β = k/(k+3) for k = 0, 1, …

    Nesterov (1983); Beck and Teboulle (2009); O'Donoghue and Candès (2015) for the restart.

    Args:
        step_size: By default 1/L. With backtracking, the first step to try.
        backtracking: Halve the step until the loss falls enough. By default it is on when there
            is no `step_size` and L is not known.
        restart: Drop the momentum whenever it points uphill. This finds the linear rate without
            knowing μ, but has no proven bound.
        precondition: Scale each coordinate's step by the curvature at the start, and backtrack.
            It takes a separable penalty, and has no proven bound.
        strong_convexity: If μ > 0, β = (√κ − 1)/(√κ + 1). With the default step and no restart,
            it is taken from the problem's `constants` or its ℓ2 penalty; give 0 to prevent that.

    >>> problem = sk.LinearModel(jnp.eye(2), [3.0, 0.5], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(0.5))
    >>> print(sk.solve(problem, sk.FISTA(), steps=20).x.round(3))
    [2. 0.]
    """

    restart: bool = static(default=False, kw_only=True)
    precondition: bool = static(default=False, kw_only=True)
    strong_convexity: Number = optional_number(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.strong_convexity is not None:
            assign(self, strong_convexity=checks.scalar("strong_convexity", self.strong_convexity))

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        check_pair(problem.penalty, problem.constraint, diagonal=self.precondition)

    def _backtracks(self, setup: Setup) -> bool:
        return self.precondition or super()._backtracks(setup)

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1.0, "last") if self.precondition else super().default_step(setup)

    def _convexity(self, setup: Setup) -> Any:
        if self.strong_convexity is not None:
            return jnp.asarray(self.strong_convexity, setup.dtype)
        declared = self.step_size is None and setup.constants.strongly_convex and not self.restart
        declared &= not self.precondition
        return setup.constants.declared_convexity() if declared else None

    def start(self, setup: Setup, state: State) -> State:
        mu = self._convexity(setup)
        curvatures = None if mu is None else (mu, setup.constants.penalty_curvature())
        k = jnp.zeros((), setup.dtype)
        scale = coordinate_steps(setup.problem, state.x) if self.precondition else jnp.ones_like(k)
        return state._replace(
            memory=(self._first_trial(setup, state), state.x, k, curvatures, scale)
        )

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        trial, y, k, curvatures, scale = state.memory
        x, rate, failed = prox_step(self, problem, state, y, scale)
        momentum = k / (k + 3)
        if curvatures is not None:
            # The prox of an ℓ2 penalty shortens the step as if it were part of L.
            mu, in_prox = curvatures
            root = jnp.sqrt(jnp.minimum(mu * rate / (1 + rate * in_prox), 1))
            momentum = jnp.where(mu > 0, (1 - root) / (1 + root), momentum)
        k = jnp.where(failed, 0, k + 1)  # Then x has not moved, so the momentum is gone too.
        if self.restart:
            uphill = (
                tree.sum(lambda x, y, old, s: (y - x) * (x - old) / s, x, y, state.x, scale) > 0
            )
            momentum, k = jnp.where(uphill, 0, momentum), jnp.where(uphill, 0, k)
        y = tree.blend(x, state.x, -momentum)
        if trial is not None:
            # The curvature may fall along the way, and a restart is a safe time to find out.
            trial = jnp.where(k == 0, 2 * rate, rate)
        memory = trial, y, k, curvatures, scale
        return state.replace(x=x, memory=memory, step_size=rate)


def momentum_convexity(method: FISTA, setup: Setup) -> float:
    """The μ that sets the momentum, or 0."""
    mu = method._convexity(setup)
    return 0.0 if mu is None else float(mu)
