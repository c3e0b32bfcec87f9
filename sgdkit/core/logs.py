"""What a step logs and a metric measures: named arrays, of which a record keeps the means."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import Module

WEIGHT = "<weight of>"  # A `Mean` is two sums, and the name of its weights begins with this.


class Mean(Module):
    """A log whose record is the mean over all the entries that counted since the last record.

    That is NaN if none did. An entry that does not count may itself be NaN.

    Args:
        where: Which entries count. It broadcasts against `values`.
        weights: How much each does, such as a batch's number of tokens.

    >>> def step(count, batch, key, hp):
    ...     return count + 1, {"return": sk.Mean(count, where=count % 5 == 4)}
    >>> runs = sk.sweep_loop(lambda key, hp: 0, step, steps=20, records=[3, 10])
    >>> print(runs.metrics["return"][0])
    [ nan  6.5 16.5]
    """

    values: Any
    where: Any = None
    weights: Any = None


def as_logs(name: str, logs: Any) -> dict[str, Array]:
    """Return the logs of the function `name` as floats that can be summed, under flat names."""
    checks.instance(f"The logs of {name}", logs, Mapping, '{"loss": loss}')  # type: ignore[type-abstract]
    found = {}
    for key, log in flattened(name, logs).items():
        if isinstance(log, Mean):
            found[key], found[WEIGHT + key] = _sums(f"{name}'s log {key!r}", log)
        else:
            found[key] = squeezed(_floats(f"{name}'s log {key!r}", log))
    return found


def flattened(name: str, logs: Mapping) -> dict[str, Any]:
    """Return the leaves in their order, each under the keys that lead to it, joined by slashes."""
    found: dict[str, Any] = {}
    for key, log in logs.items():
        if not isinstance(key, str):
            raise ValueError(f"{name} must give each number a name, but one has the key {key!r}.")
        for path, leaf in _leaves(key, log):
            if path in found:
                raise ValueError(f"{name} gives two numbers the name {path!r}. Rename one.")
            found[path] = leaf
    return found


def _leaves(path: str, node: Any) -> Iterator[tuple[str, Any]]:
    if node is None or isinstance(node, Mean) or jax.tree_util.all_leaves([node]):
        yield path, node
        return
    for key, child in tree.children(node)[0].items():
        if child is not None:  # A model's tree has that in place of its frozen parts.
            yield from _leaves(f"{path}/{key}" if path else key, child)


def squeezed(numbers: Any) -> Any:
    """Return an array of one entry as a number, and any other as it is."""
    return numbers.reshape(()) if numbers.size == 1 else numbers


def check_real(what: str, numbers: Any) -> None:
    is_array = isinstance(numbers, jax.Array | np.ndarray | np.generic | int | float)
    if not is_array or tree.is_key(numbers) or jnp.iscomplexobj(numbers) or not np.size(numbers):
        found = jax.typeof(numbers).str_short() if is_array else type(numbers).__name__
        raise ValueError(
            f"{what} is {found}, but must be a real number, an array of them or an sk.Mean."
        )


def _floats(what: str, numbers: Any) -> Array:
    check_real(what, numbers)
    return jnp.asarray(numbers, tree.wide(numbers))


def _sums(what: str, mean: Mean) -> tuple[Array, Array]:
    values = _floats(what, mean.values)
    where, weights = (jnp.asarray(1 if own is None else own) for own in (mean.where, mean.weights))
    shapes = values.shape, where.shape, weights.shape
    # Shapes (n, 1) and (n,) would broadcast to a table, whose mean ignores the mask.
    try:
        is_fit = not values.shape or np.broadcast_shapes(*shapes) == values.shape
    except ValueError:
        is_fit = False
    if not is_fit:
        raise ValueError(
            f"{what} has values of shape {values.shape}, so where and weights must broadcast to "
            f"that, but they have the shapes {where.shape} and {weights.shape}."
        )
    shape = np.broadcast_shapes(*shapes)
    values, where, weights = (jnp.broadcast_to(own, shape) for own in (values, where, weights))
    weights = jnp.where(where, weights.astype(values.dtype), 0)
    return (weights * jnp.where(weights == 0, 0, values)).sum(), weights.sum()


def visible(logs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the logs without the weights of their means."""
    return {name: log for name, log in logs.items() if not name.startswith(WEIGHT)}


def renamed(logs: Mapping[str, Any], old: str, new: str) -> dict[str, Any]:
    """Return one of the logs under another name, with its weight if it has one."""
    return {prefix + new: logs[prefix + old] for prefix in ("", WEIGHT) if prefix + old in logs}


def means(totals: Mapping[str, Array], steps: Array) -> dict[str, Array]:
    """Return the record of logs that were summed over so many steps."""
    return {
        name: total / totals.get(WEIGHT + name, steps).astype(total.dtype)
        for name, total in visible(totals).items()
    }
