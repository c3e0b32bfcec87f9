"""The terms of a comparison: each entrant is tuned, and then judged on fresh seeds."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from sgdkit.engine.measures import named
from sgdkit.sweeps import running
from sgdkit.sweeps.comparison.result import Comparison, Contender
from sgdkit.sweeps.ranking import best_first
from sgdkit.sweeps.result import Sweep, grid_of
from sgdkit.sweeps.rounds import Sweeper
from sgdkit.sweeps.search.search import Search
from sgdkit.sweeps.seeds import as_seeds

_RECORDS = 40


def check_entrants(name: str, entrants: Any, example: str, options: dict) -> None:
    if not (isinstance(entrants, Mapping) and entrants and all(type(n) is str for n in entrants)):
        raise TypeError(f"{name} must be a dict by name, as in {example}, not {entrants!r}.")
    if "grid" in options:
        raise TypeError(f"A comparison takes no grid. Give each of {name} its own.")
    parts = (part for own in entrants.values() if isinstance(own, tuple | list) for part in own)
    studies = [own.study.study_name for own in parts if isinstance(own, Search) and own.study]
    if len(set(studies)) < len(studies):
        raise ValueError(
            f"Two of {name} share an Optuna study, so one's results would steer the other's "
            "search. Give each a Search with a study of its own, and of its own name."
        )


@contextmanager
def about(argument: str, name: str) -> Iterator[None]:
    """Say which entrant an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"{argument}[{name!r}]: {error}") from None


def curve_name(score: Any, metrics: Iterable[Any]) -> str | None:
    """Return the name of the metric that follows the score, which none of these metrics has."""
    if not callable(score):
        return score
    return "score" + "_" * max((len(name) for own in metrics for name in named(own)), default=0)


def chosen(tuning: Sweep | None) -> dict[str, Any]:
    return {} if tuning is None else grid_of(tuning).at(best_first(tuning)[0])


@dataclasses.dataclass
class Contest:
    seeds: np.ndarray
    test_seeds: np.ndarray
    curve: str | None
    contenders: dict[str, Contender] = dataclasses.field(default_factory=dict)
    latest: Sweep | None = None  # the last sweep that was finished

    @staticmethod
    def of(seeds: Any, test_seeds: Any, curve: str | None) -> "Contest":
        tuning = as_seeds("seeds", seeds)
        first = 0 if np.ndim(test_seeds) else tuning.max() + 1
        fresh = first + as_seeds("test_seeds", test_seeds)
        if len(np.setdiff1d(fresh, tuning)) < max(len(fresh), 2):
            raise ValueError(
                f"test_seeds must be two or more different seeds, and none of {tuning.tolist()}, "
                f"which tune the methods; but got {test_seeds!r}."
            )
        return Contest(tuning, fresh, curve)

    def hold(
        self, entrants: Mapping[str, Callable[[str], Contender]], so_far: Callable[[], Comparison]
    ) -> None:
        """Call each entrant with the name of a folder for its checkpoints."""
        try:
            for number, (name, entrant) in enumerate(entrants.items(), 1):
                self.contenders[name] = entrant(f"method_{number}")
        except BaseException as error:
            running.attach(error, "runs", getattr(error, "runs", self.latest))
            running.attach(error, "comparison", so_far() if self.contenders else None)
            raise

    def test(self, sweeper: Sweeper, tuning: Sweep | None) -> Sweep:
        """Run the chosen point, with a fine curve of the score unless the records decide a run."""
        self.latest, sweeper = tuning or self.latest, sweeper.for_test("test", self.test_seeds)
        options = sweeper.options
        if callable(score := options.get("score")):
            options["metrics"] = {**named(options.get("metrics")), self.curve: score}
        if options.get("records") is None and not _goes_by_records(options):
            options["records"] = _RECORDS
        self.latest = sweeper([point] if (point := chosen(tuning)) else None)
        if tuning is not None and point:
            labels = grid_of(tuning).taken(best_first(tuning)[:1]).named
            self.latest = self.latest._replace(_named=labels)
        return self.latest


def _goes_by_records(options: dict) -> bool:
    """A loop's log is a mean between two records, so as a score it depends on them too."""
    score = options.get("score")
    is_log = (
        "step" in options and not callable(score) and score not in named(options.get("metrics"))
    )
    return bool(is_log or options["prune"] or options.get("keep") == "best")
