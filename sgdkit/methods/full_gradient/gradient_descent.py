"""Gradient descent: plain, projected and proximal."""

from typing import Any

import jax.numpy as jnp

from sgdkit.core import tree
from sgdkit.methods.full_gradient.line_search import Smooth, next_trial, noticeable, prox_step
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem


class GradientDescent(Smooth):
    """x ← P(x − α∇f(x)), where P is the prox of the penalty and the set.

    Args:
        step_size: By default 1/L. With backtracking, the first step to try.
        backtracking: Halve the step until the loss falls enough, and let it grow again. By
            default it is on when there is no `step_size` and L is not known.

    >>> problem = sk.Objective(lambda x: jnp.sum((x - 3) ** 2), constraint=sk.sets.Box(0, 1))
    >>> print(sk.solve(problem, sk.GradientDescent(), x0=jnp.zeros(2)).x)
    [1. 1.]
    """

    takes_polyak_step = True

    def start(self, setup: Setup, state: State) -> State:
        trial = self._first_trial(setup, state)
        if trial is not None and self.step_size is not None:
            trial = noticeable(trial, tree.max(jnp.abs, state.x), setup.problem.grad(state.x))
        return state.replace(memory=(trial,))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        x, rate, _ = prox_step(self, problem, state, state.x)
        trial = None if state.memory[0] is None else next_trial(state.x, x, rate)
        return state.replace(x=x, memory=(trial,), step_size=rate)
