"""A sweep's results in one file of arrays and JSON. docs/sweeps.md describes the format."""

import errno
import functools
import json
import math
import os
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, stacks, tree
from sgdkit.core.module import describe
from sgdkit.core.tree import Tree
from sgdkit.core.xla.scattered import Scattered
from sgdkit.engine.digests import bytes_of
from sgdkit.sweeps.grid import Choices
from sgdkit.sweeps.ragged import Ragged

T = TypeVar("T", bound=type)

FORMAT = 3  # the latest
FIELDS = "x", "model_state", "value", "gap", "status", "steps", "score", "seeds", "metrics"
_HEADER = {
    "keys": list,
    "is_list": bool,
    "method": str,
    "output": str,
    "score": str,
    "maximize": bool,
}


_CLASSES: dict[str, type] = {"Ragged": Ragged}


def keeps_its_class(kind: T) -> T:
    """Have a class of ours come back from a file as itself, where any other becomes a dict."""
    _CLASSES[kind.__name__] = kind
    return kind


def write(path: Any, header: dict, contents: Tree) -> None:
    arrays: dict[str, Any] = {}
    shared: dict[tuple, dict] = {}
    header = {"contents": _encode(contents, arrays, shared), **header}
    header["format"] = max(header["format"], 3 if shared else 2)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    path = Path(checks.local_path("path", path)).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    # The file gets its name only once it is whole.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as directory:
        with open(Path(directory) / "unfinished", "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, path)


def read(path: Any, build: Callable[[dict, Any], Any]) -> Any:
    """`build(header, contents)`. No array is read before its size is known to be honest."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = os.fstat(file.fileno()).st_size
                load = functools.cache(functools.partial(_bytes, archive, size))
                header = json.loads(load("header").tobytes())
                if header["format"] <= FORMAT:
                    return build(header, _decode(header["contents"], load))
        except Exception as error:  # NumPy and zipfile raise many kinds.
            if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.EIO:
                raise
            raise ValueError(
                f"{path} is damaged, or was not written by Sweep.save ({error!r}). It has been "
                "left as it is."
            ) from error
    raise ValueError(f"{path} has format {header['format']}. Upgrade sgdkit to open it.")


def _bytes(
    archive: zipfile.ZipFile, limit: int, name: str, expected: int | None = None
) -> np.ndarray:
    """`save` does not compress, so no array can be larger than the file."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        size = math.prod(shape)
        if (
            dtype != np.uint8
            or not size <= member.file_size <= limit
            or expected not in (None, size)
        ):
            raise ValueError(f"the array {name!r} claims {size * dtype.itemsize:,} bytes")
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def check_sweep(header: dict, contents: dict) -> None:
    missing = [name for name, kind in _HEADER.items() if not isinstance(header.get(name), kind)]
    missing += [name for name in (*FIELDS, "history", "grid") if name not in contents]
    if missing or len(contents["grid"]) != len(header["keys"]):
        raise ValueError(f"it has no {', '.join(missing) or 'values for some keys'}")


def in_classes_of(template: Tree, x: Tree, model_state: Tree) -> tuple[Tree, Tree]:
    if isinstance(x, Ragged):
        return x._replace(parts=[_restored(template, part) for part in x.parts]), None
    # A start (params, None) is a Training's, unless the parameters have that form themselves.
    pair = model_state is not None or (_ends_in_none(template) and not _ends_in_none(x))
    return _restored(tuple(template) if pair else (template, None), (x, model_state))


def _ends_in_none(node: Tree) -> bool:
    return type(node) is tuple and len(node) == 2 and node[1] is None


def _encode(node: Tree, arrays: dict[str, Any], shared: dict[tuple, dict]) -> Any:
    """Return a tree of JSON, whose arrays are moved to `arrays` as bytes.

    An array that the runs only repeat goes there once, and `shared` notes it.
    """
    if isinstance(node, Choices):
        return {"choices": node.options}
    if isinstance(node, Scattered):
        whole = np.asarray(node)
        if not node.is_one:
            return _encode(whole, arrays, shared)
        run = node.runs.flat[0]
        return _once((id(run.array), run.index), whole, arrays, shared)
    if stacks.is_repeated(node) and node.ndim > 1:
        one = stacks.core_of(node)
        return _once((one.ctypes.data, one.shape, one.strides, one.dtype), node, arrays, shared)
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        array = np.asarray(jax.random.key_data(node) if tree.is_key(node) else node)
        arrays[name := str(len(arrays))] = bytes_of(array)
        return {"array": name, "dtype": str(array.dtype), "shape": array.shape}
    if node is None or jax.tree_util.all_leaves([node]):
        return {"constant": node if isinstance(node, int | float | str | None) else describe(node)}
    kind = type(node).__name__ if type(node) in (list, tuple, *_CLASSES.values()) else "dict"
    return {
        kind: {
            name: _encode(child, arrays, shared) for name, child in tree.children(node)[0].items()
        }
    }


def _once(place: tuple, repeated: np.ndarray, arrays: dict, shared: dict) -> dict:
    if place not in shared:
        shared[place] = _encode(stacks.core_of(repeated), arrays, {})
    return shared[place] | {"repeated_to": repeated.shape}


def _decode(node: dict, load: Callable) -> Tree:
    if "array" in node:
        dtype, shape = jnp.dtype(node["dtype"]), node["shape"]
        array = load(node["array"], dtype.itemsize * math.prod(shape)).view(dtype).reshape(shape)
        return np.broadcast_to(array, node["repeated_to"]) if "repeated_to" in node else array
    ((kind, content),) = node.items()
    if kind in ("constant", "choices"):
        return content if kind == "constant" else Choices(tuple(content))
    children = {name: _decode(child, load) for name, child in content.items()}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(children.values())
    return (dict if kind == "dict" else _CLASSES[kind])(**children)


def _restored(template: Tree, saved: Tree) -> Tree:
    if tree.is_key(template):
        return jax.random.wrap_key_data(saved, impl=jax.random.key_impl(template))
    if template is None or jax.tree_util.all_leaves([template]):
        return saved if isinstance(saved, np.ndarray) else template
    (own, structure), parts = tree.children(template), tree.children(saved)[0]
    if own.keys() != parts.keys():
        raise ValueError(f"template has the parts {[*own]} where the file has {[*parts]}.")
    return structure.unflatten(_restored(own[name], parts[name]) for name in own)
