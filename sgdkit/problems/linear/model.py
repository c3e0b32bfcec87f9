"""A loss of linear predictions, whose structure gives fast steps, constants and certificates."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, per_parameter, tree
from sgdkit.core.arrays import numeric, on_device, refuse_wide_integers, warn_of_coded_columns
from sgdkit.core.module import assign, checked_replace, static
from sgdkit.core.tree import HIGHEST, Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.devices import on_own_mesh
from sgdkit.core.xla.platforms import full_precision
from sgdkit.data import sharded
from sgdkit.data.intake import Ordered, column_names, per_output, targets_of, warn_of_reordered_rows
from sgdkit.data.sparse import as_sparse, is_sparse
from sgdkit.engine.compiling import jit
from sgdkit.losses import Loss
from sgdkit.losses.base import Function, falls_to_zero, is_elementary
from sgdkit.penalties.elastic import by_feature
from sgdkit.problems.base import Traits, as_start, set_up
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.bounds.known import KnownConstants
from sgdkit.problems.examples import Examples, Gathered, place
from sgdkit.problems.linear.constants import bound, objective_floor
from sgdkit.problems.linear.structure import Coefficients, Linear, as_design, coef_shape


class LinearModel(Examples):
    """Minimise the mean of `loss(A[i] @ x, b[i])`.

    Args:
        A: The n × d features: NumPy, JAX, a data frame, SciPy sparse, BCOO or BCSR.
        b: The n targets, or labels of any kind. Of two classes, the larger is the positive one;
            an ordered pandas categorical keeps its own order. A regression loss also takes n × k
            targets, whose losses are summed in each row; x is then d × k.
        loss: One of `sk.losses`. With a multiclass loss x is d × k, in the order of `.classes`.
        intercept: If true, x is the named pair `(coef, intercept)`. The penalty and the
            constraint apply to `coef` alone.
        weights: One for each row, for a weighted mean.
        offset: A known term of each prediction, such as the log of an exposure. With several
            classes or targets it may have a column for each.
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
    offset: Array | None = dataclasses.field(default=None, kw_only=True)
    _gram: Array | None = dataclasses.field(default=None, kw_only=True)
    _names: tuple | None = static(default=None, kw_only=True)  # of A's columns, and of b's

    _is_linear = True
    _states_constants = False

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
        offset: Any = None,
    ) -> None:
        if callable(loss) and not isinstance(loss, Loss | type):
            loss = Function(loss)
        checks.instance("loss", loss, Loss, "sk.losses.Logistic()")
        checks.instance("intercept", intercept, bool | np.bool_, "True")  # type: ignore[arg-type]
        if (spread := sharded.mesh_of(A)) is not None:
            mesh, (A, b, weights, offset) = (
                mesh or spread,
                (
                    sharded.own_rows(v) if isinstance(v, jax.Array) else v
                    for v in (A, b, weights, offset)
                ),
            )
        warn_of_reordered_rows(A=A, b=b, weights=weights, offset=offset)
        names, A = (column_names(A), column_names(b)), _features(A)
        b, classes = targets_of(b, A.shape[0], loss, A.dtype, classes)
        names = names[0], names[1] if b.ndim == 2 else None
        assign(self, A=A, b=b, loss=loss, intercept=bool(intercept), _classes=classes)
        assign(self, _sizes=None, _order=None, _mesh=None, _names=names if any(names) else None)
        assign(self, offset=_offset(self, offset, self.size))
        self._weigh(weights, A.dtype)
        penalty, constraint = _about_coef(penalty), _about_coef(constraint)
        set_up(self, by_feature(penalty, coef_shape(self)), constraint, constants)
        place(self, mesh, "A", "b", "offset")

    @property
    def size(self) -> int:
        return self.A.shape[0]

    @property
    def classes(self) -> np.ndarray | None:
        """The labels in order; `None` for regression."""
        return None if self._classes is None else np.asarray(self._classes)

    @property
    def feature_names(self) -> tuple | None:
        """The names of A's columns, if it was a data frame."""
        return self._names and self._names[0]

    @property
    def x0(self) -> Tree:
        """The feasible point nearest to zero."""
        return self.project(jax.tree.map(jnp.zeros_like, parameter_shapes(self)))

    @property
    def constants(self) -> Constants:
        return _proven_constants(self)

    @on_own_mesh
    def scores(self, x: Tree, A: Any = None, offset: Any = None) -> Array:
        """z = A @ coef + intercept + offset, on the training rows or on others.

        For a model with an offset, other rows need theirs; `offset=0` leaves it out.
        """
        design = as_design(self.A if A is None else _features_like(self, A))
        if design.shape[1] != self.A.shape[1]:
            raise ValueError(f"A has {design.shape[1]} columns; the model has {self.A.shape[1]}.")
        if offset is None and A is not None and self.offset is not None:
            raise ValueError("offset is needed for these rows, as the model has one. It may be 0.")
        offset = self.offset if offset is None else _offset(self, offset, design.shape[0])
        rows = Linear.of(self)._replace(design=design, weights=None, offset=offset)
        return rows.scores(as_start(self, x))

    def predict(self, x: Tree, A: Any = None, offset: Any = None) -> Any:
        """The likeliest label of each row, or for regression its score z.

        `loss.mean(z)` turns a score into the expected target.
        """
        z = self.scores(x, A, offset)
        if self.loss.task == "regression":
            return z
        codes = z.argmax(-1) if z.ndim == 2 else (z > 0).astype(jnp.int32)
        classes = np.asarray(self._classes or (-1, 1))
        if not tree.is_traced(codes):
            return classes[np.asarray(codes)]
        refuse_wide_integers("classes", classes)
        return jnp.asarray(classes)[codes]

    @property
    def _has_intercept(self) -> bool:  # type: ignore[override]
        return self.intercept

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        loss = self.loss
        return Traits(
            False,
            True,
            not loss.has_kinks,
            loss.attained,
            is_elementary(loss),
            falls_to_zero(loss),
        )

    def _derived_constant(self, name: str, known: KnownConstants) -> Array | None:
        return bound(name, known) if self._is_linear else super()._derived_constant(name, known)

    def _objective_floor(self) -> Array | None:
        return objective_floor(self)

    def _rows(self, batch: Any) -> tuple:
        return Linear.of(self).rows(batch)[:4]

    def _from_data(self, data: Tree) -> Gathered:
        if not (isinstance(data, tuple | list) and len(data) == 2 + (self.offset is not None)):
            rows = "a pair (A, b)" if self.offset is None else "a triple (A, b, offset)"
            raise ValueError(f"batch must come from problem.sample, or be {rows} of rows.")
        design = as_design(_features_like(self, data[0]))
        offset = None if self.offset is None else _offset(self, data[2], design.shape[0])
        return Gathered((design, _targets_like(self, data[1], design.shape[0]), None, offset))

    def _as_start(self, x0: Tree) -> Tree:
        shapes = parameter_shapes(self)
        if self.intercept and isinstance(x0, tuple | list) and len(x0) == 2:
            x0 = Coefficients(*(jnp.asarray(part, self.A.dtype) for part in x0))
        elif isinstance(x0, Coefficients):
            raise ValueError(
                "x0, or x, has an intercept, but this model has none. Pass x.coef, or build the "
                "model with intercept=True."
            )
        elif not self.intercept:
            x0 = jnp.asarray(x0, self.A.dtype)
        if (given := jax.tree.map(jnp.shape, x0)) != (wanted := jax.tree.map(jnp.shape, shapes)):
            raise ValueError(f"x0, or x, has shape {given}, but this model needs {wanted}.")
        return x0

    def _spread(self, shards: sharded.Shards) -> dict[str, Any]:
        rows = jax.tree.map(shards.spread, {"b": self.b, "offset": self.offset})
        return {"A": shards.design(self.A), **rows}

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        rows = Linear.of(self).rows(batch)
        return rows.mean(rows.losses(rows.scores(x)))

    def value_and_grad(self, x: Tree, batch: Any = None) -> tuple[Array, Tree]:
        rows, precision = Linear.of(self).rows(batch), HIGHEST if batch is None else None
        z = rows.scores(x, precision)
        return rows.mean(rows.losses(z)), rows.mean_transpose(self.loss.grad(z, rows.b), precision)


