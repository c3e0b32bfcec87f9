"""Stochastic variance-reduced gradients."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, random, tree
from sgdkit.core.module import assign, optional_number, static
from sgdkit.core.numerics.mean import RunningMean
from sgdkit.core.tree import Number, Tree
from sgdkit.methods.base import Cost, Stochastic, descend, usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.sparse import stamped
from sgdkit.methods.sparse.dispatch import has_constant_step, stands_in
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.examples import Examples
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.per_example import gradient_change


class VarianceReduced(Stochastic):
    """A method for a smooth mean over examples, whose noise vanishes at the optimum."""

    converges_to_rounding = True
    revisits_examples = True

    def check(self, problem: Problem, x0: Tree) -> None:
        name = type(self).__name__
        if not (isinstance(problem, Examples) and problem.has_exact_gradient):
            raise ValueError(
                f"{name} revisits examples, so it needs a FiniteSum or a LinearModel, not this "
                f"{type(problem).__name__}. Use sk.SGD(), or sk.FISTA() for exact gradients."
            )
        if not Traits.of(problem).smooth:
            raise ValueError(
                f"{name} needs a smooth loss, and this one has a kink. "
                "Use sk.solve(problem) with no method, or sk.SGD()."
            )

    def output_for_step(self, step_size: Any) -> str:
        return "last"

    def _epoch(self, problem: Problem) -> int:
        return (
            1 if self.batch_size == "full" else -(-cast(Examples, problem).size // self.batch_size)
        )


class Round(NamedTuple):
    anchor: Tree
    gradient: Tree  # at the anchor
    left: Array  # steps before the next anchor
    length: Array
    choice: Any  # the next anchor so far: a running mean, or the seed, the pick and its point


class SVRG(VarianceReduced):
    """x ← P(x − α(∇fᵢ(x) − ∇fᵢ(y) + ∇f(y))), with a new anchor y after each round of m steps.

    Johnson and Zhang (2013); Xiao and Zhang (2014).

    Args:
        step_size: By default 1/(2L), with L the smoothness of a minibatch.
        inner_steps: m. By default one epoch.
        anchor: Where a round ends: at its `"last"` iterate, at the `"mean"` of its iterates, or
            at one chosen at `"random"`. The default is `"last"`.
        provable: Take the theorem's slower defaults: α = 1/(10L), m = 20L/μ and the mean.

    >>> problem = sk.LinearModel([[1.0], [2.0]], [1.0, 3.0], sk.losses.Squared())
    >>> print(sk.solve(problem, sk.SVRG(), steps=200).x.round(3))
    [1.4]
    """

    inner_steps: Number = optional_number(default=None, kw_only=True)
    anchor: str | None = static(default=None, kw_only=True)
    provable: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, anchor=self.anchor or ("mean" if self.provable else "last"))
        checks.choice("anchor", self.anchor, ["last", "mean", "random"])
        if self.inner_steps is not None:
            rule = "finite and at least 1"
            assign(self, inner_steps=checks.scalar("inner_steps", self.inner_steps, rule))

    def _round_length(self, setup: Setup) -> Array:
        known = setup.constants
        length = self._epoch(setup.problem) if self.inner_steps is None else self.inner_steps
        if self.inner_steps is None and self.provable:
            mu = known.need("strong_convexity", "provable=True")
            length = 20 * (known.batch_smoothness() + known.penalty_curvature(tree.max)) / mu
        return jnp.ceil(jnp.minimum(jnp.asarray(length, setup.dtype), 2**30)).astype(jnp.int32)

    def start(self, setup: Setup, state: State) -> State:
        x, zero, length = state.x, jnp.int32(0), self._round_length(setup)
        fits = setup.output == "last" and self.anchor != "random" and has_constant_step(self, state)
        if fits and stands_in(self, setup.problem):
            return stamped.init_svrg(setup, state, self.rate(state), length, self.anchor == "mean")
        choices = {"last": None, "mean": RunningMean.empty(x), "random": (setup.seed_bits, zero, x)}
        return state._replace(
            memory=Round(x, tree.zeros(x), zero, length, choices[self.anchor or ""])
        )

    def needs_refresh(self, state: State) -> Array:
        return state.memory.left == 0

    def refresh(self, problem: Problem, state: State) -> State:
        x, (*_, length, choice) = state.x, state.memory
        if self.anchor == "mean":
            choice = RunningMean.empty(x)
        elif self.anchor == "random":
            draw = random.uniform(random.fold(~choice[0], state.count), jnp.float32)
            choice = choice[0], jnp.ceil(draw * length.astype(jnp.float32)).astype(jnp.int32), x
        gradient = tree.cast_like(problem.grad(x), state.memory.gradient)
        return state.replace(memory=Round(x, gradient, length, length, choice))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        anchor, gradient, left, length, choice = state.memory
        rate = self.rate(state)
        if batch is None:
            g = problem.grad(state.x)
        else:
            g = tree.map(jnp.add, gradient, gradient_change(problem, state.x, anchor, batch))
        x = descend(problem, state.x, rate, g)
        ends = (left == 1) & (length > 1)  # A round of one step has only its anchor to choose from.
        if self.anchor == "mean":
            choice = choice.add(state.x)
            x = tree.where(ends, tree.cast_like(choice.read(), x), x)
            x = Geometry.of(problem).without_drift(x, ends)
        elif self.anchor == "random":
            choice = *choice[:2], tree.where(left == choice[1], state.x, choice[2])
            x = tree.where(ends, choice[2], x)
        memory = Round(anchor, gradient, left - 1, length, choice)
        return state.replace(x=x, memory=memory, step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        known = setup.constants
        if not self.provable:
            return Plan(usable(1 / (2 * known.batch_smoothness())), "last")
        # With an ℓ2 penalty's prox, this is the gradient step 1/(10(L + μ)) on the whole sum.
        return Plan(
            usable(1 / (10 * known.batch_smoothness() + 9 * known.penalty_curvature())),
            "last",
        )

    def cost(self, problem: Problem, x: Tree) -> Cost:
        usual, epoch = super().cost(problem, x), self._epoch(problem)
        return usual._replace(
            operations=2.5 * usual.operations,
            check_every=2 * epoch,
            longest_block=min(epoch, 64) if self.inner_steps is None else 64,
        )


def round_length(method: SVRG, setup: Setup) -> int:
    return int(method._round_length(setup))
