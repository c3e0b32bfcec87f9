"""An expected loss, known through samples."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from sgdkit.core import checks
from sgdkit.core.checks import as_scalar
from sgdkit.core.chunks import masked, sum_over_rows
from sgdkit.core.module import assign, static
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem, sampling, set_up
from sgdkit.problems.bounds.constants import Constants


class Expectation(Problem):
    """Minimise E `loss(x, sampler(key))`, with fresh samples at every step.

    Args:
        loss: Returns one number for one sample.
        sampler: Draws one sample, any pytree, from a JAX key.
        value: The exact expected loss `value(x)`, if you know it.
        value_samples: Otherwise values are means over this many samples. They are always the
            same ones, and no step uses them.

    >>> import jax
    >>> problem = sk.Expectation(lambda x, y: (x - y) ** 2, lambda key: 5 + jax.random.normal(key))
    >>> print(sk.solve(problem, sk.SGD(0.1), x0=0.0, steps=5000).x.round())
    5.0
    """

    loss: Callable = static()
    sampler: Callable = static()
    _exact_value: Callable | None = static()
    _value_samples: int = static()

    has_exact_gradient = False  # type: ignore[assignment]

    _takes_complex = True

    def __init__(
        self,
        loss: Callable,
        sampler: Callable,
        *,
        penalty: Any = None,
        constraint: Any = None,
        constants: Constants | None = None,
        value: Callable | None = None,
        value_samples: int = 4096,
    ) -> None:
        checks.function("loss", loss, "loss(x, sample)")
        checks.function("sampler", sampler, "sampler(key)")
        if value is not None:
            checks.function("value", value, "value(x)")
        assign(self, loss=loss, sampler=sampler, _exact_value=value)
        assign(self, _value_samples=checks.integer("value_samples", value_samples))
        set_up(self, penalty, constraint, constants)

    @sampling
    def sample(self, key: Array, batch_size: Any = 1) -> Tree:
        return jax.vmap(self.sampler)(jax.random.split(key, batch_size))

    def _losses(self, x: Tree, samples: Tree) -> Array:
        return jax.vmap(lambda sample: as_scalar("loss", self.loss(unpack(x), sample), x))(samples)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        return self._losses(x, batch).mean()

    def full_loss(self, x: Tree) -> Array:
        if self._exact_value is not None:
            return as_scalar("value", self._exact_value(unpack(x)), x)

        def total(keys: Array, fresh: Array | None) -> Array:
            return masked(self._losses(x, jax.vmap(self.sampler)(keys)), fresh).sum()

        keys = jax.random.split(jax.random.key(0x5EED), self._value_samples)
        return sum_over_rows(total, keys, 1024) / self._value_samples