def parameter_shapes(model: LinearModel) -> Tree:
    shape, dtype = coef_shape(model), model.A.dtype
    return Linear.of(model).join(*(jax.ShapeDtypeStruct(s, dtype) for s in (shape, shape[1:])))


@checked_replace.register
def _checked_replace(model: LinearModel, name: str, value: Any) -> Any:
    if name == "loss" and not (isinstance(value, Loss) and value.task == model.loss.task):
        raise ValueError(
            f"problem.loss can be replaced only by another {model.loss.task} loss, not by "
            f"{value!r}, because the targets are encoded for it. Build one model for each."
        )
    if name == "loss" and value.task == "regression" and not tree.is_traced(model.b, value):
        value.check_targets(devices.fetch(model.b))
    if name in ("penalty", "constraint"):
        value = _about_coef(value)
    if name == "penalty":
        value = by_feature(value, coef_shape(model))
    if name == "A":
        value = _features_like(model, value)
    if name == "b":
        value = _targets_like(model, value, model.size)
    if name == "offset":
        value = on_device(_offset(model, value, model.size))
    return checked_replace.dispatch(Examples)(model, name, value)


def _features_like(model: LinearModel, A: Any) -> Any:
    """Other rows. A frame that has the model's columns in another order is put in order."""
    given, names = column_names(A), model.feature_names
    if given and names and given != names and set(given) == set(names):
        A = A[list(names)]
    return on_device(tree.astype(_features(A), model.A.dtype))


