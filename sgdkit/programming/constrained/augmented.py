"""For smooth functions: the method of multipliers, of Hestenes and Powell (1969)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import static
from sgdkit.core.packing import pack
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.geometry import Geometry
from sgdkit.programming.constrained.exact import Exact, Progress
from sgdkit.programming.constrained.floor import proven_floor
from sgdkit.programming.constrained.task import Standing, allowed_multipliers, equalities, excess
from sgdkit.solving.solve import solve

# A round that has to change the prices is one setback. A round that has nothing left to change and
# still fails is four.
_MOST_SETBACKS = 16
_MOST_CUTS = 3  # After so many setbacks no price is lowered, so that none goes up and down.


def _counted(x: Tree, constraints: list, multipliers: Array, prices: Array) -> Array:
    """Return each entry's excess, but no more room under a limit than zeroes its multiplier."""
    over = excess(x, constraints)
    return jnp.where(equalities(x, constraints), over, jnp.maximum(over, -multipliers / prices))


def augmented(x: Tree, args: tuple) -> tuple[Array, None]:
    _, multipliers, prices = args
    over = _counted(x, *args)
    return over @ (multipliers + prices * over / 2), None


def _fair_prices(state: Progress, value: Array, standing: Standing) -> Array:
    """Return the prices that suit the present value, or ∞ for a limit with room to spare.

    A far start sets them much too high. A multiplier is found as a price times an excess, so such a
    price would magnify the errors in x.
    """
    stake, binds = jnp.abs(value), (state.multipliers != 0) | (standing.excess >= -standing.noise)
    fair = 10 * jnp.maximum(stake / standing.size**2, state.multipliers**2 / stake)
    return jnp.where(binds & (fair > 0), fair, jnp.inf)


class AugmentedLagrangian(Exact):
    """Each round is a whole `solve`, with a charge on the square of each violation."""

    provable: bool = static()  # A traced penalty would not show that it leaves a parameter free.

    def init(self, seed_bits: Array, shared: Tree, own: Any) -> tuple[Progress, None]:
        return self.first_round(shared, power=2), None

    def round(self, state: Progress) -> Progress:
        args = self.constraints, state.multipliers, state.prices
        relaxed = WithTerm(self.problem, augmented, args, self.provable)
        # Under `vmap` a point that is done must not keep the others waiting.
        tol = jnp.where(state.is_going, self.tol / 2, 1e30)
        solution = solve(relaxed, self.method, x0=state.x, tol=tol)
        x = pack(solution.x)
        floor = jnp.fmax(solution.value - solution.gap, state.floor)
        if Geometry.of(relaxed).has_intercept:
            floor = jnp.fmax(floor, proven_floor(relaxed, x))
        over = _counted(x, *args)
        multipliers = allowed_multipliers(
            state.multipliers + state.prices * excess(x, self.constraints),
            equalities(x, self.constraints),
        )
        new = state._replace(x=x, floor=floor, multipliers=multipliers, error=jnp.abs(over))
        value, standing = self.standing(new)
        is_idle = new.error <= standing.rounding
        is_slow = (new.error > state.error / 4) & ~is_idle
        fair = _fair_prices(new, value, standing)
        is_dear = (state.prices > 100 * fair) & (state.setbacks < _MOST_CUTS)
        is_changed = (is_slow | is_dear).any()
        setbacks = state.setbacks + jnp.where(is_changed, 1, 4 * is_idle.all().astype(jnp.int32))
        new = new._replace(
            prices=jnp.where(is_dear, fair, jnp.where(is_slow, 10, 1) * state.prices),
            error=jnp.where(is_dear.any(), jnp.inf, new.error),
            setbacks=setbacks,
        )
        least = solution.value - tol * jnp.abs(solution.value)
        estimate = tree.where(solution.status == Status.CONVERGED.value, least, -jnp.inf)
        is_stuck = (solution.status == Status.DIVERGED.value) | (setbacks >= _MOST_SETBACKS)
        judged = self.judged(new, value, standing, estimate, is_stuck)
        return tree.where(is_dear.any() & ~is_stuck, new, judged)
