"""Opening a saved result."""

import functools
from typing import Any

from sgdkit.core.tree import Tree
from sgdkit.sweeps import archive
from sgdkit.sweeps.comparison.result import restored_comparison, with_sweeps
from sgdkit.sweeps.result import Sweep, restored


def load(path: Any, template: Tree = None) -> Any:
    """Open what `Sweep.save` or `Comparison.save` wrote. It needs none of your code, and runs none.

    The arrays come back as NumPy's, a model as nested dicts of them, and the method as a
    description. A sweep that was saved with `states=True` can be passed as `state=`.

    Args:
        template: A start like the sweep's, to get `x` and `model_state` back in its classes.

    >>> import tempfile
    >>> runs = sk.sweep(sk.Objective(jnp.square), sk.SGD(), {"step_size": [0.1]}, x0=1.0, steps=3)
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     runs.save(f"{directory}/runs.npz")
    ...     sk.load(f"{directory}/runs.npz").best_params
    {'step_size': 0.1}
    """
    result = archive.read(path, _restored)
    if template is None:
        return result
    in_classes = functools.partial(_in_classes_of, template)
    return in_classes(result) if isinstance(result, Sweep) else with_sweeps(result, in_classes)


def _restored(header: dict, contents: Any) -> Any:
    return (restored_comparison if header.get("kind") == "comparison" else restored)(
        header, contents
    )


def _in_classes_of(template: Tree, runs: Sweep) -> Sweep:
    x, model_state = archive.in_classes_of(template, runs.x, runs.model_state)
    finalists = runs.finalists and _in_classes_of(template, runs.finalists)
    return runs._replace(x=x, model_state=model_state, finalists=finalists)
