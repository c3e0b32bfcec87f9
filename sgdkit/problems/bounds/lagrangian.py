"""A problem with a further term in its loss, such as a Lagrangian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import assign, static
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem, Traits, evaluate, given_constants, loss_of, set_up
from sgdkit.problems.bounds.constants import Constants


class WithTerm(Problem):
    """The loss of `base` plus a convex term, with the same batches, penalty and set.

    `term(x, args)` returns the term, and any numbers to tag it with.
    """

    base: Problem
    term: Callable = static()
    args: Tree
    provable: bool = static()

    def __init__(self, base: Problem, term: Callable, args: Tree, provable: bool = True) -> None:
        assign(self, base=base, term=term, args=args, provable=provable)
        given = given_constants(base)
        convexity = None if "strong_convexity" in given.estimated else given.strong_convexity
        set_up(
            self, base.penalty, base.constraint, Constants()._replace(strong_convexity=convexity)
        )

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        own = Traits.of(self.base)
        return Traits(own.deterministic, own.has_value, provable=self.provable)

    @property
    def _has_intercept(self) -> bool:  # type: ignore[override]
        return self.base._has_intercept

    @property
    def _takes_complex(self) -> bool:  # type: ignore[override]
        return self.base._takes_complex

    @property
    def _has_single_examples(self) -> bool:  # type: ignore[override]
        return self.base._has_single_examples

    @property
    def has_exact_gradient(self) -> bool:
        return self.base.has_exact_gradient

    def sample(self, key: Array, batch_size: Any = 1) -> Any:
        return self.base.sample(key, batch_size)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        return loss_of(self.base, x, batch) + self.term(x, self.args)[0]

    def full_loss(self, x: Tree) -> Array:
        return self.batch_loss(x, None)

    def value_and_grad(self, x: Tree, batch: Any = None) -> tuple[Array, Tree]:
        return self.tagged(x, batch)[:2]

    def tagged(self, x: Tree, batch: Any = None) -> tuple[Array, Tree, Any]:
        """The loss, a subgradient, and the term's tags from the same pass."""

        def term(floats: list) -> tuple[Array, Any]:
            return self.term(tree.with_floats(x, floats), self.args)

        (extra, tags), slopes = jax.value_and_grad(term, has_aux=True)(tree.floats(x))
        loss, g = evaluate(self.base, x, batch)
        return loss + extra, tree.map(jnp.add, g, tree.with_floats(x, slopes)), tags
