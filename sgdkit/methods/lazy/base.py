"""What the two lazy states share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.chunks import weighted
from sgdkit.core.tree import Tree
from sgdkit.methods.base import State
from sgdkit.penalties.elastic import Elastic
from sgdkit.problems.constants import Facts
from sgdkit.problems.linear import Coefficients
from sgdkit.problems.sparse import Sparse


class LazyState(State):
    """A state whose `x` and `mean` cost O(d) to read. `point` is an encoding of the iterate."""

    @property
    def mean(self) -> Tree:
        """The average that the run was asked for."""
        raise NotImplementedError

    def _probe(self) -> Tree:
        return self.memory.checksum


def suits(problem: Any) -> bool:
    return isinstance(getattr(problem, "A", None), Sparse) and suits_elastic(problem)


def suits_elastic(problem: Any) -> bool:
    """Whether each coordinate's prox is the same elastic net."""
    penalty = problem.penalty
    same = penalty is None or (isinstance(penalty, Elastic) and tree.is_scalar(penalty.strength))
    return same and problem.constraint is None


def strengths(facts: Facts) -> tuple[Array | None, Array | None]:
    penalty = facts.problem.penalty
    parts = (None, None) if penalty is None else penalty._parts()
    l1, l2 = (None if part is None else jnp.asarray(part, facts.dtype) for part in parts)
    return l1, l2


def split(x: Tree) -> tuple[Array, Any]:
    return (x.coef, x.intercept) if isinstance(x, Coefficients) else (x, None)


def join(coef: Array, intercept: Array | None) -> Tree:
    return coef if intercept is None else Coefficients(coef, intercept)


def slopes(problem: Any, z: Array, intercept: Array | None, b: Array, weights: Any) -> Array:
    """Each example's weighted derivative of the loss."""
    z = z if intercept is None else z + intercept[None]
    return weighted(problem.loss._grad(z, b), weights)
