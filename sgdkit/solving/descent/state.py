"""What a run carries, in the engine and from one call to the next."""

from typing import Any, NamedTuple

from jax import Array

from sgdkit.core.count import Count
from sgdkit.core.module import Module, static
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.methods.state import State
from sgdkit.solving.descent.outputs import Averager


class RunState(Module):
    """All that a run needs to go on: pass it to `solve` as `state=`."""

    method_state: State
    output: Averager
    seed_bits: Array  # the seed
    method_name: str = static()
    _origin: Any = static(default=None)  # of a sweep's state

    @property
    def x(self) -> Tree:
        """The last iterate."""
        return unpack(self.method_state.x)

    @property
    def count(self) -> Count:
        """The steps taken; `int(state.count)` reads it."""
        return self.method_state.count


def method_state(state: RunState | State) -> State:
    return state.method_state if isinstance(state, RunState) else state


class Run(NamedTuple):
    """The engine counts the steps, so the method's state here has no count."""

    state: State
    averager: Averager
    first_loss: Array | None = None  # It stands in for a Training's value at the start.
    column_sizes: Array | None = None  # of a linear model, which every certificate needs

    def at(self, count: Count) -> State:
        return self.state._replace(count=count)

    def with_state(self, state: State) -> "Run":
        return self._replace(state=state._replace(count=None))


class Start(NamedTuple):
    point: Any  # x0, a traced `init(seed_bits)`, a state to go on from, or `None` for the problem's
    horizon: Any  # the steps that default step sizes are made for
