"""A search: rounds of proposed points, and then the best few on fresh seeds."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.sweeps.grid import flattened
from sgdkit.sweeps.ranking import Standings, best_first, standings
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.rounds import Sweeper, attaching, chained, on_host
from sgdkit.sweeps.search.journal import Journal
from sgdkit.sweeps.search.proposer import Proposer, model_of
from sgdkit.sweeps.search.space import Space
from sgdkit.sweeps.search.study import StudyProposer
from sgdkit.sweeps.seeds import as_seeds

_APART = 0.02  # of some key's range; finalists that are closer would only repeat each other
_FRESH = 10**6  # The finalists' seeds lie beyond those on which a comparison tests the winner.


@dataclasses.dataclass(frozen=True)
class Search:
    """Give this to `sweep` or `sweep_loop` in place of a grid, and it chooses the points.

    The first round is spread evenly over the space. Each later one goes where a model of the scores
    so far expects the best. At the end the most promising points run again on fresh seeds, which
    choose `best_params`, since the best of many scores is partly luck. The result is a `Sweep` of
    the points in the order in which they were tried, and its `finalists` are those last runs.

    Args:
        space: For each grid key, a list to choose from, `log_integers`, or a distribution from
            `scipy.stats`.
        trials: How many points to try. With no study none is repeated, so it may end sooner.
        at_once: The points in a round. A wider round uses a GPU better, and learns less often.
        seed: For the proposals. The runs' seeds are the sweep's `seeds`.
        study: An Optuna study. Its sampler then proposes the points, and it is told each result.
        finalists: How many points to run again. With 0, the search's own scores choose.
        test_seeds: How many fresh seeds each finalist gets.

    >>> import scipy.stats
    >>> def step(x, batch, key, hp):
    ...     return x, {"loss": (hp["a"] - 0.3) ** 2}
    >>> search = sk.Search({"a": scipy.stats.uniform(0, 1)}, trials=32)
    >>> runs = sk.sweep_loop(lambda key, hp: 0.0, step, search, steps=1)
    >>> print(f"{runs.best_params['a']:.1f}")
    0.3
    """

    space: Mapping[str, Any]
    trials: int
    at_once: int = 16
    seed: int = 0
    study: Any = None
    _: dataclasses.KW_ONLY
    finalists: int = 4
    test_seeds: int = 8

    def __post_init__(self) -> None:
        Space(self.space)
        for key, own in flattened(self.space):
            if type(own) is tuple and len(own) == 2 and any(type(end) is float for end in own):
                checks.warn(
                    f"space[{key!r}] is a choice between two numbers. For the range between them, "
                    "use a distribution from scipy.stats. To silence this, write a list."
                )
        least = {"trials": 1, "at_once": 1, "seed": 0, "finalists": 0, "test_seeds": 2}
        for name, minimum in least.items():
            vars(self)[name] = checks.integer(name, getattr(self, name), minimum)
        if self.study is not None:
            kind = checks.extra("optuna", "optuna").Study
            checks.instance("study", self.study, kind, "optuna.create_study()")


def searched(search: Search, sweeper: Sweeper) -> Sweep:
    space, rounds = Space(search.space), list[Sweep]()
    sweeper = sweeper.for_values(space.lists)
    journal = Journal(sweeper.options.get("checkpoint"), space, search.seed)
    if (count := sum(map(len, journal.rounds))) > search.trials:
        raise journal.refusal(f"it has {count} trials, and this search only {search.trials}")

    def so_far() -> Sweep | None:
        return chained(rounds)._replace(_chooser="search") if rounds else None

    with attaching(so_far):
        for runs in _rounds(search, space, sweeper, journal):
            rounds.append(runs)
        finals = _finals(search, space, sweeper, journal, _standings(rounds))
    return chained(rounds)._replace(_chooser="search", **finals)


def _standings(rounds: list[Sweep]) -> Standings:
    return Standings.joined([*map(standings, rounds)])


def _rounds(search: Search, space: Space, sweeper: Sweeper, journal: Journal) -> Iterator[Sweep]:
    proposer: Proposer | StudyProposer = Proposer(space, search.seed)
    if search.study is not None:
        maximize = bool(sweeper.options.get("maximize"))
        proposer = StudyProposer(search.study, space, maximize, journal.name)
    tried, rounds = list[tuple](), list[Sweep]()
    while count := min(search.at_once, search.trials - len(tried)):
        if len(rounds) < len(journal.rounds):
            proposer.repeat(trials := journal.rounds[len(rounds)])
        elif trials := proposer.ask(count, tried, _standings(rounds) if rounds else None):
            journal.rounds.append(trials)
            journal.write()
        else:
            return
        points = ([*map(space.point, own)] for own in (trials, journal.rounds[0]))
        try:
            runs = on_host(sweeper.within(f"round_{len(rounds) + 1}")(sweeper.round(*points)))
        except BaseException:
            if sweeper.options.get("checkpoint") is None:  # Otherwise they can still be finished.
                proposer.tell(None)
            raise
        tried, rounds = tried + trials, [*rounds, runs]
        yield runs
        proposer.tell(standings(runs))


def _finals(
    search: Search, space: Space, sweeper: Sweeper, journal: Journal, ranked: Standings
) -> dict[str, Any]:
    """Run the finalists on fresh seeds, and return the result's fields that hold them."""
    tried = [trial for own in journal.rounds for trial in own]
    folder = f"best_{search.finalists}_of_{len(tried)}_on_{search.test_seeds}_seeds"
    if folder not in journal.finalists:
        journal.finalists[folder] = _most_promising(search.finalists, space, tried, ranked)
        journal.write()
    if not (entries := journal.finalists[folder]):
        return {}
    first = as_seeds("seeds", sweeper.options.get("seeds", 1)).max() + _FRESH
    points = [space.point(tried[i]) for i in entries]
    runs = on_host(
        sweeper.for_test(folder, first + np.arange(search.test_seeds))(sweeper.round(points, None))
    )
    order = best_first(runs)
    return {"finalists": runs.top(len(order)), "_finalists": tuple(entries[i] for i in order)}


def _most_promising(count: int, space: Space, tried: list[tuple], ranked: Standings) -> list[int]:
    """Choose among the entries that finished and diverged least.

    The best score is one of them. The model chooses the others, since it sees through luck.
    """
    lost, order = ranked.merits()[0], ranked.order()
    is_sound = ~ranked.pruned & ~ranked.lost.all(1)
    if not count or not is_sound.any():
        return []
    shares = space.shares(tried)
    expected = model_of(space, tried, ranked).mean(shares)
    chosen: list[int] = []
    for entry in [order[0], *np.lexsort([expected, lost])]:
        is_new = (np.abs(shares[chosen] - shares[entry]).max(1) > _APART).all()
        if is_sound[entry] and is_new and len(chosen) < count:
            chosen.append(int(entry))
    return chosen
