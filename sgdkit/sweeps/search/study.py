"""An Optuna study as the proposer of a search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core import checks
from sgdkit.sweeps.grid import choice_labels
from sgdkit.sweeps.ranking import Standings
from sgdkit.sweeps.search.space import Distribution, Listed, LogIntegers, Space

_MARK = "sgdkit_trial"  # a user attribute, by which a resumed search finds its own trials
_SHARES = np.linspace(0, 1, 65)


class Parameter(NamedTuple):
    """A key as Optuna knows it."""

    name: str
    distribution: Any
    code: Callable[[Any], Any]  # of Optuna's value
    value: Callable[[Any], Any]  # of a code


class StudyProposer:
    """`name` tells this search's trials from the study's others."""

    def __init__(self, study: Any, space: Space, maximize: bool, name: str) -> None:
        self.optuna, self.study, self.name = checks.extra("optuna", "optuna"), study, name
        direction = "maximize" if maximize else "minimize"
        if [own.name.lower() for own in study.directions] != [direction]:
            raise ValueError(
                f"study must have the one direction {direction!r}, since maximize={maximize}. Use "
                f"optuna.create_study(direction={direction!r}), or change maximize."
            )
        if jax.process_count() > 1:
            raise ValueError("study would give each process other points. Leave it out.")
        kinds = self.optuna.distributions
        self.parameters = [
            (_listed if isinstance(axis, Listed) else _drawn)(key, axis, kinds)
            for key, axis in space.axes.items()
        ]
        self.distributions = {own.name: own.distribution for own in self.parameters}
        self.stored = {own.user_attrs.get(_MARK): own for own in study.get_trials(deepcopy=False)}
        self.count, self.open = 0, list[Any]()
        self.repeats_itself = True  # whether the sampler still proposes what it did before
        self.is_used_up = False

    def ask(self, count: int, tried: list[tuple], ranked: Standings | None) -> list[tuple]:
        count *= not self.is_used_up
        return [self._codes(self._opened(self.study.ask(self.distributions))) for _ in range(count)]

    def repeat(self, trials: list[tuple]) -> None:
        """Bring the study to where it was when it proposed these, whether it was stored or not."""
        for codes in trials:
            stored = self.stored.get(f"{self.name}/{self.count}")
            if stored is None:
                self._opened(self._asked_for(codes))
            else:
                self.count += 1
                self.open.append(None if stored.state.is_finished() else stored)

    def _asked_for(self, codes: tuple) -> Any:
        """A sampler with a seed proposes the same again, and so regains its random state."""
        if self.repeats_itself:
            trial = self.study.ask(self.distributions)
            if self._codes(trial) == codes:
                return trial
            self.repeats_itself = False
            self._tell(trial, state=self.optuna.trial.TrialState.FAIL)
        pairs = zip(self.parameters, codes, strict=True)
        self.study.enqueue_trial({own.name: own.value(code) for own, code in pairs})
        return self.study.ask(self.distributions)

    def _opened(self, trial: Any) -> Any:
        trial.set_user_attr(_MARK, f"{self.name}/{self.count}")
        self.count += 1
        self.open.append(trial)
        return trial

    def _codes(self, trial: Any) -> tuple:
        return tuple(own.code(trial.params[own.name]) for own in self.parameters)

    def _tell(self, *args: Any, **options: Any) -> None:
        """A sampler that has tried everything calls `stop`, which fails once the trial is told."""
        try:
            self.study.tell(*args, **options)
        except RuntimeError as error:
            if "Study.stop" not in str(error):
                raise
            self.is_used_up = True

    def tell(self, ranked: Standings | None) -> None:
        """Close the open trials with their results. With `None` they were cut short, and fail."""
        states, trials, self.open = self.optuna.trial.TrialState, self.open, []
        for i, trial in enumerate(trials):
            if trial is None:
                continue
            own = ranked and ranked.taken(np.array([i]))
            if own is None or own.merits()[0][0]:
                self._tell(trial.number, state=states.FAIL)
            elif own.pruned[0]:
                if isinstance(trial, self.optuna.Trial):
                    trial.report(float(own.centre[0]), int(own.steps.max()))
                self._tell(trial.number, state=states.PRUNED)
            else:
                self._tell(trial.number, float(own.centre[0]))


def _listed(key: str, axis: Any, kinds: Any) -> Parameter:
    """Optuna stores only plain choices, so any other goes by its label."""
    labels = choice_labels(axis.options)
    labels = [None if own is None else text for own, text in zip(axis.options, labels, strict=True)]
    if len(set(labels)) < len(labels):
        labels = [f"{text} #{i}" for i, text in enumerate(labels)]
    return Parameter(key, kinds.CategoricalDistribution(labels), labels.index, labels.__getitem__)


def _drawn(key: str, axis: Any, kinds: Any) -> Parameter:
    """Optuna has only uniform and log-uniform distributions. For another it proposes a quantile."""
    if (known := _native(axis, kinds)) is not None:
        kind = int if axis.is_whole else float
        return Parameter(key, known, kind, kind)
    return Parameter(
        f"{key} (quantile)",
        kinds.FloatDistribution(0, 1),
        lambda share: axis.codes(np.array([share]))[0],
        lambda code: float(axis.shares([code])[0]),
    )


def _native(axis: Distribution, kinds: Any) -> Any:
    values = np.array(axis.codes(_SHARES))
    low, high = values[[0, -1]].tolist()
    if axis.is_whole:
        is_log = isinstance(axis.source, LogIntegers)
        is_even = np.abs(values + 0.5 - np.linspace(low, high + 1, len(values))).max() <= 0.5
        return kinds.IntDistribution(low, high, log=is_log) if is_log or is_even else None
    low, high = (float(f"{own:.12g}") for own in axis.quantile(np.array([0.0, 1.0])))
    if not np.isfinite([low, high]).all():
        return None
    if np.allclose(values, np.linspace(low, high, len(values)), 0, 1e-6 * (high - low)):
        return kinds.FloatDistribution(low, high)
    is_log = low > 0 and np.allclose(values, np.geomspace(low, high, len(values)), 1e-6, 0)
    return kinds.FloatDistribution(low, high, log=True) if is_log else None
