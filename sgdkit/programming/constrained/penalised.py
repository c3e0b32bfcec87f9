"""Minimising an exact penalty function by cutting planes, in the units that suit it."""

import dataclasses
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.methods.full_gradient.bundle import Cuts, Flat, bundle_step, first_cuts
from sgdkit.problems.bounds.certificates import Cut
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.geometry import Geometry
from sgdkit.programming.constrained.floor import proven_floor
from sgdkit.programming.constrained.task import equalities, excess

# In units. A move of one changes the penalised objective by at most a quarter.
_RADIUS = 8.0  # within which the minimiser is taken to lie, where nothing can be proven
_LONGEST_MOVE = 1024.0  # of a round, since too low a price lets the function fall without bound
_GRAIN = 2.0**-56  # Smaller moves than this, in the user's units, count as rounding.


def penalised(x: Tree, args: tuple) -> tuple[Array, Array]:
    """Return the charge for the violations. It is the Lagrangian at the multipliers that tag it."""
    constraints, prices = args
    over = excess(x, constraints)
    charged = jnp.where(over > 0, prices, jnp.where(equalities(x, constraints), -prices, 0))
    return charged @ over, charged


@dataclasses.dataclass
class InUnits(Flat):
    """A `WithTerm` whose variables are divided by `units`, and whose values by `stake`."""

    problem: WithTerm
    units: Array
    stake: Array

    extent = _RADIUS

    def point(self, x: Array) -> Tree:
        return super().point(x * self.units)

    def vector(self, point: Tree) -> Array:
        return tree.ravel(point) / self.units

    def plane(self, x: Array) -> tuple[Array, Array, Array]:
        """Autodiff gives NaN at the tip of a norm, so there the plane is taken just beside it."""

        def attempt(carry: tuple) -> tuple:
            nudge = carry[0] * 2 * tree.coarsest_eps(self.template) * (jnp.abs(x) + 1)
            loss, g, tags = self.problem.tagged(self.point(x + nudge))
            found = loss / self.stake, tree.ravel(self.template, g) * self.units / self.stake, tags
            is_done = jnp.isfinite(found[1]).all() | ~jnp.isfinite(loss) | (carry[0] > 0)
            return jnp.where(is_done, 2, 1).astype(x.dtype), found

        blank = jnp.zeros((), x.dtype), (x[0], x, self.problem.args[1])
        return lax.while_loop(lambda carry: carry[0] < 2, attempt, blank)[1]

    def prox(self, x: Array, step: Array) -> Array:
        geometry, wide = Geometry.of(self.problem), tree.widen(self.template)
        if geometry.penalty is None and geometry.constraint is None:
            return x
        steps = jnp.clip(self.units / self.stake * self.units * step, 1e-30, 1e30)
        steps = tree.unravel(steps, wide) if geometry.diagonal else steps[0]
        return self.vector(geometry.prox(tree.unravel(x * self.units, wide), steps))

    def penalty(self, x: Array) -> Array:
        return super().penalty(x) / self.stake


class Descent(NamedTuple):
    """Where the bundle stands. Its values are in units of the stake."""

    x: Array
    cuts: Cuts
    gap: Array  # an estimate
    allowed: Array  # the gap that would do
    floor: Array  # proven, and in the user's units
    steps: Array
    patience: Array  # the step at which the search for a proof is given up
    is_going: Array

    @property
    def multipliers(self) -> Array:
        """Each plane lies below a Lagrangian, and so their mixture lies below that of this one."""
        return self.cuts.shares @ cast(Array, self.cuts.tags)


def descend(view: InUnits, size: int, steps: int, tol: Array, is_wanted: Array) -> Descent:
    """Take bundle steps from the view's template, until `tol` is met or the units are outdated."""
    start = view.vector(view.template)
    cuts = first_cuts(view, start, size, jnp.asarray(4 / len(start) ** 0.5, start.dtype))
    before = cuts.loss + view.penalty(start)

    def go_on(old: Descent) -> Descent:
        x, cuts = lax.fori_loop(0, 4, lambda _, own: bundle_step(view, *own), (old.x, old.cuts))
        value, taken = cuts.loss + view.penalty(x), old.steps + 4
        allowed = tol * jnp.abs(value) + _rounding(view, x, cuts)
        gap, floor = _estimated_gap(view, x, cuts, allowed), _floor(view, x, cuts)
        is_proven = value - floor / view.stake <= allowed
        # Where a proof is possible it is worth as many steps again.
        last = jnp.where(floor > -jnp.inf, 2 * taken + 32, taken)
        patience = jnp.where(gap <= allowed, jnp.minimum(old.patience, last), old.patience)
        is_outdated = has_run_off(view, x) | (jnp.abs(value) < jnp.abs(before) / 256)
        is_over = is_proven | (taken >= patience) | is_outdated | ~jnp.isfinite(value)
        gap = jnp.where(taken > patience, jnp.minimum(gap, old.gap), gap)
        new = Descent(x, cuts, gap, allowed, jnp.fmax(floor, old.floor), taken, patience, ~is_over)
        return tree.where(old.is_going, new, old)

    inf = jnp.full_like(before, jnp.inf)
    first = Descent(start, cuts, inf, 0 * before, -inf, jnp.int32(0), jnp.int32(steps), is_wanted)
    return lax.while_loop(lambda own: anywhere(own.is_going), go_on, first)


def has_run_off(view: InUnits, x: Array) -> Array:
    return jnp.abs(x - view.vector(view.template)).max() > _LONGEST_MOVE


def _rounding(view: InUnits, x: Array, cuts: Cuts) -> Array:
    """Return how much the function changes when x is rounded."""
    grains = tree.coarsest_eps(view.template) * jnp.abs(x) + _GRAIN / view.units
    return (cuts.shares @ jnp.abs(cuts.slopes)) @ grains


def _estimated_gap(view: InUnits, x: Array, cuts: Cuts, allowed: Array) -> Array:
    """Return how far the planes' mixture falls within `_RADIUS` of x.

    A long prox step takes out the part of the slope that the set and the penalty cancel.
    """
    slope, error = cuts.shares @ cuts.slopes, cuts.shares @ cuts.errors
    geometry = Geometry.of(view.problem)
    if geometry.penalty is None and geometry.constraint is None:
        return error + _RADIUS * jnp.linalg.norm(slope)
    step = jnp.clip(cuts.rate, 64, 1024)
    u = view.prox(x - step * slope, step)
    fall = error - slope @ (u - x) + view.penalty(x) - view.penalty(u)
    return fall + _RADIUS * jnp.linalg.norm(u - x) / step


def _floor(view: InUnits, x: Array, cuts: Cuts) -> Array:
    slope = cuts.shares @ cuts.slopes * view.stake / view.units
    level = cuts.loss - cuts.shares @ cuts.errors - 8 * _rounding(view, x, cuts)
    cut = Cut(tree.unravel(slope, tree.widen(view.template)), level * view.stake)
    return proven_floor(view.problem, view.point(x), cut)
