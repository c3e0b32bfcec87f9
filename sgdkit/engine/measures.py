"""The user's metrics and score."""

import difflib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, logs, tree
from sgdkit.core.logs import Mean
from sgdkit.core.module import describe
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.judge import SCORE

_NOT_TRACEABLE = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
ALL = ""  # the key of a function that names its own metrics


def named(metrics: Any) -> dict[str, Callable]:
    """Return the argument `metrics` as a dict of functions."""
    if not (isinstance(metrics, Mapping | None) or callable(metrics)):
        raise TypeError(
            'metrics must be a dict such as {"accuracy": fun}, or a function that returns a dict, '
            f"not {metrics!r}."
        )
    return dict(metrics or {}) if isinstance(metrics, Mapping | None) else {ALL: metrics}


def by_name(found: Mapping[str, Any]) -> dict[str, Any]:
    """Join what each function found. One that returns a dict has named its numbers itself."""
    parts = (own if isinstance(own, dict) else {key: own} for key, own in found.items())
    return {name: numbers for part in parts for name, numbers in part.items()}


def title_of(key: str) -> str:
    return {SCORE: "score", ALL: "metrics"}.get(key, f"metrics[{key!r}]")


def _checked(key: str, result: Any, convert: Callable) -> Any:
    """Return a function's result as an array, or as a flat dict of them."""
    title, is_leaf = title_of(key), jax.tree_util.all_leaves([result]) or isinstance(result, Mean)
    if key == SCORE and not (is_leaf and math.prod(np.shape(result)) == 1):
        shape = jax.tree.map(np.shape, result)
        raise ValueError(f"score must return one number, but returned shape {shape}.")
    if key == ALL and not isinstance(result, Mapping):
        raise ValueError(
            f'metrics must return a dict such as {{"accuracy": value}}, not {describe(result)}.'
        )
    found = logs.flattened(title, result if key == ALL else {key: result})
    for name, own in found.items():
        if isinstance(own, Mean):
            found[name] = logs.means(logs.as_logs(title, {name: own}), jnp.ones(()))[name]
        logs.check_real(title if is_leaf else f"{title}'s {name!r}", found[name])
    found = {name: convert(own) for name, own in found.items()}
    return found[key] if is_leaf else found


class OnHost(NamedTuple):
    """A function that JAX cannot trace, such as scikit-learn's. It gets one run at a time."""

    key: str
    fn: Callable

    def __call__(self, answer: Tree, values: dict) -> Any:
        """A function may refuse the answer of a run that has blown up, which then has no score."""
        leaves: list = tree.floats(answer)
        if all(np.isfinite(leaf).all() for leaf in leaves):
            return self._measure(answer, values)
        try:
            with np.errstate(all="ignore"):
                return self._measure(answer, values)
        except Exception as error:
            if re.search(r"\b(nan|inf|finite)", str(error), re.I) or any(
                np.isnan(leaf).any() for leaf in leaves
            ):
                return {}
            raise

    def _measure(self, answer: Tree, values: dict) -> Any:
        result = self.fn(unpack(answer), values)
        return _checked(self.key, result, lambda own: logs.squeezed(np.asarray(own)))

    def over_runs(self, answers: Tree, values: dict, shape: tuple[int, ...]) -> dict:
        """Return each metric, with a row for each run. The runs lie along axes of this shape."""
        inputs, found = devices.fetch((answers, values)), {}
        for row, index in enumerate(np.ndindex(shape)):
            result = self(*jax.tree.map(lambda leaf: leaf[index], inputs))  # noqa: B023
            for name, own in by_name({self.key: result}).items():
                if name not in found:
                    found[name] = np.full(
                        (math.prod(shape), *own.shape), np.nan, tree.dtype(answers)
                    )
                check_shape(name, found[name].shape[1:], own.shape)
                found[name][row] = own
        return found


def check_shape(name: str, old: tuple, new: tuple) -> None:
    if old != new:
        raise ValueError(
            f"{name!r} must have one shape in all the runs and records, but has {old} and {new}. "
            "Pad it, or take its mean."
        )


