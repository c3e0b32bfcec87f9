"""Solving on all the rows. Each of the engine's steps is a whole `solve` of a relaxed problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.module import static
from sgdkit.core.packing import pack
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.program import Moment, Observation, Trial
from sgdkit.engine.saving.probes import nearby
from sgdkit.engine.status import Status, code
from sgdkit.methods.choice import bundle_for, choose
from sgdkit.methods.full_gradient.bundle import TaggedBundle
from sgdkit.problems.base import Problem, evaluate
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.problems.bounds.kinks import may_have_kinks
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.objective import Objective
from sgdkit.programming.constrained.floor import proven_floor
from sgdkit.programming.constrained.task import Answer, Standing, Task, excess
from sgdkit.solving.descent import probes
from sgdkit.solving.solve import solve

ROUNDS = np.arange(1, 41)
# A run stalls after so many setbacks. A round that has to raise the prices counts as one. A round
# that raises none and still fails counts as three or four, since it has less left to try.
_MOST_SETBACKS = 12


class Progress(NamedTuple):
    x: Tree
    multipliers: Array
    prices: Array
    start: Tree
    error: Array  # by entry, what the next round should improve on; or the next round's tolerance
    setbacks: Array
    floor: Array
    status: Array  # `MAX_STEPS` while there is more to try


def exact_task(problem: Problem, constraints: list, x: Tree, tol: Any) -> "Exact":
    measures = Objective(lambda x: excess(pack(x), constraints).sum())
    relaxed = WithTerm(problem, _augmented, None)
    if may_have_kinks(problem, x) or may_have_kinks(measures, x):
        method = TaggedBundle(size=(bundle_for(x) or TaggedBundle()).size)
        return ExactPenalty(problem, constraints, method, tol, is_provable(relaxed))
    return AugmentedLagrangian(
        problem, constraints, choose(relaxed, x)[0], tol, is_provable(relaxed)
    )


class Exact(Task):
    provable: bool = static()  # A traced penalty would not show that it leaves a parameter free.

    ends_early = True

    @full_precision
    def _first_round(self, x0: Tree, power: int) -> Progress:
        """A violation of about the constraint's size starts at ten times the objective's."""
        x = Geometry.of(self.problem).project(x0)
        standing, length = Standing.of(self.constraints, x), jnp.maximum(tree.norm(x), 1)
        loss, g = evaluate(self.problem, x, None)
        stake = jnp.abs(loss) + Geometry.of(self.problem).penalty_value(x) + tree.norm(g) * length
        sizes = jnp.maximum(standing.size + jnp.abs(standing.excess), standing.steepness * length)
        prices = 10 * jnp.where(stake > 0, stake, 1) * tree.ratio(1.0, sizes, 1.0) ** power
        zeros, nothing = jnp.zeros_like(prices), jnp.full_like(loss, -jnp.inf)
        return Progress(
            x, zeros, prices, x, zeros + jnp.inf, jnp.int32(0), nothing, code(Status.MAX_STEPS)
        )

    def _solve(
        self, state: Progress, relaxed: Problem, tol: Array
    ) -> tuple[Progress, Any, Standing]:
        # Under `vmap` a point that is done must not keep the others waiting.
        tol = jnp.where(state.status == Status.MAX_STEPS.value, tol, 1e30)
        solution = solve(relaxed, self.method, x0=state.x, tol=tol)
        x, cut = pack(solution.x), self.method.dual(relaxed, solution.state.method_state)
        floor = jnp.fmax(solution.value - solution.gap, state.floor)
        if Geometry.of(relaxed).has_intercept:
            floor = jnp.fmax(floor, proven_floor(relaxed, x, cut))
        return state._replace(x=x, floor=floor), solution, Standing.of(self.constraints, x)

    def _judged(
        self, state: Progress, solution: Any, standing: Standing, is_stuck: Array
    ) -> Progress:
        """A violation within `tol` buys some value too, which must be as small."""
        value, prices = self.problem.value(state.x), state.multipliers
        bought = prices @ jnp.maximum(standing.excess, 0)
        allowed = self.tol * jnp.abs(value) + prices @ standing.rounding
        is_settled = (solution.status == Status.CONVERGED.value) & (
            jnp.maximum(value - solution.value, 0) + bought <= allowed / 2
        )
        is_proven = jnp.maximum(value - state.floor, 2 * bought) <= allowed
        is_sound = jnp.isfinite(allowed + jnp.square(value)) & ~standing.broken(self.tol).any()
        done = (is_proven | is_settled) & is_sound
        status = jnp.where(is_stuck, code(Status.STALLED), code(Status.MAX_STEPS))
        return state._replace(status=jnp.where(done, code(Status.CONVERGED), status))

    def _round(self, state: Progress) -> Progress:
        raise NotImplementedError

    @full_precision
    def step(self, state: Progress, batch: Any, count: Count) -> tuple[Progress, dict]:
        return tree.where(state.status == Status.MAX_STEPS.value, self._round(state), state), {}

    def is_healthy(self, state: Progress, count: Count) -> Array:
        return (state.status == Status.MAX_STEPS.value) | super().is_healthy(state, count)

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


def _augmented(x: Tree, args: tuple) -> tuple[Array, None]:
    constraints, multipliers, prices = args
    over = jnp.maximum(excess(x, constraints), -multipliers / prices)
    return over @ (multipliers + prices * over / 2), None


class AugmentedLagrangian(Exact):
    """For smooth functions: the method of multipliers, of Hestenes and Powell (1969)."""

    def init(self, seed_bits: Array, shared: Tree, own: Any) -> tuple[Progress, None]:
        return self._first_round(shared, power=2), None

    def _round(self, state: Progress) -> Progress:
        relaxed = WithTerm(
            self.problem,
            _augmented,
            (self.constraints, state.multipliers, state.prices),
            self.provable,
        )
        new, solution, standing = self._solve(state, relaxed, self.tol / 2)
        over = jnp.maximum(standing.excess, -state.multipliers / state.prices)
        is_slow = (jnp.abs(over) > state.error / 4) & (jnp.abs(over) > standing.rounding)
        is_idle = (jnp.abs(over) <= standing.rounding).all()
        new = new._replace(
            multipliers=jnp.maximum(state.multipliers + state.prices * standing.excess, 0),
            prices=jnp.where(is_slow, 10 * state.prices, state.prices),
            error=jnp.abs(over),
            setbacks=state.setbacks + jnp.where(is_idle, 4, is_slow.any().astype(jnp.int32)),
        )
        is_lost = solution.status == Status.DIVERGED.value
        return self._judged(new, solution, standing, is_lost | (new.setbacks >= _MOST_SETBACKS))


def _penalised(x: Tree, args: tuple) -> tuple[Array, Array]:
    """It is the Lagrangian at the multipliers that it is tagged with."""
    constraints, prices = args
    over = excess(x, constraints)
    charged = jnp.where(over > 0, prices, 0)
    return charged @ over, charged


class ExactPenalty(Exact):
    """For kinks: violations are charged at a price, which from some height on leaves none.

    Each of the bundle's planes lies below a Lagrangian. So their mixture lies below the Lagrangian
    at the same mixture of multipliers.
    """

    def init(self, seed_bits: Array, shared: Tree, own: Any) -> tuple[Progress, None]:
        state = self._first_round(shared, power=1)
        return state._replace(error=jnp.asarray(self.tol, state.floor.dtype)), None

    def _round(self, state: Progress) -> Progress:
        relaxed = WithTerm(
            self.problem, _penalised, (self.constraints, state.prices), self.provable
        )
        new, solution, standing = self._solve(state, relaxed, state.error)
        cuts = solution.state.method_state.memory
        new = new._replace(multipliers=cuts.shares @ cuts.tags)
        is_cheap = ~(new.multipliers <= 0.9 * state.prices) & ~(standing.excess <= 0)
        is_raised = is_cheap.any()
        setbacks = state.setbacks + jnp.where(is_raised, 1, 3)
        new = self._judged(new, solution, standing, setbacks >= _MOST_SETBACKS)
        # Too low a price can let the run fall without bound, so it starts again.
        restarts = is_raised & (new.status == Status.MAX_STEPS.value)
        raised = jnp.where(is_cheap, 10 * state.prices, state.prices)
        # Too high a price makes a steep valley, in which the bundle stalls.
        enough = jnp.clip(3 * new.multipliers, state.prices / 100, state.prices)
        is_solved = solution.status == Status.CONVERGED.value
        return new._replace(
            x=tree.where(restarts, state.start, new.x),
            prices=jnp.where(is_raised, raised, enough),
            error=jnp.where(is_solved & ~is_raised, state.error / 4, state.error),
            setbacks=setbacks,
        )
