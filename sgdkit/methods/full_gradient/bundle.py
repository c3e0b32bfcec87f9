"""The proximal bundle method, for a function with kinks."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
from sgdkit.core.numerics.cholesky import solve_positive
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.methods.base import Cost, Method, usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem, evaluate
from sgdkit.problems.bounds.certificates import Cut
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.geometry import Geometry


class Cuts(NamedTuple):
    slopes: Array
    errors: Array  # how far each plane lies below the loss at x
    shares: Array
    loss: Array
    rate: Array
    nan_trials: Array  # trials in a row with no gradient, from the first that x moved to
    tags: Array | None = None  # a row for each plane, which is mixed as its slope is


@dataclasses.dataclass
class Flat:
    """A problem as a bundle sees it: a function of one vector."""

    problem: Problem
    template: Tree

    extent = 0.0  # how far a step may have to reach, if x itself is small

    def point(self, x: Array) -> Tree:
        return tree.unravel(x, self.template)

    def vector(self, point: Tree) -> Array:
        return tree.ravel(point)

    def plane(self, x: Array) -> tuple[Array, Array, Array | None]:
        """Return the loss, a subgradient, and any numbers to keep with them."""
        loss, g = evaluate(self.problem, self.point(x), None)
        return loss, tree.ravel(self.template, g), None

    def prox(self, x: Array, step: Array) -> Array:
        return tree.ravel(self.problem.prox(tree.unravel(x, tree.widen(self.template)), step))

    def penalty(self, x: Array) -> Array:
        return Geometry.of(self.problem).penalty_value(self.point(x))


class Bundle(Method):
    """u = argmin over the set of max(the last `size` cutting planes) + r(u) + ‖u − x‖²/(2α).

    x moves to u if the objective falls by a share of what the planes predict; either way u adds a
    plane. The planes' best mixture is a certificate, also at a kink, where one subgradient proves
    little. `step_size` is the first α, which then adapts. It suits up to some hundreds of
    parameters. Lemaréchal (1978); Kiwiel (1990).

    >>> problem = sk.Objective(lambda x: 1 + jnp.abs(x - 0.25).sum(), constraint=sk.sets.Box(0, 1))
    >>> solution = sk.solve(problem, sk.Bundle(), x0=jnp.array([0.0, 1.0]))
    >>> print(solution.x.round(3), solution.status)
    [0.25 0.25] Status.CONVERGED
    """

    size: int = static(default=32, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, size=checks.integer("size", self.size, 2))

    def start(self, setup: Setup, state: State) -> State:
        view, x = Flat(setup.problem, state.x), tree.ravel(state.x)
        return state.replace(memory=first_cuts(view, x, self.size, self.rate(state)))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        view = Flat(problem, state.x)
        x, cuts = bundle_step(view, tree.ravel(state.x), state.memory)
        return state.replace(x=view.point(x), memory=cuts, step_size=cuts.rate)

    def dual(self, problem: Problem, state: State) -> Cut:
        cuts = state.memory
        slope = jnp.matmul(cuts.shares, cuts.slopes, precision=tree.HIGHEST)
        return Cut(
            tree.unravel(slope, tree.widen(state.x)),
            cuts.loss - tree.vdot(cuts.shares, cuts.errors),
        )

    def default_step(self, setup: Setup) -> Plan:
        return Plan(
            usable(
                setup.constants.distance_for_step() / tree.norm(setup.problem.grad(setup.x0)) / 4
            ),
            "last",
        )

    def cost(self, problem: Problem, x: Tree) -> Cost:
        usual = super().cost(problem, x)
        return usual._replace(
            operations=gradient_cost(problem, x, "full")
            + 10.0 * self.size**2 * (self.size + tree.size(x)),
            check_every=8,
            max_steps=5000,
            longest_block=1,
        )


def first_cuts(view: Flat, x: Array, size: int, rate: Array) -> Cuts:
    """Return a bundle of `size` copies of the plane at x."""
    loss, g, tag = view.plane(x)
    slopes, tags = jax.tree.map(lambda row: jnp.tile(row, (size, 1)), (g, tag))
    zeros = jnp.zeros(size, x.dtype)
    return Cuts(slopes, zeros, zeros.at[0].set(1), loss, rate, jnp.int32(0), tags)


def bundle_step(view: Flat, x: Array, cuts: Cuts) -> tuple[Array, Cuts]:
    """Try the planes' best point, add its plane, and move there if it is better."""
    slopes, errors, shares, loss, rate, nan_trials, tags = cuts

    def step(slope: Array) -> Array:
        return view.prox(x - rate * slope, rate)

    shares = _best_mixture(lambda slope: step(slope) - x, slopes, errors, shares, rate)
    slope, error = shares @ slopes, shares @ errors
    trial = view.vector(view.point(step(slope)))
    move, (new_loss, g, tag) = trial - x, view.plane(trial)
    saved = view.penalty(x) - view.penalty(trial)
    predicted, gained = error - slope @ move + saved, loss - new_loss + saved
    serious = (gained >= 0.1 * predicted) & (gained >= 0)

    # The two least used planes make way for the mixture and for the new one.
    first, second = lax.top_k(-shares + 1e-9 * tree.ratio(errors, errors.max()), 2)[1]
    pair = shares[first] + shares[second]
    mix = jnp.where(pair > 0, tree.ratio(shares[second], pair), 1)
    fresh = loss - new_loss + g @ move
    fresh += 2 * tree.eps(x) * (jnp.abs(new_loss - loss) + jnp.abs(g) @ jnp.abs(move))
    finite = jnp.isfinite(fresh)

    def renewed(rows: Array, new: Array) -> Array:
        merged = rows[first] + mix * (rows[second] - rows[first])
        return rows.at[second].set(merged).at[first].set(jnp.where(finite, new, shares @ rows))

    slopes, errors, tags = jax.tree.map(renewed, (slopes, errors, tags), (g, fresh, tag))
    shares = shares.at[second].set(pair).at[first].set(0)
    shift = slopes @ move - 2 * tree.eps(x) * (jnp.abs(slopes) @ jnp.abs(move))
    # A plane lies above a function that is not convex. It counts as if it were that far below.
    errors = jnp.abs(jnp.where(serious, errors + (new_loss - loss) - shift, errors))

    # A model that is flat near x proves little far from it, so there the step grows too.
    flat = predicted <= 64 * tree.eps(x) * jnp.abs(loss)
    longer = (serious & (gained >= 0.5 * predicted)) | flat
    factor = jnp.where(longer, 2.0, jnp.where(serious | (fresh <= 10 * predicted), 1.0, 0.7))
    factor = jnp.where(jnp.isfinite(new_loss), factor, 0.25)
    extent = jnp.abs(x).max() + jnp.abs(move).max() + view.extent
    limit = 1e3 * tree.ratio(extent, jnp.abs(slopes).max(), rate)
    rate = jnp.minimum(rate * factor.astype(rate.dtype), jnp.where(limit > 0, limit, rate))
    # Autodiff can give NaN exactly at a kink, so only several in a row end the run.
    nan_trials = jnp.where(jnp.isnan(g).any() & (serious | (nan_trials > 0)), nan_trials + 1, 0)
    x = jnp.where(nan_trials >= 4, jnp.nan, jnp.where(serious, trial, x))
    loss = jnp.where(serious, new_loss, loss)
    return x, Cuts(slopes, errors, shares, loss, rate, nan_trials, tags)


