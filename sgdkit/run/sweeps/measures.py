"""The user's metrics and score, applied to many runs."""

import difflib
import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import describe
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.platforms import full_precision
from sgdkit.run.sweeps import grid

_NOT_TRACEABLE = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


class Measures:
    """A function that JAX cannot trace, such as one from scikit-learn, gets one run at a time."""

    def __init__(self, metrics: Any, score: Any, maximize: bool | None, start: Tree) -> None:
        if not isinstance(metrics, Mapping | None):
            raise TypeError(f'metrics must be a dict such as {{"accuracy": fun}}, not {metrics!r}.')
        self.metrics, self.score, self.maximize = dict(metrics or {}), score, bool(maximize)
        if isinstance(score, str) and score not in self.metrics:
            close = difflib.get_close_matches(score, self.metrics, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Add it to metrics."
            raise ValueError(f"score={score!r} is not one of the metrics {[*self.metrics]}. {hint}")
        if maximize and score is None:
            raise ValueError("maximize=True needs a score: the objective itself is minimised.")
        named = {f"metrics[{name!r}]": fn for name, fn in self.metrics.items()}
        named |= {} if isinstance(score, str | None) else {"score": score}
        self._names = {id(fn): name for name, fn in named.items()}
        self._on_host = {id(fn) for name, fn in named.items() if not _is_traceable(name, fn, start)}
        if maximize is None and re.search(r"accuracy|(\b|_)(acc|auc|f1|r2)(\b|_)", describe(score)):
            checks.warn(
                f"score is {describe(score)}, and the lowest score wins. Pass maximize=True if "
                "higher is better, or maximize=False to silence this."
            )

    @property
    def score_name(self) -> str:
        return self.score if isinstance(self.score, str) else "score" if self.score else "value"

    def apply(self, fn: Callable, points: Tree, at_once: int) -> Any:
        """`fn` of each point. They have two leading axes."""
        if id(fn) not in self._on_host:
            return _over_runs(fn, points, at_once)
        if tree.is_traced(points):
            raise TypeError(f"{self._names[id(fn)]} must be written with JAX to run under jit.")
        points = devices.fetch(points)
        values = np.full(jax.tree.leaves(points)[0].shape[:2], np.nan, tree.dtype(points))
        for index in np.ndindex(values.shape):
            point = grid.entry(points, index)
            if all(np.isfinite(leaf).all() for leaf in tree.floats(point)):
                values[index] = _one_number(self._names[id(fn)], fn(unpack(point)))
        return values


def _is_traceable(name: str, fn: Callable, start: Tree) -> bool:
    checks.function(name, fn, "of the parameters")
    try:
        _one_number(name, _traced.eval_shape(fn, start))
    except _NOT_TRACEABLE:
        return False
    return True


@functools.partial(jax.jit, static_argnums=0)
def _traced(fn: Callable, x: Tree) -> Any:
    return fn(unpack(x))


def _one_number(name: str, value: Any) -> Any:
    if not jax.tree_util.all_leaves([value]) or math.prod(np.shape(value)) != 1:
        shape = jax.tree.map(np.shape, value)
        raise ValueError(f"{name} must return one number, but returned shape {shape}.")
    return value if isinstance(value, jax.ShapeDtypeStruct) else np.reshape(value, ())


@functools.partial(jax.jit, static_argnums=(0, 2))
@full_precision
def _over_runs(fn: Callable, points: Tree, at_once: int) -> Array:
    def one(x: Tree) -> Array:
        return jnp.asarray(fn(unpack(x))).reshape(()).astype(tree.dtype(x))

    shape = jax.tree.leaves(points)[0].shape[:2]
    flat = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), points)
    return lax.map(one, flat, batch_size=at_once if at_once > 1 else None).reshape(shape)
