"""Sweeping one positive number round by round, for each setting of the others."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.sweeps import running
from sgdkit.sweeps.grid import Grid, stack
from sgdkit.sweeps.ranking import Standings, standings
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.rounds import Sweeper, attaching, chained, on_host
from sgdkit.sweeps.rules import Rules
from sgdkit.sweeps.search.search import Search
from sgdkit.sweeps.tuning import Survey, first_round

_MOST_ROUNDS = 8
_SCOUTED = 800  # the fewest steps of which an eighth says much about the rest
_LIMITS = -30.0, 30.0


def tuned(
    sweeper: Sweeper, key: str, grid: Any, check: Callable[[dict], Any], scout_records: int
) -> Sweep:
    """Tune the key at each entry of the grid. `check` raises a ValueError for a forbidden point."""
    settings, steps = _settings(grid, key), checks.integer("steps", sweeper.options["steps"])
    sweeper = sweeper.for_values({name: [own[name] for own in settings] for name in settings[0]})
    limits = [_limits(check, setting, key) for setting in settings]
    points, scouts = [*map(first_round, limits)], None
    if steps >= _SCOUTED:
        brief = {"steps": steps // 8, "prune": None, "on_record": None, "records": scout_records}
        scouts = Tuner(sweeper.within("scouts", **brief), key, settings, limits)
        points = [survey.for_longer_runs() for survey in scouts.run(points, rough=True)]
    tuner = Tuner(sweeper, key, settings, limits)
    try:
        tuner.run(points, rough=False)
    except BaseException as error:
        if scouts is not None and not hasattr(error, "runs"):
            running.attach(error, "runs", scouts.result())
        raise
    return tuner.result()


class Tuner:
    """Rounds of runs of one length. A point is a power of ten."""

    def __init__(self, sweeper: Sweeper, key: str, settings: list[dict], limits: list) -> None:
        self.sweeper, self.key, self.settings, self.limits = sweeper, key, settings, limits
        self.rounds: list[Sweep] = []
        self.tried: list[tuple[int, float]] = []  # the setting and the point of each entry
        self.first: list[dict] = []

    def run(self, points: list, rough: bool) -> list[Survey]:
        """Begin with these points for each setting, and go on until each best is pinned down."""
        # Halving would let one setting's runs push out another's.
        is_apart = Rules.of(self.sweeper.options.get("prune")).halving is not None
        for _ in range(_MOST_ROUNDS):
            apart = [[(i, p) for p in own] for i, own in enumerate(points) if own is not None]
            if not apart:
                break
            with attaching(lambda: self.result() if self.rounds else None):
                for pairs in apart if is_apart else [[pair for own in apart for pair in own]]:
                    self._sweep(pairs)
            surveys = self._surveys()
            points = [survey.next_round(rough) for survey in surveys]
        return surveys

    def _sweep(self, pairs: list[tuple[int, float]]) -> None:
        points = [self.settings[i] | {self.key: _value(point)} for i, point in pairs]
        self.first = self.first or points
        grid: Any = self.sweeper.round(points, self.first)
        grid = grid if self.settings[0] else {self.key: [own[self.key] for own in points]}
        self.rounds.append(on_host(self.sweeper.within(f"round_{len(self.rounds) + 1}")(grid)))
        self.tried += pairs

    def _surveys(self) -> list[Survey]:
        ranked = Standings.joined([*map(standings, self.rounds)])
        owners, points = map(np.array, zip(*self.tried, strict=True))
        order = np.argsort(points)
        entries = (order[owners[order] == i] for i in range(len(self.settings)))
        return [
            Survey(points[own], ranked.taken(own), limits)
            for own, limits in zip(entries, self.limits, strict=True)
        ]

    def result(self) -> Sweep:
        """Join the rounds: setting by setting, with each value once and in rising order."""
        pairs = [(setting, _value(point)) for setting, point in self.tried]
        entries = np.unique(pairs, axis=0, return_index=True)[1]
        return chained(self.rounds, entries)._replace(_chooser="tune")


def _settings(grid: Any, key: str) -> list[dict]:
    if isinstance(grid, Search):
        raise TypeError(f"grid is a Search. Put {key!r} in its space, and pass it to a sweep.")

    def as_given(columns: Any) -> dict[str, Any]:
        checks.instance("grid", columns, Mapping, '{"width": [64, 256]}, or a list of dicts')  # type: ignore[type-abstract]
        return {name: stack(name, own, is_mode=True) for name, own in columns.items()}

    given = Grid.of({} if grid is None else grid, as_given)
    if key in given.values:
        raise ValueError(f"grid has {key!r}, which is the key to tune. Leave it out of the grid.")
    return [*map(given.at, range(given.count))]


def _value(point: float) -> float:
    return float(f"{10**point:.4g}")


def _limits(check: Callable[[dict], Any], setting: dict, key: str) -> tuple[float, float]:
    """Return the stretch of points that the key may take. Each rule for a number is an interval."""
    refusals = []

    def allows(point: float) -> bool:
        try:
            check(setting | {key: _value(point)})
        except (ValueError, AssertionError) as error:
            refusals.append(error)
            return False
        return True

    inside = next(filter(allows, sorted(np.arange(*_LIMITS), key=abs)), None)
    if inside is None:
        raise ValueError(
            f"key {key!r} takes no power of ten. Sweep values of your own. At 1: {refusals[0]}"
        )

    def edge(good: float, bad: float) -> float:
        if allows(bad):
            return bad
        for _ in range(16):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if allows(middle) else (good, middle)
        return good

    return edge(inside, _LIMITS[0]), edge(inside, _LIMITS[1])
