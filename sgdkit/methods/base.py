"""What a method defines."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.module import assign, optional_number, static
from sgdkit.core.part import Part, defines, missing, refuse_overrides
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.platforms import full_precision
from sgdkit.methods.rule import Rule, mirror_on_set
from sgdkit.methods.sparse.base import LazyState
from sgdkit.methods.state import Setup, State
from sgdkit.mirrors import Mirror, MirrorOnSet
from sgdkit.problems.base import (
    Problem,
    Traits,
    as_batch,
    check_problem,
    evaluate,
    split_start,
)
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.examples import Examples, Gathered
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.training import Training, in_batches_of, with_fresh_key


class Cost(NamedTuple):
    """A method's rough costs. They space records and tests, and change no iterate.

    Attributes:
        operations: In one step.
        state_bytes: Ignored, since sgdkit measures a run's memory itself.
        check_every: The fewest steps between two tests of the tolerance.
        max_steps: The most steps when the user names no number.
        longest_block: The most steps that a GPU should take at once; some may be thrown away.

    >>> sk.Newton().cost(sk.Objective(jnp.square), 1.0).max_steps
    200
    """

    operations: float
    state_bytes: float
    check_every: int
    max_steps: int
    longest_block: int = 64


class Method(Part, defined_by=("update",), shortcuts=("dual",)):
    """A pure update rule. A subclass must define `update`; users call `init` and `step`.

    Attributes:
        converges_to_rounding: Whether it gets as near as rounding allows, so that a run which
            makes no progress has stalled. A method with noise, or a slow one, says `False`.
        takes_polyak_step: Whether `step_size` may be `Polyak`, which `gradient_and_rate` works out.
        revisits_examples: Whether it needs all the examples at hand, and not only its batch. Its
            batches are then row numbers, its products are exact, and it cannot take a stream.

    >>> class SignDescent(sk.Method):
    ...     def update(self, problem, state, batch):
    ...         rate = self.rate(state)
    ...         x = problem.prox(state.x - rate * jnp.sign(problem.grad(state.x, batch)), rate)
    ...         return state.replace(x=x, step_size=rate)
    >>> print(sk.solve(sk.Objective(jnp.square), SignDescent(1.0), x0=5.0, steps=3).x)
    2.0
    """

    step_size: Any = optional_number(default=None)

    converges_to_rounding = True
    takes_polyak_step = False
    revisits_examples = False

    @property
    def batch_size(self) -> Any:
        return "full"

    def __post_init__(self) -> None:
        assign(self, step_size=schedules.as_step_size("step_size", self.step_size))
        if isinstance(self.step_size, schedules.Polyak) and not self.takes_polyak_step:
            raise ValueError(
                f"step_size: {type(self).__name__} does not take Polyak's step. "
                "Use it with SGD, GradientDescent or MirrorDescent."
            )

    @full_precision
    def init(self, problem: Problem, x0: Tree = None, steps: int | None = None) -> State:
        """The state before the first step. A start outside the set is projected.

        Args:
            problem: What to minimise.
            x0: The start; by default the problem's own.
            steps: How many steps will be taken, which some default step sizes depend on.
        """
        check_problem(problem)
        problem, x0 = split_start(in_batches_of(problem, self.batch_size), x0)
        self.check(problem, x0)
        return devices.own_buffers(Rule(self, problem).begin(x0, steps)[0])

    def step(self, problem: Problem, state: State, batch: Any = None) -> State:
        """One update, with `batch = problem.sample(key, method.batch_size)`.

        For a data set that is an array of row numbers. A method that does not revisit examples also
        takes rows of your own, laid out like the data: for a `LinearModel`, a pair `(A, b)`.
        """
        rule, batch = (
            Rule(self, problem),
            with_fresh_key(problem, as_batch(problem, batch), state.count),
        )
        if isinstance(batch, Gathered) and (self.revisits_examples or isinstance(state, LazyState)):
            raise ValueError(
                f"batch must be row numbers, from problem.sample: here {type(self).__name__} reads "
                "the problem's own rows. sk.SGD on dense data takes any rows."
            )
        return rule.advance(rule.refreshed(state), batch)[0]

    def rate(self, state: State) -> Array:
        """The step size for the coming step: the method's number, schedule or default."""
        schedule = state.schedule if self.step_size is None else self.step_size
        return schedules.step_at(schedule, state.count, state.step_size.dtype)

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        """The rule: the next state, from `state.replace`. Its caller counts the step."""
        if not defines(self, "_step"):
            raise missing(self, "update(problem, state, batch)")
        return self._step(problem, state, batch)  # type: ignore[attr-defined]  # as first released

    def start(self, setup: Setup, state: State) -> State:
        """The first state, with any `memory` that `update` needs."""
        return state

    def default_step(self, setup: Setup) -> Any:
        """The number or schedule for `step_size=None`, or a pair of it and the output to return."""
        raise ValueError(
            f"{type(self).__name__} needs a step_size, because it defines no default_step(setup)."
        )

    def check(self, problem: Problem, x0: Tree) -> None:
        """Raise a `ValueError`, before anything is compiled, for a problem that does not suit."""
        takes_all_rows = isinstance(self, Stochastic) and isinstance(problem, Training)
        if self.batch_size == "full" and not (problem.has_exact_gradient or takes_all_rows):
            raise ValueError(
                f"{self} needs exact gradients, which this {type(problem).__name__} does not have. "
                "Use a stochastic method with an integer batch_size, such as sk.SGD()."
            )
        if isinstance(self.step_size, schedules.Polyak) and not Traits.of(problem).has_value:
            raise ValueError("Polyak's step_size needs values. Give the Oracle its value function.")

    def cost(self, problem: Problem, x: Tree) -> Cost:
        """Rough costs for parameters shaped like `x`; by default those of a gradient step."""
        return step_cost(self, problem, x, tree.size(x))

    def needs_refresh(self, state: State) -> Array | None:
        """Whether `refresh` must come before this step; `None` for a method that has none."""
        return None

    def refresh(self, problem: Problem, state: State) -> State:
        """The rare and costly part of the method, which the driver keeps out of the step."""
        raise missing(self, "refresh(problem, state)")

    def dual(self, problem: Problem, state: State) -> Any:
        """For a linear model, slopes of the loss that prove more than those at x; or `None`."""
        return None

    def output_for_step(self, step_size: Any) -> str:
        """What `solve` returns, such as `"last"` or `"mean"`, for a step size from the user."""
        return "last"

    def _resumed(self, state: State) -> State:
        return state

    def _advice(self, state: State, value: float, value_at: Callable[[Tree], Any]) -> str | None:
        """Return a warning for a run that took all its steps, if this method was chosen for it."""
        return None

    def uses_line_search(self, state: State) -> bool:
        """Whether a step holds a loop of unknown length, so that no spare step should be taken."""
        return False

    def mirror_for(self, problem: Problem) -> Mirror | None:
        """The mirror map that places the start and measures constants; `None` is Euclidean."""
        return None

    def gradient_and_rate(self, problem: Problem, state: State, batch: Any) -> tuple[Tree, Array]:
        """The batch's subgradient at `state.x`, and the step size, which may be Polyak's."""
        value, g = evaluate(problem, state.x, batch)
        if not isinstance(self.step_size, schedules.Polyak):
            return g, self.rate(state)
        geometry, polyak = Geometry.of(problem), tree.astype(self.step_size, state.step_size.dtype)
        norm = dual_norm(geometry, mirror_on_set(self, problem), geometry.with_penalty(g, state.x))
        return g, schedules.polyak_step(polyak, value + geometry.penalty_value(state.x), norm)

    _gradient_and_rate = gradient_and_rate  # as first released


