"""What a method carries from step to step, and what it is told before the first."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core.count import Count
from sgdkit.core.module import Module
from sgdkit.core.tree import Number, Tree
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.known import KnownConstants


class State(Module):
    """Where a method stands.

    Attributes:
        count: The steps taken; `int(state.count)` reads it.
        step_size: The length of the last step.
        schedule: The default step, if the method has none of its own.
        memory: Whatever else the method carries.
        model_state: That of a `Training`.

    >>> state = sk.SGD(0.1).init(sk.Objective(jnp.square), 3.0)
    >>> print(state.replace(x=state.x / 2).x)
    1.5
    """

    point: Tree
    count: Count
    step_size: Array
    schedule: Any
    memory: Any
    model_state: Tree = dataclasses.field(default=None, kw_only=True)

    @property
    def x(self) -> Tree:
        """The iterate."""
        return self.point

    def replace(self, *, x: Tree = ..., memory: Any = ..., step_size: Any = ...) -> Self:
        """A copy with another iterate, memory or length of the last step."""
        if step_size is not ...:
            step_size = jnp.asarray(step_size, self.step_size.dtype)
        fields = {"point": x, "memory": memory, "step_size": step_size}
        return self._replace(**{name: new for name, new in fields.items() if new is not ...})

    def divergence_probe(self) -> Tree:
        """Numbers that stop being finite when the run blows up. They are read between blocks."""
        return self.point


class Setup(NamedTuple):
    """What `start` and `default_step` know of a run."""

    constants: KnownConstants
    batch_size: int | str
    steps: Number  # `None` if the number is open
    output: str | None
    seed_bits: Array

    @property
    def problem(self) -> Problem:
        return self.constants.problem

    @property
    def x0(self) -> Tree:
        return self.constants.x0

    @property
    def dtype(self) -> np.dtype:
        return self.constants.dtype
