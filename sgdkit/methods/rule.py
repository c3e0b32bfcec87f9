"""How a driver starts, refreshes and steps a method."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import random, tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla.control import update_when
from sgdkit.core.xla.platforms import full_precision
from sgdkit.methods.sparse import dispatch as sparse
from sgdkit.methods.sparse.base import LazyState
from sgdkit.methods.state import Setup, State
from sgdkit.mirrors import Mirror, MirrorOnSet
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.known import KnownConstants
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.training import (
    Forward,
    Training,
    model_state_of,
    with_forward_pass,
    with_model_state,
)


class Hooks(Protocol):
    """What a driver asks of a method. `Method` documents each, and builds `step` on `Rule`."""

    @property
    def step_size(self) -> Any: ...
    @property
    def batch_size(self) -> Any: ...
    @property
    def converges_to_rounding(self) -> bool: ...
    @property
    def revisits_examples(self) -> bool: ...
    def mirror_for(self, problem: Problem) -> Mirror | None: ...
    def default_step(self, setup: Setup) -> Any: ...
    def output_for_step(self, step_size: Any) -> str: ...
    def start(self, setup: Setup, state: State) -> State: ...
    def rate(self, state: State) -> Array: ...
    def update(self, problem: Problem, state: State, batch: Any) -> State: ...
    def needs_refresh(self, state: State) -> Array | None: ...
    def refresh(self, problem: Problem, state: State) -> State: ...
    def uses_line_search(self, state: State) -> bool: ...
    def dual(self, problem: Problem, state: State) -> Any: ...
    def cost(self, problem: Problem, x: Tree) -> Any: ...


def mirror_on_set(method: Hooks, problem: Problem) -> MirrorOnSet | None:
    mirror = method.mirror_for(problem)
    return None if mirror is None else MirrorOnSet.of(mirror, problem.constraint)


class Plan(NamedTuple):
    """A step size, and the name of the output that its theorem covers."""

    schedule: Any
    output_name: str


class Rule(NamedTuple):
    """A method on a problem, as a driver runs it. Only here are sparse states told apart."""

    method: Hooks
    problem: Problem

    @property
    def settles(self) -> bool:
        """Whether it converges to rounding, so that a lack of progress means a stall."""
        return self.method.converges_to_rounding

    def setup(self, x0: Tree, steps: Number, output: Any = "last", seed_bits: Any = None) -> Setup:
        geometry, mirror = Geometry.of(self.problem), mirror_on_set(self.method, self.problem)
        if mirror is None:
            x0 = geometry.project(x0)
        else:
            x0 = geometry.on_coef(lambda coef: mirror.first_point(coef)[0], x0)
        known = KnownConstants.of(self.problem, x0, self.method.batch_size, mirror)
        seed_bits = random.seed_bits(0) if seed_bits is None else seed_bits
        return Setup(known, self.method.batch_size, steps, output, seed_bits)

    def plan(self, setup: Setup) -> Plan:
        if (step := self.method.step_size) is None:
            step = self.method.default_step(setup)
        return (
            Plan(*step)
            if isinstance(step, tuple)
            else Plan(step, self.method.output_for_step(step))
        )

    def begin(self, *run: Any) -> tuple[State, Setup]:
        """The first state, from the arguments of `setup`; and the setup, with its output."""
        method, setup = self.method, self.setup(*run)
        plan = self.plan(setup)
        usual = "last" if isinstance(self.problem, Training) else plan.output_name
        setup = setup._replace(output=setup.output or usual)
        default = tree.astype(plan.schedule, setup.dtype) if method.step_size is None else None
        state = State(setup.x0, Count.of(0), jnp.zeros((), setup.dtype), default, None)
        state = state._replace(model_state=model_state_of(self.problem))
        return jax.tree.map(_without_weak_type, method.start(setup, state)), setup

    def needs_refresh(self, state: State) -> Array | None:
        return state.due() if isinstance(state, LazyState) else self.method.needs_refresh(state)

    @full_precision
    def refreshed(self, state: State) -> State:
        if (due := self.needs_refresh(state)) is None:
            return state

        def refresh(parts: tuple) -> tuple:
            old = state._replace(point=parts[0], memory=parts[1])
            lazy = isinstance(old, LazyState)
            new = (
                sparse.refresh(self.problem, old)
                if lazy
                else self.method.refresh(with_model_state(self.problem, old.model_state), old)
            )
            return new.point, new.memory

        point, memory = update_when(due, refresh, (state.point, state.memory))
        return state._replace(point=point, memory=memory)

    def advance(self, state: State, batch: Any) -> tuple[State, Forward | None]:
        """The next state; and for a `Training`, what its loss gave before the step."""
        method, count = self.method, state.count + 1
        if isinstance(state, LazyState):
            new = sparse.step(self.problem, state, batch, method.rate(state))
            return new._replace(count=count), None
        # Variance reduction and dual ascent converge to rounding, so their batches count as exact.
        noisy = batch is not None and not method.revisits_examples
        update = method.update if noisy else full_precision(method.update)
        problem = with_model_state(self.problem, state.model_state)
        new, forward = with_forward_pass(
            problem, state.point, batch, lambda problem: update(problem, state, batch)
        )
        if not isinstance(new, State):
            raise TypeError(f"{type(method).__name__}.update must return state.replace(x=...).")
        return new._replace(count=count, model_state=forward and forward.model_state), forward

    def longest_block(self, state: State, x: Tree) -> int:
        return (
            1
            if self.method.uses_line_search(state)
            else self.method.cost(self.problem, x).longest_block
        )


def _without_weak_type(leaf: Any) -> Array:
    """An array with no weak type, so that a loop's carry keeps its type."""
    leaf = jnp.asarray(leaf)
    return jnp.asarray(leaf, leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