def _targets_like(model: LinearModel, b: Any, n: int) -> Array:
    classes = model._classes and Ordered(model._classes)
    b = targets_of(b, n, model.loss, model.A.dtype, classes)[0]
    if b.shape[1:] != model.b.shape[1:]:
        raise ValueError(f"b has shape {b.shape}, but the model's targets have {model.b.shape}.")
    return on_device(b)


def _offset(model: LinearModel, offset: Any, n: int) -> Any:
    """Checked, and shaped like the scores of `n` rows."""
    if offset is None:
        return None
    offset, shape = numeric("offset", offset, model.A.dtype), (n, *coef_shape(model)[1:])
    xp = jnp if isinstance(offset, jax.Array) else np
    given = per_output("offset", offset if offset.ndim else xp.full(n, offset), n, offset.dtype)
    if (
        given.shape != shape
        and offset.ndim
        and (given.ndim == 2 or model.loss.task == "multiclass")
    ):
        raise ValueError(f"offset has shape {offset.shape}, but the scores have {shape}.")
    return xp.broadcast_to(given.reshape(n, -1) if len(shape) == 2 else given, shape)


def without_names(problem: LinearModel) -> LinearModel:
    return problem._replace(_names=None)


def axis_names(model: LinearModel) -> tuple:
    """The names of the features, and of the classes or targets. Either may be `None`."""
    features, targets = model._names or (None, None)
    return features, model._classes if model.loss.task == "multiclass" else targets


def coefficient_names(shape: tuple[int, ...], features: Any, outputs: Any) -> list[str]:
    """A name for each entry of the flattened coefficients, such as `age` or `age[setosa]`."""
    rows = [str(name) for name in features or (f"x{j}" for j in range(shape[0]))]
    if len(shape) == 1:
        return rows
    return [f"{row}[{name}]" for row in rows for name in outputs or range(shape[1])]


@jit
@full_precision
def _proven_constants(problem: LinearModel) -> Constants:
    return KnownConstants.of(problem, problem.x0).collect(estimate=False)


def _features(A: Any) -> Any:
    warn_of_coded_columns("A", A)
    A = A if is_sparse(A) else numeric("A", A)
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


def _about_coef(part: Any) -> Any:
    """A center may be a whole earlier solution, but an intercept is free of the geometry."""
    is_whole = per_parameter.has_center(part) and isinstance(part.center, Coefficients)
    return part._replace(center=part.center.coef) if is_whole else part