def step_cost(method: Method, problem: Problem, x: Tree, written: int) -> Cost:
    """The cost of a gradient step that writes so many of the parameters."""
    operations = gradient_cost(problem, x, method.batch_size) + 8.0 * written + 500
    check_every = max(1, round(8 * gradient_cost(problem, x, "full") / operations))
    most = 100_000
    if method.batch_size != "full" and isinstance(problem, Examples):
        most = max(1_000_000, 1000 * problem.size // method.batch_size)
    return Cost(operations, 4.0 * tree.nbytes(x), check_every, most)


@functools.singledispatch
def step_size_of(method: Method) -> Any:
    """The number or schedule that it was given, as far as can be seen."""
    return method.step_size


def check_method(method: Any) -> None:
    """Refuse what is no method, or one that the solver could not run as it is written."""
    if isinstance(method, tuple):
        raise TypeError(
            "method looks like an optax transformation. Wrap it: sk.Optax(transformation)."
        )
    checks.instance("method", method, Method, "sk.SGD(0.1)")
    refuse_overrides(method, step="update(problem, state, batch)", init="start(setup, state)")
    checks.numbers_only("method", method)


class Stochastic(Method):
    """A method that takes minibatches: the base class for a stochastic method of your own.

    Args:
        step_size: A number, a schedule, or `None` for the step that its theorem prescribes.
        batch_size: The examples in a step, or `"full"` for the exact (sub)gradient.
        reshuffle: In `solve` and `sweep`, visit the examples in a new order each epoch, instead
            of drawing them with replacement as the guarantees assume.

    >>> issubclass(sk.SGD, sk.Stochastic)
    True
    """

    batch_size: Any = static(default=1)
    reshuffle: bool = static(default=False, kw_only=True)

    converges_to_rounding = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.batch_size, str):
            checks.choice("batch_size", self.batch_size, ["full"])
        else:
            assign(self, batch_size=checks.integer("batch_size", self.batch_size))

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        if self.reshuffle and not isinstance(problem, Examples):
            raise ValueError(
                f"reshuffle=True needs a FiniteSum or a LinearModel; an {type(problem).__name__} "
                "has no epochs."
            )

    def output_for_step(self, step_size: Any) -> str:
        if isinstance(step_size, schedules.Polyak):
            return "best" if self.batch_size == "full" else "mean"
        if isinstance(step_size, schedules.StronglyConvex):
            return "linear"
        return "last" if isinstance(step_size, schedules.StepDecay) else "mean"


