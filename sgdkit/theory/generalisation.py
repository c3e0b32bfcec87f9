"""What fitting a sample costs on the population that it came from."""

import math

from sgdkit.core import tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.bounds.known import KnownConstants
from sgdkit.problems.linear.constants import largest_slope
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.sets import L1Ball, L2Ball, LinfBall
from sgdkit.sets.base import farthest_distance
from sgdkit.theory.setting import NoGuarantee


@full_precision
def sampling_error(problem: Problem) -> float:
    """2MB/√m: how far the expected gap on the population can exceed the gap on m i.i.d. rows.

    It is for a `LinearModel` with one score for each row, whose coefficients lie in a ball of
    radius B. M is the loss's largest slope times √E‖a‖². Both are read from the problem's own rows,
    so a loss with no bound on its slope, such as `Squared`, is assumed to be no steeper on others.
    The bound is twice the Rademacher complexity of such models.

    >>> problem = sk.LinearModel(jnp.ones((100, 4)), jnp.arange(100) % 2, sk.losses.Hinge(),
    ...                          constraint=sk.sets.L2Ball(3.0))
    >>> round(sk.theory.sampling_error(problem), 3)
    1.2
    """
    check_problem(problem)
    if not is_linear(problem):
        raise NoGuarantee(f"sampling_error needs a LinearModel, but got {problem}.")
    linear, x0, subject = Linear.of(problem), problem.x0, problem.constraint
    known = KnownConstants.of(problem, x0)
    if not known.bounded:
        raise NoGuarantee("sampling_error needs a bounded set as constraint, and no intercept.")
    if x0.ndim != 1 or linear.weights is not None:
        raise NoGuarantee("sampling_error needs one score for each row, no weights and no mesh.")
    if (slope := largest_slope(known)) is None:
        raise NoGuarantee(f"sampling_error needs a bound on the slope of {linear.loss}.")
    # Moving the ball does not change the complexity.
    if type(subject) in (L1Ball, L2Ball, LinfBall):
        radius = subject.diameter(x0) / 2
    else:
        radius = min(farthest_distance(subject, tree.zeros(x0)), subject.diameter(x0))
    squares = float(linear.design.row_squares().mean())
    return 2 * float(slope) * float(radius) * math.sqrt(squares / linear.size)
