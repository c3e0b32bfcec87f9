"""Mirror descent, and exponentiated gradient."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit import kernels, schedules
from sgdkit.core import checks, tree
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Plan, State, Stochastic, descend, usable
from sgdkit.methods.sgd import over_root, sgd_plan
from sgdkit.mirrors import Entropy, Euclidean, Mirror, PNorm
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts


class Mirrored(Stochastic):
    """A method whose geometry is a mirror map. Its memory holds the dual point."""

    mirror: Mirror = dataclasses.field(default=Euclidean(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("mirror", self.mirror, Mirror, "sk.mirrors.Entropy()")

    def _mirror(self, problem: Problem) -> Mirror:
        return self.mirror._on(problem.constraint)

    def _check(self, problem: Problem, x0: Tree) -> None:
        super()._check(problem, x0)
        self._mirror(problem)._check_start(problem._coef(x0))

    def _enter(self, facts: Facts) -> Tree:
        """The dual point of the start; `None` where it is the start itself."""
        if facts.mirror is None:
            return None
        return facts.mirror._enter(facts.coef, facts.problem.constraint)[1]

    def _move(self, problem: Problem, x: Tree, dual: Tree, rate: Array, g: Tree) -> tuple:
        if isinstance(self.mirror, Euclidean):
            return descend(problem, x, rate, g), None
        g = problem._with_penalty(g, x)
        mirror = self._mirror(problem)
        coef, dual = kernels.mirror_step(mirror, problem.constraint, dual, rate, problem._coef(g))
        return tree.cast_like(
            problem._on_coef(lambda _: coef, tree.add_scaled(x, -rate, g)), x
        ), dual


def spread(facts: Facts, everywhere: bool) -> Array:
    """A bound on D_h(x*, x₁) or, if `everywhere` and there is one, on D_h(x*, x) over the set."""
    if facts.mirror is None:
        return (facts.diameter() if everywhere and facts.bounded else facts.reach()) ** 2 / 2
    constraint = facts.problem.constraint
    bound = facts.mirror._spread(facts.coef, constraint, everywhere)
    bound = facts.mirror._spread(facts.coef, constraint, False) if bound is None else bound
    if bound is None:
        raise ValueError(
            f"step_size=None needs a bound on the Bregman distance to a minimiser, which "
            f"{facts.mirror} does not have on the constraint {constraint}. Give a step_size."
        )
    return bound


def gradient_size(facts: Facts) -> Array:
    """M in the mirror's dual norm, with the penalty's subgradient where the step adds it."""
    size, penalty = facts.need("lipschitz"), facts.problem.penalty
    if facts.mirror is None:
        return size
    ones = tree.map(jnp.ones_like, tree.widen(facts.coef))
    if penalty is not None:
        radius = jnp.max(jnp.asarray(getattr(facts.problem.constraint, "radius", 1), facts.dtype))
        size += tree.max(jnp.abs, penalty._subgradient(tree.map(jnp.multiply, ones, radius)))
    return size * facts.mirror.dual_norm(ones)


class MirrorDescent(Mirrored):
    """x ← argmin over the set of ⟨g, u⟩ + D_h(u, x)/α, for the mirror map h.

    The Euclidean map takes a penalty by its prox, and the others by its subgradient. The default
    step is that of `SGD` for the Euclidean map, √(2 log d/K)/M for the entropy, and
    R₁√(log(2d)/k)/(eM) for the p-norm. Nemirovski and Yudin (1983); Beck and Teboulle (2003).

    >>> problem = sk.Objective(lambda x: x[0], constraint=sk.sets.Simplex())
    >>> method = sk.MirrorDescent(1.0, mirror=sk.mirrors.PNorm())
    >>> print(sk.solve(problem, method, x0=jnp.ones(2), steps=9, output="last").x)
    [0. 1.]
    """

    _takes_polyak = True

    def __init__(
        self,
        step_size: Any = None,
        mirror: Mirror | None = None,
        *,
        batch_size: int | str = 1,
        reshuffle: bool = False,
    ) -> None:
        mirror = Euclidean() if mirror is None else mirror
        self._set(step_size=step_size, mirror=mirror, batch_size=batch_size, reshuffle=reshuffle)
        self.__post_init__()

    def _init(self, facts: Facts, state: State) -> State:
        return state._replace(memory=self._enter(facts))

    def _step(self, problem: Problem, state: State, batch: Any) -> State:
        g, rate = self._gradient_and_rate(problem, state, batch)
        x, dual = self._move(problem, state.x, state.memory, rate, g)
        return state._replace(point=x, memory=dual, step_size=rate)

    def _default_step(self, facts: Facts) -> Plan:
        if facts.mirror is None:
            return sgd_plan(facts)
        if isinstance(self.mirror, PNorm):
            scale = jnp.sqrt(spread(facts, everywhere=True) / 2) / gradient_size(facts)
            return Plan(schedules.InverseSqrt(usable(scale)), "mean")
        scale = jnp.sqrt(2 * spread(facts, everywhere=False)) / gradient_size(facts)
        return Plan(over_root(facts, scale), "mean")


class ExponentiatedGradient(MirrorDescent):
    """x ∝ x · exp(−αg) on a simplex: mirror descent with the entropy.

    The weights are kept as logarithms, so one that underflows can come back. Kivinen and
    Warmuth (1997).

    >>> problem = sk.Objective(lambda x: x[0], constraint=sk.sets.Simplex())
    >>> method = sk.ExponentiatedGradient(jnp.log(3.0))
    >>> print(sk.solve(problem, method, x0=jnp.ones(2), steps=1, output="last").x.round(2))
    [0.25 0.75]
    """

    def __init__(
        self, step_size: Any = None, batch_size: int | str = 1, *, reshuffle: bool = False
    ) -> None:
        super().__init__(step_size, Entropy(), batch_size=batch_size, reshuffle=reshuffle)
