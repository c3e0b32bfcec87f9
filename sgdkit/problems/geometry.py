"""The part of a step that depends on the penalty and the set, and not on the loss."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from sgdkit import kernels
from sgdkit.core import tree
from sgdkit.core.checks import as_scalar
from sgdkit.core.part import call
from sgdkit.core.tree import Tree
from sgdkit.penalties.base import Structure, prox
from sgdkit.sets.base import SetTraits, check_complex, project


class Constrained(Protocol):
    """The members of a problem that make up its geometry."""

    @property
    def penalty(self) -> Any: ...
    @property
    def constraint(self) -> Any: ...
    @property
    def _has_intercept(self) -> bool: ...


class Geometry(NamedTuple):
    """A penalty and a set on the coefficients. An intercept is free of both."""

    penalty: Any
    constraint: Any
    has_intercept: bool = False

    @staticmethod
    def of(problem: Constrained) -> Geometry:
        return Geometry(problem.penalty, problem.constraint, problem._has_intercept)

    def coef(self, x: Tree) -> Tree:
        return x.coef if self.has_intercept else x

    def on_coef(self, fn: Callable[[Tree], Tree], x: Tree) -> Tree:
        return x._replace(coef=fn(x.coef)) if self.has_intercept else fn(x)

    @property
    def structure(self) -> Structure:
        return Structure(self.penalty)

    @property
    def plain(self) -> bool:
        """Whether there is no set, and no penalty but a quadratic."""
        return self.constraint is None and self.structure.is_quadratic

    @property
    def diagonal(self) -> bool:
        """Whether the prox takes a different step in each coordinate."""
        uneven = self.structure.takes_uneven_steps(self.constraint)
        return uneven and SetTraits.of(self.constraint).takes_metric

    @property
    def bounded(self) -> bool:
        """Whether all the parameters lie in a set of known diameter."""
        return SetTraits.of(self.constraint).has_diameter and not self.has_intercept

    def project(self, x: Tree) -> Tree:
        return self.on_coef(lambda coef: project(self.constraint, coef), x)

    def without_drift(self, x: Tree, due: Array) -> Tree:
        return self.on_coef(lambda coef: kernels.without_drift(self.constraint, coef, due), x)

    def prox(self, x: Tree, step: Tree) -> Tree:
        own_step = step if tree.is_scalar(step) else self.coef(step)
        return self.on_coef(lambda coef: self.prox_coef(coef, own_step), x)

    def prox_coef(self, coef: Tree, step: Tree) -> Tree:
        return prox(self.penalty, self.constraint, coef, step)

    def contains(self, x: Tree, tol: float = 1e-4) -> Any:
        tol = max(4 * tree.coarsest_eps(x), tol)
        return self.constraint is None or call(self.constraint, "contains", self.coef(x), tol=tol)

    def penalty_value(self, x: Tree) -> Array:
        if self.penalty is None:
            return jnp.zeros((), tree.dtype(x))
        check_complex(self.penalty, x)
        return as_scalar("The penalty's value", self.penalty.value(self.coef(x)), x)

    def with_penalty(self, g: Tree, x: Tree) -> Tree:
        """`g` plus a subgradient of the penalty, for methods that take no prox."""
        if self.penalty is None:
            return g
        slope = tree.grad(self.penalty.value, self.coef(x))
        return self.on_coef(lambda g: tree.map(jnp.add, g, slope), g)
