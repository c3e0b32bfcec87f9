"""Taking in the user's data: conversion, checks, and the encoding of labels."""

import itertools
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.arrays import numeric, on_device, warn_of_coded_columns
from sgdkit.core.checks import unmasked
from sgdkit.core.tree import Tree
from sgdkit.losses import Loss


def as_arguments(args: Any) -> tuple:
    """A function's further arguments. One that is no tuple stands alone."""
    return on_device(args if type(args) is tuple else (args,), "args")


def shaped_like(data: Tree, batch: Tree) -> Tree:
    """A batch of the user's own rows, checked against the data's layout."""
    batch = on_device(batch, "batch")
    given, wanted = (jax.tree.map(lambda v: jnp.shape(v)[1:], rows) for rows in (batch, data))
    if given != wanted:
        raise ValueError(
            f"batch must come from problem.sample, or hold rows like the data's, of shape "
            f"{wanted}; but its rows have shape {given}."
        )
    return batch


def column(name: str, values: Any, n: int) -> Any:
    """One entry for each of `n` rows."""
    values = values if isinstance(values, jax.Array) else np.asarray(unmasked(name, values))
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"{name} must have one entry for each row, but its shape is {values.shape}. "
            "For one-hot labels, pass their argmax."
        )
    if len(values) != n:
        raise ValueError(
            f"{name} has {len(values)} entries for {n} rows of data: row {min(n, len(values))} "
            "is the first without a partner."
        )
    return values


def per_output(name: str, values: Any, n: int, dtype: Any) -> Any:
    """Finite numbers: one for each of `n` rows, or a column of them for each of several outputs."""
    values = numeric(name, values, dtype)
    several = values.ndim == 2 and values.shape[1] > 1
    first = column(name, values[:, 0] if several else values, n)
    checks.finite_rows(name, values)
    return values if several else first


def column_names(table: Any) -> tuple | None:
    """A data frame's column names, or a named series' name."""
    names = getattr(table, "columns", None) if hasattr(table, "to_numpy") else None
    if names is None and hasattr(table, "to_numpy") and getattr(table, "name", None):
        names = [table.name]
    return None if names is None else tuple(names)


def distinct(names: Sequence[str]) -> list[str]:
    """With a second `age` renamed `age.1`, as pandas does when it reads a file."""
    taken, found = set(names), dict[str, None]()
    for name in names:
        if name in found:
            name = next(new for k in itertools.count(1) if (new := f"{name}.{k}") not in taken)
            taken.add(name)
        found[name] = None
    return list(found)


def weights_of(weights: Any, n: int, dtype: Any = None) -> tuple[Any, Any]:
    """The weights, scaled to a mean of 1, and the mean that they had."""
    if weights is None:
        return None, None
    weights = numeric("weights", column("weights", weights, n), dtype)
    if tree.is_traced(weights):
        return jnp.where(weights < 0, jnp.nan, weights) / weights.mean(), weights.mean()
    checks.finite_rows("weights", weights)
    exact = np.asarray(weights, float)
    if (exact < 0).any():
        row = np.argmax(exact < 0)
        raise ValueError(f"weights has {exact[row]} in row {row}; weights must be at least 0.")
    if not exact.any():
        raise ValueError("weights are all zero. Give at least one row a positive weight.")
    return (exact / exact.mean()).astype(weights.dtype), weights.dtype.type(exact.mean())


class Ordered(tuple):
    """Classes whose order is settled."""


