"""Comparing a user's own training loops."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import checks
from sgdkit.sweeps import loaders
from sgdkit.sweeps.comparison.contest import Contest, about, check_entrants, curve_name
from sgdkit.sweeps.comparison.result import Comparison, Contender
from sgdkit.sweeps.config import Config
from sgdkit.sweeps.grid import Choices
from sgdkit.sweeps.loop_grid import GridReader, static_keys
from sgdkit.sweeps.result import grid_of
from sgdkit.sweeps.rounds import Sweeper, check_rounds
from sgdkit.sweeps.search.search import Search
from sgdkit.sweeps.search.space import Space
from sgdkit.sweeps.sweep_loop import sweep_loop
from sgdkit.sweeps.tune_loop import tune_loop

_OWN = "base", "static", "data", "batch_size", "reshuffle", "metrics", "tile_size"


def compare_loops(
    loops: Mapping[str, tuple],
    *,
    steps: int,
    seeds: Any = 4,
    test_seeds: Any = 10,
    target: float | None = None,
    **options: Any,
) -> Comparison:
    """Tune each of your own loops, and then judge it on seeds that tuning never saw.

    If it ends in an exception, that has the last sweep as `.runs`, and the loops that were finished
    as `.comparison`.

    Args:
        loops: By name, `(init, step, grid)`. The grid may be a `Search`, the name of a number for
            `tune_loop`, or `None` to run the loop as it is. A fourth item is a dict of options for
            that loop alone, such as its `base` or its `batch_size`.
        steps: The budget of each run.
        seeds: For tuning: how many, or a list.
        test_seeds: How many, counting on from those, or a list of others.
        target: A score. The result has the steps that each loop took to reach it.
        **options: Those of `sweep_loop`, apart from `grid` and `state`. `Halving` and a function as
            `prune` act only on tuning. A name in `static` applies to each loop that has that key.

    >>> def loop(power):
    ...     def step(x, batch, key, hp):
    ...         return x - hp["rate"] * x**power, {"loss": x**2}
    ...     return lambda key, hp: jax.random.uniform(key), step, {"rate": [0.1, 0.5]}
    >>> result = sk.compare_loops({"linear": loop(1), "cubic": loop(3)}, steps=20)
    >>> print(result.winner, result.difference("linear", "cubic").upper < 0)
    linear True
    """
    check_entrants("loops", loops, '{"Adam": (init, step, grid)}', options)
    target = None if target is None else float(checks.scalar("target", target, "finite"))
    steps, entrants = checks.integer("steps", steps), {}
    for name, entry in loops.items():
        with about("loops", name):
            entrants[name] = Entrant.of(entry, options | {"steps": steps, "seeds": seeds})
    used = {key for own in entrants.values() for key in own.options["static"]}
    if unknown := [key for key in static_keys(options.get("static", ())) if key not in used]:
        raise ValueError(f"static names {unknown}, but no loop has such a key.")
    metrics = [own.options.get("metrics") for own in entrants.values()]
    contest = Contest.of(seeds, test_seeds, curve_name(options.get("score"), metrics))
    one_order = any(own.is_loaded for own in entrants.values())

    def result() -> Comparison:
        terms = "steps", steps, None, 0.0, target, one_order
        return Comparison(contest.contenders, contest.curve, *terms)

    contest.hold({n: functools.partial(own.run, contest) for n, own in entrants.items()}, result)
    return result()


class Entrant(NamedTuple):
    grid: Any
    options: dict[str, Any]

    @staticmethod
    def of(entry: Any, shared: dict) -> "Entrant":
        """Refuse what can be refused before any loop runs."""
        if type(entry) not in (tuple, list) or not 2 <= len(entry) <= 4:
            raise TypeError(f"it must be (init, step, grid), not {entry!r}.")
        defaults: list = [None, {}]
        init, step, grid, own = list(entry) + defaults[len(entry) - 2 :]
        checks.function("init", init, "init(key, hp)")
        checks.function("step", step, "step(state, batch, key, hp)")
        if not isinstance(own, Mapping) or own.keys() - _OWN:
            raise TypeError(f"its own options must be a dict of some of {[*_OWN]}, not {own!r}.")
        options = {**shared, **own, "init": init, "step": step}
        check_rounds("compare_loops", options.get("state"), options.get("data"))
        config = None if options.get("base") is None else Config.of(options["base"])
        points = [dict.fromkeys(Space(grid.space).axes, 1)] if isinstance(grid, Search) else grid
        points = [{grid: 1}] if isinstance(grid, str) else points
        keys = GridReader([], True, options.get("batch_size"), config).grid(points).values
        static = [
            k
            for k in static_keys(shared.get("static", ()))
            if k in keys or (config and config.has(k))
        ]
        return Entrant(grid, options | {"static": static + static_keys(own.get("static", ()))})

    @property
    def is_loaded(self) -> bool:
        return loaders.gives_batches(self.options.get("data"), self.options.get("batch_size"))

    def run(self, contest: Contest, folder: str) -> Contender:
        sweeper, tuning = Sweeper(sweep_loop, self.options).within(folder), None
        if isinstance(self.grid, str):
            tuning = tune_loop(key=self.grid, **sweeper.within("tuning").options)
        elif self.grid:
            tuning = sweeper.within("tuning")(self.grid)
        if tuning is not None:
            static = [k for k, own in grid_of(tuning).values.items() if isinstance(own, Choices)]
            sweeper = sweeper._replace(options=sweeper.options | {"static": static})
        runs = contest.test(sweeper, tuning)
        if self.options.get("score") is None:
            name = runs._score_name.removeprefix("best ")
            if (contest.curve or name) != name:
                raise ValueError(
                    f"One loop logs {contest.curve!r} and another {name!r}, which cannot be "
                    "compared. Give a score that they all have."
                )
            contest.curve = name
        no_bound = functools.partial(np.full, len(runs.history.steps), np.nan)
        return Contender(runs, tuning, grid_of(tuning).count if tuning else 1, None, 0, no_bound)
