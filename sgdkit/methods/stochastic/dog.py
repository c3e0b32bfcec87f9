"""Distance over gradients: SGD that finds its own step size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit import kernels
from sgdkit.core import tree
from sgdkit.core.module import assign, static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Stochastic, descend
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.penalties.base import check_pair
from sgdkit.problems.base import Problem
from sgdkit.sets.boxes import is_box

_LEAD = 32  # the most that a coordinate's r may be of its own distance, with `own_distances`


class Journey(NamedTuple):
    """DoG's memory. `squares` and `lost` are a compensated sum, by coordinate if diagonal."""

    origin: Tree
    grain: Array  # the length of a move that rounding just lets through
    reach: Array  # the largest distance from the origin so far
    recent_reach: Array  # its mean with weights k², which mostly covers the run's second half
    squares: Tree
    lost: Tree

    @property
    def is_travelling(self) -> Array:
        """Whether the distance from the start grew late in the run."""
        return self.recent_reach < 0.93 * self.reach


class OwnJourneys(NamedTuple):
    """DoG's memory with `own_distances`."""

    journey: Journey
    distances: Tree  # each coordinate's recent mean distance from the origin

    @property
    def is_travelling(self) -> Array:
        return self.journey.is_travelling


def journey_of(memory: Any) -> Any:
    return memory.journey if isinstance(memory, OwnJourneys) else memory


class DoG(Stochastic):
    """x ← P(x − r g/√Σ‖g‖²), where r is the largest distance from the start so far.

    It needs no step size: r begins at 10⁻⁶(1 + ‖x₁‖), and grows for as long as the gradients agree.
    It returns the `"polynomial"` mean of its iterates. Ivgi, Hinder and Carmon (2023).

    Args:
        step_size: A factor on the step; by default 1.
        weighted: Take the step r² g/√Σ rᵢ²‖gᵢ‖², which forgets the gradients of the first, short
            moves. This is DoWG, of Khaled, Mishchenko and Jin (2023).
        diagonal: Sum the squares in each coordinate, as `AdaGrad` does, and measure r in ℓ∞. It
            suits badly scaled features, and takes the sets and penalties that `AdaGrad` takes.
            With many noisy coordinates it can overshoot, so give it `step_size=0.5`.
        own_distances: With `diagonal`, keep each coordinate's r within 32 times its own recent
            distance from the start. Else all share one r, and a coordinate whose answer is a
            thousandth of the others' is found poorly.

    >>> problem = sk.Objective(lambda x: jnp.abs(x - 1000))
    >>> print(sk.solve(problem, sk.DoG(), x0=0.0, steps=5000).x.round(-1))
    1000.0
    """

    weighted: bool = static(default=False, kw_only=True)
    diagonal: bool = static(default=False, kw_only=True)
    own_distances: bool | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weighted and self.diagonal:
            raise ValueError(
                "Choose one of weighted and diagonal. Together they let noise lengthen the steps "
                "without bound."
            )
        if self.own_distances and not self.diagonal:
            raise ValueError("own_distances needs diagonal=True.")
        assign(self, own_distances=self.own_distances or None)  # as in checkpoints that predate it

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        check_pair(problem.penalty, problem.constraint, diagonal=self.diagonal)

    def start(self, setup: Setup, state: State) -> State:
        journey = set_out(self, state.x)
        memory = OwnJourneys(journey, tree.zeros(state.x)) if self.own_distances else journey
        return state.replace(memory=memory)

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g, factor = self.gradient_and_rate(problem, state, batch)
        k = state.count.to_float(factor.dtype) + 1
        memory, constraint = state.memory, problem.constraint
        journey, steps = dog_steps(self, journey_of(memory), state.x, g, factor, k, constraint)
        recent = tree.blend(journey.recent_reach, journey.reach, 3 / (k + 2))
        journey = journey._replace(recent_reach=recent)
        if isinstance(memory, OwnJourneys):
            moved = tree.map(jnp.abs, tree.sub(tree.widen(state.x), journey.origin))
            memory = OwnJourneys(journey, tree.blend(memory.distances, moved, 8 / (k + 7)))
            steps = tree.map(jnp.multiply, steps, _shares(memory, k, constraint))
        return state.replace(
            x=descend(problem, state.x, steps, g),
            memory=memory if isinstance(memory, OwnJourneys) else journey,
            step_size=factor * journey.reach if self.diagonal else steps,
        )

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1.0, "polynomial")

    def output_for_step(self, step_size: Any) -> str:
        return "polynomial"

    def _advice(self, state: State, value: float, value_at: Callable[[Tree], Any]) -> str | None:
        start = float(value_at(journey_of(state.memory).origin))
        if not value > start + 1e-3 * abs(start):
            return None
        return (
            f"The result is worse than the start, whose value is {start:.6g}. If the parameters "
            "differ in size by millions, rescale them; or take larger batches, as "
            "sk.DoG(batch_size=32) does."
        )


def _shares(memory: OwnJourneys, k: Array, constraint: Any) -> Tree:
    """Return the part of the common r that each coordinate takes."""
    # A coordinate whose gradient is mostly noise would be slow to start, so its share falls slowly.
    # A set that couples the coordinates also needs a metric that float32 can resolve.
    least = jnp.maximum(30 / (k + 30), 0 if constraint is None or is_box(constraint) else 1e-3)
    reach = memory.journey.reach
    return tree.map(lambda own: jnp.clip(_LEAD * own / reach, least, 1), memory.distances)


def _length(method: DoG, move: Tree) -> Array:
    return tree.max(jnp.abs, move) if method.diagonal else tree.norm(move)


def set_out(method: DoG, x: Tree) -> Journey:
    x = tree.cast_like(x, x)  # Python's floats become arrays.
    size = _length(method, x)
    reach = 1e-6 * (1 + size)
    zeros = tree.zeros(x) if method.diagonal else jnp.zeros_like(reach)
    return Journey(x, tree.coarsest_eps(x) * size, reach, reach, zeros, zeros)


def dog_steps(
    method: DoG, journey: Journey, x: Tree, g: Tree, factor: Array, k: Array, constraint: Any
) -> tuple[Journey, Tree]:
    """The next memory, and the kth step: one number, or if diagonal one for each coordinate."""
    if tree.size(journey.squares) != (tree.size(x) if method.diagonal else 1):
        raise ValueError(
            f"state comes from DoG(diagonal={not method.diagonal}). Go on with that method, or "
            "start afresh with x0=solution.x."
        )
    reach = jnp.maximum(journey.reach, _length(method, tree.sub(x, journey.origin)))
    sums = journey.squares, journey.lost
    if method.weighted:  # The sum is kept divided by r², so that it cannot overflow.
        sums = tree.map(jnp.multiply, sums, jnp.square(journey.reach / reach))
    terms = tree.map(jnp.square, tree.widen(g)) if method.diagonal else tree.sum(jnp.square, g)
    squares, lost = tree.add_compensated(*sums, terms)
    # A step is about r/√k long. If it were rounded away, r could never grow.
    scale = jnp.where(factor > 0, jnp.maximum(factor * reach, journey.grain * jnp.sqrt(k)), 0)
    if method.diagonal:
        steps = kernels.adagrad_steps(squares, scale, 1e-18, constraint)
    else:
        steps = tree.ratio(scale, jnp.sqrt(squares), scale)
    return journey._replace(reach=reach, squares=squares, lost=lost), steps
