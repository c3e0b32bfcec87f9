"""The method that `solve` takes when it is given none.

It depends on shapes, kinds and the device alone, so no number changes it.
"""

from typing import Any, cast

from sgdkit.core import tree
from sgdkit.core.part import defines, is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.data import pairs
from sgdkit.losses.regression import Huber
from sgdkit.methods.base import Method
from sgdkit.methods.full_gradient.bundle import Bundle
from sgdkit.methods.full_gradient.fista import FISTA
from sgdkit.methods.full_gradient.newton import Newton
from sgdkit.methods.linear import interior_point, sdca
from sgdkit.methods.linear.interior_point import InteriorPoint
from sgdkit.methods.linear.lbfgs import LBFGS
from sgdkit.methods.linear.primal_dual import PrimalDual
from sgdkit.methods.linear.working_set import WorkingSet
from sgdkit.methods.stochastic.dog import DoG, Journey, OwnJourneys, journey_of
from sgdkit.methods.stochastic.sgd import SGD
from sgdkit.penalties.elastic import Elastic
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.curvature_model import has_constant_hessian
from sgdkit.problems.linear.model import LinearModel, parameter_shapes
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.training import Training
from sgdkit.sets import NonNegative


def choose(problem: Problem, x: Tree) -> tuple[Method, str]:
    """A method, and what about the problem calls for it."""
    if not problem.has_exact_gradient:
        method = SGD() if isinstance(problem, Training) else _untuned(problem)
        return method, "a problem known only by samples"
    if not is_linear(problem):
        if tree.size(x) <= 200:
            return Newton(), "a function of few parameters"
        return _first_order(problem), "a function of many parameters"
    return (
        _smooth(problem, tree.size(x))
        if Traits.of(problem).smooth
        else _kinked(problem, tree.size(x))
    )


def _untuned(problem: Problem) -> Method:
    """The best forms in the benchmark `untuned`. A full step lets noise run away with them."""
    diagonal = Geometry.of(problem).diagonal
    return DoG(0.5, weighted=not diagonal, diagonal=diagonal, own_distances=diagonal)


def choose_for_path(problem: Problem, x: Tree) -> Method:
    """Least squares keeps its Hessian along a path, so a larger one pays."""
    if has_constant_hessian(problem) and platforms.platform_of(problem) == "cpu":
        lasso = is_a(problem.penalty, Elastic) and problem.constraint is None
        if lasso and tree.size(x) <= min(2048, 4 * Linear.of(problem).size):
            return Newton()
    return choose(problem, x)[0]


