"""A function whose exact gradient is at hand."""

from collections.abc import Callable
from typing import Any

from jax import Array

from sgdkit.core import checks
from sgdkit.core.checks import as_scalar
from sgdkit.core.module import assign, static
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.data.intake import as_arguments
from sgdkit.problems.base import Problem, Traits, sampling, set_up
from sgdkit.problems.bounds.constants import Constants


class Objective(Problem):
    """Minimise `fun(x, *args)`.

    Pass data through `args`: it can then be changed or swept without compiling again.

    >>> problem = sk.Objective(lambda x, c: jnp.sum((x - c) ** 2), args=(3.0,))
    >>> print(sk.solve(problem, sk.GradientDescent(0.5), x0=jnp.zeros(2), steps=1).x)
    [3. 3.]
    """

    fun: Callable = static()
    args: tuple

    _takes_complex = True
    _traits = Traits(deterministic=True)

    def __init__(
        self,
        fun: Callable,
        args: Any = (),
        *,
        penalty: Any = None,
        constraint: Any = None,
        constants: Constants | None = None,
    ) -> None:
        checks.function("fun", fun, "fun(x, *args)")
        assign(self, fun=fun, args=as_arguments(args))
        set_up(self, penalty, constraint, constants)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        return as_scalar("fun", self.fun(unpack(x), *self.args), x)

    def full_loss(self, x: Tree) -> Array:
        return self.batch_loss(x, None)

    @sampling
    def sample(self, key: Array, batch_size: Any = 1) -> None:
        return None