class Measures(NamedTuple):
    """Functions of a run's answer and its values of the grid, each `Traced` or `OnHost`."""

    metrics: dict[str, Any] = {}  # noqa: RUF012
    score: Any = None  # or the name of a metric or a log; by default the objective
    answer: Any = None  # the structure of one

    @staticmethod
    def of(metrics: Any, score: Any, call: Callable, answer: Tree, values: dict) -> "Measures":
        """Trace the user's functions. `call(fn, answer, values)` calls one as the user expects."""

        def measure(key: str, fn: Callable) -> Traced | OnHost:
            @full_precision
            def traceable(answer: Tree, values: dict) -> Any:
                def convert(own: Any) -> Array:
                    own = devices.typed(jnp.asarray(own), devices.WHOLE)
                    return logs.squeezed(own).astype(tree.dtype(answer))

                return _checked(key, call(fn, unpack(answer), values), convert)

            checks.function(title_of(key), fn, "of the parameters")
            try:
                return trace(traceable, answer, values)
            except _NOT_TRACEABLE:
                return OnHost(key, lambda answer, values: call(fn, answer, values))

        return Measures(
            {key: measure(key, fn) for key, fn in named(metrics).items()},
            score if isinstance(score, str | None) else measure(SCORE, score),
            jax.tree.structure(answer),
        )

    @property
    def functions(self) -> dict[str, Any]:
        """The metrics, and under the name `SCORE` a score that is a function of its own."""
        return self.metrics | ({} if isinstance(self.score, str | None) else {SCORE: self.score})

    @property
    def on_host(self) -> dict[str, OnHost]:
        return {name: fn for name, fn in self.functions.items() if isinstance(fn, OnHost)}

    @property
    def scorer(self) -> dict[str, Traced]:
        """The score, if it is a function that JAX can trace."""
        return {"score": self.score} if isinstance(self.score, Traced) else {}

    def shapes(self, step_logs: Mapping[str, Any]) -> dict[str, tuple]:
        """Return the shape of each log, and of each metric that JAX can trace."""
        found = {name: own.shape for name, own in logs.visible(step_logs).items()}
        for key, fn in self.metrics.items():
            own = {key: None} if isinstance(fn, OnHost) else by_name({key: fn.shapes})
            if both := own.keys() & found.keys():
                raise clash(min(both))
            found |= {name: leaf.shape for name, leaf in own.items() if leaf is not None}
        return found

    def check_score(self, score: Any, step_logs: Mapping[str, Any]) -> None:
        """Refuse the name of no number. What the host measures is known only once it has."""
        shapes = self.shapes(step_logs)
        if isinstance(score, str):
            may_come = (key in (ALL, score) or score.startswith(f"{key}/") for key in self.on_host)
            if score in shapes or not any(may_come):
                check_score(score, shapes | dict.fromkeys(self.on_host.keys() - {ALL}, ()))


def clash(name: str) -> ValueError:
    return ValueError(
        f"metrics[{name!r}] has the name of a log or of another metric. Give one of them another."
    )


def check_score(score: str, shapes: Mapping[str, tuple]) -> None:
    if score not in shapes:
        close = difflib.get_close_matches(score, shapes, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "Add it to metrics."
        raise ValueError(f"score={score!r} is not one of the metrics {[*shapes]}. {hint}")
    if shapes[score]:
        raise ValueError(
            f"score={score!r} has the shape {shapes[score]}, but must be one number. Log its mean."
        )


def check_direction(score: Any, maximize: Any) -> None:
    if maximize and score is None:
        raise ValueError("maximize=True needs a score: the objective itself is minimised.")
    if maximize is None and re.search(r"accuracy|(\b|_)(acc|auc|f1|r2)(\b|_)", describe(score)):
        checks.warn(
            f"score is {describe(score)}, and the lowest score wins. Pass maximize=True if higher "
            "is better, or maximize=False to silence this."
        )
