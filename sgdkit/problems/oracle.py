"""A function known only by stochastic subgradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.checks import as_scalar
from sgdkit.core.module import assign, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.data.intake import as_arguments
from sgdkit.problems.base import Problem, Traits, sampling, set_up
from sgdkit.problems.bounds.constants import Constants


class Oracle(Problem):
    """Minimise a function known by `grad(x, key)`, an unbiased stochastic subgradient.

    Args:
        grad: Returns arrays shaped like `x`.
        value: The function itself, `value(x)`. Without it, values are reported as NaN.
        args: Further arguments of both, which can be changed or swept without compiling again.

    >>> import jax
    >>> problem = sk.Oracle(lambda x, key: x - 2 + jax.random.normal(key))
    >>> print(sk.solve(problem, sk.SGD(0.1), x0=0.0, steps=5000).x.round())
    2.0
    """

    _grad: Callable = static()
    _value: Callable | None = static()
    args: tuple

    has_exact_gradient = False  # type: ignore[assignment]

    def __init__(
        self,
        grad: Callable,
        value: Callable | None = None,
        *,
        penalty: Any = None,
        constraint: Any = None,
        constants: Constants | None = None,
        args: Any = (),
    ) -> None:
        checks.function("grad", grad, "grad(x, key)")
        if value is not None:
            checks.function("value", value, "value(x)")
        assign(self, _grad=grad, _value=value, args=as_arguments(args))
        set_up(self, penalty, constraint, constants)

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return Traits(has_value=self._value is not None)

    @sampling
    def sample(self, key: Array, batch_size: Any = 1) -> Array:
        return key[None] if batch_size == 1 else jax.random.split(key, batch_size)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        value = jnp.nan if self._value is None else self._value(unpack(x), *self.args)
        return as_scalar("value", value, x)

    def full_loss(self, x: Tree) -> Array:
        return self.batch_loss(x, None)

    def value_and_grad(self, x: Tree, batch: Any = None) -> tuple[Array, Tree]:
        if batch is None:
            raise ValueError("An Oracle has no exact gradient. Pass a batch from problem.sample.")

        def one(key: Array) -> list:
            g = pack(self._grad(unpack(x), key, *self.args))
            if jax.tree.map(jnp.shape, g) != jax.tree.map(jnp.shape, x):
                raise ValueError(
                    f"grad must return arrays shaped like x, {jax.tree.map(jnp.shape, x)}, "
                    f"but returned {jax.tree.map(jnp.shape, g)}."
                )
            return tree.spread(g, x)

        mean = [leaf.mean(0) for leaf in jax.vmap(one)(batch)]
        return self.full_loss(x), tree.with_floats(x, mean)
