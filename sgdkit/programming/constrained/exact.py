"""Solving on all the rows. Each of the engine's steps is a round, which solves a relaxed problem.

A round charges each violation at a price, and the next one has better prices. All the numbers come
from the functions' own changes, so no rescaling of a variable or a function alters the rounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.program import Moment, Observation, Trial
from sgdkit.engine.saving.probes import nearby
from sgdkit.engine.status import Status, code
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.geometry import Geometry
from sgdkit.programming.constrained.task import Answer, Standing, Task, excess, worth_of
from sgdkit.programming.constrained.units import FARTHEST, probe
from sgdkit.solving.descent import probes

ROUNDS = np.arange(1, 61)


class Progress(NamedTuple):
    x: Tree
    multipliers: Array
    prices: Array
    error: Array  # by entry, what the next round should improve on; or the next round's tolerance
    setbacks: Array  # The run stalls after too many.
    floor: Array
    status: Array  # `MAX_STEPS` while there is more to try

    @property
    def is_going(self) -> Array:
        return self.status == Status.MAX_STEPS.value


class Exact(Task):
    """A subclass defines `init` and `round`."""

    ends_early = True

    def measures(self, x: Tree) -> Array:
        """Return the objective, and then each entry's excess."""
        return jnp.append(self.problem.value(x), excess(x, self.constraints))

    @full_precision
    def first_round(self, x0: Tree, power: int) -> Progress:
        """A violation as large as its constraint starts at ten times the objective's size."""
        x = Geometry.of(self.problem).project(x0)
        standing, here = Standing.of(self.constraints, x), self.measures(x)
        known = jnp.abs(here) + jnp.append(0, standing.size)
        weights = tree.ratio(1.0, known)

        def cost(after: Array, before: Array) -> Array:
            return jnp.where(weights > 0, weights * jnp.abs(after - before), 0).max()

        # A function that is 0 at the start gets its size from moves that the others measure.
        sizes = jnp.maximum(known, probe(self.problem, x, self.measures, cost).changes)
        slopes = jnp.append(tree.norm(self.problem.grad(x)), standing.steepness)
        sizes = jnp.where(sizes > 0, sizes, jnp.where(slopes > 0, slopes, 1))
        prices = 10 * sizes[0] / sizes[1:] / sizes[1:] ** (power - 1)
        zeros, nothing = jnp.zeros_like(prices), jnp.full_like(here[0], -jnp.inf)
        going = code(Status.MAX_STEPS)
        return Progress(x, zeros, prices, zeros + jnp.inf, jnp.int32(0), nothing, going)

    def round(self, state: Progress) -> Progress:
        raise NotImplementedError

    def standing(self, state: Progress) -> tuple[Array, Standing]:
        value = self.problem.value(state.x)
        return value, Standing.of(self.constraints, state.x, worth_of(value, state.multipliers))

    def judged(
        self, state: Progress, value: Array, standing: Standing, estimate: Array, is_stuck: Array
    ) -> Progress:
        """Give the state its status. `estimate` is a lower bound on the optimum, but no proof."""
        multipliers = jnp.abs(state.multipliers)
        # A violation within `tol` buys some value, which must be as small.
        bought = multipliers @ standing.violation
        allowed = self.tol * jnp.abs(value) + multipliers @ standing.rounding
        is_least = jnp.maximum(value - jnp.fmax(estimate, state.floor), 2 * bought) <= allowed
        is_lost = ~(tree.max(jnp.abs, state.x) < FARTHEST)
        is_sound = jnp.isfinite(allowed + value) & ~standing.broken(self.tol).any() & ~is_lost
        status = jnp.where(is_stuck | is_lost, code(Status.STALLED), code(Status.MAX_STEPS))
        return state._replace(status=jnp.where(is_least & is_sound, code(Status.CONVERGED), status))

    @full_precision
    def step(self, state: Progress, batch: Any, count: Count) -> tuple[Progress, dict]:
        return tree.where(state.is_going, self.round(state), state), {}

    def is_healthy(self, state: Progress, count: Count) -> Array:
        return state.is_going | super().is_healthy(state, count)

    def read(self, state: Progress, count: Count) -> Answer:
        return Answer(state.x, None, state.multipliers, state.floor)

    def observe(self, state: Progress, answer: Answer, memory: Any, moment: Moment) -> Observation:
        return super().observe(state, answer, memory, moment)._replace(status=state.status)

    def probes(self) -> dict[str, Callable]:
        def functions(task: Exact, trial: Trial) -> Tree:
            return task.exercise(trial.seed_bits, nearby(trial.state.x), None)

        return {"the problem or a constraint": functions}

    def exercise(self, seed_bits: Array, shared: Tree, own: Any) -> Tree:
        relaxed = WithTerm(
            self.problem, lambda x, own: (excess(x, own).sum(), None), self.constraints
        )
        return [part(relaxed, shared, None) for part in probes.of_problem(relaxed).values()]
