"""The result of a comparison."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.engine.status import Status
from sgdkit.sweeps import archive, estimates
from sgdkit.sweeps.comparison import printing
from sgdkit.sweeps.estimates import Estimate
from sgdkit.sweeps.ranking import Standings, score_name, standings
from sgdkit.sweeps.reports import comparison_page, page
from sgdkit.sweeps.result import Sweep, grid_of, restored
from sgdkit.sweeps.storing import stored


@dataclasses.dataclass(frozen=True)
class Contender:
    """One method's part in a comparison.

    Attributes:
        runs: The chosen settings on the test seeds.
        tuning: The sweep that chose them; `None` for a method that ran as it is.
        tried: The number of settings.
        passes: At each record of `runs`; `None` where they cannot be counted.
        travelling: The test runs of DoG that had not settled at their end.
        find_bound: Gives the guarantee on the gap at each record, which takes a while.
    """

    runs: Sweep
    tuning: Sweep | None
    tried: int
    passes: np.ndarray | None
    travelling: int
    find_bound: Callable[[], np.ndarray]

    @functools.cached_property
    def bound(self) -> np.ndarray:
        return self.find_bound()


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` and `compare_loops` return. `result[name]` is the `Sweep` of the test seeds.

    Attributes:
        unit: That of the budget: `"steps"` or `"passes"`.
        budget: What each run was allowed.
        optimum: What the gaps are measured from; `None` if the scores are no gaps.
        optimum_error: How far the true optimum may lie below that.
        target: The score whose cost is reported.

    >>> methods = {"short": (sk.SGD(0.1), None), "long": (sk.SGD(0.4), None)}
    >>> result = sk.compare(sk.Objective(jnp.square), methods, x0=1.0, steps=2, output="last")
    >>> print(result.to_frame()["mean"].round(2).to_dict())
    {'long': 0.0, 'short': 0.41}
    """

    _contenders: dict[Any, Contender]
    _curve: str | None  # the metric that follows the score; `None` if the objective is the score
    unit: str
    budget: float
    optimum: float | None
    optimum_error: float
    target: float | None
    _one_order: bool = False  # whether a loader gave all the seeds the same batches

    def __getitem__(self, name: Any) -> Sweep:
        return self._contender(name).runs

    def _contender(self, name: Any) -> Contender:
        if name not in self._contenders:
            raise KeyError(f"No method is called {name!r}. The names are {[*self._contenders]}.")
        return self._contenders[name]

    @property
    def names(self) -> list:
        """The methods from best to worst. Those that diverged more often come last."""
        return sorted(self._contenders, key=lambda name: standings(self[name]).merits()[:2])

    @property
    def winner(self) -> Any:
        """The name with the best aggregate score on the test seeds, which may be so by chance."""
        if not np.isfinite(self.scores(best := self.names[0])).any():
            raise ValueError("No method wins: every run diverged, or has no value.")
        return best

    @property
    def tuning(self) -> dict[Any, Sweep]:
        """For each method that was tuned, from best to worst, the sweep that chose its settings."""
        sweeps = {name: self._contenders[name].tuning for name in self.names}
        return {name: runs for name, runs in sweeps.items() if runs is not None}

    def scores(self, name: Any) -> np.ndarray:
        """A method's final score or gap on each test seed."""
        return np.ravel(np.asarray(self[name].score, float)) - (self.optimum or 0.0)

    def difference(self, name: Any, other: Any) -> Estimate:
        """One method's aggregate less another's, with its 95% interval: `(estimate, lower, upper)`.

        The runs are paired by seed, so what a seed does to both methods cancels. Under the mean, a
        run that diverged leaves no interval, and both ends are NaN.
        """
        how = self[name].aggregate
        return self._wary(name, estimates.difference(self.scores(name), self.scores(other), how))

    def _estimate(self, name: Any) -> Estimate:
        return self._wary(name, estimates.estimate(self.scores(name), self[name].aggregate))

    def _wary(self, name: Any, found: Estimate) -> Estimate:
        """With a loader, an interval of no width would say that the order cannot matter."""
        if self._one_order and not found.upper - found.lower > 1e-6 * abs(self.scores(name)).min():
            return found._replace(lower=np.nan, upper=np.nan)
        return found

    def _row(self, name: Any) -> dict[str, Any]:
        own, final = self._contenders[name], self.scores(name)
        steps, reached = int(own.runs.history.steps[-1]), np.full(len(final), np.nan)
        if self.target is not None:
            spent, curves = curve_of(self, name, self.unit)
            met = curves >= self.target if own.runs.maximize else curves <= self.target
            reached = np.where(met.any(1), spent[met.argmax(1)], np.inf)
        names = "mean", "lower", "upper", "difference", "difference_lower", "difference_upper"
        numbers = *self._estimate(name), *self.difference(name, self.names[0])
        return {
            **dict(zip(names, numbers, strict=True)),
            "settings": grid_of(own.runs).entry_labels()[0],
            "tried": own.tried,
            "diverged": int(
                (~np.isfinite(final) | (np.ravel(own.runs.status) == Status.DIVERGED)).sum()
            ),
            "steps": steps,
            "passes": np.nan if own.passes is None else float(own.passes[-1]),
            "to_target": float(np.sort(reached)[len(reached) // 2]),
            "reached": np.nan if self.target is None else int(np.isfinite(reached).sum()),
        }

    def to_frame(self) -> Any:
        """A pandas table with a row for each method, from best to worst.

        | Columns | Meaning |
        |---|---|
        | `mean`, `lower`, `upper` | The aggregate over the test seeds, and its 95% interval |
        | `difference`, `difference_lower`, `difference_upper` | The same, less the winner's |
        | `settings`, `tried` | What tuning chose, and out of how many |
        | `diverged` | The test runs that blew up. One with no score makes the mean infinite |
        | `steps`, `passes` | What each run was allowed |
        | `to_target` | The budget by which most seeds had met `target`, or `inf` |
        | `reached` | How many of them met it |
        """
        pandas = checks.extra("pandas", "pandas")
        index = pandas.Index(self.names, name="method", tupleize_cols=False)
        return pandas.DataFrame([*map(self._row, self.names)], index)

    def save(self, path: Any) -> None:
        """Write it to one file, which `sk.load` opens without your code."""
        methods, contents = [], []
        for name, own in self._contenders.items():
            sweeps = [stored(runs) for runs in (own.runs, own.tuning) if runs is not None]
            counts = {"tried": own.tried, "travelling": own.travelling}
            methods.append({"name": name, "sweeps": [s[0] for s in sweeps], **counts})
            contents.append([own.passes, own.bound, [s[1] for s in sweeps]])
        header = {
            "format": max(sweep["format"] for own in methods for sweep in own["sweeps"]),
            "kind": "comparison",
            "curve": self._curve,
            "one_order": self._one_order,
            "methods": methods,
        }
        archive.write(path, header | {name: getattr(self, name) for name in _PLAIN}, contents)

    def report(self, path: Any) -> None:
        """Write a page of HTML that explains the results. It is one file, and needs no network."""
        curves = {name: curve_of(self, name, self.unit) for name in self.names}
        page.write(path, "Comparison", comparison_page.sections(self._leaderboard(), curves))

    def _leaderboard(self) -> printing.Leaderboard:
        lines = {
            name: printing.Line(self._row(name), self.scores(name), own.travelling, own.tuning)
            for name in self.names
            for own in [self._contenders[name]]
        }
        ranked = Standings.joined([standings(self[name]) for name in lines])
        plain = {name: getattr(self, name) for name in _PLAIN}
        return printing.Leaderboard(lines, quantity_of(self), ranked, self._one_order, **plain)

    def _repr_html_(self) -> str:
        return page.fragment(comparison_page.summary(self._leaderboard()))

    def __repr__(self) -> str:
        return self._leaderboard().text()


_PLAIN = "unit", "budget", "optimum", "optimum_error", "target"


def quantity_of(result: Comparison) -> str:
    """What the scores are called."""
    return score_name(result[result.names[0]]) if result.optimum is None else "gap"


def has_passes(result: Comparison) -> bool:
    """Whether they can be counted, and are not just the steps."""
    every = result._contenders.values()
    if any(own.passes is None for own in every):
        return False
    return result.unit == "passes" or any(
        (own.passes != own.runs.history.steps).any() for own in every
    )


def curve_of(result: Comparison, name: Any, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The budget spent at each record, and each test seed's score there."""
    own = result._contender(name)
    table = own.runs.history.value if result._curve is None else own.runs.metrics[result._curve]
    spent = np.asarray(own.passes if unit == "passes" else own.runs.history.steps, float)
    table = np.asarray(table, float).reshape(-1, len(spent)) - (result.optimum or 0.0)
    if score_name(own.runs).startswith("best "):
        table = (np.fmax if own.runs.maximize else np.fmin).accumulate(table, 1)
    return spent, table


def bound_of(result: Comparison, name: Any) -> np.ndarray:
    """The method's guarantee on the gap at each record; NaN where it has none."""
    return result._contender(name).bound


def restored_comparison(header: dict, contents: list) -> Comparison:
    contenders = {}
    for about, (passes, bound, sweeps) in zip(header["methods"], contents, strict=True):
        runs, tuning, *_ = *map(restored, about["sweeps"], sweeps), None
        contenders[about["name"]] = Contender(
            runs,  # type: ignore[arg-type]
            tuning,
            about["tried"],
            passes,
            about["travelling"],
            bound.copy,
        )
    plain = {name: header[name] for name in _PLAIN}
    return Comparison(
        contenders, header["curve"], **plain, _one_order=header.get("one_order", False)
    )


def with_sweeps(result: Comparison, change: Callable[[Sweep], Sweep]) -> Comparison:
    contenders = {
        name: dataclasses.replace(
            own, runs=change(own.runs), tuning=own.tuning and change(own.tuning)
        )
        for name, own in result._contenders.items()
    }
    return dataclasses.replace(result, _contenders=contenders)
