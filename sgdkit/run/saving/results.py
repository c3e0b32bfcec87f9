"""A sweep's results in one file of arrays and JSON. docs/sweeps.md describes the format."""

import errno
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import describe
from sgdkit.core.tree import Tree
from sgdkit.problems.linear.structure import Coefficients
from sgdkit.run.saving import fingerprint
from sgdkit.run.solution import History
from sgdkit.run.sweeps import grid
from sgdkit.run.sweeps.result import Sweep, grid_labels, is_list, score_name

FORMAT = 1
_FIELDS = "x", "model_state", "value", "gap", "status", "steps", "score", "seeds", "metrics"


def save(runs: Sweep, path: Any) -> None:
    if tree.is_traced(runs):
        raise ValueError("save writes a file, so call it outside jit.")
    arrays: dict[str, Any] = {}
    plain = [
        values if isinstance(values, np.ndarray) else grid.Choices(tuple(labels))
        for values, labels in zip(runs._values, grid_labels(runs), strict=True)
    ]
    contents = {name: getattr(runs, name) for name in _FIELDS}
    contents |= {"history": tuple(runs.history), "grid": plain}
    header = {
        "format": FORMAT,
        "contents": _encode(contents, arrays),
        "keys": list(runs.grid),
        "is_list": is_list(runs),
        "method": str(runs.method),
        "output": runs.output,
        "score": score_name(runs),
        "maximize": runs.maximize,
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    path = Path(checks.local_path("path", path))
    path.parent.mkdir(parents=True, exist_ok=True)
    # The file gets its name only once it is whole.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as directory:
        with open(Path(directory) / "unfinished", "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, path)


def load(path: Any, template: Tree = None) -> Sweep:
    """Open what `Sweep.save` wrote. It needs none of your code, and runs none.

    The arrays come back as NumPy's, a model as nested dicts of them, and the method as a
    description. There is no `state`; to go on with a run, use `checkpoint=`.

    Args:
        template: A start like the sweep's, to get `x` and `model_state` back in its classes.

    >>> import tempfile
    >>> runs = sk.sweep(sk.Objective(jnp.square), sk.SGD(), {"step_size": [0.1]}, x0=1.0, steps=3)
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     runs.save(f"{directory}/runs.npz")
    ...     sk.load(f"{directory}/runs.npz").best_params
    {'step_size': 0.1}
    """
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].tobytes())
            later = header["format"] > FORMAT
            contents = {} if later else _decode(header["contents"], arrays)
        except Exception as error:  # NumPy and zipfile raise many kinds.
            if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.EIO:
                raise
            raise ValueError(
                f"{path} is damaged, or was not written by Sweep.save ({type(error).__name__}). "
                "It has been left as it is."
            ) from error
    if later:
        raise ValueError(f"{path} has format {header['format']}. Upgrade sgdkit to open it.")
    if template is not None:
        saved = contents["x"], contents["model_state"]
        # A start (params, None) is a Training's, unless the parameters have that form themselves.
        pair = saved[1] is not None or (_ends_in_none(template) and not _ends_in_none(saved[0]))
        contents["x"], contents["model_state"] = _restored(
            tuple(template) if pair else (template, None), saved
        )
    return Sweep(
        **{name: contents[name] for name in _FIELDS},
        history=History(*contents["history"]),
        state=None,
        method=header["method"],
        _values=tuple(contents["grid"]),
        _keys=tuple(header["keys"]),
        output=header["output"],
        maximize=header["maximize"],
        _score_name=header["score"],
        _is_list=header["is_list"],
    )


def _ends_in_none(node: Tree) -> bool:
    return type(node) is tuple and len(node) == 2 and node[1] is None


def _encode(node: Tree, arrays: dict[str, Any]) -> Any:
    """A tree of JSON, whose arrays are moved to `arrays` as bytes."""
    if isinstance(node, grid.Choices):
        return {"choices": node.options}
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        array = np.asarray(jax.random.key_data(node) if tree.is_key(node) else node)
        arrays[name := str(len(arrays))] = fingerprint.bytes_of(array)
        return {"array": name, "dtype": str(array.dtype), "shape": array.shape}
    if node is None or jax.tree_util.all_leaves([node]):
        return {"constant": node if isinstance(node, int | float | str | None) else describe(node)}
    kind = type(node).__name__ if type(node) in (list, tuple, Coefficients) else "dict"
    return {kind: {name: _encode(child, arrays) for name, child in tree.children(node)[0].items()}}


def _decode(node: dict, arrays: dict[str, Any]) -> Tree:
    if "array" in node:
        return arrays[node["array"]].view(jnp.dtype(node["dtype"])).reshape(node["shape"])
    ((kind, content),) = node.items()
    if kind in ("constant", "choices"):
        return content if kind == "constant" else grid.Choices(tuple(content))
    children = {name: _decode(child, arrays) for name, child in content.items()}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(children.values())
    return Coefficients(**children) if kind == "Coefficients" else children


def _restored(template: Tree, saved: Tree) -> Tree:
    if tree.is_key(template):
        return jax.random.wrap_key_data(saved, impl=jax.random.key_impl(template))
    if template is None or jax.tree_util.all_leaves([template]):
        return saved if isinstance(saved, np.ndarray) else template
    (own, structure), parts = tree.children(template), tree.children(saved)[0]
    if own.keys() != parts.keys():
        raise ValueError(f"template has the parts {[*own]} where the file has {[*parts]}.")
    return structure.unflatten(_restored(own[name], parts[name]) for name in own)
