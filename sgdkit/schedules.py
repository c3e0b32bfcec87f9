"""Step-size rules. Each is a pytree, so its numbers can be swept, and an optax schedule.

A schedule is called with the number of steps already taken. In the formulas, k is that plus 1.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.count import Count
from sgdkit.core.module import Module, assign, static, sweepable
from sgdkit.core.part import Part, defines, missing
from sgdkit.core.tree import Number

__all__ = [
    "Constant",
    "DampedSqrt",
    "InverseSqrt",
    "InverseTime",
    "Polyak",
    "Power",
    "Schedule",
    "StepDecay",
    "StronglyConvex",
    "WarmupCosine",
]


class Schedule(Part, defined_by=("__call__",)):
    """A step size for each step. Call it with the number of steps already taken.

    >>> print(sk.schedules.InverseSqrt(1.0)(3))
    0.5
    """

    _rules: ClassVar[dict[str, str]] = {}

    def __post_init__(self) -> None:
        for name, value in sweepable(self).items():
            rule = self._rules.get(name, "finite and at least 0")
            assign(self, **{name: checks.scalar(name, value, rule)})

    def __call__(self, count: Any) -> Array:
        return self._at(jnp.asarray(count, tree.dtype(self)) + 1)

    def _at(self, k: Array) -> Array:
        raise missing(self, "__call__(count)")


class Constant(Schedule):
    """α = value; the same as giving the number.

    >>> print(sk.schedules.Constant(0.5)(7))
    0.5
    """

    value: Number

    def _at(self, k: Array) -> Array:
        return jnp.full_like(k, self.value)


class InverseSqrt(Schedule):
    """α = initial / √k, for Lipschitz problems when the number of steps is open.

    >>> print(sk.schedules.InverseSqrt(1.0)(3))
    0.5
    """

    initial: Number = 1.0

    def _at(self, k: Array) -> Array:
        return self.initial / jnp.sqrt(k)


class InverseTime(Schedule):
    """α = initial / (1 + decay · (k − 1)). With `initial=1/μ` it is 1/(μk).

    >>> print(sk.schedules.InverseTime(1.0)(3))
    0.25
    """

    initial: Number = 1.0
    decay: Number = 1.0

    def _at(self, k: Array) -> Array:
        return self.initial / (1 + self.decay * (k - 1))


class Power(Schedule):
    """α = initial / k^power.

    >>> print(sk.schedules.Power(1.0, 2.0)(1))
    0.25
    """

    initial: Number
    power: Number

    def _at(self, k: Array) -> Array:
        return self.initial * k**-self.power


class StronglyConvex(Schedule):
    """α = 2 / (μ(k + 1)), whose theorem covers `output="linear"`.

    >>> print(sk.schedules.StronglyConvex(1.0)(2))
    0.5
    """

    strong_convexity: Number

    _rules: ClassVar = {"strong_convexity": "finite and above 0"}

    def _at(self, k: Array) -> Array:
        return 2 / (self.strong_convexity * (k + 1))


class DampedSqrt(Schedule):
    """α = 1 / (smoothness + damping · √k), for smooth problems with noise.

    >>> print(sk.schedules.DampedSqrt(2.0, 1.0)(3))
    0.25
    """

    smoothness: Number
    damping: Number

    def _at(self, k: Array) -> Array:
        return 1 / (self.smoothness + self.damping * jnp.sqrt(k))


class StepDecay(Schedule):
    """α is `initial` for `length` steps, and is multiplied by `factor` after each stage.

    Args:
        initial: The first stage's step.
        length: The steps in the first stage.
        factor: What each stage multiplies the step by.
        growth: How many times longer each stage is than the one before, from the third on.
        second_length: The steps in the second stage; by default `growth * length`.

    >>> print(sk.schedules.StepDecay(1.0, 2)(jnp.arange(7)))
    [1.   1.   0.5  0.5  0.5  0.5  0.25]
    """

    initial: Number
    length: Number
    factor: Number = 0.5
    growth: Number = 2.0
    second_length: Number = None

    _rules: ClassVar = {
        "length": "finite and above 0",
        "second_length": "finite and above 0",
        "factor": "in (0, 1]",
        "growth": "finite and at least 1",
    }

    def _at(self, k: Array) -> Array:
        second = self.growth * self.length if self.second_length is None else self.second_length
        # Half a step keeps rounding away from the stages' ends.
        later = jnp.maximum(k - 0.5 - self.length, 0) / second
        rise = jnp.asarray(self.growth - 1, k.dtype)
        stages = tree.ratio(jnp.log1p(rise * later), jnp.log1p(rise), later)
        return self.initial * self.factor ** jnp.where(later > 0, 1 + jnp.floor(stages), 0)


class WarmupCosine(Schedule):
    """α rises in a line from `initial` to `peak`, and then falls along half a cosine to `end`.

    It equals `optax.warmup_cosine_decay_schedule`, and all its numbers can be swept.

    Args:
        warmup_steps: The steps that the rise takes.
        decay_steps: The steps that the rise and the fall take together.

    >>> print(sk.schedules.WarmupCosine(1.0, 2, 4)(jnp.arange(5)).round(3))
    [0.  0.5 1.  0.5 0. ]
    """

    peak: Number
    warmup_steps: Number
    decay_steps: Number
    initial: Number = 0.0
    end: Number = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not tree.is_traced(self) and self.decay_steps <= self.warmup_steps:
            raise ValueError(
                f"decay_steps includes the warm-up, so it must exceed warmup_steps, "
                f"{self.warmup_steps:g}, but got {self.decay_steps:g}."
            )

    def _at(self, k: Array) -> Array:
        rise = self.initial + (self.peak - self.initial) * tree.ratio(k - 1, self.warmup_steps)
        done = jnp.minimum((k - 1 - self.warmup_steps) / (self.decay_steps - self.warmup_steps), 1)
        fall = self.end + (self.peak - self.end) * (1 + jnp.cos(jnp.pi * done)) / 2
        return jnp.where(k - 1 < self.warmup_steps, rise, fall)


class Polyak(Module):
    """α = min((F(x) − optimum) / ‖g‖², max_step), for when the optimal value is known.

    With a minibatch, F is its value, which suits problems where every example can be fitted.

    >>> problem = sk.Objective(lambda x: jnp.abs(x - 3).sum())
    >>> method = sk.SGD(sk.schedules.Polyak(0.0), batch_size="full")
    >>> print(sk.solve(problem, method, x0=jnp.zeros(1), steps=1).x)
    [3.]
    """

    optimum: Number = 0.0
    max_step: Number = math.inf

    def __post_init__(self) -> None:
        assign(
            self,
            optimum=checks.scalar("optimum", self.optimum, "finite"),
            max_step=checks.scalar("max_step", self.max_step, "above 0"),
        )


class _Function(Module):
    """An optax schedule, or any function of the count. Its numbers are compiled in."""

    fun: Callable = static()


def as_step_size(name: str, step_size: Any) -> Any:
    """A step size from the user, as `None`, a number or a pytree."""
    if step_size is None or isinstance(step_size, Schedule | Polyak | _Function):
        return step_size
    if callable(step_size) and not isinstance(step_size, type):
        return _Function(step_size)
    return checks.scalar(name, step_size)


def step_at(step_size: Any, count: Count, dtype: Any) -> Array:
    if isinstance(step_size, _Function):
        step_size = step_size.fun(count.to_int32())
    elif isinstance(step_size, Schedule) and defines(step_size, "__call__"):
        step_size = tree.astype(step_size, dtype)(count.to_float(dtype))
    elif isinstance(step_size, Schedule):
        step_size = tree.astype(step_size, dtype)._at(count.to_float(dtype) + 1)
    return jnp.asarray(step_size, dtype)


def polyak_step(rule: Polyak, value: Array, norm: Array) -> Array:
    return jnp.clip(tree.ratio(value - rule.optimum, norm**2), 0, rule.max_step)


def is_monotone(step_size: Any) -> bool:
    """Whether it is known never to rise."""
    own = isinstance(step_size, Schedule) and not defines(step_size, "__call__")
    return (own and not isinstance(step_size, WarmupCosine)) or tree.is_scalar(step_size)
