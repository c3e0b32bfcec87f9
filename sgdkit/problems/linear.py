"""A loss of linear predictions, whose structure gives fast steps, constants and certificates."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.chunks import along_rows, weighted
from sgdkit.core.devices import on_own_mesh
from sgdkit.core.module import static
from sgdkit.core.platforms import full_precision
from sgdkit.core.tree import HIGHEST, Number, Tree
from sgdkit.losses import Loss, Softmax
from sgdkit.losses.base import Function
from sgdkit.problems import data, duality, linear_constants, linear_curvature, sharded
from sgdkit.problems.base import Problem
from sgdkit.problems.certificates import Cut, Report
from sgdkit.problems.constants import Constants, Facts
from sgdkit.problems.dense import Dense
from sgdkit.problems.examples import Examples, Gathered
from sgdkit.problems.quadratic import Model
from sgdkit.problems.sparse import Sparse, as_sparse, is_sparse


class Coefficients(NamedTuple):
    """The parameters of a `LinearModel` with an intercept: z = A @ coef + intercept.

    >>> problem = sk.LinearModel([[1.0]], [0.0], sk.losses.Squared(), intercept=True)
    >>> print(problem.scores(sk.Coefficients(jnp.array([2.0]), 0.5)))
    [2.5]
    """

    coef: Array
    intercept: Array


class LinearModel(Examples):
    """Minimise the mean of `loss(A[i] @ x, b[i])`.

    Args:
        A: The n × d features: NumPy, JAX, a data frame, SciPy sparse, BCOO or BCSR.
        b: The n targets, or labels of any kind. Of two classes, the larger is the positive one.
        loss: One of `sk.losses`. With a multiclass loss x is d × k, in the order of `.classes`.
        intercept: If true, x is the named pair `(coef, intercept)`. The penalty and the
            constraint apply to `coef` alone.
        weights: One for each row, for a weighted mean.
        classes: All the labels, or k for 0 to k − 1. Needed if `b` lacks some, or is traced.
        mesh: Spread the rows over these devices. Each process gives only its own rows.

    >>> problem = sk.LinearModel([[0.0], [1.0], [2.0]], [1, 3, 5], sk.losses.Squared(), True)
    >>> x = sk.solve(problem).x
    >>> print(x.coef.round(3), x.intercept.round(3))
    [2.] 1.0
    """

    A: Any
    b: Array
    loss: Loss
    intercept: bool = static()
    _classes: tuple | None = static()
    _sizes: Array | None

    def __init__(
        self,
        A: Any,
        b: Any,
        loss: Any,
        intercept: bool = False,
        weights: Any = None,
        *,
        penalty: Any = None,
        constraint: Any = None,
        constants: Constants | None = None,
        classes: Any = None,
        mesh: Any = None,
    ) -> None:
        if callable(loss) and not isinstance(loss, Loss | type):
            loss = Function(loss)
        checks.instance("loss", loss, Loss, "sk.losses.Logistic()")
        checks.instance("intercept", intercept, bool | np.bool_, "True")  # type: ignore[arg-type]
        if (spread := sharded.mesh_of(A)) is not None:
            mesh, (A, b, weights) = (
                mesh or spread,
                (sharded.own_rows(v) if isinstance(v, jax.Array) else v for v in (A, b, weights)),
            )
        A = _features(A)
        b, classes = data.targets_of(b, A.shape[0], loss, A.dtype, classes)
        self._set(A=A, b=b, loss=loss, intercept=bool(intercept), _classes=classes)
        self._set(_sizes=None, _order=None, _mesh=None)
        self._weigh(weights, A.dtype)
        Problem.__init__(self, penalty, constraint, constants)
        self._place(mesh, "A", "b")

    @property
    def size(self) -> int:
        return self.A.shape[0]

    @property
    def classes(self) -> np.ndarray | None:
        """The sorted labels; `None` for regression."""
        return None if self._classes is None else np.asarray(self._classes)

    @property
    def x0(self) -> Tree:
        """The feasible point nearest to zero."""
        return self.project(jax.tree.map(jnp.zeros_like, self._shapes))

    @property
    def constants(self) -> Constants:
        return _proven_constants(self)

    @on_own_mesh
    def scores(self, x: Tree, A: Any = None) -> Array:
        """The predictions z = A @ coef + intercept, on the training rows or on others."""
        design = self._design if A is None else _wrap(self._on_device(A))
        if design.shape[1] != self.A.shape[1]:
            raise ValueError(f"A has {design.shape[1]} columns; the model has {self.A.shape[1]}.")
        return self._scores(self._start(x), design, HIGHEST)

    def predict(self, x: Tree, A: Any = None) -> Any:
        """The likeliest label of each row, or for regression its score."""
        z = self.scores(x, A)
        if self.loss._task == "regression":
            return z
        codes = z.argmax(-1) if z.ndim == 2 else (z > 0).astype(jnp.int32)
        classes = np.asarray(self._classes or (-1, 1))
        return jnp.asarray(classes)[codes] if tree.is_traced(codes) else classes[np.asarray(codes)]

    @property
    def _design(self) -> Any:
        return _wrap(self.A)

    @property
    def _shapes(self) -> Tree:
        outputs = (len(self._classes or ()),) if self.loss._task == "multiclass" else ()
        coef = jax.ShapeDtypeStruct((self.A.shape[1], *outputs), self.A.dtype)
        return self._join(coef, jax.ShapeDtypeStruct(outputs, self.A.dtype))

    @property
    def _has_free_part(self) -> bool:
        return self.intercept

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return self.loss._smooth

    @property
    def _attained(self) -> bool:  # type: ignore[override]
        return self.loss._attained

    @property
    def _elementary(self) -> bool:  # type: ignore[override]
        return self.loss._elementary

    def _join(self, coef: Any, intercept: Any) -> Tree:
        return Coefficients(coef, intercept) if self.intercept else coef

    def _start(self, x0: Tree) -> Tree:
        if x0 is None:
            return self.x0
        shapes = self._shapes
        if self.intercept and isinstance(x0, tuple | list) and len(x0) == 2:
            x0 = Coefficients(*(jnp.asarray(part, self.A.dtype) for part in x0))
        elif not self.intercept:
            x0 = jnp.asarray(x0, self.A.dtype)
        if (given := jax.tree.map(jnp.shape, x0)) != (wanted := jax.tree.map(jnp.shape, shapes)):
            raise ValueError(f"x0, or x, has shape {given}, but this model needs {wanted}.")
        return x0

    def _batch(self, batch: Array | None) -> tuple[Any, Array, Array | None]:
        if batch is None:
            return self._design, self.b, self.weights
        if isinstance(batch, Gathered):
            return batch.rows
        return self._design.rows(batch), *sharded.take_rows(
            (self.b, self.weights), batch, self._mesh
        )

    def _gather(self, batch: Array) -> Any:
        return Gathered(self._batch(batch)) if isinstance(self._design, Dense) else batch

    def _spread(self, shards: sharded.Shards) -> dict[str, Any]:
        return {"A": shards.design(self.A), "b": shards.spread(self.b)}

    def _scores(self, x: Tree, design: Any, precision: Any = HIGHEST) -> Array:
        z = design.matvec(self._coef(x), precision)
        return z + x.intercept[None] if self.intercept else z

    def _mean(self, values: Array) -> Array:
        return weighted(values, self.weights).mean(0)

    def _column_sizes(self) -> Array:
        """The root mean square of each column."""
        if self._sizes is not None:
            return self._sizes
        shares = weighted(jnp.full(self.size, 1 / self.size, self.A.dtype), self.weights)
        return jnp.sqrt(self._design.column_squares(shares))

    def _centre(self) -> Array | None:
        """With an intercept, the columns' means: an offset would ruin the conditioning."""
        if not self.intercept:
            return None
        return (
            self._design.precise_rmatvec(
                weighted(jnp.ones_like(self.b, self.A.dtype), self.weights)
            )
            / self.size
        )

    def _coordinate_steps(self, x: Tree) -> Tree:
        steps = along_rows(tree.ratio(1.0, self._column_sizes() ** 2, 1.0), self._coef(x))
        return tree.map(lambda x, step: jnp.ones_like(x) * step, x, self._join(steps, 1.0))

    def _prepared(self) -> Self:
        return self._replace(_sizes=self._column_sizes())

    def _loss(self, x: Tree, batch: Any) -> Array:
        design, b, weights = self._batch(batch)
        values = self.loss._value(self._scores(x, design, HIGHEST), b)
        return weighted(values, weights).mean()

    def _value_and_grad(self, x: Tree, batch: Any) -> tuple[Array, Tree]:
        design, b, weights = self._batch(batch)
        precision = HIGHEST if batch is None else None  # A minibatch's noise hides the rounding.
        z = self._scores(x, design, precision)
        value = weighted(self.loss._value(z, b), weights).mean()
        theta = weighted(self.loss._grad(z, b), weights) / len(b)
        return value, self._pull(design, theta, precision)

    def _pull(self, design: Any, theta: Array, precision: Any = HIGHEST) -> Tree:
        return self._join(
            design.rmatvec(theta, precision), theta.sum(0) if self.intercept else None
        )

    def _terms(self, x: Tree, batch: Array | None) -> Array:
        design, b, weights = self._batch(batch)
        return weighted(self.loss._grad(self._scores(x, design), b), weights)

    def _sum_terms(self, x: Tree, terms: Tree, batch: Array | None) -> Tree:
        return self._pull(self._batch(batch)[0], terms)

    def _grad_change(self, x: Tree, anchor: Tree, batch: Array) -> Tree:
        change = self._terms(x, batch) - self._terms(anchor, batch)
        return self._sum_terms(x, change / len(batch), batch)

    def _quadratic(self, x: Tree) -> Model:
        if self.loss._task == "multiclass" and not isinstance(self.loss, Softmax):
            return super()._quadratic(x)
        return linear_curvature.at(self, self._scores(x, self._design, HIGHEST))

    def _gradient_at(self, z: Array) -> Tree:
        """The gradient of f, given all the predictions."""
        return self._pull(
            self._design, weighted(self.loss._grad(z, self.b), self.weights) / self.size
        )

    def _cost(self, x: Tree, batch_size: int | str) -> float:
        rows = self.size if isinstance(batch_size, str) else batch_size
        per_row = self._design.entries / self.size * (8 if isinstance(self.A, Sparse) else 1)
        return rows * (4 * per_row + 40) * (tree.size(self._coef(x)) / self.A.shape[1])

    def _scratch_bytes(self, x: Tree, batch_size: int | str) -> float:
        per_row = tree.nbytes(self._coef(x)) / self.A.shape[1]
        gathered = self._design.entries if isinstance(self.A, Sparse) else 0
        return 4.0 * tree.nbytes(x) + per_row * (6 * self.size + gathered)

    def _floor(self) -> Number | None:
        floor = self.loss._floor(self.b)
        return None if floor is None else self._mean(floor.astype(self.A.dtype))

    def _bound(self, name: str, facts: Facts) -> Number | None:
        return linear_constants.bound(name, facts)

    def _provable(self, x: Tree, concrete: bool = True) -> bool:
        return duality.applies(self, x, concrete) or super()._provable(x, concrete)

    def _report(self, x: Tree, dual: Any = None) -> Report:
        if isinstance(dual, Cut):
            return super()._report(x, dual)
        if self.loss._has_conjugate and self._constants.strong_convexity is None:
            return duality.report(self, x, dual)
        report = super()._report(x)
        if duality.applies(self, x, concrete=False):
            return report._replace(gap=jnp.minimum(report.gap, duality.report(self, x, dual).gap))
        return report

    def _stationarity(self, x: Tree, dual: Any = None) -> Array:
        if self.loss._smooth or isinstance(dual, Cut):
            return super()._stationarity(x, dual)
        return duality.unproven_gap(self, x, dual)

    def _with(self, name: str, value: Any) -> Self:
        if name == "A":
            value = self._on_device(value)
        if name == "b":
            value = data.targets_of(value, self.size, self.loss, self.A.dtype, self._classes)[0]
        return super()._with(name, data.on_device(value) if name == "b" else value)

    def _on_device(self, A: Any) -> Any:
        return data.on_device(tree.astype(_features(A), self.A.dtype))


@jax.jit
@full_precision
def _proven_constants(problem: LinearModel) -> Constants:
    return Facts(problem, problem.x0).collect(estimate=False)


def _wrap(A: Any) -> Any:
    return A if isinstance(A, Sparse | sharded.ShardedDesign) else Dense(A)


def _features(A: Any) -> Any:
    A = A if is_sparse(A) else data.numeric("A", A)
    if len(A.shape) == 1 and not is_sparse(A):
        A = A[:, None]
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"A must be a matrix with at least one row and one column, but has shape {A.shape}."
            + (" It has no rows." if A.shape[:1] == (0,) else "")
        )
    if is_sparse(A):
        return as_sparse(A)
    checks.finite_rows("A", A)
    return A
