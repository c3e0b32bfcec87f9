"""Solutions along a range of penalty strengths or radii, each starting from the last."""

import functools
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.arrays import as_arrays
from sgdkit.core.checks import unmasked
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.fitting.paths import folds, held_out
from sgdkit.fitting.paths.result import Path, is_numbers
from sgdkit.fitting.paths.strengths import STRENGTH, at_value, default_values, simplest_first
from sgdkit.fitting.paths.walk import Point, Walk
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, as_start, check_problem
from sgdkit.problems.linear.model import LinearModel, axis_names
from sgdkit.problems.training import Training
from sgdkit.solving import request, settings
from sgdkit.sweeps import grid


def path(
    problem: Problem,
    method: Method | None = None,
    values: Any = 30,
    *,
    key: str | None = None,
    x0: Tree = None,
    cv: Any = None,
    groups: Any = None,
    **options: Any,
) -> Path:
    """Solve at each value in turn, starting from the last solution.

    The path and all its folds run through one compiled program. A point that stops short of the
    tolerance there is then solved on its own, with the surer methods that `solve` falls back on.

    Args:
        problem: What to minimise.
        method: As for `solve`.
        values: The values, best from the most to the least regularised; or a count of strengths.
            For a penalty that holds a norm they fall from the least at which the coefficients are
            zero, to a thousandth of it. For `SquaredL2` they span a linear model's curvature. If
            the problem has an array at `key`, each number scales that array.
        key: A grid path, as for `sweep`; by default the penalty's strength, else the set's radius.
        x0: The first start.
        cv: Cross-validate too. Give a number of folds, a scikit-learn splitter, or pairs of
            training and held-out row numbers. A number cuts the rows in order, keeping the
            classes' shares, so shuffle data that is sorted. Numbers in `values` are then solved
            from the most regularised on, so that their order cannot change which is best.
        groups: Each row's group, for a splitter such as `GroupKFold`.
        **options: For `solve`, such as `tol`.

    >>> problem = sk.LinearModel(jnp.eye(2), [4.0, 2.0], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1.0))
    >>> print(sk.path(problem, values=[2.0, 1.0, 0.5]).x.round(3))
    [[0. 0.]
     [2. 0.]
     [3. 1.]]
    """
    check_problem(problem)
    if isinstance(problem, Training):
        raise ValueError(
            "problem is a Training, whose model state a path does not carry. "
            f'Use sk.sweep with a key such as "{STRENGTH}".'
        )
    if method is not None:
        check_method(method)
    key = _checked_key(problem, key)
    names = axis_names(problem) if isinstance(problem, LinearModel) else None
    x0 = as_start(problem, x0)
    if cv is None and groups is not None:
        raise ValueError("groups is for cross-validation. Give cv too, such as GroupKFold(5).")
    if cv is not None:
        held_out.check_key(problem, key)
    weights = None if cv is None else folds.split(problem, cv, groups, tree.dtype(x0))
    problem = request.in_dtype(problem, Method(), tree.dtype(x0))[0]
    walk = Walk(problem, method, key, None, x0, options)
    if not isinstance(values, list | tuple) and np.ndim(values) == 0:
        values = default_values(
            problem,
            key,
            x0,
            checks.integer("values", values),
            functools.partial(walk.fit_at, weights),
        )
    values = as_arrays("values", grid.stack(key, unmasked("values", values)))
    whole, *parts = _fits(walk._replace(values=values), weights)
    x, value, gap, status = jax.device_put(whole[:4])
    result = Path(key, values, unpack(x), value, gap, status, whole.steps, _names=names)
    if weights is not None:
        result = _validated(result, problem, parts, weights)
    if (
        tol := request.tolerance(problem, tree.dtype(x0), options.get("steps"), options.get("tol"))
    ) is None:
        return result
    return result._replace(
        _tol=tol, _test="gap" if np.isfinite(whole.gap).all() else "stationarity"
    )


def _fits(walk: Walk, weights: folds.Folds | None) -> list[Point]:
    """Each fit depends a little on the one before, so cross-validation takes them in one order."""
    if weights is None or not is_numbers(walk.values):
        return walk.run(weights)
    order = simplest_first(walk.key, walk.values)
    return grid.entry(walk._replace(values=walk.values[order]).run(weights), np.argsort(order))


def _validated(result: Path, problem: Problem, parts: list[Point], weights: folds.Folds) -> Path:
    """With the folds' losses, and a warning if some are no use for a choice."""
    status = np.stack([part.status for part in parts], 1)
    diverged = status == Status.DIVERGED
    losses = np.where(diverged, np.nan, np.stack([part.held_out for part in parts], 1))
    result = result._replace(validation=losses, fold_status=status)
    if not (unusable := ~np.isfinite(losses)).any():
        return result
    index, fold = np.argwhere(unusable)[0]
    if diverged[index, fold]:
        cause = f"The fit to fold {fold} diverged. Give the method a smaller step."
    else:
        fitted = at_value(problem, result.key, grid.entry(result.values, index))
        row = held_out.worst_row(fitted, grid.entry(parts[fold].x, index), weights.test[fold])
        culprit = "a row" if row is None else f"row {row}"
        cause = f"Fold {fold} holds out {culprit}, whose loss overflows. Correct or drop that row."
    checks.warn(
        f"{unusable.any(1).sum()} of the {len(losses)} values have no finite held-out loss, so "
        f"they cannot be chosen. {cause}"
    )
    return result._replace(_obstacle=cause)


def _checked_key(problem: Problem, key: str | None) -> str:
    if key is None:
        key = "problem.constraint.radius" if problem.penalty is None else STRENGTH
    if not key.startswith("problem."):
        raise ValueError(f'key must be a path into the problem, such as "{STRENGTH}", not {key!r}.')
    settings.check_key(problem, Method(), key)
    return key
