"""One round at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.core.arrays import as_arrays
from sgdkit.core.module import Module, assign
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.methods.base import Method
from sgdkit.methods.rule import Rule
from sgdkit.methods.state import State
from sgdkit.methods.stochastic.mirror_descent import MirrorDescent
from sgdkit.methods.stochastic.sgd import SGD
from sgdkit.problems.base import loss_of
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.rounds import Rounds
from sgdkit.solving import request


class Learner(Module):
    """One round at a time, for live data. It is a pytree, and gives the numbers that `play` does.

    Args:
        method: Any method that takes one gradient a step. By default SGD's step is D/(M√k), or
            1/(μk) for strongly convex losses.
        loss: `loss(x, example)`. A penalty is paid in every round.
        x0: The first play.
        constants: Default steps need `lipschitz` or `strong_convexity`. Each must hold for every
            round's loss, and not only for their mean.
        rounds: How many there will be, for the entropy's default step.

    Attributes:
        x: The next play.
        loss: What the last round cost.

    >>> learner = sk.online.Learner(sk.SGD(0.25), lambda x, y: (x - y) ** 2, x0=0.0)
    >>> learner = learner.update(2.0)
    >>> print(learner.loss, learner.x)
    4.0 1.0
    """

    method: Method
    problem: Rounds
    state: State
    loss: Array

    def __init__(
        self,
        method: Method,
        loss: Callable,
        x0: Tree,
        constraint: Any = None,
        *,
        penalty: Any = None,
        constants: Constants | None = None,
        rounds: int | None = None,
    ) -> None:
        problem = Rounds(loss, penalty, constraint, constants)
        x0 = checked_start(problem, method, x0)
        learner = begin(*request.in_dtype(problem, method, tree.dtype(x0)), x0, rounds)
        assign(self, **vars(devices.own_buffers(learner)))

    @property
    def x(self) -> Tree:
        return unpack(self.state.x)

    def update(self, example: Tree) -> "Learner":
        """Pay for `x` on this example, and return the learner that has learnt from it."""
        return _compiled_update(self, as_arrays("example", example))


def checked_start(problem: Rounds, method: Any, x0: Tree) -> Tree:
    request.check_one_gradient(method)
    if method.batch_size != 1 or method.reshuffle:
        raise ValueError(
            f"method must take one gradient a round, with batch_size=1 and no reshuffle: {method}."
        )
    x0 = request.starting_point(problem, x0)[0]
    method.check(problem, x0)
    return x0


def _for_regret(problem: Rounds, method: Any, x0: Tree, rounds: Any) -> Method:
    """The method with its default step written out: that of the regret bound."""
    if method.step_size is not None:
        return method
    setup = Rule(method, problem).setup(x0, None)
    if isinstance(method, SGD | MirrorDescent) and setup.constants.mirror is None:
        if setup.constants.strongly_convex:
            return method._replace(
                step_size=schedules.InverseTime(1 / setup.constants.declared_convexity())
            )
        setup.constants.need("lipschitz")
    setup = setup._replace(steps=None if setup.constants.mirror is None else rounds)
    return method._replace(step_size=Rule(method, problem).plan(setup).schedule)


@jit
@full_precision
def begin(problem: Rounds, method: Method, x0: Tree, rounds: Any) -> Learner:
    method = _for_regret(problem, method, x0, rounds)
    state, learner = Rule(method, problem).begin(x0, rounds)[0], object.__new__(Learner)
    assign(learner, method=method, problem=problem, state=state, loss=jnp.zeros((), tree.dtype(x0)))
    return learner


@full_precision
def update(learner: Learner, example: Tree) -> Learner:
    problem, x = learner.problem, learner.state.x
    paid = loss_of(problem, x, example) + Geometry.of(problem).penalty_value(x)
    return learner._replace(state=learner.method.step(problem, learner.state, example), loss=paid)


# Tracing anew would take far longer than a round, so here a loss is known by its identity.
_compiled_update = jax.jit(update)
