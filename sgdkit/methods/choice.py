"""The method that `solve` takes when it is given none.

It depends on shapes, kinds and the device alone, so no number changes it.
"""

from typing import Any

from sgdkit.core import platforms, tree
from sgdkit.core.tree import Tree
from sgdkit.methods import sdca
from sgdkit.methods.base import Method
from sgdkit.methods.bundle import Bundle
from sgdkit.methods.fista import FISTA
from sgdkit.methods.interior_point import InteriorPoint
from sgdkit.methods.lbfgs import LBFGS
from sgdkit.methods.newton import Newton
from sgdkit.methods.primal_dual import PrimalDual
from sgdkit.methods.sgd import SGD
from sgdkit.methods.working_set import WorkingSet
from sgdkit.penalties.elastic import Elastic
from sgdkit.problems.base import Problem
from sgdkit.problems.linear import LinearModel
from sgdkit.sets import NonNegative


def choose(problem: Problem, x: Tree) -> tuple[Method, str]:
    """A method, and what about the problem calls for it."""
    if not problem._finite:
        return SGD(), "a problem known only by samples"
    if not isinstance(problem, LinearModel):
        if tree.size(x) <= 200:
            return Newton(), "a function of few parameters"
        return _first_order(problem), "a function of many parameters"
    return _smooth(problem, tree.size(x)) if problem._smooth else _kinked(problem, tree.size(x))


def second_choice(problem: Problem, first: Method, x: Tree) -> Method | None:
    """A slower and surer method, for when the first choice stops short of the tolerance."""
    if not isinstance(problem, LinearModel):
        return Bundle()  # A user's function may have kinks.
    if isinstance(first, sdca.SDCA | PrimalDual) and _hessian_is_cheap(problem, tree.size(x), 200):
        return InteriorPoint()
    return None


def every_choice(problem: Any, x: Tree) -> list[Method]:
    """All that any release has chosen on any device, so that its runs can be continued."""
    shrinking = getattr(problem, "_mesh", None) is None
    methods = [SGD(), Newton(), LBFGS(), InteriorPoint(), PrimalDual(), Bundle()]
    methods += [_first_order(problem), sdca.SDCA(reshuffle=True, shrinking=shrinking)]
    if isinstance(problem, LinearModel):
        methods.append(WorkingSet(size=_working_set_size(problem, tree.size(x))))
    return methods


def _working_set_size(problem: Any, size: int) -> int:
    classes = size // (problem.A.shape[1] + problem.intercept)
    return min(max(problem.size + 16, 64), 256 if classes == 1 else max(768 // classes, 16))


def _first_order(problem: Problem) -> Method:
    return FISTA(restart=True, backtracking=True, precondition=problem._diagonal_prox)


def _hessian_is_cheap(problem: LinearModel, size: int, passes: float) -> bool:
    """Whether forming and factoring it takes no time to speak of, or at most that many passes."""
    products = problem.size * size**2 + size**3 * (1 if problem._plain else 8)
    one_pass = 8 * problem._cost(problem._shapes, "full")
    return size <= 2048 and products <= max(3e8, passes * one_pass)


def _smooth(problem: Any, size: int) -> tuple[Method, str]:
    sparse_answer = isinstance(problem.penalty, Elastic) and not problem.penalty._smooth
    if (
        sparse_answer
        and isinstance(problem.constraint, NonNegative | None)
        and problem.A.shape[1] > 160
    ):
        columns = _working_set_size(problem, size)
        if problem.size * columns <= max(4 * problem._design.entries, 2**22):
            return WorkingSet(size=columns), "a smooth loss, many columns and an ℓ1 penalty"
    if _hessian_is_cheap(problem, size, 8 if problem._plain else 40):
        return Newton(), "a smooth loss with few parameters"
    if problem._plain:
        return LBFGS(), "a smooth objective with many parameters"
    return _first_order(problem), "a smooth loss with many parameters and a prox"


def _kinked(problem: Any, size: int) -> tuple[Method, str]:
    # First-order methods are slow at a kink, so a Hessian may cost more here.
    # An accelerator is quick at matrix products, and slow at one example after another.
    by_example = sdca.fits(problem) and platforms.platform_of(problem) == "cpu"
    if _hessian_is_cheap(problem, size, 8 if by_example else 200):
        return InteriorPoint(), "a loss with kinks and few parameters"
    if by_example:
        method = sdca.SDCA(reshuffle=True, shrinking=problem._mesh is None)
        return method, "a loss with kinks, many parameters and an ℓ2 penalty"
    return PrimalDual(), "a loss with kinks and many parameters"
