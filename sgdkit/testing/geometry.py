"""Checks of sets and penalties."""

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.part import accepts, call, defines
from sgdkit.core.tree import Tree
from sgdkit.penalties.base import Penalty, Structure, check_pair
from sgdkit.sets.base import Set, SetTraits
from sgdkit.testing.probes import Probe

_POINTS = 64


def check_set(subject: Set, x: Tree, *, seed: int = 0) -> None:
    """Check that `project` is the projection on a convex set, for parameters shaped like `x`.

    It must be idempotent, feasible and optimal, and work under `jit`, `vmap` and `grad`. A
    `metric` argument, `linear_minimizer` and `diameter` are checked if the set has them.

    >>> class Halved(sk.sets.Set):
    ...     def project(self, x): return x / 2
    >>> sk.testing.check_set(Halved(), jnp.zeros(3))
    Traceback (most recent call last):
    AssertionError: Halved: project is not idempotent: it moves a point that it returned. ...
    """
    checks.instance("subject", subject, Set, "sk.sets.L2Ball(1.0)")
    x = tree.as_point(x)
    probe = Probe(subject, tree.dtype(x), seed)

    def project(subject: Set, v: jax.Array, h: jax.Array | None = None) -> jax.Array:
        metric = None if h is None else tree.unravel(h, x)
        return tree.ravel(call(subject, "project", tree.unravel(v, x), metric=metric))

    def contains(subject: Set, v: jax.Array) -> jax.Array:
        return subject.contains(tree.unravel(v, x))

    v = probe.points(_POINTS, tree.size(x))
    nearest = probe.transformed("project", project, subject, v)
    kept = jax.eval_shape(subject.project, x)
    probe.same_layout(kept, x, "project changes the shapes or dtypes")
    again = probe.mapped("project", project, subject, nearest)
    probe.equal(again, nearest, "project is not idempotent: it moves a point that it returned")
    inside, outside = np.split(probe.mapped("contains", contains, subject, np.r_[nearest, v]), 2)
    probe.require(inside, "contains rejects a point that project returned")
    far = np.abs(v - nearest).max(1) > 0.01 * np.abs(v).max(1)
    probe.require(~(outside & far), "contains accepts a point that project moves")
    _check_planes(
        probe, v - nearest, nearest, 0 * v[:, 0], "project does not give the nearest point"
    )

    if accepts(subject, "project", "metric"):
        h = np.exp(probe.rng.normal(size=v.shape)).astype(v.dtype)
        weighted = probe.mapped("project with a metric", project, subject, v, h)
        failure = "project takes a metric, but does not give the nearest point in it"
        _check_planes(probe, h * (v - weighted), weighted, 0 * v[:, 0], failure)
    if subject.bounded:

        def corner(subject: Set, g: jax.Array) -> jax.Array:
            return tree.ravel(subject.linear_minimizer(tree.unravel(g, x)))

        corners = probe.mapped("linear_minimizer", corner, subject, v)
        again = probe.mapped("project", project, subject, corners)
        probe.equal(again, corners, "linear_minimizer returns a point outside the set")
        nearest = np.r_[corners, nearest]
        least, size = (v @ nearest.T).min(1), (np.abs(v) @ np.abs(nearest.T)).max(1)
        probe.at_most((v * corners).sum(1), least, size, "linear_minimizer misses the minimum")
    if SetTraits.of(subject).has_diameter:
        widest = max(np.linalg.norm(nearest - point, axis=1).max() for point in nearest)
        probe.at_most(widest, subject.diameter(x), widest, "two points are beyond the diameter")


def check_penalty(
    penalty: Penalty, x: Tree, constraint: Set | None = None, *, seed: int = 0
) -> None:
    """Check that `value` is convex and `prox` is its prox, for parameters shaped like `x`.

    Both must work under `jit`, `vmap` and `grad`. `separable` and `dual_norm` are checked if the
    penalty declares them, and the joint prox if a `constraint` is given.

    >>> sk.testing.check_penalty(sk.penalties.L1(0.5), jnp.zeros(3), sk.sets.NonNegative())
    """
    check_pair(penalty, constraint)
    x = tree.as_point(x)
    probe = Probe(penalty, tree.dtype(x), seed)

    def value(penalty: Penalty, v: jax.Array) -> jax.Array:
        return jnp.asarray(penalty.value(tree.unravel(v, x)))

    def prox(penalty: Penalty, v: jax.Array, step: Tree = 0.7) -> jax.Array:
        step = step if tree.is_scalar(step) else tree.unravel(step, x)
        return tree.ravel(call(penalty, "prox", tree.unravel(v, x), step, constraint=constraint))

    v = probe.points(_POINTS, tree.size(x))
    values = probe.transformed("value", value, penalty, v)
    probe.require(values.ndim == 1, "value must return one number")
    middle = probe.mapped("value", value, penalty, (v + v[::-1]) / 2)
    probe.at_most(middle, (values + values[::-1]) / 2, np.abs(middle), "value is not convex")

    def check_prox(u: np.ndarray, step: Tree, failure: str) -> None:
        others = u if constraint is not None else np.r_[u, v]
        heights = probe.mapped("value", value, penalty, others)
        _check_planes(probe, (v - u) / step, others, heights, failure)

    u = probe.transformed("prox", prox, penalty, v)
    check_prox(u, 0.7, "prox does not minimise value(u) + ‖u − x‖²/(2 step)")
    if constraint is not None:
        inside = probe.mapped(
            "contains", lambda s, u: s.contains(tree.unravel(u, x)), constraint, u
        )
        probe.require(inside, "prox returns a point outside the constraint")
    if penalty.separable and SetTraits.of(constraint).takes_metric:
        steps = probe.rng.uniform(0.2, 2, v.shape).astype(v.dtype)
        u = probe.mapped("prox with a step for each entry", prox, penalty, v, steps)
        check_prox(u, steps, "it is declared separable, but prox is wrong for uneven steps")
    if defines(penalty, "dual_norm"):
        slopes = v if constraint is not None else (v - probe.mapped("prox", prox, penalty, v))
        norms = probe.mapped(
            "dual_norm", lambda r, g: r.dual_norm(tree.unravel(g, x)), penalty, slopes
        )
        known, points = np.isfinite(norms), np.r_[v, u]
        bound = norms[known, None] * probe.mapped("value", value, penalty, points)[None]
        if (center := Structure(penalty).center) is not None:
            points = points - np.asarray(tree.ravel(x, center))[None]
        probe.at_most(slopes[known] @ points.T, bound, bound, "dual_norm is too small")


def _check_planes(
    probe: Probe, slopes: np.ndarray, points: np.ndarray, values: np.ndarray, failure: str
) -> None:
    """The optimality condition: each slope is a subgradient at the point in its row."""
    own, own_values = points[: len(slopes)], values[: len(slopes), None]
    planes = own_values + slopes @ points.T - (slopes * own).sum(1, keepdims=True)
    size = (np.abs(slopes) + np.abs(own)) @ np.abs(points.T) + np.abs(own_values)
    probe.at_most(planes, values[None], size + np.square(slopes).sum(1, keepdims=True), failure)
