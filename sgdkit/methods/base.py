"""What every method offers, and the state that they all share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import checks, devices, random, tree
from sgdkit.core.control import update_when
from sgdkit.core.count import Count
from sgdkit.core.module import Module, optional_number, static
from sgdkit.core.platforms import full_precision
from sgdkit.core.tree import Number, Tree
from sgdkit.mirrors import Mirror
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts


class State(Module):
    """Where a method stands.

    Attributes:
        count: The steps taken; `int(state.count)` reads it.
        step_size: The length of the last step.
        schedule: The default step, if the method has none of its own.
        memory: Whatever else the method carries.
    """

    point: Tree
    count: Count
    step_size: Array
    schedule: Any
    memory: Any

    @property
    def x(self) -> Tree:
        """The iterate."""
        return self.point

    def _probe(self) -> Tree:
        """Numbers that are finite unless the run has blown up."""
        return self.point


class Plan(NamedTuple):
    """A step size, and the output that its theorem covers."""

    schedule: Any
    output: str


class Method(Module):
    """A pure update rule.

    >>> import jax
    >>> problem, method = sk.Objective(lambda x: x @ x), sk.SGD(0.25)
    >>> state = method.init(problem, jnp.ones(2))
    >>> batch = problem.sample(jax.random.key(0), method.batch_size)
    >>> print(method.step(problem, state, batch).x)
    [0.5 0.5]
    """

    step_size: Any = optional_number(default=None)

    _settles = True  # whether it converges to rounding, so that a lack of progress means a stall
    _takes_polyak = False
    _revisits = False  # whether it needs all the examples at hand, and not only its batch

    @property
    def batch_size(self) -> Any:
        return "full"

    def __post_init__(self) -> None:
        self._set(step_size=schedules._checked("step_size", self.step_size))
        if isinstance(self.step_size, schedules.Polyak) and not self._takes_polyak:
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
        checks.instance("problem", problem, Problem, "sk.LinearModel(A, b, loss)")
        x0 = problem._start(x0)
        self._check(problem, x0)
        return devices.own_buffers(self._begin(self._facts(problem, x0, steps))[0])

    def step(self, problem: Problem, state: State, batch: Any = None) -> State:
        """One update, with `batch = problem.sample(key, method.batch_size)`."""
        return self._advance(problem, self._refreshed(problem, state), batch)

    def _step(self, problem: Problem, state: State, batch: Any) -> State:
        """The rule. It sees the count before the step, and leaves counting to its caller."""
        raise NotImplementedError

    def _default_step(self, facts: Facts) -> Plan:
        raise NotImplementedError

    def _output_for(self, step_size: Any) -> str:
        """The output that goes with a step size from the user."""
        return "last"

    def _init(self, facts: Facts, state: State) -> State:
        return state

    def _check(self, problem: Problem, x0: Tree) -> None:
        """Refuse, before compiling, a problem that this method cannot solve."""
        if self.batch_size == "full" and not problem._finite:
            raise ValueError(
                f"{self} needs exact gradients, which an {type(problem).__name__} does not have. "
                "Use a stochastic method with an integer batch_size, such as sk.SGD()."
            )
        if isinstance(self.step_size, schedules.Polyak) and not problem._has_value:
            raise ValueError("Polyak's step_size needs values. Give the Oracle its value function.")

    def _due(self, state: State) -> Array | None:
        """Whether `_refresh`, the rare and costly part of the method, must precede this step."""
        return None

    def _refresh(self, problem: Problem, state: State) -> State:
        raise NotImplementedError

    def _dual(self, problem: Problem, state: State) -> Any:
        """A linear model's dual point or a `Cut`, if it proves more than the gradient at x."""
        return None

    def _cost(self, problem: Problem, x: Tree) -> float:
        return problem._cost(x, self.batch_size) + 8.0 * tree.size(x) + 500

    def _state_bytes(self, problem: Problem, x: Tree) -> float:
        """Roughly, for fitting a sweep into memory."""
        return 4.0 * tree.nbytes(x)

    def _check_every(self, problem: Problem, x: Tree) -> int:
        """The fewest steps between two tests of the tolerance."""
        return max(1, round(8 * problem._cost(x, "full") / self._cost(problem, x)))

    def _longest_block(self, problem: Problem, state: State) -> int:
        """The most steps that a GPU should take at once, of which the last may be wasted."""
        return 64

    def _budget(self, problem: Problem, x: Tree) -> int:
        """The most steps when the user names no number."""
        if self.batch_size == "full" or not hasattr(problem, "size"):
            return 100_000
        return max(1_000_000, 1000 * problem.size // self.batch_size)

    def _mirror(self, problem: Problem) -> Mirror | None:
        return None

    def _facts(self, problem: Problem, x0: Tree, steps: Number, **run: Any) -> Facts:
        mirror = self._mirror(problem)
        if mirror is None:
            x0 = problem.project(x0)
        else:
            x0 = problem._on_coef(lambda coef: mirror._enter(coef, problem.constraint)[0], x0)
        run.setdefault("words", random.seed_words(0))
        return Facts(problem, x0, self.batch_size, steps, mirror, **run)

    def _plan(self, facts: Facts) -> Plan:
        if self.step_size is None:
            return self._default_step(facts)
        return Plan(self.step_size, self._output_for(self.step_size))

    def _begin(self, facts: Facts) -> tuple[State, str]:
        plan = self._plan(facts)
        facts.output = facts.output or plan.output
        default = tree.astype(plan.schedule, facts.dtype) if self.step_size is None else None
        state = State(facts.x0, Count.of(0), jnp.zeros((), facts.dtype), default, None)
        return jax.tree.map(_firm, self._init(facts, state)), facts.output

    @full_precision
    def _refreshed(self, problem: Problem, state: State) -> State:
        if (due := self._due(state)) is None:
            return state

        def refresh(parts: tuple) -> tuple:
            new = self._refresh(problem, state._replace(point=parts[0], memory=parts[1]))
            return new.point, new.memory

        point, memory = update_when(due, refresh, (state.point, state.memory))
        return state._replace(point=point, memory=memory)

    def _advance(self, problem: Problem, state: State, batch: Any) -> State:
        # Variance reduction and dual ascent converge to rounding, so their batches count as exact.
        noisy = batch is not None and not self._revisits
        step = self._step if noisy else full_precision(self._step)
        return step(problem, state, batch)._replace(count=state.count + 1)

    def _schedule(self, state: State) -> Any:
        return state.schedule if self.step_size is None else self.step_size

    def _rate(self, state: State) -> Array:
        return schedules._evaluate(self._schedule(state), state.count, state.step_size.dtype)

    def _gradient_and_rate(self, problem: Problem, state: State, batch: Any) -> tuple[Tree, Array]:
        value, g = problem._evaluate(state.x, batch)
        if not isinstance(self.step_size, schedules.Polyak):
            return g, self._rate(state)
        mirror, slope = self._mirror(problem), problem._with_penalty(g, state.x)
        norm = tree.norm(slope) if mirror is None else dual_norm(problem, mirror, slope)
        polyak = tree.astype(self.step_size, state.step_size.dtype)
        return g, polyak._from(value + problem._penalty_value(state.x), norm)


class Stochastic(Method):
    """A method that takes minibatches.

    Args:
        step_size: A number, a schedule, or `None` for the step that its theorem prescribes.
        batch_size: The examples in a step, or `"full"` for the exact (sub)gradient.
        reshuffle: In `solve` and `sweep`, visit the examples in a new order each epoch, instead
            of drawing them with replacement as the guarantees assume.
    """

    batch_size: Any = static(default=1)
    reshuffle: bool = static(default=False, kw_only=True)

    _settles = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.batch_size, str):
            checks.choice("batch_size", self.batch_size, ["full"])
        else:
            self._set(batch_size=checks.integer("batch_size", self.batch_size))

    def _check(self, problem: Problem, x0: Tree) -> None:
        super()._check(problem, x0)
        if self.reshuffle and not hasattr(problem, "size"):
            raise ValueError(
                f"reshuffle=True needs a FiniteSum or a LinearModel; an {type(problem).__name__} "
                "has no epochs."
            )

    def _output_for(self, step_size: Any) -> str:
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


def dual_norm(problem: Problem, mirror: Mirror, g: Tree) -> Array:
    """The mirror's norm of the coefficients, with the Euclidean one of an intercept."""
    norm = mirror.dual_norm(problem._coef(g))
    return tree.norm([norm, g.intercept]) if problem._has_free_part else norm


def descend(problem: Problem, x: Tree, step: Tree, g: Tree) -> Tree:
    """prox(x − step · g), with half precision rounded only at the end."""
    moved = tree.map(lambda x, step, g: x - step * g, tree.widen(x), step, g)
    return tree.cast_like(problem.prox(moved, step), x)


def usable(step: Array) -> Array:
    """A default step of 0/0 or 1/0 means that gradients vanish, and then any step will do."""
    return jnp.where(jnp.isfinite(step), step, 1)


def _firm(leaf: Any) -> Array:
    """An array with no weak type, so that a loop's carry keeps its type."""
    leaf = jnp.asarray(leaf)
    return jnp.asarray(leaf, leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
