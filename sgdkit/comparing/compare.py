"""Tuning each method, and then testing it on fresh seeds."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdkit.comparing.budget import RowsRead
from sgdkit.comparing.optimum import Optimum, certified, stated
from sgdkit.core import checks, random
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.training import loader_of
from sgdkit.solving import request, settings
from sgdkit.solving.sweep import check_problem_for_rounds, sweep
from sgdkit.solving.tune import step_key, tune
from sgdkit.sweeps.comparison.contest import Contest, about, check_entrants, chosen, curve_name
from sgdkit.sweeps.comparison.result import Comparison, Contender
from sgdkit.sweeps.grid import Grid
from sgdkit.sweeps.ranking import best_merits
from sgdkit.sweeps.result import Sweep, grid_of
from sgdkit.sweeps.rounds import Sweeper
from sgdkit.sweeps.search.search import Search
from sgdkit.sweeps.search.space import random_grid
from sgdkit.sweeps.solution import is_travelling


def compare(
    problem: Problem,
    methods: Mapping[str, Any],
    *,
    steps: int | None = None,
    passes: float | None = None,
    seeds: Any = 4,
    test_seeds: Any = 10,
    target: float | None = None,
    optimum: float | bool | None = None,
    **options: Any,
) -> Comparison:
    """Tune each method on the same budget, and then judge it on seeds that tuning never saw.

    If it ends in an exception, that has the last sweep as `.runs`, and the methods that were
    finished as `.comparison`.

    Args:
        methods: By name, a method to tune with `tune`; a pair of a method and a grid or a
            `Search`; or a pair of a method and `None`, to run it as it is.
        steps: The budget of each run.
        passes: The budget in passes over the data instead. A step costs the rows of its batch, and
            each full gradient, such as SVRG's, one pass. Line searches and Hessians are free.
        seeds: For tuning: how many, or a list.
        test_seeds: How many, counting on from those, or a list of others.
        target: A score. The result has the budget that each method took to reach it.
        optimum: The least value, which makes the scores and `target` gaps. By default `solve` finds
            it, where it can prove it and there is no `score`. With `False` they stay values.
        **options: Those of `sweep`, apart from `grid` and `state`. `Halving` and a function as
            `prune` act only on tuning.

    >>> problem = sk.LinearModel([[1.0], [2.0]], [1.0, 3.0], sk.losses.Squared())
    >>> methods = {"SGD": (sk.SGD(0.1), None), "SAGA": (sk.SAGA(), {"step_size": [0.001, 0.1]})}
    >>> result = sk.compare(problem, methods, passes=50)
    >>> print(result.winner, result["SAGA"].best_params)
    SAGA {'step_size': 0.1}
    """
    check_problem(problem)
    check_problem_for_rounds("compare", problem, options)
    if (steps is None) == (passes is None):
        raise TypeError("Give exactly one of steps and passes, as the budget of each run.")
    check_entrants("methods", methods, '{"SGD": sk.SGD()}', options)
    score = options.get("score")
    if given := not (optimum is None or optimum is False):
        if score is not None:
            raise TypeError("optimum is that of the objective, so it cannot go with a score.")
        optimum = float(checks.scalar("optimum", optimum, "finite"))
    target = None if target is None else float(checks.scalar("target", target, "finite"))
    unit = "steps" if passes is None else "passes"
    if passes is None:
        budget: float = checks.integer("steps", steps)
    else:
        budget = float(checks.scalar("passes", passes, "finite and above 0"))
    contest = Contest.of(seeds, test_seeds, curve_name(score, [options.get("metrics")]))
    terms, entrants = Terms(problem, unit, budget, contest, options), {}
    for name, entry in methods.items():
        with about("methods", name):
            entrants[name] = functools.partial(terms.run, terms.entrant(entry))
    one_order = loader_of(problem) is not None

    def result(optimum: Optimum) -> Comparison:
        rest = unit, budget, *optimum, target, one_order
        return Comparison(contest.contenders, contest.curve, *rest)

    contest.hold(entrants, lambda: result(Optimum()))
    found, values = Optimum(), [np.ravel(own.runs.value) for own in contest.contenders.values()]
    if given:
        found = stated(optimum, values)  # type: ignore[arg-type]
    elif optimum is None and score is None and not options.get("maximize"):
        found = certified(problem, terms.start, values)
    return result(found)


@dataclasses.dataclass
class Entrant:
    method: Method
    grids: dict[int, Any]  # by the steps that their points get; `None` to run the method as it is
    tunes: bool = False


@dataclasses.dataclass
class Terms:
    """What all the methods share."""

    problem: Problem
    unit: str
    budget: float
    contest: Contest
    options: dict[str, Any]

    @functools.cached_property
    def start(self) -> Tree:
        x0, init = self.options.get("x0"), self.options.get("init")
        return x0 if init is None else request.from_init(init, x0, None, random.seed_bits(0))

    def entrant(self, entry: Any) -> Entrant:
        """Refuse what can be refused of a method before any runs."""
        is_pair = type(entry) in (tuple, list) and len(entry) == 2
        method, grid = entry if is_pair else (entry, None)
        check_method(method)
        if isinstance(grid, Search):
            steps, *others = self._by_steps(method, random_grid(grid.space, 64))
            if others:
                raise ValueError(
                    "its Search changes the steps that passes allows, as a batch size does. Give "
                    "steps, or a grid."
                )
            return Entrant(method, {steps: grid})
        if grid is not None:
            return Entrant(method, self._by_steps(method, grid))
        if not is_pair:
            step_key(method)
        return Entrant(method, {self._steps(method, {}): None}, tunes=not is_pair)

    def _by_steps(self, method: Method, grid: Any) -> dict[int, Any]:
        """Within one number of passes, each batch size has its own number of steps."""
        parsed = Grid.of(grid, lambda own: settings.parse(self.problem, method, own, modes=True))
        if self.options.get("score") is None and any(
            k.startswith("problem.") for k in parsed.values
        ):
            raise ValueError(
                "its grid changes the problem, so its values cannot be compared with the others'. "
                "Give a score, such as a held-out loss."
            )
        groups: dict[int, list] = {}
        for point in map(parsed.at, range(parsed.count)):
            groups.setdefault(self._steps(method, point), []).append(point)
        return groups if len(groups) > 1 else dict.fromkeys(groups, grid)

    def _rows_read(self, method: Method, point: dict) -> RowsRead | None:
        return RowsRead.of(*settings.configure(self.problem, method, point), self.start)

    def _steps(self, method: Method, point: dict) -> int:
        if self.unit == "steps":
            return int(self.budget)
        if (read := self._rows_read(method, point)) is None:
            raise ValueError("passes needs a data set whose rows can be counted. Give steps.")
        if not (steps := read.steps(self.budget)):
            raise ValueError(f"passes must be at least {read.passes(1):.3g}, for its first step.")
        return steps

    def run(self, entrant: Entrant, folder: str) -> Contender:
        method = entrant.method
        shared = {"problem": self.problem, "method": method, "seeds": self.contest.seeds}
        sweeper = Sweeper(sweep, self.options | shared).within(folder)

        def trial(steps: int, grid: Any) -> Sweep:
            own = sweeper.within(f"{steps}_steps", steps=steps)
            return tune(**own.options) if entrant.tunes else own(grid)

        trials = [trial(*pair) for pair in entrant.grids.items() if pair[1] or entrant.tunes]
        tuning = min(trials, key=best_merits, default=None)
        sweeper.options["steps"] = self._steps(method, point := chosen(tuning))
        runs = self.contest.test(sweeper, tuning)
        read, moving = (self._rows_read(method, point), is_travelling(runs.state))
        return Contender(
            runs,
            tuning,
            sum(grid_of(trial).count for trial in trials) or 1,
            read and read.passes(runs.history.steps),  # type: ignore[arg-type]
            int(np.sum(np.logical_and(moving, np.asarray(runs.status) != Status.DIVERGED))),
            functools.partial(self._bound, method, point, runs.history.steps),
        )

    def _bound(self, method: Method, point: dict, counts: np.ndarray) -> np.ndarray:
        from sgdkit import theory  # Many comparisons are never plotted.

        none, options = np.full(len(counts), np.nan), self.options
        if options.get("score") is not None or options.get("init") is not None:
            return none
        run = *settings.configure(self.problem, method, point), int(counts[-1]), self.start
        try:
            bound = theory.guarantee(*run, output=options.get("output"), quantity="gap")
        except theory.NoGuarantee:
            return none
        return np.array([bound.at(int(count)) for count in counts])
