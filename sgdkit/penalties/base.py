"""What every penalty offers."""

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.devices import keeping_layout
from sgdkit.core.module import Module
from sgdkit.core.platforms import full_precision
from sgdkit.core.tree import Number, Tree
from sgdkit.sets import Set


class Penalty(Module):
    """A convex function r ≥ 0 of the parameters, with r(0) = 0 and an exact prox.

    >>> penalty = sk.penalties.L1(2.0)
    >>> print(penalty.value(3.0), penalty.prox(3.0, 0.5))
    6.0 2.0
    """

    _separable = False  # whether `step` may differ between coordinates
    _smooth = False

    @full_precision
    def value(self, x: Tree) -> Array:
        """r(x)."""
        return self._value(tree.as_point(x))

    def prox(self, x: Tree, step: Tree, constraint: Set | None = None) -> Tree:
        """argmin over u in `constraint` of r(u) + Σ (uᵢ − xᵢ)² / (2 stepᵢ).

        Args:
            x: Any pytree. Leaves that are not floats pass through.
            step: A number, or for a separable penalty arrays shaped like `x`.
            constraint: A set. A pair with no exact joint prox raises a `ValueError`.
        """
        step = checks.number("step", step)
        check_pair(self, constraint, diagonal=not tree.is_scalar(step))
        return prox(self, constraint, tree.as_point(x), step)

    def _value(self, x: Tree) -> Array:
        raise NotImplementedError

    def _prox(self, x: Tree, step: Tree, constraint: Set | None) -> Tree:
        raise NotImplementedError

    def _joins(self, constraint: Set) -> bool:
        """Whether `_prox` is exact together with this set."""
        return False

    def _subgradient(self, x: Tree) -> Tree:
        return tree.grad(self._value, x)

    def _curvature(self) -> Tree:
        """q, where r(x) − Σ qᵢ xᵢ²/2 is still convex; `None` if there is no such part."""
        return None

    def _without_curvature(self) -> "Penalty | None":
        """r less that part."""
        return self

    def _norm_weights(self) -> Tree:
        """The strength of the norm that r is above, or `None`."""
        return None

    def _gauge(self, v: Tree) -> Array | None:
        """A t with ⟨v, x⟩ ≤ t r(x) for all x: the dual norm. `None` if r is above no norm."""
        return None

    def _norm_floor(self, x: Tree) -> Array | None:
        """A c with r(x) ≥ c ‖x‖₂."""
        return None


def check_pair(penalty: Penalty | None, constraint: Set | None, diagonal: bool = False) -> None:
    """Refuse a geometry whose prox sgdkit cannot take exactly."""
    if diagonal and constraint is not None and not constraint._takes_metric:
        raise ValueError(
            f"The constraint {constraint} has no projection in a diagonal metric. Use a method "
            "with the same step in every coordinate, such as SGD, AdaGradNorm or FISTA."
        )
    if penalty is None:
        return
    if constraint is not None and not penalty._joins(constraint):
        raise ValueError(
            f"The penalty {penalty} and the constraint {constraint} have no exact joint prox, and "
            "applying one after the other would solve another problem. Drop one of them, use "
            "SquaredL2, which goes with every set, or add the penalty to the loss."
        )
    if diagonal and not penalty._separable:
        raise ValueError(
            f"The penalty {penalty} is not separable, so it needs the same step in every "
            "coordinate. Give one number, or use a method that does, such as SGD or FISTA."
        )


@full_precision
def prox(penalty: Penalty | None, constraint: Set | None, x: Tree, step: Tree) -> Tree:
    """The joint prox of a checked pair, either of which may be missing."""
    if penalty is not None:
        return keeping_layout(lambda x, step: penalty._prox(x, step, constraint), x, step)
    return x if constraint is None else keeping_layout(constraint._project, x, metric_of(x, step))


def metric_of(x: Tree, step: Tree) -> Tree:
    """The diagonal metric in which a prox with this step projects."""
    if tree.is_scalar(step):
        return None
    return tree.map(lambda zero, step: zero + 1 / step, tree.zeros(x), step)


def largest_ratio(top: Array, bottom: Number) -> Array:
    """`top / bottom`, where 0/0 is 0 and anything else over 0 is infinite."""
    return tree.ratio(top, bottom, jnp.where(top == 0, 0, jnp.inf))
