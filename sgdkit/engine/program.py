"""What the engine runs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jax import Array
from jax.sharding import PartitionSpec

from sgdkit.core.count import Count
from sgdkit.core.module import Module
from sgdkit.core.tree import Tree

# A log of this name is no metric. It stands in for the objective's value.
OBJECTIVE = "<objective>"


class Observation(NamedTuple):
    """What a program finds at a record.

    Attributes:
        numbers: By name. The one called `"value"` is the objective, which breaks ties between runs.
        status: `MAX_STEPS` or `None` if the run should go on.
        memory: The next record is given this.
    """

    numbers: dict[str, Array]
    status: Any = None
    memory: Tree = None


class Moment(NamedTuple):
    """When a record is taken."""

    count: Count  # type: ignore[assignment]  # the steps so far, with those of earlier calls
    elapsed: Count  # the steps of this call
    is_last: Any


class Trial(NamedTuple):
    """The point of a run at which a checkpoint tries the user's functions."""

    state: Tree
    seed_bits: Array
    count: Count  # type: ignore[assignment]
    last: Count  # the count at the run's end


class Rhythm(NamedTuple):
    """What the loop over steps must know of a program.

    Attributes:
        first_upkeep: `settle` is due at every power of two from this one on, and at every multiple
            of 1,024. It is `None` if `settle` does nothing.
        draws_ahead: The most batches to draw at once. A block that ends early wastes the rest.
        pauses: Whether `advance` does work of its own between steps, so that it cannot be skipped.
    """

    first_upkeep: int | None = None
    draws_ahead: int = 64
    pauses: bool = False


class Program(Module):
    """One run. The engine adds `vmap`, tiles, devices, records, pruning and checkpoints.

    What happens at a step may depend only on the seed and the count, so that no result depends on
    where a run is recorded, paused or resumed.
    """

    concludes = False  # whether it has a `conclude`
    ends_early = False  # whether `observe` may end a run that has not diverged
    names_faults = False  # whether `fault` has codes that are worth keeping

    def at(self, values: dict[str, Any]) -> Self:
        """Return the program for one entry of a grid. The hooks below are called on that one."""
        raise NotImplementedError

    def init(self, seed_bits: Array, shared: Tree, own: Tree) -> tuple[Tree, Tree]:
        """Return the first state, and the memory that the first record is given.

        `shared` is what all the runs begin from, and `own` is what only this one begins from.
        """
        raise NotImplementedError

    def draw(self, seed_bits: Array, count: Count) -> Any:
        """Return the batch of the step with this count."""
        return None

    def step(self, state: Tree, batch: Any, count: Count) -> tuple[Tree, dict[str, Array]]:
        """Return the next state, and logs by name. A record has a log's mean since the last."""
        raise NotImplementedError

    def advance(self, block: Any, carry: Any, count: Count, size: Array) -> tuple[Any, Array]:
        """Take at least one step and at most `size`, and say how many. `block` is a `Block`."""
        return block.take(carry, count, size)

    def shared_leaves(self) -> dict[int, int]:
        """Return the positions of the state's leaves that runs share, and how each `Varies`."""
        return {}

    def specs(self) -> tuple[Tree, Tree]:
        """Return how a sharded run's state and its answer are split, as prefixes of their trees."""
        return PartitionSpec(), PartitionSpec()

    def rhythm(self, state: Tree) -> Rhythm:
        return Rhythm()

    def settle(self, state: Tree, count: Count, due: Array) -> Tree:
        """Do the state's upkeep if it is `due`, such as folding recent terms into a mean."""
        return state

    def is_healthy(self, state: Tree, count: Count) -> Array:
        """Return false once the run has blown up."""
        raise NotImplementedError

    def fault(self, state: Tree, count: Count) -> Array:
        """Return 0 while the run is healthy, and then a code for what is wrong with it."""
        return (~self.is_healthy(state, count)).astype("int32")

    def read(self, state: Tree, count: Count) -> Tree:
        """Return the run's answer so far. Metrics are given this."""
        return state

    def observe(self, state: Tree, answer: Tree, memory: Tree, moment: Moment) -> Observation:
        return Observation({}, memory=memory)

    def conclude(self, state: Tree, answer: Tree, memory: Tree, moment: Moment) -> Observation:
        """Observe at a greater cost. It is called where a run ends, or may be pruned."""
        raise NotImplementedError

    def fed(self, chunk: Any, count: Count) -> Self:
        """Return the program with the data of its next steps. The first of them has this count."""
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
        """Return a function that tries each part of the user's, by name. Checkpoints use them."""
        return {}

    @property
    def compiler_options(self) -> dict[str, Any]:
        return {}