def _best_mixture(move: Any, slopes: Array, errors: Array, shares: Array, rate: Array) -> Array:
    """The mixture of cutting planes that solves a bundle step's dual, by an interior-point method.

    `move(slope)` is the prox step that a mixed slope leads to. The planes' heights there are the
    dual's gradient.
    """
    count, eps = len(shares), tree.eps(shares)
    identity = jnp.eye(count, dtype=shares.dtype)

    def depths(p: Array) -> Array:
        return errors - slopes @ move(p @ slopes)

    def shortfall(p: Array, below: Array) -> Array:
        return p @ below - below.min()

    def iterate(carry: tuple) -> tuple:
        p, s, best, least, going, index = carry
        below, hessian_product = jax.linearize(depths, p)
        H = jax.vmap(hessian_product, 1, 1)(identity)
        aim = 0.15 * (p @ s) / count
        system = H + jnp.diag(s / p + 4 * eps * jnp.abs(jnp.diag(H)))
        rhs = jnp.stack([aim / p - (below - below.min()), jnp.ones_like(p)], 1)
        free, lift = solve_positive((system + system.T) / 2, rhs).T
        dp = free - lift * (free.sum() / lift.sum())
        ds = aim / p - s - s / p * dp
        length = 1 / jnp.maximum(jnp.maximum(-dp / p, -ds / s).max() / 0.99, 1)
        better = going & (shortfall(p, below) < least)
        best, least = jnp.where(better, p, best), jnp.where(better, shortfall(p, below), least)
        going &= (shortfall(p, below) > 1e-3 * jnp.abs(p @ below)) & jnp.isfinite(dp).all()
        p = p + length * dp
        return p / p.sum(), s + length * ds, best, least, going, index + 1

    p = (shares + 1 / count) / 2
    below = depths(p)
    slack = below - below.min() + shortfall(p, below) + eps * rate * jnp.square(slopes).sum(1).min()
    start = p, slack, shares, shortfall(shares, depths(shares)), jnp.bool(True), 0
    return lax.while_loop(lambda c: anywhere(c[4]) & (c[5] < 40), iterate, start)[2]
