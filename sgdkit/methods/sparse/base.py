"""What the two lazy states share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.chunks import weighted
from sgdkit.core.tree import Tree
from sgdkit.methods.state import Setup, State
from sgdkit.penalties.elastic import elastic_parts
from sgdkit.problems.base import Problem
from sgdkit.problems.linear.structure import Coefficients, Linear, is_linear


class LazyState(State):
    """A state whose `x` and `mean` cost O(d) to read. `point` is an encoding of the iterate."""

    @property
    def mean(self) -> Tree:
        """The average that the run was asked for."""
        raise NotImplementedError

    def due(self) -> Array | None:
        """Whether every coordinate must be written out before the next step."""
        raise NotImplementedError

    def divergence_probe(self) -> Tree:
        return self.memory.checksum


def suits(problem: Problem) -> bool:
    return is_linear(problem) and Linear.of(problem).is_sparse and suits_elastic(problem)


def suits_elastic(problem: Problem) -> bool:
    """Whether each coordinate's prox is the same elastic net."""
    parts = elastic_parts(problem.penalty)
    same = parts is not None and all(part is None or tree.is_scalar(part) for part in parts)
    return same and problem.constraint is None


def strengths(setup: Setup) -> tuple[Array | None, Array | None]:
    parts = elastic_parts(setup.problem.penalty) or (None, None)
    l1, l2 = (None if part is None else jnp.asarray(part, setup.dtype) for part in parts)
    return l1, l2


def split(x: Tree) -> tuple[Array, Any]:
    return (x.coef, x.intercept) if isinstance(x, Coefficients) else (x, None)


def join(coef: Array, intercept: Array | None) -> Tree:
    return coef if intercept is None else Coefficients(coef, intercept)


def slopes(rows: Linear, z: Array, intercept: Array | None) -> Array:
    """Each example's weighted derivative of the loss, from its product with the coefficients."""
    z = z if intercept is None else z + intercept[None]
    return weighted(rows.loss.grad(rows.with_offset(z), rows.b), rows.weights)
