"""What `sweep` and `sweep_loop` share: their options, and the experiment that those make."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.engine import machine
from sgdkit.engine.experiment import Experiment, Group, evenly
from sgdkit.engine.site import Site
from sgdkit.sweeps import resuming, running
from sgdkit.sweeps.estimates import AGGREGATES
from sgdkit.sweeps.going_on import Lineage
from sgdkit.sweeps.grid import Grid, Round
from sgdkit.sweeps.rules import Countdown, Rules, Tournament
from sgdkit.sweeps.seeds import as_seeds, bits_of, check_count


@dataclasses.dataclass
class Options:
    """The options that both kinds of sweep take. They are checked when this is made."""

    grid: Grid
    seeds: Any
    steps: int
    records: Any
    metrics_every: int | None
    score: Any
    maximize: bool | None
    keep: str
    prune: Any
    on_record: Callable | None
    state: Any
    checkpoint: Any
    tile_size: int | None
    mesh: Any
    progress: bool | None
    aggregate: str
    lineage: Lineage | None = None
    usual_entries: int | None = None  # in a group, if the call is one round of several

    @staticmethod
    def of(grid: Grid, arguments: dict[str, Any], **replaced: Any) -> "Options":
        """Take the options from the arguments of the user's call."""
        names = (field.name for field in dataclasses.fields(Options))
        own: dict = {name: arguments[name] for name in names if name in arguments}
        replaced["grid"] = grid
        if isinstance(arguments["grid"], Round):
            replaced["usual_entries"] = arguments["grid"].usual_entries(grid)
        return Options(**own | replaced)

    def __post_init__(self) -> None:
        self.steps = checks.integer("steps", self.steps, 0 if self.ahead.any() else 1)
        self.seeds = as_seeds("seeds", self.seeds)
        check_count(self.grid.count * len(self.seeds))
        self.records = _as_records(self.records, self.steps)
        for name in "metrics_every", "tile_size":
            if (value := getattr(self, name)) is not None:
                setattr(self, name, checks.integer(name, value))
        checks.choice("keep", self.keep, ["last", "best"])
        checks.choice("aggregate", self.aggregate, AGGREGATES)
        self.names_score = self.score is not None
        self.rules = Rules.of(self.prune)
        self.halving, self.patience, _ = self.rules
        if self.state is not None and (self.patience or self.keep == "best"):
            checks.warn(
                'With state=, keep="best" and Patience see only the records of this call, so an '
                "earlier call may have had a better score. To go by the whole run, ask for all its "
                "steps in one call, and use checkpoint= to pause it."
            )
        self.shape = (*self.grid.shape, len(self.seeds))
        self.seed_bits = bits_of(self.seeds)

    @functools.cached_property
    def first(self) -> Count:
        """The steps that earlier calls took, in the run that is furthest behind."""
        if self.state is None:
            return Count.of(0)
        if self.lineage is None:
            return resuming.check(self.state, self.grid, self.seed_bits)
        counts = self.state.count.read().ravel()
        return Count.of(counts.min(where=~resuming.lost_in(self.state), initial=counts.max()))

    @functools.cached_property
    def ahead(self) -> np.ndarray:
        """The steps by which each run is beyond `first`, if some have to catch up."""
        if self.lineage is None:
            return np.zeros(1, np.int64)
        return np.maximum(self.state.count.read().ravel() - int(self.first), 0)

    @property
    def length(self) -> int:
        """The steps of the run that is furthest behind."""
        return int(self.ahead.max()) + self.steps

    @property
    def watches(self) -> bool:
        """Whether anything happens at a record, besides noting the objective."""
        return bool(any(self.rules) or self.on_record or self.keep == "best")

    @property
    def schedule(self) -> Any:
        """What a checkpoint compares of the records, in the form that earlier releases gave it."""
        return self.records if self.metrics_every is None else (self.records, self.metrics_every)

    def check_traced(self, loader: Any) -> None:
        best = self.keep == "best" or None
        running.check_traced(
            checkpoint=self.checkpoint,
            prune=self.prune,
            on_record=self.on_record,
            keep=best,
            loader=loader,
        )

    def check_room(self, template: Tree, site: Site | None = None) -> None:
        """Refuse a result that cannot fit the host. A sharded one is never collected there."""
        runs = math.prod(self.shape)
        needed, room = runs * (tree.nbytes(template) + 64), machine.host_memory()
        if 2 * needed > room and site is None:
            raise ValueError(
                f"The result of this sweep, {runs:,} runs of {tree.size(template):,} parameters, "
                f"takes {needed / 1e9:,.1f} GB, and the memory is {room / 1e9:,.1f} GB. Use a "
                "smaller grid or fewer seeds."
            )

    def experiment(
        self,
        groups: list[Group],
        traced: bool,
        warm_up: int = 0,
        records: Any = None,
        site: Site | None = None,
        **rest: Any,
    ) -> Experiment:
        """Build the engine's experiment. By default the records are spaced evenly."""
        seeds, maximize = len(self.seeds), bool(self.maximize)
        if self.lineage is not None:
            self._warn_of_another_order(self.lineage.earlier)
        pruning = (
            Tournament(self.halving, seeds, maximize, self.aggregate) if self.halving else None
        )
        cuts = pruning.cuts(self.grid.count, self.steps, warm_up) if pruning else {}
        if isinstance(self.records, list):
            records = np.array(self.records, np.int64)
        elif records is None:
            records = evenly(self.steps, self.records or 10, [])
        every = self.metrics_every or 1
        lead, earlier = int(self.ahead.max()), self._records_to_catch_up()
        records, cuts = lead + records, {lead + step: count for step, count in cuts.items()}
        skipped = [np.delete(own, np.s_[every - 1 :: every]) for own in (earlier, records)]
        records, unmeasured = (
            np.append(earlier, records),
            np.concatenate(skipped) if every > 1 else None,
        )
        return Experiment(
            groups,
            self.seed_bits,
            np.union1d(records, np.array([*cuts], np.int64)),
            first=self.first,
            ahead=self.ahead,
            lost=False if traced else resuming.lost_in(self.state),
            cuts=cuts,
            extra=tuple(step for step in cuts if step not in records),
            unmeasured=unmeasured,
            pruning=pruning,
            veto=self._reporter(self.rules.function and self.rules.vetoes),
            stopping=Countdown(np.float32(self.patience.records)) if self.patience else None,
            keeps_best=self.keep == "best",
            maximize=maximize,
            site=site or (None if traced else self._site(groups[0].program, rest.get("data_mesh"))),
            tile_size=self.tile_size,
            usual_entries=self.usual_entries,
            progress=self.progress,
            on_record=self._reporter(self.on_record),
            **rest,
        )

    def _records_to_catch_up(self) -> np.ndarray:
        """They are the earlier sweep's, and every step at which a run now is."""
        if self.lineage is None:
            return np.zeros(0, np.int64)
        reached = np.append(self.ahead[~resuming.lost_in(self.state)], self.ahead.max())
        steps = np.union1d(self.lineage.before.history.steps - int(self.first), reached)
        return steps[(steps > 0) & (steps <= self.ahead.max())]

    @property
    def score_name(self) -> str:
        return self.score if isinstance(self.score, str) else "score" if self.score else "value"

    def _warn_of_another_order(self, earlier: Any) -> None:
        name = earlier._score_name.removeprefix("best ")
        is_same = name == self.score_name or {name, self.score_name} == {"score", "value"}
        if self.maximize is None and (earlier.maximize or not (is_same or self.names_score)):
            end = "highest" if earlier.maximize else "lowest"
            checks.warn(
                f"The earlier sweep ranked its runs by the {end} {name}, and this call ranks them "
                f"by the lowest {self.score_name}. Pass score and maximize again, or "
                "maximize=False to silence this."
            )
        if earlier.aggregate != self.aggregate == "mean":
            checks.warn(
                f"The earlier sweep had aggregate={earlier.aggregate!r}, and this call ranks by "
                "the mean. Pass aggregate again to keep it."
            )

    def _reporter(self, fn: Callable | None) -> Callable | None:
        if fn is None:
            return None
        labels = [{**own, "seed": int(s)} for own in self.grid.entry_labels() for s in self.seeds]
        return running.reporter(fn, labels, int(self.first))

    def _site(self, arrays: Tree, data_mesh: Any) -> Site | None:
        mesh = self.mesh
        if data_mesh is not None and mesh is not None:
            raise ValueError("mesh spreads the runs, but the problem's rows are spread already.")
        # Data that the user has put on a device stays there.
        is_free = data_mesh is None and not platforms.is_on_one_device(arrays)
        if mesh is None and is_free and math.prod(self.shape) > 1 and jax.device_count() > 1:
            mesh = jax.sharding.Mesh(jax.devices(), "runs")
        return None if mesh is None else Site(devices.line_of(mesh))

    def identity(self, grid: Grid, metrics: Any) -> dict[str, tuple[Any, str]]:
        """Return the options that a checkpoint compares, each with what to say if it differs."""
        rules = [dataclasses.astuple(own) if own else None for own in (self.halving, self.patience)]
        rules += [("function",)] * bool(self.rules.function)
        rules += [(self.aggregate,)] * bool(self.halving and self.aggregate != "mean")
        acts = any(self.rules) or self.keep == "best"
        score = self.score if isinstance(self.score, str) else None, bool(self.maximize)
        return {
            "grid": ((list(grid.values.items()), grid.is_list), "another call: the grid differs"),
            "metrics": (sorted(metrics or ()), "another call: the metrics differ"),
            "rules": (
                (rules, self.keep, score if acts else None),
                "another call: prune or keep differs, or the score that they go by",
            ),
        }


def _as_records(records: Any, steps: int) -> int | list[int] | None:
    if np.ndim(records) == 0:
        return records if records is None else checks.integer("records", records)
    chosen = {checks.integer("Each of records", step) for step in records}
    if max(chosen, default=0) > steps:
        raise ValueError(
            f"records has the step {max(chosen)}, but this call takes only steps={steps}. They "
            "count from its start."
        )
    return sorted((chosen | {steps}) - {0})
