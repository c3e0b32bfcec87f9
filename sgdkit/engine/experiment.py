"""What the engine is asked to run."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.engine.judge import SCORE, Judge, Stopping
from sgdkit.engine.legs import Route
from sgdkit.engine.measures import Measures
from sgdkit.engine.program import Program
from sgdkit.engine.results import Ledger
from sgdkit.engine.site import Site


class Feed(Protocol):
    """Data that comes from the host."""

    @property
    def rewinds(self) -> bool:
        """Whether `chunks` can be called again, for an earlier step."""

    def chunks(self, done: int) -> Iterator[tuple[Any, int] | None]:
        """Yield each chunk from this step on, for `Program.fed`, with the steps that it lasts.

        While it works on a chunk it may yield `None`, to let the caller see to other things.
        """

    def notes(self) -> dict | None:
        """Return what a checkpoint should keep about the data, as JSON."""


class Pruning(Protocol):
    """A rule that compares the runs at each cut. It returns a flag for every run."""

    def losers(self, ledger: Ledger, here: np.ndarray, count: int) -> np.ndarray:
        """Flag which of the runs that are `here` to stop, so that about `count` entries go on."""

    def runners_up(self, ledger: Ledger) -> np.ndarray:
        """Flag the pruned runs that should go on after all, once the others have ended."""


class Group(NamedTuple):
    """The entries of a grid that share a compiled program."""

    program: Program
    entries: np.ndarray = np.zeros(1, int)  # their numbers in the grid
    values: dict[str, Any] = {}  # noqa: RUF012  # for each key, those of all the grid's entries
    measures: Measures = Measures()
    starts: Tree = None  # what each of its runs begins from, along a first axis


@dataclasses.dataclass(frozen=True)
class Experiment:
    """Each entry of a grid with each seed. Run number `entry * seeds + seed` is one such pair.

    Attributes:
        seed_bits: A row for each seed.
        records: The steps after which to observe, counted from this call's start. The last is the
            end, unless `feed` ends first.
        start: What all runs begin from.
        first: The steps that earlier calls took.
        ahead: The further steps that each run took in them. A record must lie at that step.
        lost: A flag for each run that diverged in an earlier call, and so takes no step.
        cuts: The steps after which entries are pruned, each with how many go on.
        extra: The records that only a cut asked for.
        unmeasured: The records that have no metrics, or `None` if all have.
        pruning: The rule that chooses the entries at a cut.
        veto: Called like `on_record`. It returns a flag for each of those runs: prune it.
        stopping: The rule that ends a run by its own scores.
        keeps_best: Whether a run's result is that of its best record.
        maximize: Whether the highest score wins.
        site: The devices to spread the runs over.
        data_mesh: The devices that the programs' own arrays are spread over.
        usual_entries: The entries in a group to shape the tiles for, however many it has.
        on_record: Called with the ledger, some runs, and the column and the step of their record.
        gpu_forms: Loop as on a GPU wherever it runs, for a check.
    """

    groups: list[Group]
    seed_bits: Any
    records: np.ndarray
    start: Tree = None
    first: Count = dataclasses.field(default_factory=lambda: Count.of(0))
    ahead: Any = 0
    lost: Any = False
    cuts: dict[int, int] = dataclasses.field(default_factory=dict)
    extra: tuple[int, ...] = ()
    unmeasured: np.ndarray | None = None
    pruning: Pruning | None = None
    veto: Callable | None = None
    stopping: Stopping | None = None
    keeps_best: bool = False
    maximize: bool = False
    site: Site | None = None
    data_mesh: Mesh | None = None
    tile_size: int | None = None
    usual_entries: int | None = None
    progress: bool | None = None
    feed: Feed | None = None
    on_record: Callable | None = None
    gpu_forms: bool = False

    ENDLESS = 2**62  # the last record of a run that only its feed ends

    @property
    def follows_score(self) -> bool:
        """Whether the score is needed at every record."""
        return self.keeps_best or self.stopping is not None

    @property
    def acts_on_score(self) -> bool:
        return self.follows_score or bool(self.cuts or self.veto)

    @property
    def mesh(self) -> Mesh | None:
        """All the devices. Their processes must agree on every decision."""
        return self.site.mesh if self.site else self.data_mesh

    @property
    def is_sharded(self) -> bool:
        return bool(self.site and self.site.is_sharded)

    @property
    def seeds(self) -> int:
        return len(self.seed_bits)

    @property
    def runs(self) -> int:
        return sum(len(group.entries) for group in self.groups) * self.seeds

    def judge(self, group: Group) -> Judge:
        measures = group.measures
        needed = measures.functions if self.follows_score else measures.metrics
        return Judge(
            {name: fn for name, fn in needed.items() if name not in measures.on_host},
            np.float32(-1 if self.maximize else 1),
            self.stopping,
            SCORE if SCORE in measures.functions else measures.score,
            self.keeps_best,
            self.unmeasured is not None,
        )

    def route(self, records: np.ndarray, spacing: int, capacity: int, fed_until: int = 0) -> Route:
        checked, cuts = [*self.cuts, fed_until], tuple(self.cuts)
        return Route(records, spacing, checked, capacity, self.extra, self.unmeasured, cuts)

    def runs_of(self, group: Group) -> np.ndarray:
        return (group.entries[:, None] * self.seeds + np.arange(self.seeds)).ravel()

    def joined(self, parts: list[Tree]) -> Tree:
        """Join the groups' trees into one whose first axis is the run's number.

        The result is `None` if the groups differ in structure or shape.
        """
        if self.runs == 1:
            return jax.tree.map(lambda leaf: leaf[None], parts[0])
        forms = [(jax.tree.structure(p), [v.shape[1:] for v in jax.tree.leaves(p)]) for p in parts]
        if len(parts) == 1 or any(form != forms[0] for form in forms):
            return parts[0] if len(parts) == 1 else None
        order = np.argsort(np.concatenate([*map(self.runs_of, self.groups)]))
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(parts)) else np
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves)[order], *parts)


def evenly(steps: int, records: int, also: list[int]) -> np.ndarray:
    """Return the steps of evenly spaced records, together with those in `also`."""
    even = np.ceil(np.linspace(0, steps, min(records, steps) + 1)[1:])
    return np.union1d(even.astype(np.int64), np.array(also, np.int64))
