"""Mirror maps: the geometry of `sk.MirrorDescent`, `sk.DualAveraging` and `sk.AdaGradNorm`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from sgdkit.core import checks, prefix, tree
from sgdkit.core.module import assign, optional_number, static
from sgdkit.core.numerics.roots import increasing_root
from sgdkit.core.part import Part, is_a, missing
from sgdkit.core.tree import Number, Tree
from sgdkit.sets import L1Ball, NonNegative, Product, Set, Simplex
from sgdkit.sets.base import check_complex, project
from sgdkit.sets.radial import RadialSet, map_rows, over_rows, radii, rows

__all__ = ["Entropy", "Euclidean", "Mirror", "PNorm"]


class Mirror(
    Part,
    defined_by=("to_dual", "to_primal"),
    shortcuts=("_on", "_first_point", "_next_point", "_bregman_bound"),
):
    """A function h that is 1-strongly convex in some norm.

    For your own, subclass this and write `to_dual` and `to_primal`; `sk.AdaGradNorm` also calls
    `dual_norm`.

    >>> class Steep(sk.mirrors.Mirror):  # h = ‖x‖²
    ...     def to_dual(self, x): return 2 * x
    ...     def to_primal(self, theta, constraint=None): return theta / 2
    >>> method = sk.MirrorDescent(1.0, Steep())
    >>> print(sk.solve(sk.Objective(jnp.sum), method, x0=0.0, steps=1, output="last").x)
    -0.5
    """

    def to_dual(self, x: Tree) -> Tree:
        """∇h(x)."""
        raise missing(self, "to_dual(x)")

    def to_primal(self, theta: Tree, constraint: Set | None = None) -> Tree:
        """argmin over u in `constraint` of h(u) − ⟨θ, u⟩."""
        raise missing(self, "to_primal(θ, constraint)")

    def dual_norm(self, g: Tree) -> Array:
        """The norm in which gradients are measured."""
        raise missing(self, "dual_norm(g)")

    def _on(self, constraint: Set | None) -> Self:
        return self

    def _check_start(self, x: Tree) -> None:
        pass

    def _first_point(self, x: Tree, constraint: Set | None) -> tuple[Tree, Tree]:
        x = project(constraint, x)
        return x, self.to_dual(tree.widen(x))

    def _next_point(self, theta: Tree, constraint: Set | None) -> tuple[Tree, Tree]:
        x = self.to_primal(theta, constraint)
        return x, self.to_dual(x)

    def _bregman_bound(self, x: Tree, constraint: Set | None, everywhere: bool) -> Array | None:
        return None


class MirrorOnSet(NamedTuple):
    """A mirror map laid out for a set, as the methods use it."""

    map: Mirror
    constraint: Set | None

    @staticmethod
    def of(mirror: Mirror, constraint: Set | None) -> "MirrorOnSet":
        """Refuses a set that the map cannot project on."""
        return MirrorOnSet(mirror._on(constraint), constraint)

    @property
    def is_euclidean(self) -> bool:
        return is_a(self.map, Euclidean)

    def check_start(self, x: Tree) -> None:
        self.map._check_start(x)

    def first_point(self, x: Tree) -> tuple[Tree, Tree]:
        """The first iterate and its dual point."""
        if self.constraint is not None:
            check_complex(self.constraint, x)
        return self.map._first_point(x, self.constraint)

    def next_point(self, theta: Tree) -> tuple[Tree, Tree]:
        """The iterate for θ, and the dual point from which the next step leaves."""
        return self.map._next_point(theta, self.constraint)

    def bregman_bound(self, x: Tree, everywhere: bool) -> Array | None:
        """A bound on D_h(u, x) over u in the set; if `everywhere`, over x in it too."""
        return self.map._bregman_bound(x, self.constraint, everywhere)

    def diameter(self, x: Tree) -> Array:
        """A bound on that of a simplex or an ℓ1 ball, in the norm of the entropy or a p-norm."""
        power = 0.5 if isinstance(self.map, Entropy) else 1
        return 2 * tree.norm(_over_rows(self.constraint, lambda _, r: r**power, x))


def radial_parts(subject: Any) -> list:
    """Return the sets of which `subject` is the product, or itself alone."""
    if not is_a(subject, Product):
        return [subject]
    return [own for part in prefix.parts(subject.sets) for own in radial_parts(part)]


def _by_parts(subject: Any, fn: Callable[[Any, Tree], Tree], x: Tree) -> Tree:
    if not is_a(subject, Product):
        return fn(subject, x)
    return prefix.map(subject.sets, lambda part, own: _by_parts(part, fn, own), x)


def _over_rows(subject: Any, fn: Callable[[Array, Array], Array], x: Tree) -> Array:
    parts = _by_parts(subject, lambda part, own: over_rows(part, fn, own), x)
    return jnp.concatenate(tree.floats(parts))


class Euclidean(Mirror):
    """h = ‖x‖²/2, with which mirror descent is projected SGD.

    >>> print(sk.mirrors.Euclidean().dual_norm(jnp.array([3.0, 4.0])))
    5.0
    """

    def to_dual(self, x: Tree) -> Tree:
        return x

    def to_primal(self, theta: Tree, constraint: Set | None = None) -> Tree:
        return project(constraint, theta)

    def dual_norm(self, g: Tree) -> Array:
        return tree.norm(g)


class Entropy(Mirror):
    """h = Σ x log x, on a simplex or a `Product` of them. Gradients are measured in ℓ∞.

    >>> print(sk.mirrors.Entropy().to_primal(jnp.zeros(4)))
    [0.25 0.25 0.25 0.25]
    """

    def _on(self, constraint: Set | None) -> Any:
        if not all(is_a(part, Simplex) for part in radial_parts(constraint)):
            raise ValueError(
                "The entropy map needs constraint=sk.sets.Simplex(), or a Product of simplices, "
                f"but it is {constraint}. For an ℓ1 ball use sk.mirrors.PNorm(); "
                "sk.mirrors.Euclidean() takes any set."
            )
        return _SimplexEntropy(constraint)

    def to_dual(self, x: Tree) -> Tree:
        # A weight of 0 could never grow. Under a trace, NaN is the only way to say so.
        return tree.map(lambda x: jnp.log(jnp.where(x > 0, x, jnp.nan)), x)

    def to_primal(self, theta: Tree, constraint: Set | None = None) -> Tree:
        return Entropy()._on(constraint or Simplex())._next_point(theta, constraint)[0]

    def dual_norm(self, g: Tree) -> Array:
        return tree.max(jnp.abs, g)


class _SimplexEntropy(Entropy):
    simplex: Any  # or a product of them

    def _check_start(self, x: Tree) -> None:
        for leaf in tree.floats(x):
            if not tree.is_traced(leaf) and (np.asarray(leaf, float) <= 0).any():
                raise ValueError(
                    f"The start x0 has the entry {np.asarray(leaf, float).min()}. The entropy "
                    "map multiplies weights, so one that is zero or negative could never "
                    "recover. Start from positive weights, such as uniform ones."
                )

    def _first_point(self, x: Tree, constraint: Set | None) -> tuple[Tree, Tree]:
        start, theta = self._next_point(self.to_dual(tree.widen(x)), constraint)
        return tree.cast_like(start, x), theta

    def _next_point(self, theta: Tree, constraint: Set | None) -> tuple[Tree, Tree]:
        def lowered(simplex: Simplex, theta: Tree) -> Tree:
            return map_rows(lambda t: t - t.max(-1, keepdims=True), simplex.axis, theta)

        def normalised(simplex: Simplex, theta: Tree) -> Tree:
            def of_rows(theta: Array) -> Array:
                weights = jnp.exp(theta)
                return weights * (radii(simplex, theta) / weights.sum(-1))[..., None]

            return map_rows(of_rows, simplex.axis, theta)

        theta = _by_parts(self.simplex, lowered, theta)
        return _by_parts(self.simplex, normalised, theta), theta

    def dual_norm(self, g: Tree) -> Array:
        return tree.norm(_over_rows(self.simplex, lambda g, r: r**0.5 * jnp.abs(g).max(-1), g))

    def _bregman_bound(self, x: Tree, constraint: Set | None, everywhere: bool) -> Array | None:
        if everywhere:
            return None
        return _over_rows(self.simplex, lambda x, r: xlogy(r, r / x.min(-1)), x).sum()


def _norm(v: Array, p: Number) -> Array:
    top = jnp.abs(v).max(-1, keepdims=True)
    return top[..., 0] * (tree.ratio(jnp.abs(v), top) ** p).sum(-1) ** (1 / p)


def _link(v: Array, p: Number) -> Array:
    """The gradient of ‖v‖²_p / 2, scaled so that no power overflows."""
    # The scale cancels. A maximum's derivative is NaN if XLA rounds v differently in its two uses.
    top = lax.stop_gradient(jnp.abs(v).max(-1, keepdims=True))
    unit = tree.ratio(jnp.abs(v), top)
    powered = jnp.where(unit == 0, 0, jnp.where(unit == 0, 1, unit) ** (p - 1))
    total = jnp.where(top == 0, 1, (powered * unit).sum(-1, keepdims=True))
    return jnp.sign(v) * powered * (top * total ** (2 / p - 1))


class PNorm(Mirror):
    """h = ‖x‖²_p / (2(p − 1)), on a simplex, an ℓ1 ball, x ≥ 0 or no set.

    Args:
        p: In (1, 2]. The default, 1 + 1/log(2d), suits gradients bounded in ℓ∞.

    >>> print(sk.mirrors.PNorm(2.0).to_primal(jnp.array([1.0, 0.5]), sk.sets.Simplex()))
    [0.75 0.25]
    """

    p: Number = optional_number(default=None)
    _axis: Any = static(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.p is not None:
            assign(self, p=checks.scalar("p", self.p, "in (1, 2]"))
        assign(self, _axis=self._axis)

    def _on(self, constraint: Set | None) -> Self:
        if not is_a(constraint, Simplex | L1Ball | NonNegative | None):
            raise ValueError(
                "The p-norm map takes a Simplex, an L1Ball, NonNegative or no constraint, but it "
                f"is {constraint}. sk.mirrors.Euclidean() takes any set."
            )
        return self._replace(_axis=constraint.axis if isinstance(constraint, RadialSet) else None)

    def _exponents(self, v: Array) -> tuple[Array, Array]:
        default = min(2.0, 1 + 1 / math.log(2 * v.shape[-1]))
        p = jnp.asarray(default if self.p is None else self.p, v.dtype)
        return p, p / (p - 1)

    def to_dual(self, x: Tree) -> Tree:
        def one(v: Array) -> Array:
            p, _ = self._exponents(v)
            return _link(v, p) / (p - 1)

        return map_rows(one, self._axis, x)

    def to_primal(self, theta: Tree, constraint: Set | None = None) -> Tree:
        def one(theta: Array) -> Array:
            p, q = self._exponents(theta)
            u = (p - 1) * theta
            if is_a(constraint, Simplex):
                return _fill(u, q, radii(constraint, u))
            free = _link(jnp.maximum(u, 0) if is_a(constraint, NonNegative) else u, q)
            if not is_a(constraint, L1Ball):
                return free
            radius = radii(constraint, u)
            inside = (jnp.abs(free).sum(-1) <= radius)[..., None]
            return jnp.where(inside, free, jnp.sign(u) * _fill(jnp.abs(u), q, radius))

        return map_rows(one, PNorm._on(self, constraint)._axis, theta)

    def dual_norm(self, g: Tree) -> Array:
        return tree.norm([_norm(v, self._exponents(v)[1]) for (v,) in rows(self._axis, g)])

    def _bregman_bound(self, x: Tree, constraint: Set | None, everywhere: bool) -> Array | None:
        if not is_a(constraint, Simplex | L1Ball):
            return None
        return over_rows(constraint, lambda v, r: 2 * r**2 / (self._exponents(v)[0] - 1), x).sum()


def _fill(u: Array, q: Array, radius: Array) -> Array:
    """φ_q(max(u + t, 0)), with the t that makes each row sum to the radius."""
    below = u - lax.stop_gradient(u.max(-1, keepdims=True))

    def point(top: Array) -> Array:
        return _link(jnp.maximum(below + top[..., None], 0), q)

    x = point(increasing_root(lambda top: point(top).sum(-1) - radius, 0 * radius, radius, radius))
    return x * tree.ratio(radius, x.sum(-1))[..., None]
