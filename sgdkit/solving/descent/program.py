"""A problem and a method as a `Program`. It alone knows of averaging and certificates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.compat import QUICK_COMPILATION
from sgdkit.engine.blocks import LONGEST, all_finite
from sgdkit.engine.compiling import holds_code, is_library_code
from sgdkit.engine.functions import Traced
from sgdkit.engine.program import OBJECTIVE, Moment, Observation, Program, Rhythm, Trial
from sgdkit.engine.status import Status, code
from sgdkit.methods.base import Method, resumed
from sgdkit.methods.rule import Rule
from sgdkit.methods.state import State
from sgdkit.problems.base import Problem, Traits, split_start, with_fetched
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.problems.examples import Examples, draw
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, is_linear, with_column_sizes
from sgdkit.problems.training import Training, with_chunk, with_model_state
from sgdkit.solving import settings
from sgdkit.solving.descent import blocks, outputs, probes, stopping
from sgdkit.solving.descent.blocks import Prefetched
from sgdkit.solving.descent.state import Run, RunState, Start, method_state
from sgdkit.solving.descent.stopping import StallDetector


class Earlier(NamedTuple):
    """What the earlier records tell the next one."""

    start: Array  # the value at the start
    highest: Array | None = None
    detector: StallDetector | None = None


class Descent(Program):
    """The run of a method on a problem. Its answer is x, packed.

    Attributes:
        output: The name of what to return of the iterates; `None` leaves it to the method.
        measure: What `tol` applies to: `"gap"` or `"stationarity"`.
        one_kernel: Whether the loop over steps may be forced into one kernel.
        is_brief: Whether the run takes milliseconds, so that a first call is all compilation.
    """

    problem: Problem
    method: Method
    tol: Any = None
    output: str | None = static(default=None)
    measure: str | None = static(default=None)
    one_kernel: bool = static(default=False)
    is_brief: bool = static(default=False)

    def at(self, values: dict[str, Any]) -> "Descent":
        problem, method = settings.configure(self.problem, self.method, values)
        return self._replace(problem=problem, method=method)

    def rule(self, run: Run) -> Rule:
        problem = with_model_state(self.problem, run.state.model_state)
        return Rule(
            self.method, with_column_sizes(problem, run.column_sizes) if self.measure else problem
        )

    def beginning(self, seed_bits: Array, shared: Start, own: Any) -> tuple[Problem, Any]:
        """The problem with any model state in it, and x0 or the state to go on from."""
        point = shared.point if own is None else own
        if isinstance(point, RunState | State):
            return with_model_state(self.problem, method_state(point).model_state), point
        return split_start(self.problem, point(seed_bits) if isinstance(point, Traced) else point)

    @platforms.full_precision
    def init(self, seed_bits: Array, shared: Start, own: Any) -> tuple[Run, Earlier | None]:
        problem, point = self.beginning(seed_bits, shared, own)
        problem = with_column_sizes(problem) if self.measure else problem
        rule, goes_on = Rule(self.method, problem), isinstance(point, RunState | State)
        if isinstance(point, RunState):
            state, averager = resumed(self.method, point.method_state), point.output
        elif goes_on:
            setup = rule.setup(point.x, shared.horizon, "last", seed_bits)
            state, averager = point, outputs.begin(self.output or "last", setup, point)
        else:
            state, setup = rule.begin(point, shared.horizon, self.output, seed_bits)
            averager = outputs.begin(str(setup.output), setup, state)
        run = Run(state._replace(count=None), averager)
        return self._with_first_value(
            problem, run, lambda: averager.read(problem, state) if goes_on else state.x
        )

    def _with_first_value(self, problem: Problem, run: Run, x: Callable[[], Tree]) -> tuple:
        value = problem.value(x())
        if self.measure is None:
            return run, Earlier(value)
        sizes = Linear.of(problem).sizes if is_linear(problem) else None
        return run._replace(column_sizes=sizes), Earlier(value, value, StallDetector.begin(value))

    def draw(self, seed_bits: Array, count: Count) -> Any:
        reshuffle = getattr(self.method, "reshuffle", False)
        return draw(self.problem, seed_bits, count, self.method.batch_size, reshuffle)

    def step(self, run: Run, batch: Any, count: Count) -> tuple[Run, dict[str, Array]]:
        rule, before = self.rule(run), run.at(count)
        if isinstance(batch, Prefetched):
            rule, batch = rule._replace(problem=with_fetched(rule.problem, *batch)), batch.batch
        after, forward = rule.advance(before, batch)
        run = run.with_state(after)
        run = run._replace(averager=run.averager.add(self.rule(run).problem, before, after))
        return self._logged(run, before, forward)

    def _logged(self, run: Run, before: State, forward: Any) -> tuple[Run, dict[str, Array]]:
        return run, {}

    def advance(self, block: Any, carry: Any, count: Count, size: Array) -> tuple[Any, Array]:
        rule = self.rule(carry.state)
        return blocks.take(rule, block, carry, count, size, self.one_kernel, bool(self.measure))

    def is_healthy(self, run: Run, count: Count) -> Array:
        return all_finite(run.at(count).divergence_probe())

    def settle(self, run: Run, count: Count, due: Array) -> Run:
        settled = run.averager.settle(count)
        return run._replace(
            averager=run.averager
            if settled is run.averager
            else tree.where(due, settled, run.averager)
        )

    def read(self, run: Run, count: Count) -> Tree:
        return run.averager.read(self.rule(run).problem, run.at(count))

    def split(self, answer: Tree) -> tuple[Tree, Tree]:
        """Return an answer's x and its model state."""
        return answer, None

    def observe(self, run: Run, x: Tree, memory: Any, moment: Moment) -> Observation:
        rule = self.rule(run)
        if self.measure is None:
            return self._unless_diverged({"value": self.problem.value(x)}, memory, moment.is_last)
        steps = moment.elapsed.to_float(memory.start.dtype)
        test = stopping.ToleranceTest(
            rule.problem, self.measure, self.tol, rule.settles, steps, *memory
        )
        value, gap, status, detector = test.verdict(
            x, self.method.dual(rule.problem, run.at(moment.count))
        )
        highest = jnp.where(jnp.isfinite(value), jnp.maximum(memory.highest, value), memory.highest)
        memory = Earlier(memory.start, highest, detector)
        return self._unless_diverged({"value": value, "gap": gap}, memory, moment.is_last, status)

    def conclude(self, run: Run, answer: Tree, memory: Any, moment: Moment) -> Observation:
        problem = self.rule(run).problem
        dual = self.method.dual(problem, run.at(moment.count))
        report, inside = stopping.certified(problem, answer, dual)
        numbers = {"value": report.value, "gap": jnp.where(inside, report.gap, jnp.inf)}
        return self._unless_diverged(numbers, memory, True)

    def _unless_diverged(
        self, numbers: dict, memory: Earlier, is_last: Any, status: Any = None
    ) -> Observation:
        if Traits.of(self.problem).has_value:
            status = code(Status.MAX_STEPS) if status is None else status
            status = stopping.unless_diverged(status, numbers["value"], memory.start, is_last)
        return Observation(numbers, status, memory)

    @property
    def concludes(self) -> bool:  # type: ignore[override]
        """Without a tolerance, only the last record needs a certificate."""
        return self.measure is None and is_provable(self.problem, concrete=False)

    @property
    def ends_early(self) -> bool:  # type: ignore[override]
        return self.measure is not None

    def rhythm(self, run: Run) -> Rhythm:
        # Row numbers are cheap to draw, so it matters little if some are wasted.
        draws_ahead = LONGEST if isinstance(self.problem, Examples) else 64
        refreshes = self.rule(run).needs_refresh(run.at(Count.of(0))) is not None
        return Rhythm(run.averager.first_upkeep, draws_ahead, refreshes)

    @property
    def compiler_options(self) -> dict[str, Any]:
        return QUICK_COMPILATION if self.is_brief else {}

    @property
    def calls_user_code(self) -> bool:
        return holds_code((self.problem, self.method), is_library_code)

    def exercise(self, seed_bits: Array, shared: Start, own: Any) -> Tree:
        count = jax.tree.map(jnp.asarray, Count.of(0))
        problem, point = self.beginning(seed_bits, shared, own)
        x = method_state(point).x if isinstance(point, RunState | State) else point
        batch = self.draw(seed_bits, count)
        if not holds_code(self.method, is_library_code):
            return [part(problem, x, batch) for part in probes.of_problem(problem).values()]
        run = self.init(seed_bits, shared, own)[0]
        parts = (part for part in probes.of_problem(problem).values() if part is not probes.loss)
        return (
            run,
            probes.step(self.rule(run), run.at(count), batch),
            [part(problem, x, batch) for part in parts],
        )

    def probes(self) -> dict[str, Callable]:
        def of_problem(part: Callable) -> Callable:
            def probe(program: Descent, trial: Trial) -> Tree:
                problem, x = program.rule(trial.state).problem, trial.state.at(trial.count).x
                return part(problem, probes.nearby(x), program.draw(trial.seed_bits, trial.count))

            return probe

        def of_method(program: Descent, trial: Trial) -> Tree:
            batch = program.draw(trial.seed_bits, trial.count)
            return probes.moves(
                program.rule(trial.state), trial.state.at(trial.count), batch, trial
            )

        found = {name: of_problem(part) for name, part in probes.of_problem(self.problem).items()}
        return found | (
            {"the method, its optimiser or its schedule": of_method}
            if holds_code(self.method)
            else {}
        )


