"""Checks of losses."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.part import defines
from sgdkit.losses.base import Loss
from sgdkit.testing.probes import Probe


def check_loss(loss: Loss, b: Any = None, *, seed: int = 0) -> None:
    """Check that the loss is convex in z, and that every hook it defines agrees with it.

    Args:
        loss: It must also work under `jit`, `vmap` and `grad`.
        b: Some targets, as the loss takes them. By default they are positive numbers, ±1, or three
            classes, by its `task`.

    >>> class Sine(sk.losses.Loss):
    ...     def __call__(self, z, b): return jnp.sin(z - b)
    >>> sk.testing.check_loss(Sine())
    Traceback (most recent call last):
    AssertionError: Sine: the loss is not convex, or grad is not its subgradient ...
    """
    checks.instance("loss", loss, Loss, "sk.losses.Squared()")
    probe = Probe(loss, tree.wide(0.0), seed)
    defaults = {"regression": [0.25, 0.5, 1.0], "binary": [-1.0, 1.0], "multiclass": [0, 1, 2]}
    checks.choice("task", loss.task, defaults)
    b, multiclass = np.asarray(defaults[loss.task] if b is None else b), loss.task == "multiclass"
    b = np.resize(b, (64, 4)).astype(np.int32 if multiclass else probe.dtype)
    z, other = (probe.points(*b.shape, *[b.max() + 1] * multiclass) / 4 for _ in range(2))

    def hook(name: str, *rows: Any) -> np.ndarray:
        return probe.mapped(name, lambda loss, *row: getattr(loss, name)(*row), loss, *rows)

    def dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return (u * v).reshape(*b.shape, -1).sum(-1)

    def flat(loss: Loss, z: jax.Array) -> jax.Array:
        return loss(z.reshape(other.shape[1:]), b[0])

    probe.transformed("__call__", flat, loss, z.reshape(len(z), -1))
    values, slopes = hook("__call__", z, b), hook("grad", z, b)
    probe.require(values.shape == b.shape, "__call__ must return one number for each example")
    probe.same_layout((values[0, 0], slopes), (z.flat[0], z), "a result's shape or dtype is wrong")
    for target in other, z + other / 16, z - other / 16:
        heights, failure = hook("__call__", target, b), "the loss is not convex, or grad is not"
        planes = values + dot(slopes, target - z)
        probe.at_most(
            planes, heights, np.abs(heights) + np.abs(values), f"{failure} its subgradient"
        )

    norms, scores = np.sqrt(dot(slopes, slopes)), jnp.sqrt(dot(z, z))
    if (bound := loss.max_slope(b, scores)) is not None:
        probe.at_most(norms, bound, norms, "a slope exceeds max_slope")
    if (least := loss.infimum(b)) is not None:
        probe.at_most(least, values, np.abs(values), "the loss falls below its infimum")
    if not loss.has_kinks:
        product = hook("hessian_product", z, b, other)
        exact = probe.mapped("grad", _grad_derivative, loss, z, b, other)
        probe.equal(product, exact, "hessian_product is not the derivative of grad")
        if (bound := loss.max_curvature(b, scores)) is not None:
            curvature = dot(product, other) / dot(other, other)
            probe.at_most(curvature, bound, curvature, "a curvature exceeds max_curvature")
        jumps = probe.mapped("grad", _largest_jump, loss, z, other, b)
        probe.require(jumps <= 0.01, "grad jumps, so declare has_kinks = True")
    if defines(loss, "conjugate"):
        dual, failure = hook("conjugate", slopes, b), "conjugate(grad) + loss differs from grad · z"
        probe.at_most(
            np.abs(values + dual - dot(slopes, z)), 0, np.abs(values) + np.abs(dual), failure
        )
    if defines(loss, "clip_dual"):
        probe.equal(hook("clip_dual", slopes, b), slopes, "clip_dual moves a slope of the loss")
        theta = hook("clip_dual", 4 * other, b)
        dual, failure = hook("conjugate", theta, b), "clip_dual leaves the conjugate's domain"
        probe.at_most(dot(theta, z), values + dual, np.abs(values) + np.abs(dual), failure)
    if defines(loss, "dual_step"):
        ones = np.ones(b.shape, probe.dtype)
        # Its result is a subgradient at the prediction that the move from θ shifts z to.
        theta = hook("dual_step", slopes, other, b, ones)
        point = other - (theta - slopes)
        gap = hook("__call__", point, b) + hook("conjugate", theta, b) - dot(theta, point)
        probe.at_most(np.abs(gap), 0, dot(point, point), "dual_step misses the maximum")


def _grad_derivative(loss: Loss, z: jax.Array, b: jax.Array, dz: jax.Array) -> jax.Array:
    return jax.jvp(lambda z: loss.grad(z, b), (z,), (dz,))[1]


def _largest_jump(loss: Loss, low: jax.Array, high: jax.Array, b: jax.Array) -> jax.Array:
    """What is left of the change in slope, after halving the interval toward it 20 times."""

    def change(ends: tuple) -> jax.Array:
        return tree.norm(loss.grad(ends[1], b) - loss.grad(ends[0], b))

    def halve(_: jax.Array, ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        left, right = (ends[0], middle), (middle, ends[1])
        return tree.where(change(left) > change(right), left, right)

    return change(jax.lax.fori_loop(0, 20, halve, (low, high))) / (1 + change((low, high)))
