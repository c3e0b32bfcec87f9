"""Prox steps in a metric from the user."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Stochastic, descend
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.quadratic import Model, minimize_model


class VariableMetric(Stochastic):
    """x ← argmin over the set of ⟨g, u⟩ + r(u) + ‖u − x‖²_H / (2α).

    Args:
        step_size: α. By default 1, for an H that already bounds the curvature.
        metric: H. A positive diagonal shaped like x; a positive definite matrix over x's float
            leaves, flattened and joined in order; or a function of x that returns either.
        memory: For an H that depends on the gradients so far: the first value of what it keeps of
            them. The function is then `metric(x, g, memory)`, and returns H and the new memory.

    >>> H = jnp.array([[2.0, 1.0], [1.0, 2.0]])
    >>> problem = sk.Objective(lambda x: x @ H @ x / 2 - 3 * x.sum())
    >>> method = sk.VariableMetric(metric=H, batch_size="full")
    >>> print(sk.solve(problem, method, x0=jnp.zeros(2), steps=1).x.round(3))
    [1. 1.]
    """

    metric: Tree = None
    memory: Tree = None
    _function: Callable | None = static(default=None, repr=False)

    def __init__(
        self,
        step_size: Any = None,
        metric: Any = None,
        *,
        batch_size: int | str = 1,
        reshuffle: bool = False,
        memory: Tree = None,
    ) -> None:
        if metric is None:
            raise TypeError("metric is needed: a positive diagonal, a matrix or a function of x.")
        function, metric = (metric, None) if callable(metric) else (None, metric)
        assign(self, step_size=step_size, batch_size=batch_size, reshuffle=reshuffle)
        if memory is not None and function is None:
            raise TypeError("memory needs a metric that is a function, metric(x, g, memory).")
        assign(self, metric=metric, memory=memory, _function=function)
        self.__post_init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.metric is not None:
            assign(self, metric=checks.number("metric", self.metric, "finite"))

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        check_metric(self, x0)

    def start(self, setup: Setup, state: State) -> State:
        return state.replace(memory=self.memory)

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g, rate = self.gradient_and_rate(problem, state, batch)
        metric, memory = metric_at(self, state.x, g, state.memory)
        x = metric_step(metric, Geometry.of(problem), state.x, rate, g)
        return state.replace(x=x, memory=memory, step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1.0, "last" if setup.constants.share == 0 else "mean")

    def output_for_step(self, step_size: Any) -> str:
        return "last" if self.batch_size == "full" else "mean"


def check_metric(method: VariableMetric, x0: Tree) -> None:
    if method.metric is None or tree.is_traced(method.metric):
        return
    if not is_full(method.metric, x0):
        checks.number("metric", method.metric, "above 0")
        return
    H = np.asarray(method.metric, float)
    if np.abs(H - H.T).max() > 1e-4 * np.abs(H).max() or np.linalg.eigvalsh(H)[0] <= 0:
        raise ValueError("metric must be symmetric and positive definite. Add a multiple of I.")


def metric_at(method: VariableMetric, x: Tree, g: Tree, memory: Tree) -> tuple[Tree, Tree]:
    """H, and the next memory."""
    if method._function is None:
        return method.metric, None
    return (method._function(x), None) if memory is None else method._function(x, g, memory)


def metric_step(metric: Tree, geometry: Geometry, x: Tree, rate: Array, g: Tree) -> Tree:
    full = is_full(metric, x)
    if full or not geometry.diagonal:
        H = jnp.asarray(metric, rate.dtype) if full else jnp.diag(tree.ravel(x, metric))
        return minimize_model(geometry, x, Model(tree.ravel(x, g), H / rate))[0]
    steps = tree.map(lambda zero, h, rate: zero + rate / h, tree.zeros(g), metric, rate)
    return descend(geometry, x, steps, g)


def is_full(metric: Tree, x: Tree) -> bool:
    is_array = isinstance(metric, jax.Array | np.ndarray)
    return is_array and metric.shape == (tree.size(x),) * 2
