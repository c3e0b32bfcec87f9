"""What the methods and certificates for linear models see of one."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows, weighted
from sgdkit.core.tree import HIGHEST, Tree
from sgdkit.data import sharded
from sgdkit.data.dense import Dense
from sgdkit.data.sparse import Sparse
from sgdkit.losses.base import Loss
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import Gathered
from sgdkit.sweeps.archive import keeps_its_class


@keeps_its_class
class Coefficients(NamedTuple):
    """The parameters of a `LinearModel` with an intercept: z = A @ coef + intercept.

    >>> problem = sk.LinearModel([[1.0]], [0.0], sk.losses.Squared(), intercept=True)
    >>> print(problem.scores(sk.Coefficients(jnp.array([2.0]), 0.5)))
    [2.5]
    """

    coef: Array
    intercept: Array


def is_linear(problem: Problem) -> bool:
    """Whether it is a `LinearModel`, and its loss has not been overridden."""
    return problem._is_linear


class Linear(NamedTuple):
    """The mean of weights · loss(design @ coef + intercept + offset, b), over some rows."""

    design: Any
    b: Array
    weights: Array | None
    offset: Array | None
    loss: Loss
    intercept: bool
    sizes: Array | None = None  # of the columns, if they have been worked out
    mesh: Any = None
    gram: Array | None = None  # the Hessian of least squares, if it has been worked out

    @staticmethod
    def of(problem: Problem) -> Linear:
        model: Any = problem  # a `LinearModel`, which is built on this view
        fields = model.loss, model.intercept, model._sizes, model._mesh, model._gram
        return Linear(as_design(model.A), model.b, model.weights, model.offset, *fields)

    @property
    def size(self) -> int:
        return len(self.b)

    @property
    def columns(self) -> int:
        return self.design.shape[1]

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.design, Sparse)

    def rows(self, batch: Any) -> Linear:
        """The same model on a batch of its rows, or with `None` on all."""
        if batch is None:
            return self
        if isinstance(batch, Gathered):
            design, b, weights, offset = batch.rows
        else:
            design = self.design.rows(batch)
            b, weights, offset = sharded.take_rows(
                (self.b, self.weights, self.offset), batch, self.mesh
            )
        return self._replace(design=design, b=b, weights=weights, offset=offset)

    def coef(self, x: Tree) -> Array:
        return x.coef if self.intercept else x

    def join(self, coef: Any, intercept: Any) -> Tree:
        return Coefficients(coef, intercept) if self.intercept else coef

    def change(self, move: Tree, precision: Any = HIGHEST) -> Array:
        """What a move of the parameters adds to the scores."""
        z = self.design.matvec(self.coef(move), precision)
        return self._counted(z + move.intercept[None] if self.intercept else z)

    def scores(self, x: Tree, precision: Any = HIGHEST) -> Array:
        return self.with_offset(self.change(x, precision))

    def with_offset(self, z: Array) -> Array:
        return self._counted(z if self.offset is None else z + self.offset)

    def _counted(self, z: Array) -> Array:
        """0 for a row of weight 0, whose score or loss might overflow; 0 × ∞ is NaN."""
        return z if self.weights is None else jnp.where(along_rows(self.weights, z) == 0, 0, z)

    def per_row(self, terms: Array) -> Array:
        """The loss's values, or the like, summed over the targets of each row."""
        return terms.sum(1) if self.b.ndim == 2 else terms

    def losses(self, z: Array) -> Array:
        """Each row's loss at these scores."""
        losses = self.loss(z, self.b)
        if jnp.shape(losses) != self.b.shape:
            raise ValueError(
                f"loss must return one number for each of the {self.b.size} targets, but returned "
                f"shape {jnp.shape(losses)}. Do not sum or average in it."
            )
        return self._counted(self.per_row(losses))

    def dual_step(self, theta: Array, z: Array, inertia: Array) -> Array:
        """The loss's, with one inertia for each row."""
        inertia = jnp.broadcast_to(along_rows(inertia, self.b), self.b.shape)
        return self.loss.dual_step(theta, z, self.b, inertia)

    def transpose(self, theta: Array, precision: Any = HIGHEST) -> Tree:
        """The transpose of `change`."""
        return self.join(
            self.design.rmatvec(theta, precision), theta.sum(0) if self.intercept else None
        )

    def mean(self, values: Array) -> Array:
        return weighted(values, self.weights).mean(0)

    def mean_transpose(self, theta: Array, precision: Any = HIGHEST) -> Tree:
        """The gradient of the mean loss, if each example's loss has the slope θ."""
        return self.transpose(weighted(theta, self.weights) / self.size, precision)

    def slopes(self, x: Tree) -> Array:
        """Each example's weighted derivative of the loss."""
        return weighted(self.loss.grad(self.scores(x), self.b), self.weights)

    def column_sizes(self) -> Array:
        """The root mean square of each column."""
        if self.sizes is not None:
            return self.sizes
        shares = weighted(jnp.full(self.size, 1 / self.size, tree.dtype(self.design)), self.weights)
        return jnp.sqrt(self.design.column_squares(shares))

    def centre(self) -> Array | None:
        """With an intercept, the columns' means: an offset would ruin the conditioning."""
        if not self.intercept:
            return None
        ones = jnp.ones_like(self.b, tree.dtype(self.design), (self.size,))
        return self.design.precise_rmatvec(weighted(ones, self.weights)) / self.size


def as_design(A: Any) -> Any:
    return A if isinstance(A, Sparse | sharded.ShardedDesign) else Dense(A)


def with_column_sizes(problem: Problem, sizes: Array | None = None) -> Problem:
    """The problem, with what every certificate needs worked out once."""
    if not is_linear(problem) or Linear.of(problem).sizes is not None:
        return problem
    return problem._replace(_sizes=Linear.of(problem).column_sizes() if sizes is None else sizes)


def with_columns(problem: Problem, chosen: Array) -> Problem:
    return problem._replace(A=Linear.of(problem).design.columns_at(chosen), _sizes=None, _gram=None)


def coef_shape(problem: Problem) -> tuple[int, ...]:
    model: Any = problem
    outputs = (len(model._classes or ()),) if model.loss.task == "multiclass" else model.b.shape[1:]
    return model.A.shape[1], *outputs
