"""Standard errors of an unpenalised linear model's parameters."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sgdkit.core import checks, tree
from sgdkit.core.chunks import weighted
from sgdkit.core.module import Module, static
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.data.intake import distinct
from sgdkit.engine.status import Status
from sgdkit.losses import Squared
from sgdkit.problems.base import Problem, as_start
from sgdkit.problems.examples import mesh_of_rows, weight_scale
from sgdkit.problems.linear import curvature_model
from sgdkit.problems.linear.model import LinearModel, axis_names, coefficient_names
from sgdkit.problems.linear.structure import Linear, coef_shape, is_linear
from sgdkit.sweeps.solution import Solution

_MOST_COLUMNS = 4096
_NO_MINIMISER = (
    "Some coefficients grow without bound, so they have no standard errors. The usual cause is a "
    "column that separates the classes, or a category whose counts are all 0. Drop or merge it."
)


class Summary(Module):
    """What `summary` returns. Each array follows `names`, which begin with any intercept.

    Attributes:
        names: The data frame's columns, or `x0`, `x1`, …
        estimate, std_error: The parameters, and their standard errors.
        lower, upper: The ends of each interval.
        p_value: Of the two-sided test that the parameter is 0.
        covariance: Of the estimates. With several targets, one matrix for each.
        dispersion: Pearson's estimate; for least squares, the variance of the noise.
        level, robust: As they were used.

    >>> problem = sk.LinearModel([0.0, 1.0, 2.0, 3.0], [1, 3, 4, 8], sk.losses.Squared(), True)
    >>> sk.summary(problem, sk.solve(problem))
    Summary with model-based standard errors and 95% intervals
                 estimate   std_error       lower       upper     p_value
    intercept         0.7      0.7937      -2.715       4.115      0.4708
    x0                2.2      0.4243      0.3745       4.025     0.03524
    """

    names: tuple = static()
    estimate: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray
    covariance: np.ndarray
    dispersion: Any
    level: float = static()
    robust: bool = static()
    _overdispersed: bool = static(default=False)

    def _columns(self) -> dict[str, np.ndarray]:
        names = "estimate", "std_error", "lower", "upper", "p_value"
        return {name: getattr(self, name) for name in names}

    def to_frame(self) -> Any:
        """A pandas table with a row for each name."""
        return checks.extra("pandas", "pandas").DataFrame(self._columns(), list(self.names))

    def __repr__(self) -> str:
        kind, columns = "robust" if self.robust else "model-based", self._columns()
        width = max(map(len, self.names))
        lines = [f"Summary with {kind} standard errors and {100 * self.level:g}% intervals"]
        lines.append(" " * width + "".join(f"{name:>12}" for name in columns))
        for name, *numbers in zip(self.names, *columns.values(), strict=True):
            lines.append(f"{name:{width}}" + "".join(f"{number:12.4g}" for number in numbers))
        if self._overdispersed:
            lines.append(
                f"The targets vary {np.max(self.dispersion):.3g} times as much as the model says, "
                "so these errors are too small. Pass robust=True."
            )
        return "\n".join(lines)


def summary(
    problem: Problem, solution: Solution, *, level: float = 0.95, robust: bool | None = None
) -> Summary:
    """Estimates, standard errors and confidence intervals, for independent rows.

    The fit is first refined by Newton steps in float64. A fit is refused if it has a penalty, a
    constraint, a loss with kinks or a multiclass loss, dependent columns, or no finite minimiser.
    Weights count as precisions, or for `Binomial` as trials. The intervals are Student's for least
    squares with model-based errors, and normal otherwise.

    Args:
        problem: A `LinearModel`.
        solution: What `solve` returned for it.
        level: The intervals' coverage.
        robust: If true, the sandwich estimate (HC0), which holds even if the loss misstates the
            targets' variance. If false, the inverse of Fisher's information. By default the errors
            are model-based if the loss is a likelihood.

    >>> problem = sk.LinearModel(jnp.ones(4), [1, 3, 4, 8], sk.losses.Poisson())
    >>> print(sk.summary(problem, sk.solve(problem)).std_error.round(4))
    [0.25]
    """
    import scipy.stats  # Importing it takes longer than all of sgdkit.

    model, level = _checked(problem, solution), checks.scalar("level", level, "in (0, 1)")
    robust = model.loss.likelihood is None if robust is None else bool(robust)
    if not robust and model.loss.likelihood is None:
        raise ValueError(f"{model.loss} is no likelihood, so it needs robust=True.")
    with jax.enable_x64():
        linear, x = tree.astype((Linear.of(model), as_start(model, solution.x)), np.float64)
        if linear.weights is not None:
            linear = linear._replace(weights=linear.weights * float(weight_scale(model)))
        ended = solution.status in (Status.CONVERGED, Status.STALLED)
        fits = [_fit(*one, robust, ended, tree.eps(model.b)) for one in _by_target(linear, x)]
    estimate, covariance, dispersion, freedom = map(np.array, zip(*fits, strict=True))
    estimate, error = estimate.T.ravel(), np.sqrt(np.diagonal(covariance, 0, 1, 2)).T.ravel()
    exact = is_a(model.loss, Squared) and not robust
    law = scipy.stats.t(freedom[0]) if exact else scipy.stats.norm()
    half = law.ppf((1 + level) / 2) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * law.sf(np.abs(estimate) / error)
    excess = scipy.stats.chi2.sf(dispersion * freedom, freedom) < 1e-3
    overdispersed = (
        not robust and model.loss.likelihood == "exact" and (excess & (dispersion > 1.5)).any()
    )
    if model.b.ndim == 1:
        covariance, dispersion = covariance[0], dispersion[0]
    (features, outputs), shape = axis_names(model), coef_shape(model)
    names = coefficient_names((1, *shape[1:]), ["intercept"], outputs) * model.intercept
    names += coefficient_names(shape, features, outputs)
    numbers = estimate, error, estimate - half, estimate + half, p_value, covariance, dispersion
    return Summary(tuple(distinct(names)), *numbers, float(level), robust, bool(overdispersed))


def _checked(problem: Problem, solution: Solution) -> LinearModel:
    checks.instance("problem", problem, LinearModel, "sk.LinearModel(A, b, loss)")
    checks.instance("solution", solution, Solution, "sk.solve(problem)")
    model = cast(LinearModel, problem)
    faults = [
        (model.penalty is not None, "a penalty, which biases the estimates. Fit it without one"),
        (model.constraint is not None, "a constraint, which biases the estimates. Drop it"),
        (model.loss.has_kinks, "a loss with kinks. Use a smooth loss, or the bootstrap"),
        (
            model.loss.task == "multiclass",
            "a multiclass loss, and so no unique minimiser. Fit one class against another",
        ),
        (not is_linear(model), "a batch_loss of its own. Write that as a sk.losses.Loss"),
        (mesh_of_rows(model) is not None, "rows on several devices. Build it without mesh"),
        (model.A.shape[1] > _MOST_COLUMNS, "too many columns. Use sk.confidence_intervals"),
    ]
    for present, fault in faults:
        if present:
            raise ValueError(f"summary cannot give standard errors: problem has {fault}.")
    return model


def _by_target(linear: Linear, x: Tree) -> list[tuple[Linear, Tree]]:
    if linear.b.ndim == 1:
        return [(linear, x)]
    columns = [
        jax.tree.map(lambda v, k=k: v[..., k], (linear.b, linear.offset, x))
        for k in range(linear.b.shape[1])
    ]
    return [(linear._replace(b=b, offset=offset), x) for b, offset, x in columns]


class _Sums(NamedTuple):
    """Over the rows. Any intercept comes last, and is that of the centred columns."""

    gradient: Any
    hessian: Any
    information: Any  # the Hessian's expectation under the model
    scatter: Any  # of the rows' gradients
    pearson: Any
    centre: Any


@functools.partial(jax.jit, static_argnums=1)
def _sums(linear: Linear, intercept: bool, x: Tree) -> _Sums:
    linear = linear._replace(intercept=intercept)  # As an argument it was traced.
    z, loss, weights = linear.scores(x), linear.loss, linear.weights
    slopes, ones = loss.grad(z, linear.b), jnp.ones_like(z)
    expected = observed = loss.hessian_product(z, linear.b, ones)
    if loss.likelihood is not None and loss.task == "regression":
        expected = loss.hessian_product(z, loss.mean(z), ones)
    centre = linear._replace(weights=None if weights is None else weights / weights.mean()).centre()
    per_row = (
        weighted(observed, weights),
        weighted(expected, weights),
        weighted(slopes, weights) ** 2,
    )
    grams = lax.map(lambda h: linear.design.gram(h, centre), jnp.stack(per_row))
    gradient = linear.size * curvature_model.gradient(linear, slopes, centre)
    pearson = weighted(tree.ratio(slopes**2, expected), weights).sum()
    return _Sums(gradient, grams[0], grams[1], grams[2], pearson, centre)


def _fit(linear: Linear, x: Tree, robust: bool, ended: bool, eps: float) -> tuple:
    """The estimate and its covariance with any intercept first, the dispersion, and its freedom."""
    size, rows = (
        tree.size(x),
        linear.size if linear.weights is None else np.count_nonzero(linear.weights),
    )
    needs_residuals = robust or linear.loss.likelihood == "scaled"
    if rows < size + needs_residuals:
        raise ValueError(f"summary needs more rows than parameters; problem has {rows} for {size}.")
    for count in range(12):
        sums = jax.device_get(_sums(linear, linear.intercept, x))
        inverse, uncentre = _inverse(sums.hessian, eps, count), np.eye(size)
        if linear.intercept:
            uncentre[-1, :-1] = -sums.centre
        step = inverse @ sums.gradient
        # Twice the gain, against the misfit of one row: the squared distance in standard errors.
        gain, unit = step @ sums.gradient, max(sums.pearson / rows, 1e-300)
        move, z = tree.unravel(jnp.asarray(uncentre @ step), x), np.asarray(linear.scores(x))
        change = np.abs(np.asarray(linear.change(move))).max()
        rounding = change <= 64 * eps * np.abs(z).max()
        if count == 0 and not (rounding or gain <= 0.01 * unit * (rows if ended else 1)):
            raise ValueError(
                "solution is not at problem's minimiser. Pass sk.solve(problem) for this very "
                "problem. If that does not converge, the classes may be separable."
            )
        if change <= 1e-9 * max(np.abs(z).max(), not linear.loss.attained):
            break
        x = tree.sub(x, move)
    else:
        if not linear.loss.attained:
            raise ValueError(_NO_MINIMISER)
    dispersion = sums.pearson / max(rows - size, 1)
    if robust:
        covariance = inverse @ sums.scatter @ inverse
    else:
        covariance = _inverse(sums.information, eps, 0)
        covariance *= dispersion if linear.loss.likelihood == "scaled" else 1
    order = np.roll(np.arange(size), int(linear.intercept))
    covariance = (uncentre @ covariance @ uncentre.T)[np.ix_(order, order)]
    return np.asarray(tree.ravel(x))[order], covariance, dispersion, max(rows - size, 1)


def _inverse(hessian: np.ndarray, eps: float, steps: int) -> np.ndarray:
    """Refused if it is singular, as far as data rounded to `eps` can tell."""
    if not np.isfinite(hessian).all():
        raise ValueError("solution is not finite. Pass sk.solve(problem) for this very problem.")
    scale = np.sqrt(np.abs(np.diag(hessian))).clip(1e-150)
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    if values[0] > max((16 * eps) ** 2, 1e-13) * values[-1]:
        vectors = vectors / scale[:, None]
        return (vectors / values) @ vectors.T
    if steps:
        raise ValueError(_NO_MINIMISER)
    involved = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3 * np.abs(vectors[:, 0]).max())
    raise ValueError(
        f"A's columns {involved.tolist()} are linearly dependent, on each other or on an "
        "intercept, so their coefficients are not unique. Drop one of them; for categories, use "
        "pandas.get_dummies(..., drop_first=True)."
    )
