"""Argument checks. Each names the argument and the cure, and lets traced values through."""

import importlib
import inspect
import numbers
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.packing import has_complex
from sgdkit.core.tree import Tree

_RULES: dict[str, Callable[[np.ndarray], Any]] = {
    "a number": lambda v: ~np.isnan(v),
    "finite": np.isfinite,
    "at least 0": lambda v: v >= 0,
    "above 0": lambda v: v > 0,
    "finite and at least 0": lambda v: np.isfinite(v) & (v >= 0),
    "finite and above 0": lambda v: np.isfinite(v) & (v > 0),
    "finite and at least 1": lambda v: np.isfinite(v) & (v >= 1),
    "in [0, 1]": lambda v: (v >= 0) & (v <= 1),
    "in [0, 1)": lambda v: (v >= 0) & (v < 1),
    "in (0, 1)": lambda v: (v > 0) & (v < 1),
    "in (0, 1]": lambda v: (v > 0) & (v <= 1),
    "in [1, 2]": lambda v: (v >= 1) & (v <= 2),
    "in (1, 2]": lambda v: (v > 1) & (v <= 2),
}


def number(name: str, value: Any, rule: str = "finite and at least 0") -> Any:
    """Return `value`, a number, an array or a pytree of them, as floats that obey `rule`."""

    def check(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf if tree.is_float(leaf) else leaf.astype(float)
        array = np.asarray(leaf := unmasked(name, leaf))
        if not (array.dtype.kind in "iub" or tree.is_float(array)):
            raise TypeError(f"{name} must be a number or an array of numbers, not {leaf!r}.")
        valid = _RULES[rule](array.astype(float))
        if not valid.all():
            raise ValueError(f"{name} must be {rule}, but got {array[~valid].flat[0]}.")
        if array.ndim == 0 and not isinstance(leaf, jax.Array):
            return float(array)
        if not tree.is_float(array):
            return array.astype(float)
        return leaf if isinstance(leaf, jax.Array) else array

    if value is None:
        raise TypeError(f"{name} must be a number, not None.")
    return jax.tree.map(check, value, is_leaf=tree.is_number_list)


def has_tuples(value: Any) -> bool:
    """Whether any numbers in it are written as a tuple, which `number` turns into an array."""
    if isinstance(value, dict):
        return any(map(has_tuples, value.values()))
    if isinstance(value, tuple) and tree.is_number_list(value):
        return True
    return isinstance(value, list | tuple) and any(map(has_tuples, value))


def itemised(written: Any, value: Tree) -> Tree:
    """The checked `value` for `tree.spread`, marked if it was `written` with tuples."""
    return tree.as_items(value) if has_tuples(written) else value


def scalar(name: str, value: Any, rule: str = "finite and at least 0") -> Any:
    """Like `number`, for an argument that takes exactly one."""
    value = number(name, value, rule)
    if not tree.is_scalar(value):
        raise ValueError(
            f"{name} must be a single number, but got {value!r}. To try several, use sk.sweep."
        )
    return value


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as a Python int. A whole float such as 1e6 is accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python integer; under jit, make it a static argument.")
    if getattr(value, "shape", None) == ():
        value = value.item()
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but got {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        hint = " Add parentheses to build it." if isinstance(value, type) else ""
        raise TypeError(f"{name} must be something like {example}, but got {value!r}.{hint}")


def function(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, but got {type(value).__name__}.")


def local_path(name: str, path: Any) -> Any:
    """Refuse an address such as gs://bucket, which would become a local folder called `gs:`."""
    if re.match(r"[a-zA-Z][\w+.-]+:/", str(path)):
        raise ValueError(
            f"{name} must be on a mounted file system, not {path}. Mount the bucket, or save "
            "locally and copy the result."
        )
    return path


def real_only(user: Any, x: Tree, cure: str = "Give it the real and imaginary parts apart") -> None:
    """Refuse complex parameters, for a part or a function that has no meaning for them."""
    if has_complex(x):
        raise TypeError(f"{user} does not take complex parameters. {cure}.")


def numbers_only(name: str, part: Any) -> None:
    """Refuse a field that holds what JAX cannot trace, and is not marked as static."""
    for path, leaf in jax.tree.leaves_with_path(part):
        if isinstance(leaf, str) or callable(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is {leaf!r}, which is not a number or an "
                "array. Declare such a field with sk.static(), or close over the value."
            )


def finite_rows(name: str, array: Any) -> None:
    """Refuse NaN and inf, naming the first row that has one."""
    if isinstance(array, jax.core.Tracer) or not tree.is_float(array) or array.size == 0:
        return
    rows = np.asarray(array)
    rows = rows.reshape(len(rows), -1)
    # In blocks, so that no mask is as large as the data. A product with ones would be as quick,
    # but leaves BLAS's threads spinning on the cores that the run is about to need.
    size = max(2**17 // rows.shape[1], 1)
    for start in range(0, len(rows), size):
        if not (finite := np.isfinite(rows[start : start + size])).all():
            row, column = np.unravel_index(finite.argmin(), finite.shape)
            refuse_row(name, start + row, rows[start + row, column])


def unmasked(name: str, array: Any) -> Any:
    """A masked array's numbers, if it hides none. Conversion would drop the mask in silence."""
    if isinstance(array, list | tuple) and any(map(np.ma.isMaskedArray, array)):
        array = np.ma.stack(array)
    if not np.ma.isMaskedArray(array):
        return array
    if np.ma.is_masked(array):
        raise ValueError(
            f"{name} is masked{first_cell(np.ma.getmaskarray(array))}, and sgdkit does not read "
            "masks. Drop such rows, or fill them in with .filled(value)."
        )
    return np.asarray(array)


def first_cell(flagged: np.ndarray) -> str:
    if not flagged.ndim:
        return ""
    row, *rest = map(int, np.unravel_index(flagged.argmax(), flagged.shape))
    if not rest:
        return f" in row {row}"
    return f" in row {row}, " + (f"column {rest[0]}" if len(rest) == 1 else f"entry {tuple(rest)}")


def refuse_row(name: str, row: Any, value: Any) -> None:
    raise ValueError(
        f"{name} has {value} in row {row}. Drop or fill in such rows; "
        "values beyond 3e38 also need float64."
    )


def warn_of_labels(name: str, values: Any) -> None:
    """A pandas series that is labelled by name is still read in order."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(values, pandas.Series) and values.index.inferred_type == "string":
        warn(
            f"{name} is a series with labels, but is matched to the features by position. "
            f"Pass {name}[frame.columns].to_numpy()."
        )


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    package = str(Path(__file__).parent.parent), str(Path(jax.__file__).parent)
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    outside = (i for i, (frame, _) in frames if not frame.f_code.co_filename.startswith(package))
    warnings.warn(message, stacklevel=next(outside, 1))


def extra(module: str, install: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module.split('.')[0]}. Install {install}.") from error


def as_scalar(name: str, value: Any, x: Tree) -> Array:
    """A user's loss value, in the parameters' working dtype."""
    if jnp.size(value) != 1:
        raise ValueError(
            f"{name} must return one number, but returned shape {jnp.shape(value)}. "
            "Sum it or take its mean."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number. Use jnp.abs(z) ** 2 or jnp.real(z).")
    return jnp.asarray(value).reshape(()).astype(tree.dtype(x))
