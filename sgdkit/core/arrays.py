"""The user's data as arrays: each is used in full, or refused by the name of a cell."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.checks import unmasked
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices


def as_arrays(name: str, data: Tree) -> Tree:
    """A pytree whose frames and arrays JAX will take with no loss but a float's rounding."""
    return jax.tree.map_with_path(
        lambda path, leaf: _as_array(name + jax.tree_util.keystr(path), leaf), data
    )


def _as_array(name: str, leaf: Any) -> Any:
    if hasattr(leaf, "to_numpy"):
        leaf = _from_table(name, leaf)
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf
    leaf = unmasked(name, leaf)
    if leaf.dtype == object:
        leaf = _from_objects(name, leaf)
    refuse_wide_integers(name, leaf)
    return leaf


def _from_table(name: str, table: Any) -> np.ndarray:
    array, is_frame = table.to_numpy(), hasattr(table, "columns")
    # A lone column of categories is most often the labels, which are meant as codes.
    if is_frame or array.dtype.kind in "mM":
        warn_of_coded_columns(name, table)
    array = _from_objects(name, table) if array.dtype.kind in "OmM" else array
    if is_frame and array.dtype.kind == "f":
        _warn_of_rounded_integers(name, table, array)
    return array


def _warn_of_rounded_integers(name: str, frame: Any, array: np.ndarray) -> None:
    """Beside floats, integers become floats too. That does an amount no harm, but merges ids."""
    narrow = float_type(array.dtype)
    for label, dtype, cells in zip(frame.columns, frame.dtypes, array.T, strict=True):
        whole = getattr(dtype, "kind", None) in ("i", "u")
        if whole and np.abs(cells).max(initial=0) > 2 / np.finfo(narrow).eps:
            checks.warn(
                f"{name}'s column {label!r} holds integers that {narrow} rounds. Pass ids as an "
                "array of their own, or convert the column with astype(float) if that is meant."
            )


def _from_objects(name: str, values: Any) -> np.ndarray:
    """Bool or nullable columns. Integers stay integers, because they may be indices."""
    floats = numeric(name, values, np.float64)
    cells = np.asarray(values)
    whole = all(isinstance(cell, int | np.integer | np.bool_) for cell in cells.flat)
    return cells.astype(np.int64) if whole else floats


def refuse_wide_integers(name: str, array: Any) -> None:
    """Unless x64 is on, JAX keeps only the low 32 bits of an integer."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else array.dtype
    if narrow == array.dtype or not array.size:
        return
    limits = np.iinfo(narrow)
    if array.min() < limits.min or array.max() > limits.max:
        wide = np.asarray((array < limits.min) | (array > limits.max))
        raise ValueError(
            f"{name} has {np.asarray(array)[wide][0]}{checks.first_cell(wide)}, which does not fit "
            f"in {narrow}. Renumber ids with numpy.unique(ids, return_inverse=True), convert "
            "amounts to floats, or turn on jax_enable_x64."
        )


def numeric(name: str, array: Any, dtype: Any = None) -> Any:
    """A float array, on the host unless it was on a device. Half precision is widened."""
    if not isinstance(array, jax.Array):
        array = unmasked(name, array)
        try:
            if hasattr(array, "to_numpy") and array.to_numpy().dtype == object:
                array = array.to_numpy(dtype=float, na_value=np.nan)
            array = np.asarray(array)
            array = array.astype(float) if array.dtype.kind in "OUS" else array
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex. Split it into real and imaginary parts.")
    with np.errstate(over="ignore"):
        dtype = float_type(array.dtype) if dtype is None else dtype
        return array if array.dtype == dtype else array.astype(dtype)


def float_type(dtype: Any) -> np.dtype:
    narrow = jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits <= 32
    return np.dtype(np.float32 if narrow else jnp.result_type(float))


def warn_of_coded_columns(name: str, table: Any) -> None:
    """Categories and dates convert to numbers that are seldom the features that were meant."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(table, pandas.DataFrame | pandas.Series):
        return
    for label, dtype in pandas.DataFrame(table).dtypes.items():
        if isinstance(dtype, pandas.CategoricalDtype):
            checks.warn(
                f"{name}'s column {label!r} is categorical, but is used as one number. Expand it "
                "with pandas.get_dummies, or convert it with astype(float) if that is meant."
            )
        elif dtype.kind in "mM":
            checks.warn(
                f"{name}'s column {label!r} holds dates or times, which are used as counts of "
                "their smallest unit. Convert it yourself, say to days since a start."
            )


def on_device(data: Tree, name: str = "data") -> Tree:
    """Copy NumPy arrays to the device once, and not at every call."""
    return jax.tree.map(
        lambda leaf: devices.copy_in(leaf) if isinstance(leaf, np.ndarray) else leaf,
        as_arrays(name, data),
    )


def checked_rows(name: str, data: Tree, finite: bool = True) -> Tree:
    """A pytree of arrays, by default finite ones, with the same, positive, number of rows."""
    data = jax.tree.map(
        lambda leaf: np.asarray(unmasked(name, leaf)) if type(leaf) is list else leaf,
        data,
        is_leaf=lambda node: type(node) is list and tree.is_number_list(node),
    )
    data = jax.tree.map(_in_working_dtype, as_arrays(name, data))
    leaves = [(name + jax.tree_util.keystr(p), v) for p, v in jax.tree.leaves_with_path(data)]
    for label, leaf in leaves or [(name, None)]:
        if hasattr(leaf, "toarray"):
            raise TypeError(
                f"{label} is sparse, which only a LinearModel takes. Pass its .toarray()."
            )
        if leaf is None or jnp.ndim(leaf) == 0 or len(leaf) == 0:
            raise ValueError(f"{label} has no rows. Give arrays with one row for each example.")
        if len(leaf) != len(leaves[0][1]):
            raise ValueError(
                f"{label} has {len(leaf)} rows, but {leaves[0][0]} has {len(leaves[0][1])}: row "
                f"{min(len(leaf), len(leaves[0][1]))} is the first without a partner."
            )
        if finite:
            checks.finite_rows(label, leaf)
    return data


def _in_working_dtype(leaf: Any) -> Any:
    """So that the checks see what the device will: 1e39 is infinite in float32."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    with np.errstate(over="ignore"):
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
