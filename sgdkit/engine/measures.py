"""The user's metrics and score."""

import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import describe
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.judge import SCORE

_NOT_TRACEABLE = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


class OnHost(NamedTuple):
    """A function that JAX cannot trace, such as scikit-learn's. It gets one run at a time."""

    name: str
    fn: Callable

    def __call__(self, answer: Tree, values: dict) -> Any:
        """A function may refuse the answer of a run that has blown up, which then has no score."""
        leaves = tree.floats(answer)
        if all(np.isfinite(leaf).all() for leaf in leaves):
            return self._measure(answer, values)
        try:
            with np.errstate(all="ignore"):
                return self._measure(answer, values)
        except Exception as error:
            if re.search(r"\b(nan|inf|finite)", str(error), re.I) or any(
                np.isnan(leaf).any() for leaf in leaves
            ):
                return np.nan
            raise

    def _measure(self, answer: Tree, values: dict) -> Any:
        return np.reshape(_one_number(self.name, self.fn(unpack(answer), values)), ())

    def over_runs(self, answers: Tree, values: dict, shape: tuple[int, ...]) -> np.ndarray:
        """Measure each run. Their answers and values have leading axes of this shape."""
        inputs, found = devices.fetch((answers, values)), np.empty(shape, tree.dtype(answers))
        for index in np.ndindex(shape):
            found[index] = self(*jax.tree.map(lambda leaf: leaf[index], inputs))  # noqa: B023
        return found


class Measures(NamedTuple):
    """Functions of a run's answer and its values of the grid, each `Traced` or `OnHost`."""

    metrics: dict[str, Any] = {}  # noqa: RUF012
    score: Any = None  # or the name of a metric or a log; by default the objective
    answer: Any = None  # the structure of one

    @staticmethod
    def of(metrics: Any, score: Any, call: Callable, answer: Tree, values: dict) -> "Measures":
        """Trace the user's functions. `call(fn, answer, values)` calls one as the user expects."""

        def measure(name: str, fn: Callable) -> Traced | OnHost:
            @full_precision
            def traceable(answer: Tree, values: dict) -> Array:
                value = _one_number(name, call(fn, unpack(answer), values))
                return jnp.asarray(value).reshape(()).astype(tree.dtype(answer))

            checks.function(name, fn, "of the parameters")
            try:
                return trace(traceable, answer, values)
            except _NOT_TRACEABLE:
                return OnHost(name, lambda answer, values: call(fn, answer, values))

        _check_type(metrics)
        named = {name: measure(f"metrics[{name!r}]", fn) for name, fn in (metrics or {}).items()}
        return Measures(
            named,
            score if isinstance(score, str | None) else measure("score", score),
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


def check_request(metrics: Any, score: Any, maximize: Any, logs: Collection[str] = ()) -> None:
    _check_type(metrics)
    if both := [name for name in metrics or () if name in logs]:
        raise ValueError(f"metrics[{both[0]!r}] has the name of a log. Give one of them another.")
    names = [*(metrics or {}), *logs]
    if isinstance(score, str) and score not in names:
        close = difflib.get_close_matches(score, names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "Add it to metrics."
        raise ValueError(f"score={score!r} is not one of the metrics {names}. {hint}")
    if maximize and score is None:
        raise ValueError("maximize=True needs a score: the objective itself is minimised.")
    if maximize is None and re.search(r"accuracy|(\b|_)(acc|auc|f1|r2)(\b|_)", describe(score)):
        checks.warn(
            f"score is {describe(score)}, and the lowest score wins. Pass maximize=True if higher "
            "is better, or maximize=False to silence this."
        )


def _check_type(metrics: Any) -> None:
    if not isinstance(metrics, Mapping | None):
        raise TypeError(f'metrics must be a dict such as {{"accuracy": fun}}, not {metrics!r}.')


def _one_number(name: str, value: Any) -> Any:
    if not jax.tree_util.all_leaves([value]) or math.prod(np.shape(value)) != 1:
        shape = jax.tree.map(np.shape, value)
        raise ValueError(f"{name} must return one number, but returned shape {shape}.")
    return value