def declared_order(labels: Any) -> list | None:
    """The categories of an ordered pandas categorical, alone or as a frame's one column."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return None
    if isinstance(labels, pandas.DataFrame) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    if not isinstance(labels, pandas.Series | pandas.Categorical | pandas.Index):
        return None
    ordered = isinstance(labels.dtype, pandas.CategoricalDtype) and labels.dtype.ordered
    return list(labels.dtype.categories) if ordered else None


def warn_of_reordered_rows(**tables: Any) -> None:
    """pandas matches rows by their index, so its users may expect the same here."""
    pandas = sys.modules.get("pandas")
    kinds = () if pandas is None else (pandas.DataFrame, pandas.Series)
    indexed = [(name, table.index) for name, table in tables.items() if isinstance(table, kinds)]
    for (first, labels), (name, index) in itertools.pairwise(indexed):
        if len(index) == len(labels) and not index.equals(labels) and index.isin(labels).all():
            checks.warn(
                f"{name} has the index of {first} in another order, but rows are paired by "
                f"position. Pass {name}.loc[{first}.index], or {name}.to_numpy() if that is meant."
            )


def targets_of(b: Any, n: int, loss: Loss, dtype: Any, classes: Any) -> tuple[Any, tuple | None]:
    """Targets as the loss takes them, and the classes that labels stand for."""
    if loss.task == "regression":
        warn_of_coded_columns("b", b)
        b = per_output("b", b, n, dtype)
        if not tree.is_traced(b):
            loss.check_targets(np.asarray(b))
        return b, None
    order, b = declared_order(b), column("b", b, n)
    if isinstance(classes, Ordered):
        classes = tuple(classes)
    elif order is not None:
        present = set((b if classes is None else np.asarray(classes)).tolist())
        classes = tuple(label for label in order if label in present)
    elif classes is not None:
        classes = range(classes) if isinstance(classes, int) else classes
        classes = tuple(np.unique(np.asarray(classes)).tolist())
    if tree.is_traced(b):
        return _traced_labels(b, loss, dtype, classes), classes
    codes, classes = _encode(np.asarray(b), loss, classes)
    if all(isinstance(c, float) and 0 <= c <= 1 for c in classes) and {*classes} != {0, 1}:
        checks.warn(
            f"b has the values {classes[0]:g} to {classes[-1]:g}, which look like probabilities, "
            f"but {loss} takes them for class labels. For proportions use sk.losses.Binomial()."
        )
    encoded = (2 * codes - 1).astype(dtype) if loss.task == "binary" else codes.astype(np.int32)
    return encoded, classes


def _encode(b: np.ndarray, loss: Loss, classes: tuple | None) -> tuple[np.ndarray, tuple]:
    checks.finite_rows("b", b)
    if b.dtype == object:
        for row, label in enumerate(b):
            if not isinstance(label, str | bool | int | np.generic) and not (
                isinstance(label, float) and np.isfinite(label)
            ):
                checks.refuse_row("b", row, label)
    if classes is None and b.dtype.kind in "biuf":  # Two numeric classes need no sort.
        low, high = b.min(), b.max()
        if low < high and ((positive := b == high) | (b == low)).all():
            return positive.astype(np.int8), (low.item(), high.item())
    known = np.unique(b) if classes is None else np.asarray(classes)
    ranks = np.argsort(known)
    codes = ranks[np.minimum(np.searchsorted(known, b, sorter=ranks), len(known) - 1)]
    if (known[codes] != b).any():
        row = int(np.argmax(known[codes] != b))
        raise ValueError(f"b has {b[row]} in row {row}, which is not one of classes={classes}.")
    if len(known) < 2:
        raise ValueError(
            f"b has only one class, {known[0]}, from row 0 on, and {loss} needs two. "
            "If that is intended, name all the classes with classes=."
        )
    if len(known) > 2 and loss.task == "binary":
        firsts = np.sort(np.unique(codes, return_index=True)[1])
        where = f" (a third, {b[firsts[2]]}, in row {firsts[2]})" if len(firsts) > 2 else ""
        raise ValueError(
            f"b has {len(known)} classes{where}, but {loss} takes two. "
            "Use sk.losses.Softmax() or sk.losses.MulticlassHinge()."
        )
    return codes, tuple(known.tolist())


def _traced_labels(b: Array, loss: Loss, dtype: Any, classes: tuple | None) -> Array:
    """Traced labels cannot be refused, so one that is no class makes the objective NaN."""
    if loss.task == "multiclass":
        if classes is None:
            raise ValueError(
                "b is traced, so the number of classes cannot be read from it. "
                "Pass classes=k for labels 0 to k − 1, or classes=(the labels)."
            )
        matches = b[:, None] == jnp.asarray(classes, b.dtype)[None, :]
        return jnp.where(matches.any(1), matches.argmax(1), -1).astype(jnp.int32)
    b = b.astype(dtype)
    low, high = (b.min(), b.max()) if classes is None else classes
    positive = jnp.where(low == high, b > 0, b == high)
    return jnp.where((b == low) | (b == high), jnp.where(positive, 1, -jnp.ones_like(b)), jnp.nan)
