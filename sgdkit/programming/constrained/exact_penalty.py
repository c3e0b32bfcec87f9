"""For any functions: violations are charged at a price, which from some height on leaves none."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.engine.status import Status, code
from sgdkit.methods.choice import bundle_for
from sgdkit.methods.full_gradient.bundle import Bundle
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.objective import Objective
from sgdkit.programming.constrained.exact import Exact, Progress
from sgdkit.programming.constrained.floor import is_not_convex, priced
from sgdkit.programming.constrained.penalised import InUnits, descend, has_run_off, penalised
from sgdkit.programming.constrained.task import Standing, equalities, violation
from sgdkit.programming.constrained.units import power_of_two, probe
from sgdkit.sets import Product

# A round that has to raise a price is one setback. A round that changes none and still fails is
# three, since it has less left to try.
_MOST_SETBACKS = 15


class Round(NamedTuple):
    """What a round finds."""

    state: Progress  # with the new point, multipliers and floor, and the old prices
    value: Array
    standing: Standing
    least: Array  # an estimate of the penalised function's minimum; −∞ if the round cannot tell
    enough: Array  # prices that would do as well as the old ones, and are no higher
    is_solved: Array
    has_run_off: Array
    has_gained: Array  # whether the function changed by a good part of its size


class ExactPenalty(Exact):
    """Each round takes at most `steps` steps of `method`, which is a `Bundle`."""

    steps: int = static(default=2000)

    def init(self, seed_bits: Array, shared: Tree, own: Any) -> tuple[Progress, None]:
        state = self.first_round(shared, power=1)
        return state._replace(error=jnp.asarray(self.tol / 2, state.floor.dtype)), None

    def minimised(self, state: Progress) -> Round:
        """Minimise the objective plus the charges at the state's prices."""
        x, prices = state.x, state.prices
        is_equality, here = equalities(x, self.constraints), self.measures(x)

        def charges(measures: Array) -> Array:
            return jnp.append(measures[0], prices * violation(measures[1:], is_equality))

        # Where the objective is near 0, the room under the limits shows what is at stake.
        stake = jnp.abs(charges(here)).sum()
        stake = jnp.where(stake > 0, stake, (prices * jnp.abs(here[1:])).max() / 10)
        stake = power_of_two(jnp.where(stake > 0, jnp.maximum(stake, 1e-30), 1))

        def cost(after: Array, before: Array) -> Array:
            return 4 * jnp.abs(charges(after) - charges(before)).sum() / stake

        units, changes = probe(self.problem, x, self.measures, cost)
        relaxed = WithTerm(self.problem, penalised, (self.constraints, prices))
        view = InUnits(relaxed, x, units, stake)
        found = descend(view, self.method.size, self.steps, state.error, state.is_going)
        x = tree.where(jnp.isfinite(found.x).all(), view.point(found.x), x)
        new = state._replace(x=x, multipliers=found.multipliers)
        value, standing = self.standing(new)
        total = value + prices @ standing.violation
        # Too high a price makes a steep valley, in which a gentle slope is taken for none.
        sizes = jnp.maximum(standing.size + jnp.abs(standing.excess), changes[1:])
        enough = jnp.maximum(3 * jnp.abs(new.multipliers), tree.ratio(stake / 32, sizes, jnp.inf))
        enough = jnp.clip(enough, prices / 100, prices)
        has_gained = jnp.abs(total - charges(here).sum()) > stake / 2
        is_solved = found.gap <= found.allowed
        is_sure = is_solved & (jnp.abs(total) <= 8 * stake) & (enough >= prices / 8).all()
        slack = jnp.minimum(found.gap, state.error * jnp.abs(total) / stake)
        least = jnp.where(is_sure, total - slack * stake, -jnp.inf)
        new = new._replace(floor=jnp.fmax(found.floor, state.floor))
        has_left = has_run_off(view, found.x)
        return Round(new, value, standing, least, enough, is_solved, has_left, has_gained)

    def round(self, state: Progress) -> Progress:
        new, value, standing, least, enough, is_solved, has_left, has_gained = self.minimised(state)
        is_cheap = ~(jnp.abs(new.multipliers) <= 0.7 * state.prices) & ~(standing.violation <= 0)
        is_cheap |= is_solved & standing.broken(self.tol)
        is_raised, is_lowered = is_cheap.any(), (enough < state.prices / 8).any()
        setback = jnp.where(is_raised, 1, jnp.where(has_gained | is_lowered, 0, 3))
        new = new._replace(setbacks=state.setbacks + setback)
        new = self.judged(new, value, standing, least, new.setbacks >= _MOST_SETBACKS)
        return new._replace(
            x=tree.where(is_raised & has_left & new.is_going, state.x, new.x),
            prices=jnp.where(is_cheap, 10 * state.prices, enough),
            error=jnp.where(is_solved & (setback == 3), state.error / 4, state.error),
        )


def bundle_of(x: Tree) -> Bundle:
    return bundle_for(x) or Bundle()


def _nothing(x: Tree) -> float:
    return 0.0


@jit
@full_precision
def conflicting(problem: Problem, constraints: list, method: Bundle, tol: Array, x: Tree) -> Array:
    """Flag the entries that no point meets together; none, unless that is sure.

    It minimises the charges alone. If some remain at any prices, the multipliers name the cause.
    That argument needs convexity, so nothing is flagged where convexity is seen to fail.
    """
    subject = problem.constraint
    if Geometry.of(problem).has_intercept and subject is not None:
        subject = Product(x._replace(coef=subject, intercept=None))
    nothing, accuracy = Objective(_nothing, constraint=subject), jnp.full_like(tol, 2e-3)
    search = ExactPenalty(nothing, constraints, method, accuracy, steps=600)

    def another(carry: tuple) -> tuple:
        found = search.minimised(carry[0])
        state, standing = found.state, found.standing
        weights = jnp.abs(state.multipliers)
        is_sure = found.least > 4 * weights @ (standing.noise + tol * standing.size)
        shares = weights * (standing.size + standing.violation)
        named = is_sure & (shares > 1e-3 * shares.max())
        setbacks = state.setbacks + jnp.where(found.has_gained | found.is_solved, 1, 4)
        is_over = is_sure | ~standing.broken(tol).any() | (setbacks >= _MOST_SETBACKS)
        status = jnp.where(is_over, code(Status.STALLED), code(Status.MAX_STEPS))
        return state._replace(prices=found.enough, setbacks=setbacks, status=status), named

    first = search.init(jnp.zeros(()), x, None)[0]
    blank = jnp.zeros(len(first.prices), bool)
    last, named = lax.while_loop(lambda carry: carry[0].is_going, another, (first, blank))
    combined = WithTerm(nothing, priced, (constraints, last.multipliers))
    rounding = jnp.abs(last.multipliers) @ Standing.of(constraints, last.x).noise
    return named & ~is_not_convex(combined, last.x, x, rounding)
