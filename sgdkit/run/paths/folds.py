"""The folds of a cross-validation. A fold is a vector of weights, so that all have one shape."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import checks
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import Examples, mesh_of_rows
from sgdkit.problems.linear.model import LinearModel


class Folds(NamedTuple):
    """For each fold, the weights of the rows to fit and of those held out. Each has a mean of 1."""

    train: np.ndarray
    test: np.ndarray


def split(problem: Problem, cv: Any, groups: Any, dtype: Any) -> Folds:
    if not isinstance(problem, Examples) or mesh_of_rows(problem) is not None:
        raise ValueError("cv needs a LinearModel or a FiniteSum whose rows are on one device.")
    n = problem.size
    weights = np.ones(n) if problem.weights is None else np.asarray(problem.weights, float)

    def weigh(fold: int, rows: Any, part: str) -> np.ndarray:
        try:
            kept = weights * np.bincount(np.arange(n)[np.asarray(rows)], minlength=n)
        except (IndexError, ValueError) as error:
            raise ValueError(
                f"cv's fold {fold} must list {part} rows below {n}: {error}"
            ) from error
        if not kept.any():
            raise ValueError(f"cv's fold {fold} has no {part} row of positive weight.")
        return (kept / kept.mean()).astype(dtype)

    pairs = [
        (weigh(fold, train, "training"), weigh(fold, test, "held-out"))
        for fold, (train, test) in enumerate(_pairs(problem, cv, groups))
    ]
    if not pairs:
        raise ValueError("cv has no folds. An iterator is used up by one call; give a list.")
    return Folds(*map(np.stack, zip(*pairs, strict=True)))


def _pairs(problem: Examples, cv: Any, groups: Any) -> Iterable:
    n = problem.size
    targets = np.asarray(problem.b) if isinstance(problem, LinearModel) else None
    if hasattr(cv, "split") and not isinstance(cv, str):
        return cv.split(np.zeros((n, 1)), targets, *([] if groups is None else [groups]))
    if groups is not None:
        raise ValueError("groups needs a splitter that uses them, such as cv=GroupKFold(5).")
    if isinstance(cv, Iterable) and not isinstance(cv, str | numbers.Number):
        return cv
    count = checks.integer("cv", cv, minimum=2)
    if count > n:
        raise ValueError(f"cv is {count}, but there are only {n} rows.")
    labelled = isinstance(problem, LinearModel) and problem.loss.task != "regression"
    folds = _stratified(targets if labelled else np.zeros(n), count)
    return [(folds != fold, folds == fold) for fold in range(count)]


def _stratified(labels: Any, count: int) -> np.ndarray:
    """Each row's fold. The rows of a class are cut into runs, as scikit-learn cuts them."""
    _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(firsts[codes], kind="stable")
    # Dealing the rows out in turn, class after class, says how many of each a fold gets.
    dealt, folds = np.arange(len(labels)) % count, np.empty(len(labels), int)
    folds[order] = dealt[np.lexsort((dealt, firsts[codes][order]))]
    return folds
