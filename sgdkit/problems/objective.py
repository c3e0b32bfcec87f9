"""A function whose exact gradient is at hand."""

from collections.abc import Callable
from typing import Any

from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem, as_scalar
from sgdkit.problems.constants import Constants
from sgdkit.problems.data import on_device


class Objective(Problem):
    """Minimise `fun(x, *args)`.

    Pass data through `args`: it can then be changed or swept without compiling again.

    >>> problem = sk.Objective(lambda x, c: jnp.sum((x - c) ** 2), args=(3.0,))
    >>> print(sk.solve(problem, sk.GradientDescent(0.5), x0=jnp.zeros(2), steps=1).x)
    [3. 3.]
    """

    fun: Callable = static()
    args: tuple

    _exact = True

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
        self._set(fun=fun, args=on_device(args if type(args) is tuple else (args,)))
        super().__init__(penalty, constraint, constants)

    def _loss(self, x: Tree, batch: Any) -> Array:
        return as_scalar("fun", self.fun(x, *self.args), x)

    def _sample(self, key: Array, size: int) -> None:
        return None

    def _cost(self, x: Tree, batch_size: int | str) -> float:
        return 4.0 * (tree.size(x) + tree.size(self.args))