def quick_try(problem: Problem, x: Tree) -> tuple[Method, str, int] | None:
    """A method to try first where another can follow it, the reason, and its most steps.

    Under a strong ℓ2 penalty SDCA is several times quicker than the interior-point method, and
    under a weak one many times slower. So it gets about the time that the other would take.
    """
    if not (interior_point.fits(problem) and _suits_dual_ascent(problem)):
        return None
    rows, size = Linear.of(problem).size, tree.size(x)
    if rows * size <= 1e5 or not _hessian_is_cheap(problem, size, 200):
        return None
    return _dual_ascent(problem), "a loss with kinks and an ℓ2 penalty", rows * (64 + size // 3)


def _suits_dual_ascent(problem: Problem) -> bool:
    """An accelerator is quick at matrix products, and slow at one example after another."""
    return sdca.fits(problem) and platforms.platform_of(problem) == "cpu"


def _dual_ascent(problem: Problem) -> Method:
    return sdca.SDCA(reshuffle=True, shrinking=mesh_of_rows(problem) is None)


def next_choice(problem: Problem, last: Method, x: Tree) -> Method | None:
    """A slower and surer method, for when the last one stops short of the tolerance."""
    size = tree.size(x)
    if isinstance(last, Bundle):  # A minimum may lie where size + 1 planes meet.
        return Bundle(size=min(4 * last.size, size + 8)) if last.size < size + 2 else None
    if not (is_linear(problem) and defines(Linear.of(problem).loss, "conjugate")):
        return Bundle()  # A user's function may have kinks.
    if not _hessian_is_cheap(problem, size, 200):
        return None
    if Traits.of(problem).smooth:
        # Huber's loss is nearly all kink when the residuals are far above its threshold.
        if isinstance(last, Newton) and is_a(Linear.of(problem).loss, Huber):
            return PrimalDual()
        return None if isinstance(last, Newton | PrimalDual) else Newton()
    if interior_point.fits(problem) and not isinstance(last, InteriorPoint):
        return InteriorPoint()
    return None


def is_affordable(method: Method, x: Tree) -> bool:
    """Whether to try it when the user names no `steps`. A bundle's step is cubic in its size."""
    if not isinstance(method, Bundle):
        return True
    return method.size**2 * (method.size + tree.size(x)) <= 6e6


def bundle_for(x: Tree) -> Bundle | None:
    """For when there is one try: enough planes for any minimum, or as many as can be afforded."""
    sizes = (Bundle(size=size) for size in (min(max(2 * tree.size(x) + 8, 32), 128), 32))
    return next((one for one in sizes if is_affordable(one, x)), None)


def every_choice(problem: Problem, x: Tree) -> list[Method]:
    """All that any release has chosen on any device, so that its runs can be continued."""
    methods = [SGD(), Newton(), LBFGS(), InteriorPoint(), PrimalDual(), Bundle()]
    methods += [FISTA(restart=True, backtracking=True, precondition=p) for p in (False, True)]
    methods += [_dual_ascent(problem), _untuned(problem)]
    methods += [DoG(0.5, diagonal=True), DoG(0.5, weighted=True)]
    if is_linear(problem):
        methods.append(WorkingSet(size=_working_set_size(problem, tree.size(x))))
    return methods


def _working_set_size(problem: Problem, size: int) -> int:
    linear = Linear.of(problem)
    classes = size // (linear.columns + linear.intercept)
    return min(max(linear.size + 16, 64), 256 if classes == 1 else max(768 // classes, 16))


def _first_order(problem: Problem) -> Method:
    return FISTA(restart=True, backtracking=True, precondition=Geometry.of(problem).diagonal)


def _hessian_is_cheap(problem: Problem, size: int, passes: float) -> bool:
    """Whether forming and factoring it takes no time to speak of, or at most that many passes."""
    linear = Linear.of(problem)
    products = float(linear.size * size**2)
    if linear.is_sparse and size <= linear.columns + 1 and platforms.platform_of(problem) == "cpu":
        products = min(products, pairs.cost(linear.design))
    products += size**3 * (1 if Geometry.of(problem).plain else 8)
    one_pass = 8 * gradient_cost(problem, parameter_shapes(cast(LinearModel, problem)), "full")
    return size <= 2048 and products <= max(3e8, passes * one_pass)


def _smooth(problem: Problem, size: int) -> tuple[Method, str]:
    sparse_answer = is_a(problem.penalty, Elastic) and not problem.penalty.smooth
    linear = Linear.of(problem)
    if sparse_answer and is_a(problem.constraint, NonNegative | None) and linear.columns > 160:
        columns = _working_set_size(problem, size)
        if linear.size * columns <= max(4 * linear.design.entries, 2**22):
            return WorkingSet(size=columns), "a smooth loss, many columns and an ℓ1 penalty"
    if _hessian_is_cheap(problem, size, 8 if Geometry.of(problem).plain else 40):
        return Newton(), "a smooth loss with few parameters"
    if Geometry.of(problem).plain:
        return LBFGS(), "a smooth objective with many parameters"
    return _first_order(problem), "a smooth loss with many parameters and a prox"


def _kinked(problem: Problem, size: int) -> tuple[Method, str]:
    # First-order methods are slow at a kink, so a Hessian may cost more here.
    by_example = _suits_dual_ascent(problem)
    if interior_point.fits(problem) and _hessian_is_cheap(problem, size, 8 if by_example else 200):
        return InteriorPoint(), "a loss with kinks and few parameters"
    if by_example:
        return _dual_ascent(problem), "a loss with kinks, many parameters and an ℓ2 penalty"
    if not defines(Linear.of(problem).loss, "dual_step"):
        return Bundle(), "a loss with kinks and no dual step"
    return PrimalDual(), "a loss with kinks and many parameters"


def output_for(chosen: Method) -> str | None:
    """Return the output to ask of a method that was chosen here, if not its own default."""
    return "suffix" if isinstance(chosen, DoG) else None  # It has a third of the usual variance.


def made_state(chosen: Method, state: Any) -> bool:
    """Return whether this stochastic choice is the one whose `init` made the state."""
    journey, has_own = journey_of(state.memory), isinstance(state.memory, OwnJourneys)
    if not (isinstance(chosen, DoG) and isinstance(journey, Journey)):
        return isinstance(chosen, SGD) and not isinstance(journey, Journey)
    sums = tree.size(state.x) if chosen.diagonal else 1
    return tree.size(journey.squares) == sums and has_own == bool(chosen.own_distances)
