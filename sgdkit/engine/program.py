"""What the engine runs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jax import Array

from sgdkit.core.count import Count
from sgdkit.core.module import Module
from sgdkit.core.tree import Tree

OBJECTIVE = "<objective>"  # the name of a log that is no metric, but stands in for the value


def split_logs(logs: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those that count as observed numbers, and those that count as metrics."""
    objective = {"value": logs[OBJECTIVE]} if OBJECTIVE in logs else {}
    return objective, {name: log for name, log in logs.items() if name != OBJECTIVE}


class Observation(NamedTuple):
    """What a record finds.

    Attributes:
        numbers: By name. That called `"value"` is the objective, which breaks ties between runs.
        status: `MAX_STEPS` or `None` for a run that should go on.
        memory: What the next record is given.
    """

    numbers: dict[str, Array]
    status: Array | None = None
    memory: Tree = None


class Moment(NamedTuple):
    """When a record is taken."""

    count: Count  # type: ignore[assignment]  # the steps so far, with those of earlier calls
    elapsed: Count  # those of this call
    is_last: Any


class Trial(NamedTuple):
    """Where a checkpoint tries a program's parts."""

    state: Tree
    seed_bits: Array
    count: Count  # type: ignore[assignment]
    last: Count  # the count at the run's end


class Program(Module):
    """One run. The engine adds `vmap`, tiles, devices, records, pruning and checkpoints.

    What happens at a step may depend only on the seed and the count, so that no result depends on
    where a run is recorded, paused or resumed.
    """

    concludes = False  # whether `conclude` replaces `observe` where a run may end
    ends_early = False  # whether a record may end a run that has not diverged
    diverges_with_score = False  # whether a score of NaN ends a run
    draws_ahead = 64  # the most batches to draw at once; a block that ends early wastes the rest

    def at(self, values: dict[str, Any]) -> Self:
        """The program for one entry of a grid. All the hooks below are called on that."""
        raise NotImplementedError

    def init(self, seed_bits: Array, shared: Tree, own: Tree) -> tuple[Tree, Tree]:
        """The first state and the records' first memory, from the start of all runs or this one."""
        raise NotImplementedError

    def draw(self, seed_bits: Array, count: Count) -> Any:
        """The batch of the step with this count."""
        return None

    def step(self, state: Tree, batch: Any, count: Count) -> tuple[Tree, dict[str, Array]]:
        """The next state, and logs by name. A record holds each log's mean since the last."""
        raise NotImplementedError

    def advance(self, block: Any, carry: Any, count: Count, size: Array) -> tuple[Any, Array]:
        """Take at least one step and at most `size`, and say how many. `block` is a `Block`."""
        return block.take(carry, count, size)

    def is_healthy(self, state: Tree, count: Count) -> Array:
        """False once the run has blown up."""
        raise NotImplementedError

    def settle(self, state: Tree, count: Count, due: Array) -> Tree:
        """Upkeep, which is `due` at the powers of two from 64, and at each multiple of 1,024."""
        return state

    def settles_at_every_power(self, state: Tree) -> bool:
        """Whether `settle` must be due after steps 1, 2, 4, … 32 too."""
        return False

    def read(self, state: Tree, count: Count) -> Tree:
        """The run's answer so far, which metrics are given."""
        return state

    def observe(self, state: Tree, answer: Tree, memory: Tree, moment: Moment) -> Observation:
        return Observation({}, memory=memory)

    def conclude(self, state: Tree, answer: Tree, memory: Tree, moment: Moment) -> Observation:
        """A costlier `observe`, for the last record and for those at which runs are pruned."""
        raise NotImplementedError

    def fed(self, chunk: Any, count: Count) -> Self:
        """The program with the data of its next steps, the first of which has this count."""
        raise NotImplementedError

    def exercise(self, seed_bits: Array, shared: Tree, own: Tree) -> Tree:
        """Call each function of the user's that the other hooks call, as cheaply as can be.

        Compiled programs are used again for as long as this traces to the same thing.
        """
        return None

    @property
    def calls_user_code(self) -> bool:
        """Whether `exercise` has anything to do."""
        return True

    def probes(self) -> dict[str, Callable[[Self, Trial], Tree]]:
        """For a checkpoint: a function that tries each part of the user's, by the part's name."""
        return {}

    @property
    def compiler_options(self) -> dict[str, Any]:
        return {}
