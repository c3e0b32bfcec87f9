"""What the checks share: random points, reports of failure, and JAX's transformations."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree


class Probe:
    """Checks one part, and names it in each failure."""

    def __init__(self, part: Any, dtype: Any, seed: int) -> None:
        self.name, self.dtype, self.rng = type(part).__name__, dtype, np.random.default_rng(seed)
        self.tol = 1e-4 if dtype == np.float32 else 1e-8

    def points(self, *shape: int) -> np.ndarray:
        """Gaussian rows, whose sizes range from 0.1 to 10."""
        sizes = np.geomspace(0.1, 10, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
        return (self.rng.normal(size=shape) * sizes).astype(self.dtype)

    def require(self, holds: Any, failure: str) -> None:
        if not np.all(holds):
            raise AssertionError(f"{self.name}: {failure}.")

    def at_most(self, small: Any, large: Any, size: Any, failure: str) -> None:
        """small ≤ large, up to the rounding of terms of this size."""
        excess = np.asarray(small, float) - np.asarray(large, float)
        holds = excess <= self.tol * (1 + np.asarray(size, float))
        self.require(holds, f"{failure} (by up to {np.max(excess, initial=0):.3g})")

    def equal(self, actual: Tree, expected: Tree, failure: str) -> None:
        with self.trying(failure):
            chex.assert_trees_all_close(actual, expected, rtol=10 * self.tol, atol=10 * self.tol)

    def same_layout(self, actual: Tree, expected: Tree, failure: str) -> None:
        with self.trying(failure):
            chex.assert_trees_all_equal_shapes_and_dtypes(actual, expected)

    @contextlib.contextmanager
    def trying(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise AssertionError(f"{self.name}: {failure}. {reason}") from error

    def mapped(self, hook: str, fn: Callable, part: Any, *rows: Any) -> Any:
        """`fn(part, *row)` for each row, under `jit` and `vmap`, with the part's numbers traced."""
        with self.trying(f"{hook} fails under jit and vmap; use jnp.where in place of `if`"):
            batched = jax.jit(jax.vmap(fn, (None, *[0] * len(rows))))
            return jax.device_get(batched(tree.astype(part, self.dtype), *rows))

    def transformed(self, hook: str, fn: Callable, part: Any, x: np.ndarray) -> np.ndarray:
        """`mapped`, checked against a plain call and, for its derivative, finite differences."""
        with self.trying(f"{hook} fails"):
            plain = fn(part, x[-1])
        results = self.mapped(hook, fn, part, x)
        self.require(np.isfinite(results), f"{hook} gives NaN or inf for finite input")
        self.equal(results[-1], plain, f"{hook} gives another result under jit and vmap")

        dx, weights = (self.rng.normal(size=v.shape).astype(self.dtype) for v in (x, results))

        def weighted(part: Any, x: Any, weights: Any) -> Any:
            return jax.value_and_grad(lambda x: (fn(part, x) * weights).sum())(x)

        h = (self.tol**0.5 / 4 * np.abs(x).max(1, keepdims=True)).astype(self.dtype)
        moved = np.concatenate([x, x + h * dx, x - h * dx]), np.concatenate([weights] * 3)
        values, slopes = self.mapped(f"the gradient of {hook}", weighted, part, *moved)
        self.require(np.isfinite(slopes), f"the gradient of {hook} is NaN or inf")
        _, after, before = np.split(values, 3)
        measured, claimed = (after - before) / (2 * h[:, 0]), (slopes[: len(x)] * dx).sum(1)
        agree = np.abs(measured - claimed) <= 0.05 * (1 + np.abs(measured))
        # At a few points the difference spans a kink.
        self.require(agree.mean() >= 0.8, f"the gradient of {hook} differs from finite differences")
        return results
