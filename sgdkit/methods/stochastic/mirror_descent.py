"""Mirror descent, and exponentiated gradient."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.module import Module, assign, static
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Stochastic, descend, usable
from sgdkit.methods.full_gradient import line_search
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.methods.stochastic.sgd import over_root, sgd_plan
from sgdkit.mirrors import Entropy, Euclidean, Mirror, MirrorOnSet, PNorm, radial_parts
from sgdkit.penalties.elastic import Elastic
from sgdkit.problems.base import Problem, Traits, evaluate
from sgdkit.problems.geometry import Geometry
from sgdkit.sets import Simplex
from sgdkit.sets.radial import RadialSet, rows


class Mirrored(Stochastic):
    """A method whose geometry is a mirror map. Its memory holds the dual point."""

    mirror: Mirror = dataclasses.field(default=Euclidean(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("mirror", self.mirror, Mirror, "sk.mirrors.Entropy()")

    def mirror_for(self, problem: Problem) -> Mirror:
        return self.mirror

    def _on_set(self, problem: Problem) -> MirrorOnSet:
        return MirrorOnSet.of(self.mirror_for(problem), problem.constraint)

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        self._on_set(problem).check_start(Geometry.of(problem).coef(x0))

    def _first_dual(self, setup: Setup) -> Tree:
        """The dual point of the start; `None` where it is the start itself."""
        if setup.constants.mirror is None:
            return None
        return setup.constants.mirror.first_point(setup.constants.coef)[1]

    def _move(self, problem: Problem, x: Tree, dual: Tree, rate: Array, g: Tree) -> tuple:
        if is_a(self.mirror, Euclidean):
            return descend(problem, x, rate, g), None
        geometry = Geometry.of(problem)
        g = geometry.with_penalty(g, x)
        coef, dual = self._on_set(problem).next_point(
            tree.add_scaled(dual, -rate, geometry.coef(g))
        )
        return tree.cast_like(
            geometry.on_coef(lambda _: coef, tree.add_scaled(x, -rate, g)), x
        ), dual


def bregman_bound(setup: Setup, everywhere: bool) -> Array:
    """A bound on D_h(x*, x₁) or, if `everywhere` and there is one, on D_h(x*, x) over the set."""
    known, mirror = setup.constants, setup.constants.mirror
    if mirror is None:
        distance = known.diameter() if everywhere and known.bounded else known.distance_for_step()
        return distance**2 / 2
    bound = mirror.bregman_bound(known.coef, everywhere)
    bound = mirror.bregman_bound(known.coef, False) if bound is None else bound
    if bound is None:
        raise ValueError(
            f"step_size=None needs a bound on the Bregman distance to a minimiser, which "
            f"{mirror.map} does not have on {setup.problem.constraint}. Give a step_size."
        )
    return bound


def gradient_size(setup: Setup, size: Any = None) -> Array:
    """M in the mirror's dual norm, with the penalty's subgradient where the step adds it.

    `size` bounds the loss's gradients in ℓ∞; by default it is the constant `lipschitz`.
    """
    size = setup.constants.need("lipschitz") if size is None else size
    penalty = setup.problem.penalty
    if setup.constants.mirror is None:
        return size
    ones = tree.map(jnp.ones_like, tree.widen(setup.constants.coef))
    if penalty is not None:
        parts = radial_parts(setup.problem.constraint)
        sizes = [part.radius if isinstance(part, RadialSet) else 1 for part in parts]
        radius = jnp.stack([jnp.max(jnp.asarray(size, setup.dtype)) for size in sizes]).max()
        size += tree.max(jnp.abs, tree.grad(penalty.value, tree.map(jnp.multiply, ones, radius)))
    return size * setup.constants.mirror.map.dual_norm(ones)


class _Search(NamedTuple):
    dual: Tree
    trial: Array  # the next step size to try


class MirrorDescent(Mirrored):
    """x ← argmin over the set of ⟨g, u⟩ + D_h(u, x)/α, for the mirror map h.

    The Euclidean map takes a penalty by its prox, and the others by its subgradient. The default
    step is that of `SGD` for the Euclidean map, √(2 log d/K)/M for the entropy, and
    R₁√(log(2d)/k)/(eM) for the default p-norm. Nemirovski and Yudin (1983); Beck and Teboulle
    (2003).

    Args:
        backtracking: With `batch_size="full"`, halve the step until the loss falls enough in the
            map's own geometry, and let it grow again. `step_size` is then the first to try, and
            the last iterate is returned. It needs no bound on the gradients, which a loss with a
            logarithm lacks.

    >>> problem = sk.Objective(lambda x: x[0], constraint=sk.sets.Simplex())
    >>> method = sk.MirrorDescent(1.0, mirror=sk.mirrors.PNorm())
    >>> print(sk.solve(problem, method, x0=jnp.ones(2), steps=9, output="last").x)
    [0. 1.]
    """

    backtracking: bool | None = static(default=None, kw_only=True)

    takes_polyak_step = True

    def __init__(
        self,
        step_size: Any = None,
        mirror: Mirror | None = None,
        *,
        batch_size: int | str = 1,
        reshuffle: bool = False,
        backtracking: bool = False,
    ) -> None:
        mirror = Euclidean() if mirror is None else mirror
        assign(self, step_size=step_size, mirror=mirror, batch_size=batch_size, reshuffle=reshuffle)
        assign(self, backtracking=backtracking)
        self.__post_init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, backtracking=self.backtracking or None)  # as in checkpoints that predate it
        if self.backtracking and (self.batch_size != "full" or isinstance(self.step_size, Module)):
            raise ValueError(
                'backtracking=True needs batch_size="full", and a number or None as step_size.'
            )

    @property
    def converges_to_rounding(self) -> bool:  # type: ignore[override]
        return bool(self.backtracking)

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        # On a simplex an ℓ1 penalty is linear.
        by_prox = is_a(self.mirror, Euclidean) or problem.penalty is None
        on_simplices = all(is_a(part, Simplex) for part in radial_parts(problem.constraint))
        linear = is_a(problem.penalty, Elastic) and on_simplices
        smooth = Traits.of(problem).smooth and (by_prox or linear or problem.penalty.smooth)
        if self.backtracking and not (smooth and problem.has_exact_gradient):
            raise ValueError(
                "backtracking=True needs exact gradients and a smooth objective, with its penalty "
                "unless the map is Euclidean. Leave it out, or give sk.solve no method."
            )

    def start(self, setup: Setup, state: State) -> State:
        dual = self._first_dual(setup)
        if not self.backtracking:
            return state.replace(memory=dual)
        size = tree.max(jnp.abs, state.x) if dual is None else 1 + tree.max(jnp.abs, dual)
        trial = line_search.noticeable(self.rate(state), size, setup.problem.grad(state.x))
        return state.replace(memory=_Search(dual, trial))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        if isinstance(state.memory, _Search) != bool(self.backtracking):
            raise ValueError(
                "state comes from a run with another backtracking. Pass x0=solution.x."
            )
        if self.backtracking:
            x, dual, rate = self._search(problem, state.x, *state.memory)
            memory = _Search(dual, line_search.next_trial(state.x, x, rate))
            return state.replace(x=x, memory=memory, step_size=rate)
        g, rate = self.gradient_and_rate(problem, state, batch)
        x, dual = self._move(problem, state.x, state.memory, rate, g)
        return state.replace(x=x, memory=dual, step_size=rate)

    def _search(self, problem: Problem, x: Tree, dual: Tree, trial: Array) -> tuple:
        if dual is None:
            u, rate, _ = line_search.backtrack(problem, x, x, trial)
            return u, None, rate
        geometry, (loss, g) = Geometry.of(problem), evaluate(problem, x, None)

        def propose(rate: Array) -> tuple[Tree, Array]:
            """The size is D_h(u, x) + D_h(x, u), which needs only the gradients of h."""
            u, moved = self._move(problem, x, dual, rate, g)
            turn = geometry.on_coef(lambda _: tree.sub(moved, dual), tree.sub(u, x))
            return u, tree.vdot(turn, tree.sub(u, x))

        def grad(u: Tree) -> Tree:
            return geometry.with_penalty(problem.grad(u), u)

        at = line_search.Tangent(x, loss + geometry.penalty_value(x), geometry.with_penalty(g, x))
        _, rate, failed = line_search.halve(problem.value, grad, at, trial, propose)
        stay = line_search.unless_undefined(x, g), dual
        return *tree.where(failed, stay, self._move(problem, x, dual, rate, g)), rate

    def uses_line_search(self, state: State) -> bool:
        return bool(self.backtracking)

    def output_for_step(self, step_size: Any) -> str:
        return "last" if self.backtracking else super().output_for_step(step_size)

    def default_step(self, setup: Setup) -> Plan:
        if self.backtracking:
            g = setup.problem.grad(setup.x0)
            return Plan(usable(1 / tree.max(jnp.abs, g)), "last")
        if setup.constants.mirror is None:
            return sgd_plan(setup)
        if is_a(self.mirror, PNorm):
            scale = jnp.sqrt(bregman_bound(setup, everywhere=True) / 2) / gradient_size(setup)
            if self.mirror.p is None:  # That p makes ‖g‖_q at most e‖g‖∞, which the step assumes.
                ones = tree.map(jnp.ones_like, tree.widen(setup.constants.coef))
                mirror = setup.constants.mirror
                count = sum(v[..., 0].size for (v,) in rows(setup.problem.constraint.axis, ones))
                scale *= mirror.map.dual_norm(ones) / (math.e * count**0.5)
            return Plan(schedules.InverseSqrt(usable(scale)), "mean")
        scale = jnp.sqrt(2 * bregman_bound(setup, everywhere=False)) / gradient_size(setup)
        return Plan(over_root(setup, scale), "mean")


class ExponentiatedGradient(MirrorDescent):
    """x ∝ x · exp(−αg) on a simplex, or on a `Product` of them: mirror descent with the entropy.

    The weights are kept as logarithms, so one that underflows can come back. `backtracking` is as
    for `MirrorDescent`. Kivinen and Warmuth (1997).

    >>> problem = sk.Objective(lambda x: x[0], constraint=sk.sets.Simplex())
    >>> method = sk.ExponentiatedGradient(jnp.log(3.0))
    >>> print(sk.solve(problem, method, x0=jnp.ones(2), steps=1, output="last").x.round(2))
    [0.25 0.75]
    """

    def __init__(
        self,
        step_size: Any = None,
        batch_size: int | str = 1,
        *,
        reshuffle: bool = False,
        backtracking: bool = False,
    ) -> None:
        super().__init__(
            step_size,
            Entropy(),
            batch_size=batch_size,
            reshuffle=reshuffle,
            backtracking=backtracking,
        )
