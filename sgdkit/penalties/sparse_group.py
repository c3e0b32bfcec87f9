"""The sparse-group lasso, built from the public hooks of its two parts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, compiled_in, static, sweepable
from sgdkit.core.tree import Number, Tree
from sgdkit.penalties.base import Penalty, largest_ratio, penalty_value, proximal
from sgdkit.penalties.elastic import L1
from sgdkit.penalties.norms import GroupL1
from sgdkit.sets import Set


class SparseGroupL1(Penalty):
    """strength · (l1_ratio · Σ|x| + (1 − l1_ratio) · Σ over groups of weights · ‖the group‖₂).

    It sets whole groups to zero, and single entries within the others. `groups`, `axis` and
    `weights` are as for `GroupL1`. Simon, Friedman, Hastie and Tibshirani (2013).

    >>> penalty = sk.penalties.SparseGroupL1(2.0, 0.5, groups=[0, 0, 1])
    >>> print(penalty.prox(jnp.array([4.0, 1.0, 2.0]), 1.0))
    [2. 0. 0.]
    """

    strength: Number
    l1_ratio: Number = 0.5
    groups: Any = None
    axis: int | None = static(default=None)
    weights: Any = dataclasses.field(default=None, kw_only=True)
    _group_norm: Any = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self._group_norm is None:
            norm = GroupL1(1.0, self.groups, self.axis, weights=self.weights)
            assign(self, groups=norm.groups, weights=norm.weights, _group_norm=norm)
        assign(self, strength=checks.scalar("strength", self.strength))
        assign(self, l1_ratio=checks.scalar("l1_ratio", self.l1_ratio, "in [0, 1]"))

    def _shares(self, x: Tree) -> tuple[Array, Array]:
        """The strengths of the two parts."""
        strength, ratio = (jnp.asarray(v, tree.dtype(x)) for v in (self.strength, self.l1_ratio))
        return strength * ratio, strength * (1 - ratio)

    @penalty_value
    def value(self, x: Tree) -> Array:
        of_entries, of_groups = self._shares(x)
        return L1(of_entries).value(x) + of_groups * self._group_norm.value(x)

    @proximal
    def prox(self, x: Tree, step: Tree, constraint: Set | None = None) -> Tree:
        of_entries, of_groups = self._shares(x)
        return self._group_norm.prox(L1(of_entries).prox(x, step), step * of_groups, constraint)

    def joins(self, constraint: Set) -> bool:
        return self._group_norm.joins(constraint)

    def dual_norm(self, v: Tree) -> Array:
        """The least t at which the prox of t times the penalty sends v to 0, by bisection."""
        of_entries, of_groups = self._shares(v)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            t = (ends[0] + ends[1]) / 2
            enough = self._group_norm.dual_norm(L1(of_entries).prox(v, t)) <= t * of_groups
            return jnp.where(enough, ends[0], t), jnp.where(enough, t, ends[1])

        by_groups = largest_ratio(self._group_norm.dual_norm(v), of_groups)
        high = jnp.minimum(L1(of_entries).dual_norm(v), by_groups)
        return lax.fori_loop(0, jnp.finfo(high.dtype).bits, halve, (jnp.zeros_like(high), high))[1]


sweepable.register(SparseGroupL1, lambda r: {"strength": r.strength, "l1_ratio": r.l1_ratio})
compiled_in.register(SparseGroupL1, lambda _: set())
