"""A user's own `init` and `step` as a program for the engine.

The engine sees the state as a flat list of arrays. Its structure stays here, since that of a Flax
`TrainState` holds functions that are new in every call.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, random, tree
from sgdkit.core.chunks import entry, take
from sgdkit.core.count import Count
from sgdkit.core.module import static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.blocks import all_true
from sgdkit.engine.compiling import signature
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.program import OBJECTIVE, Program, Trial
from sgdkit.engine.saving.probes import at_later_counts, nearby

_BITS = np.zeros(2, np.uint32)


def unjitted(fn: Callable) -> Callable:
    """Inside a `jit` of its own, the arrays that it closes over would be compiled in."""
    return getattr(fn, "__wrapped__", fn) if isinstance(fn, jax.stages.Wrapped) else fn


class UserCode:
    """The user's functions for one value of each compiled-in key.

    Args:
        fixed: The values of those keys.
        values: An example of the others', which are traced.
    """

    def __init__(self, init: Callable, step: Callable, fixed: dict, values: dict) -> None:
        self._init, self._step, self._fixed, self.values = (
            unjitted(init),
            unjitted(step),
            fixed,
            values,
        )
        self._steps: dict[Any, Traced] = {}
        # Whether a static field of the state, such as an optimiser, holds a swept number.
        self.captures = False
        self.start = self.explained("init", self._trace_init)

    def hp(self, values: dict) -> dict:
        return {**values, **self._fixed}

    def _built(self, seed_bits: Any, values: dict) -> tuple[list, Any]:
        key = jax.random.wrap_key_data(seed_bits, impl="threefry2x32")
        return jax.tree.flatten_with_path(pack(self._init(key, self.hp(values))))

    def _trace_init(self, known: dict) -> Traced:
        def start(seed_bits: Array, values: dict) -> list:
            pairs, self.structure = self._built(seed_bits, values | known)
            self._paths = [jax.tree_util.keystr(path) for path, _ in pairs]
            leaves = [jnp.asarray(leaf) for _, leaf in pairs]
            if not leaves:
                raise ValueError("init must return a state that holds at least one array.")
            return [jnp.asarray(leaf, leaf.dtype) for leaf in leaves]

        return trace(start, _BITS, self.values)

    def state(self, leaves: list, values: dict) -> Tree:
        """As the user knows it. `init` is called again only for its structure, so XLA drops it."""
        structure = self._built(_BITS, values)[1] if self.captures else self.structure
        return unpack(structure.unflatten(leaves))

    def explained(self, name: str, attempt: Callable[[dict], Any]) -> Any:
        """`attempt(known)` traces with the `known` values as Python's. A failure names the key."""
        try:
            return self.retried(lambda: attempt({}))
        except Exception as error:
            numbers = {k: v.item() for k, v in self.values.items() if np.ndim(v) == 0}
            for known in [*({k: v} for k, v in numbers.items()), numbers] if numbers else ():
                try:
                    self.retried(functools.partial(attempt, known))
                except Exception:
                    continue
                raise ValueError(
                    f"{name} needs {' and '.join(f'hp[{key!r}]' for key in known)} as a Python "
                    "number, such as for a shape or an `if`, but swept numbers are traced. Add "
                    f"static={[*known]}, which compiles once for each value."
                ) from error
            raise

    def retried(self, attempt: Callable[[], Any]) -> Any:
        """A traced number that `init` left in a static field raises, or becomes a constant."""
        if not self.captures:
            with contextlib.suppress(jax.errors.UnexpectedTracerError):
                if not tree.is_traced(result := attempt()):
                    return result
            self.captures = True
        return attempt()

    def step_for(self, batch: Tree) -> Traced:
        """The step, of the state's arrays, such a batch, a key's bits and the values."""

        def attempt(known: dict) -> Traced:
            def step(leaves: list, batch: Tree, bits: Array, values: dict) -> tuple:
                key, values = jax.random.wrap_key_data(bits, impl="threefry2x32"), values | known
                return self._checked(
                    self._step(self.state(leaves, values), batch, key, self.hp(values))
                )

            return trace(step, self.start.shapes, batch, _BITS, self.values)

        if (key := signature(batch)) not in self._steps:
            self._steps[key] = self.explained("step", attempt)
        return self._steps[key]

    def _checked(self, result: Any) -> tuple[list, dict]:
        old = dict(zip(self._paths, self.start.shapes, strict=True))
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(pack(result))]
        is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
        if not is_pair or paths == self._paths:
            raise TypeError(
                'step must return the pair (state, logs), with logs such as {"loss": loss}, but '
                f"returned {type(result).__name__} of {len(paths)} arrays with no logs."
            )
        pairs = jax.tree.leaves_with_path(pack(result[0]))
        new = {jax.tree_util.keystr(path): jnp.asarray(leaf) for path, leaf in pairs}
        for path in old | new:
            before, after = old.get(path), new.get(path)
            if not _fits(before, after):
                change = " to ".join(
                    "absent" if v is None else f"{v.dtype}{list(v.shape)}" for v in (before, after)
                )
                raise ValueError(
                    f"step must return a state like the one that it was given, but state{path} "
                    f"changed from {change}. Give it its lasting shape and dtype in init."
                )
        return [jnp.asarray(new[path], leaf.dtype) for path, leaf in old.items()], checks.as_logs(
            "step", result[1]
        )


