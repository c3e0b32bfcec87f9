"""Penalties that are norms, other than ℓ1."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static, sweepable
from sgdkit.core.numerics.roots import increasing_root
from sgdkit.core.part import is_a
from sgdkit.core.tree import Number, Tree
from sgdkit.penalties.base import Penalty, largest_ratio, penalty_value, proximal
from sgdkit.sets import L1Ball, L2Ball, LinfBall, NonNegative, PSDCone, Set
from sgdkit.sets.algorithms import spectral
from sgdkit.sets.base import project
from sgdkit.sets.matrices import MatrixBall


class Homogeneous(Penalty):
    """A penalty with r(tx) = t r(x) for t ≥ 0.

    For some sets the joint prox is one prox after the other (Yu, 2013): the ℓ2 ball after any such
    penalty, and whatever a subclass adds.
    """

    strength: Number

    def __post_init__(self) -> None:
        assign(self, strength=checks.scalar("strength", self.strength))

    def _alone(self, x: Tree, step: Array) -> Tree:
        """The prox with no set. `step` is one number, or one for each entry of the flattened x."""
        raise NotImplementedError

    def _projects_first(self, constraint: Set) -> bool:
        return False

    def _projects_last(self, constraint: Set) -> bool:
        return is_a(constraint, L2Ball) and constraint.axis is None

    def joins(self, constraint: Set) -> bool:
        return self._projects_first(constraint) or self._projects_last(constraint)

    @proximal
    def prox(self, x: Tree, step: Tree, constraint: Set | None = None) -> Tree:
        y = tree.widen(x)
        step = jnp.asarray(step, tree.dtype(x)) if tree.is_scalar(step) else tree.ravel(y, step)
        if constraint is None:
            y = self._alone(y, step)
        elif self._projects_first(constraint):
            y = self._alone(project(constraint, y), step)
        else:
            y = project(constraint, self._alone(y, step))
        return tree.cast_like(y, x)

    @property
    def _strengths(self) -> Any:
        return self.strength

    def _strength(self, x: Tree) -> Array:
        return jnp.asarray(self._strengths, tree.dtype(x))


class Norm(Homogeneous):
    def _norm_weights(self) -> Tree:
        if tree.is_scalar(strengths := self._strengths):
            return strengths
        return jnp.where(strengths > 0, strengths, strengths.max()).min()

    def _norm_floor(self, x: Tree) -> Array:
        return self._strength(x).min()


class GroupL1(Norm):
    """Σ over groups of strength · ‖the group‖₂, which sets whole groups to zero.

    Args:
        strength: A number, or one for each group.
        groups: A label 0, 1, … for each entry of the flattened parameters, or for each row of a
            matrix; or a list of each group's indices. Every entry is in exactly one group.
        axis: Instead, each slice along this axis is a group. With neither, each leaf is one.
        weights: A factor for each group, such as the root of its size, which a sweep or a path of
            the strength leaves alone.

    >>> print(sk.penalties.GroupL1(2.5, groups=[0, 0, 1]).prox(jnp.array([3.0, 4.0, 1.0]), 1.0))
    [1.5 2.  0. ]
    """

    groups: Any = None
    axis: int | None = static(default=None)
    weights: Any = dataclasses.field(default=None, kw_only=True)
    _count: int = static(default=0, init=False, repr=False)

    def __post_init__(self) -> None:
        assign(self, strength=checks.number("strength", self.strength), _count=self._count)
        if self.weights is not None:
            assign(self, weights=checks.number("weights", self.weights))
        if self.groups is not None and self.axis is not None:
            raise ValueError("Give groups or axis, not both.")
        if self.groups is not None and not (self._count and tree.is_traced(self.groups)):
            labels = _labels(self.groups)
            assign(self, groups=labels, _count=int(labels.max()) + 1)

    @property
    def _strengths(self) -> Any:
        return self.strength if self.weights is None else self.strength * self.weights

    def _layout(self, x: Tree) -> tuple[Any, int]:
        """Each entry's group, and the number of groups."""
        leaves = tree.floats(x)
        if self.groups is not None:
            by_row = len(leaves) == 1 and jnp.shape(leaves[0])[:1] == self.groups.shape
            if not by_row and self.groups.size != tree.size(x):
                raise ValueError(
                    f"groups labels {self.groups.size} entries, but the parameters have "
                    f"{tree.size(x)}. Give one label for each."
                )
            return jnp.repeat(self.groups.ravel(), tree.size(x) // self.groups.size), self._count
        labels, count = [], 0
        for leaf in leaves:
            shape = [1] * jnp.ndim(leaf) if self.axis is None else list(leaf.shape)
            if self.axis is not None:
                if not -leaf.ndim <= self.axis < leaf.ndim:
                    raise ValueError(f"axis={self.axis} does not exist in shape {leaf.shape}.")
                shape[self.axis] = 1
            own = jnp.arange(count, count + np.prod(shape, dtype=int), dtype=jnp.int32)
            labels.append(jnp.broadcast_to(own.reshape(shape), jnp.shape(leaf)).ravel())
            count += own.size
        return jnp.concatenate(labels), count

    def _norms(self, x: Tree) -> tuple[Array, Array]:
        (labels, count), v = self._layout(x), tree.ravel(x)
        if self._strength(x).size not in (1, count):
            name = "strength" if self.weights is None else "weights"
            raise ValueError(f"{name} has {np.size(self._strengths)} entries for {count} groups.")
        return tree.safe_sqrt(jax.ops.segment_sum(v * v, labels, count)), self._strength(x).ravel()

    @penalty_value
    def value(self, x: Tree) -> Array:
        return jnp.multiply(*self._norms(x)).sum()

    def _alone(self, x: Tree, step: Array) -> Tree:
        if step.ndim:
            return tree.unravel(self._with_uneven_steps(x, step), x)
        norms, strength = self._norms(x)
        kept = jnp.where(norms >= step * strength, 1 - tree.ratio(step * strength, norms), 0)
        return tree.unravel(tree.ravel(x) * kept[self._layout(x)[0]], x)

    def _with_uneven_steps(self, x: Tree, steps: Array) -> Array:
        """uⱼ = xⱼ t/(t + aⱼ) with aⱼ = strength · stepⱼ, where t is the norm of u's group."""
        (labels, count), (norms, strength), v = self._layout(x), self._norms(x), tree.ravel(x)
        amounts = steps * jnp.broadcast_to(strength, (count,))[labels]

        def sizes(values: Array) -> Array:
            return tree.safe_sqrt(jax.ops.segment_sum(jnp.square(values), labels, count))

        shrinks = (strength > 0) & (lax.stop_gradient(sizes(tree.ratio(v, amounts))) > 1)
        # Every other group solves a harmless stand-in, so that no NaN reaches a derivative.
        w, a = (jnp.where(shrinks[labels], part, 1) for part in (v, amounts))
        low = jnp.maximum(jax.ops.segment_max(jnp.abs(w) - a, labels, count), 0)
        high = jnp.where(shrinks, norms, 0)

        def excess(t: Array) -> Array:
            return jnp.where(shrinks, tree.ratio(1.0, sizes(w / (t[labels] + a))) - 1, t)

        t = increasing_root(excess, low, high, low)[labels]
        return jnp.where(shrinks[labels], w * (t / (t + a)), jnp.where(amounts > 0, 0 * v, v))

    def _takes_uneven_steps(self, constraint: Set | None) -> bool:
        return is_a(constraint, NonNegative | None)

    def _free_part(self, v: Tree) -> Tree:
        if tree.is_scalar(self._strengths):
            return None
        labels, count = self._layout(v)
        free = jnp.broadcast_to(self._strength(v).ravel() == 0, (count,))[labels]
        return tree.unravel(jnp.where(free, tree.ravel(v), 0), v)

    def _projects_first(self, constraint: Set) -> bool:
        return is_a(constraint, NonNegative)

    def dual_norm(self, v: Tree) -> Array:
        return largest_ratio(*self._norms(v)).max()


@sweepable.register
def _sweepable(penalty: GroupL1) -> dict[str, Any]:
    return {k: v for k, v in sweepable.dispatch(Penalty)(penalty).items() if k != "groups"}


def _labels(groups: Any) -> np.ndarray:
    if tree.is_traced(groups):
        raise TypeError("groups must be concrete. Build the penalty outside jit and pass it in.")
    if isinstance(groups, list | tuple) and groups and np.ndim(groups[0]) == 1:
        members = np.concatenate(groups)
        if not np.array_equal(np.sort(members), np.arange(len(members))):
            raise ValueError(f"groups must hold each of 0 to {len(members) - 1} exactly once.")
        groups = np.repeat(np.arange(len(groups)), list(map(len, groups)))[np.argsort(members)]
    groups = np.asarray(groups)
    if groups.dtype.kind not in "iu" or not groups.size or groups.min() < 0:
        raise ValueError(f"groups must be integer labels from 0 up, but got {groups!r}.")
    return groups.astype(np.int32)


class Linf(Norm):
    """strength · max|x|.

    >>> print(sk.penalties.Linf(1.0).prox(jnp.array([3.0, -1.0]), 1.0))
    [ 2. -1.]
    """

    @penalty_value
    def value(self, x: Tree) -> Array:
        return self._strength(x) * tree.max(lambda x: x * jnp.sign(x), x)

    def _alone(self, x: Tree, step: Array) -> Tree:
        if not step.ndim:
            return tree.sub(x, L1Ball()._replace(radius=step * self._strength(x)).project(x))
        v, ball = tree.ravel(x), L1Ball()._replace(radius=self._strength(x))
        slope = ball.project(v / step, step)
        # The level of the entry with the least rounding in it holds for all that are cut.
        cut = jnp.argmin(jnp.where(slope != 0, jnp.abs(v), jnp.inf))
        level = jnp.where((slope != 0).any(), jnp.abs(v - step * slope)[cut], jnp.abs(v).max())
        level = jnp.where(jnp.abs(v / step).sum() <= self._strength(x), 0, level)
        return tree.unravel(jnp.where(slope != 0, jnp.sign(v) * level, v), x)

    def _takes_uneven_steps(self, constraint: Set | None) -> bool:
        return is_a(constraint, NonNegative | None)

    def _projects_first(self, constraint: Set) -> bool:
        return is_a(constraint, NonNegative)

    def _projects_last(self, constraint: Set) -> bool:
        return is_a(constraint, L2Ball | LinfBall) and constraint.axis is None

    def dual_norm(self, v: Tree) -> Array:
        return largest_ratio(tree.sum(jnp.abs, v), self._strength(v))

    def _norm_floor(self, x: Tree) -> Array:
        return self._strength(x) / tree.size(x) ** 0.5


class Nuclear(Norm):
    """strength · the sum of the singular values of each matrix, which favours a low rank.

    >>> print(sk.penalties.Nuclear(2.0).prox(jnp.diag(jnp.array([3.0, 1.0])), 1.0) + 0)
    [[1. 0.]
     [0. 0.]]
    """

    @penalty_value
    def value(self, x: Tree) -> Array:
        sums = [spectral.singular_values(X).sum() for X in spectral.matrices(x)]
        return self._strength(x) * tree.sum(lambda total: total, sums)

    def _alone(self, x: Tree, step: Array) -> Tree:
        def shrink(s: Array) -> tuple[Array, Array]:
            amount = (step * self._strength(x)).astype(s.dtype)
            return jnp.where(s < amount, 0, s - amount), s >= amount

        return spectral.map_matrices(lambda X: spectral.map_singular_values(X, shrink), x)

    def _projects_first(self, constraint: Set) -> bool:
        return is_a(constraint, PSDCone)

    def _projects_last(self, constraint: Set) -> bool:
        return is_a(constraint, MatrixBall) or super()._projects_last(constraint)

    def dual_norm(self, v: Tree) -> Array:
        largest = tree.max(jnp.abs, [spectral.decompose(X)[1] for X in spectral.matrices(v)])
        return largest_ratio(largest, self._strength(v))