class NetworkDescent(Descent):
    """The run of a method on a `Training`. Its answer is the pair of x and the model state.

    Its steps log their own losses, so only the conclusion evaluates the objective.
    """

    concludes = True

    def _with_first_value(self, problem: Problem, run: Run, x: Callable[[], Tree]) -> tuple:
        return run._replace(first_loss=jnp.full((), jnp.nan, tree.dtype(run.state.x))), None

    def _logged(self, run: Run, before: State, forward: Any) -> tuple[Run, dict[str, Array]]:
        loss = forward.value + Geometry.of(self.problem).penalty_value(before.point)
        first_loss = jnp.where(jnp.isnan(run.first_loss), loss, run.first_loss)  # type: ignore[arg-type]
        return run._replace(first_loss=first_loss), forward.logs | {OBJECTIVE: loss}

    def fed(self, chunk: Tree, count: Count) -> "NetworkDescent":
        return self._replace(problem=with_chunk(self.problem, count, chunk))

    def read(self, run: Run, count: Count) -> Tree:
        return super().read(run, count), run.state.model_state

    def split(self, answer: Tree) -> tuple[Tree, Tree]:
        return answer

    def observe(self, run: Run, x: Tree, memory: Any, moment: Moment) -> Observation:
        return Observation({})

    def conclude(self, run: Run, answer: Tree, memory: Any, moment: Moment) -> Observation:
        value = with_model_state(self.rule(run).problem, answer[1]).value(answer[0])
        first = Earlier(run.first_loss)  # type: ignore[arg-type]
        return self._unless_diverged({"value": value}, first, True)._replace(memory=None)


def descent(problem: Problem, *args: Any, **options: Any) -> Descent:
    """Return the kind of `Descent` that suits the problem."""
    return (NetworkDescent if isinstance(problem, Training) else Descent)(problem, *args, **options)
