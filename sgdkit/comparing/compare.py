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
from sgdkit.engine.measures import named
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.training import loader_of
from sgdkit.solving import request, settings
from sgdkit.solving.sweep import sweep
from sgdkit.solving.tune import check_sweeps, step_key, tune
from sgdkit.sweeps import running
from sgdkit.sweeps.comparison.result import Comparison, Contender
from sgdkit.sweeps.grid import Grid
from sgdkit.sweeps.options import as_seeds
from sgdkit.sweeps.result import Sweep, best_first, best_merits, grid_of
from sgdkit.sweeps.rules import Rules
from sgdkit.sweeps.running import in_subfolder
from sgdkit.sweeps.solution import is_travelling

_RECORDS = 40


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
        methods: By name, a method to tune with `tune`; a pair of a method and a grid to choose
            from; or a pair of a method and `None`, to run it as it is.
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
    check_sweeps("compare", problem, options)
    if (steps is None) == (passes is None):
        raise TypeError("Give exactly one of steps and passes, as the budget of each run.")
    if not (isinstance(methods, Mapping) and methods and all(type(n) is str for n in methods)):
        raise TypeError(
            f'methods must be a dict by name, as in {{"SGD": sk.SGD()}}, not {methods!r}.'
        )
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
    contest = Contest(problem, unit, budget, *_apart(seeds, test_seeds), options)
    entrants = {name: contest.entrant(name, entry) for name, entry in methods.items()}
    contenders: dict[str, Contender] = {}
    one_order = loader_of(problem) is not None

    def result(optimum: Optimum) -> Comparison:
        return Comparison(contenders, contest.curve, unit, budget, *optimum, target, one_order)

    try:
        for number, (name, entrant) in enumerate(entrants.items(), 1):
            contenders[name] = contest.run(entrant, f"method_{number}")
    except BaseException as error:
        running.attach(error, "runs", getattr(error, "runs", contest.latest))
        running.attach(error, "comparison", result(Optimum()) if contenders else None)
        raise
    found, values = Optimum(), [np.ravel(own.runs.value) for own in contenders.values()]
    if given:
        found = stated(optimum, values)  # type: ignore[arg-type]
    elif optimum is None and score is None and not options.get("maximize"):
        found = certified(problem, contest.start, values)
    return result(found)


def _apart(seeds: Any, test_seeds: Any) -> tuple[np.ndarray, np.ndarray]:
    tuning = as_seeds("seeds", seeds)
    fresh = as_seeds("test_seeds", test_seeds) + (0 if np.ndim(test_seeds) else tuning.max() + 1)
    if len(np.setdiff1d(fresh, tuning)) < max(len(fresh), 2):
        raise ValueError(
            f"test_seeds must be two or more different seeds, and none of {tuning.tolist()}, which "
            f"tune the methods; but got {test_seeds!r}."
        )
    return tuning, fresh


@dataclasses.dataclass
class Entrant:
    method: Method
    grids: dict[int, Any]  # by the steps that their points get; `None` to run the method as it is
    tunes: bool = False


@dataclasses.dataclass
class Contest:
    """The terms that all the methods share."""

    problem: Problem
    unit: str
    budget: float
    seeds: np.ndarray
    test_seeds: np.ndarray
    options: dict[str, Any]
    latest: Sweep | None = None  # the last sweep that was finished

    @functools.cached_property
    def start(self) -> Tree:
        x0, init = self.options.get("x0"), self.options.get("init")
        return x0 if init is None else request.from_init(init, x0, None, random.seed_bits(0))

    @property
    def curve(self) -> str | None:
        """The name of the metric that follows the score along a test run."""
        score = self.options.get("score")
        if not callable(score):
            return score
        return "score" + "_" * max(map(len, named(self.options.get("metrics")) or [""]))

    def entrant(self, name: str, entry: Any) -> Entrant:
        """All that can be refused of a method is, before any runs."""
        is_pair = type(entry) in (tuple, list) and len(entry) == 2
        method, grid = entry if is_pair else (entry, None)
        try:
            check_method(method)
            if grid is not None:
                return Entrant(method, self._by_steps(method, grid))
            if not is_pair:
                step_key(method)
            return Entrant(method, {self._steps(method, {}): None}, tunes=not is_pair)
        except (TypeError, ValueError) as error:
            raise type(error)(f"methods[{name!r}]: {error}") from None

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
        method, options = entrant.method, in_subfolder(self.options, folder)
        trials = [
            self._trial(entrant, grid, steps, in_subfolder(options, f"{steps}_steps"))
            for steps, grid in entrant.grids.items()
            if grid or entrant.tunes
        ]
        tuning = self.latest = min(trials, key=best_merits, default=None)
        point = {} if tuning is None else grid_of(tuning).at(best_first(tuning)[0])
        runs = self.latest = sweep(
            self.problem,
            method,
            [point] if point else None,
            steps=self._steps(method, point),
            seeds=self.test_seeds,
            **self._for_test(in_subfolder(options, "test")),
        )
        read, moving = (self._rows_read(method, point), is_travelling(runs.state))
        return Contender(
            runs,
            tuning,
            sum(grid_of(trial).count for trial in trials) or 1,
            read and read.passes(runs.history.steps),  # type: ignore[arg-type]
            int(np.sum(np.logical_and(moving, np.asarray(runs.status) != Status.DIVERGED))),
            functools.partial(self._bound, method, point, runs.history.steps),
        )

    def _trial(self, entrant: Entrant, grid: Any, steps: int, options: dict) -> Sweep:
        if entrant.tunes:
            return tune(self.problem, entrant.method, steps=steps, seeds=self.seeds, **options)
        return sweep(self.problem, entrant.method, grid, steps=steps, seeds=self.seeds, **options)

    def _for_test(self, options: dict) -> dict:
        """With a curve of the score, which is fine unless the records themselves decide a run."""
        options = options | {"prune": Rules.of(options.get("prune")).patience}
        if callable(score := options.get("score")):
            options["metrics"] = {**named(options.get("metrics")), self.curve: score}
        if (
            options.get("records") is None
            and not options["prune"]
            and options.get("keep") != "best"
        ):
            options["records"] = _RECORDS
        return options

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