def check_linear(method: Method, problem: Problem, holds: bool, needs: str) -> None:
    """Refuse all but a `LinearModel` for which `holds`."""
    if not holds:
        raise ValueError(
            f"{type(method).__name__} needs a LinearModel with {needs}, but got {problem}. "
            "sk.solve(problem), with no method, picks one that fits."
        )


def dual_norm(geometry: Geometry, mirror: MirrorOnSet | None, g: Tree) -> Array:
    """The mirror's norm of the coefficients, with the Euclidean one of an intercept."""
    if mirror is None:
        return tree.norm(g)
    norm = mirror.map.dual_norm(geometry.coef(g))
    return tree.norm([norm, g.intercept]) if geometry.has_intercept else norm


def descend(problem: Problem | Geometry, x: Tree, step: Tree, g: Tree) -> Tree:
    """prox(x − step · g), with half precision rounded only at the end."""
    moved = tree.map(lambda x, step, g: x - step * g, tree.widen(x), step, g)
    return tree.cast_like(problem.prox(moved, step), x)


def usable(step: Array) -> Array:
    """A default step of 0/0 or 1/0 means that gradients vanish, and then any step will do."""
    return jnp.where(jnp.isfinite(step), step, 1)


def resumed(method: Method, state: State) -> State:
    """Return a stored state with the method's present settings, if its memory holds any."""
    return method._resumed(state)