class State(NamedTuple):
    leaves: list
    began_finite: Array  # for each of the floats


class UserLoop(Program):
    """`data` is `None`, arrays to sample rows from, or a chunk of batches from step `first`."""

    start: Traced
    update: Traced
    data: Tree
    batch_size: int | None = static(default=None)
    first: Count | None = None
    values: Any = None

    calls_user_code = False  # It is all traced already.
    step_for = None  # on the host, what traces the step for batches of another shape

    def at(self, values: dict[str, Any]) -> "UserLoop":
        return self._replace(values=values)

    def init(self, seed_bits: Array, shared: None, own: State | None) -> tuple[State, None]:
        if own is not None:
            return own, None
        leaves = self.start(seed_bits, self.values)
        return State(
            leaves, jnp.array([jnp.isfinite(v).all() for v in _floats(leaves)], bool)
        ), None

    def draw(self, seed_bits: Array, count: Count) -> tuple:
        key = random.step_key(seed_bits, count)
        rows = self.batch_size and random.indices(
            key, len(jax.tree.leaves(self.data)[0]), self.batch_size
        )
        return rows, jax.random.key_data(key)

    def _batch(self, rows: Any, count: Count) -> Tree:
        if self.first is not None:
            return jax.tree.map(lambda leaf: entry(leaf, self.first.until(count)), self.data)  # type: ignore[union-attr]
        return jax.tree.map(lambda leaf: take(leaf, rows), self.data)

    def step(self, state: State, drawn: tuple, count: Count) -> tuple[State, dict[str, Array]]:
        leaves, logs = self.update(
            state.leaves, self._batch(drawn[0], count), drawn[1], self.values
        )
        return state._replace(leaves=leaves), logs | (
            {OBJECTIVE: logs["loss"]} if "loss" in logs else {}
        )

    def is_healthy(self, state: State, count: Count) -> Array:
        floats = enumerate(_floats(state.leaves))
        return all_true([~(jnp.isnan(leaf) & state.began_finite[i]) for i, leaf in floats])

    def read(self, state: State, count: Count) -> list:
        return state.leaves

    def fed(self, chunk: Tree, count: Count) -> "UserLoop":
        batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), chunk)
        return self._replace(update=self.step_for(batch), data=chunk, first=count)  # type: ignore[misc]

    def probes(self) -> dict[str, Callable]:
        """They call `self`'s functions, so that the arrays which those read are compared too."""

        def step(program: UserLoop, trial: Trial) -> tuple:
            rows, bits = program.draw(trial.seed_bits, trial.count)
            batch = program._batch(rows, trial.count)

            def move(leaves: list, _: Count) -> list:
                new, logs = self.update(leaves, batch, bits, program.values)
                moves = tree.floats(tree.sub(new, leaves))
                return [jnp.nan_to_num(leaf, posinf=0, neginf=0) for leaf in moves] + [
                    *logs.values()
                ]

            return at_later_counts(move, nearby(trial.state.leaves), trial)

        return {
            "init": lambda program, trial: self.start(trial.seed_bits, program.values),
            "step": step,
        }


def _floats(leaves: list) -> list:
    return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def _fits(before: Any, after: Any) -> bool:
    if before is None or after is None or before.shape != after.shape:
        return False
    # A Python number has no dtype of its own.
    return after.dtype == before.dtype or (after.weak_type and tree.is_float(before))
