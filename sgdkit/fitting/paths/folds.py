"""The folds of a cross-validation. A fold is a vector of weights, so that all have one shape."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import checks
from sgdkit.core.checks import unmasked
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

    def checked(fold: int, rows: Any, part: str) -> np.ndarray:
        rows = unmasked("cv", rows)
        try:
            rows = np.arange(n)[np.asarray(rows)].ravel()
        except (IndexError, ValueError) as error:
            raise ValueError(
                f"cv's fold {fold} must list {part} rows below {n}: {error}"
            ) from error
        if not weights[rows].any():
            raise ValueError(f"cv's fold {fold} has no {part} row of positive weight.")
        return rows

    def weigh(rows: np.ndarray) -> np.ndarray:
        kept = weights * np.bincount(rows, minlength=n)
        return (kept / kept.mean()).astype(dtype)

    pairs = [
        (checked(fold, train, "training"), checked(fold, test, "held-out"))
        for fold, (train, test) in enumerate(_pairs(problem, cv, unmasked("groups", groups)))
    ]
    if not pairs:
        raise ValueError("cv has no folds. An iterator is used up by one call; give a list.")
    if isinstance(problem, LinearModel) and (classes := problem.classes) is not None:
        # The two classes of a binary loss are coded as −1 and 1.
        pairs = with_seen_classes(pairs, classes[np.asarray(problem.b, int).clip(0)], weights)
    return Folds(*(np.stack([weigh(rows) for rows in part]) for part in zip(*pairs, strict=True)))


def with_seen_classes(pairs: list, labels: np.ndarray, weights: np.ndarray | None) -> list:
    """The folds' row numbers, without the held-out rows of a class that their fold never fits.

    The score of such a class falls for as long as the solver runs. Its held-out loss would measure
    only that, and be large enough to decide among the fits.
    """
    classes, codes = np.unique(labels, return_inverse=True)
    counted = np.ones(len(labels), bool) if weights is None else weights > 0
    kept, unseen = [], set()
    for train, test in pairs:
        strange = counted[test] & ~np.isin(codes[test], codes[train[counted[train]]])
        unseen.update(classes[codes[test[strange]]].tolist())
        if not strange.any() or counted[test[~strange]].any():
            kept.append((train, test[~strange]))
    if unseen and not kept:
        raise ValueError(
            "cv holds out only classes that its folds do not train on, so no fit can be scored. "
            "Shuffle the rows, or give a number of folds, which keeps the classes' shares."
        )
    if unseen:
        checks.warn(
            f"cv has folds that hold out every row of the classes {sorted(unseen)}, and so cannot "
            "learn them. Those rows are left out of the held-out loss. Merge or drop rare classes."
        )
    return kept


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
