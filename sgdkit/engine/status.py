"""How a run ended."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a run ended.

    >>> sk.solve(sk.Objective(lambda x: x @ x), sk.SGD(1e9), x0=jnp.ones(2), steps=99).status
    <Status.DIVERGED: 3>
    """

    CONVERGED = 0
    """The tolerance was met."""
    MAX_STEPS = 1
    """All the steps were taken."""
    STALLED = 2
    """Progress stopped short of the tolerance, usually for lack of precision."""
    DIVERGED = 3
    """The iterate or its value blew up."""
    INFEASIBLE = 4
    """No point meets the constraints."""
    UNBOUNDED = 5
    """A linear program's objective has no lower bound."""
    PRUNED = 6
    """A sweep stopped the run early, because others scored better."""
    STOPPED = 7
    """`Patience` ended the run, because its score had stopped improving."""
    INTERRUPTED = 8
    """An exception, such as Ctrl-C, ended the call while its runs were at different steps."""

    __str__ = enum.Enum.__str__


def code(status: Status) -> Array:
    return jnp.int32(status.value)
