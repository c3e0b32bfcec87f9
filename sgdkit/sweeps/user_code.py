"""Tracing a user's `init`, `step` and metrics.

The engine sees the state as a flat list of arrays. Its structure stays here, since that of a Flax
`TrainState` holds functions that are new in every call. Those may hold swept numbers too, as
`optax.adam(hp["rate"])` does. So the other functions are traced while `init` still is.
"""

import functools
import inspect
import itertools
import operator
import sys
import traceback
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.logs import as_logs
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.control import under_jit
from sgdkit.engine.compiling import signature
from sgdkit.engine.dependence import Varies, of_results
from sgdkit.engine.functions import Traced, part_of, shape_of, trace
from sgdkit.engine.measures import Measures
from sgdkit.engine.rewriting.meshes import with_constraints
from sgdkit.sweeps import statics
from sgdkit.sweeps.config import Config
from sgdkit.sweeps.grid import PARENT, nested

T = TypeVar("T")
_BITS = np.zeros(2, np.uint32)


def unjitted(fn: Callable) -> Callable:
    """Take off a `jit`, inside which the arrays that the function reads would be compiled in."""
    if inspect.ismethod(fn):
        return types.MethodType(unjitted(fn.__func__), fn.__self__)
    return getattr(fn, "__wrapped__", fn) if isinstance(fn, jax.stages.Wrapped) else fn


class UserCode:
    """The user's functions for one value of each compiled-in key.

    Args:
        fixed: The values of those keys.
        values: An example of the others' values, which are traced.
        config: What `hp` is a copy of, if it is not a plain dict of the values.

    Attributes:
        start: `init`, as a function of a seed's bits and the values. `traced` sets it.
        paths: Those of the state's arrays.
        captures: Whether a static field of the state, such as an optimiser, holds a swept number.
    """

    start: Traced
    _tracing: str | None  # the function that an error would come from

    def __init__(
        self, init: Callable, step: Callable, fixed: dict, values: dict, config: Config | None
    ) -> None:
        self._init, self._step = unjitted(init), unjitted(step)
        self._fixed, self._values, self._config = fixed, values, config
        self._steps: dict[Any, Traced] = {}
        self._specs: list | None = None  # along a mesh's explicit axes, as the step leaves them
        self.captures = False

    def traced(self, batch: Tree, metrics: Any, score: Any) -> tuple[Traced, Measures]:
        """Return the step for such a batch, and the metrics and the score."""

        def call(fn: Callable, leaves: list, values: dict) -> Any:
            on_host = not tree.is_traced(leaves)
            state = self.state(leaves, values) if on_host else self._unflattened(leaves)
            return unjitted(fn)(state, self._hp(values))

        def others(known: dict) -> tuple:
            step = self._traced_step(batch, known)
            self._tracing = None
            return step, Measures.of(metrics, score, call, self._shapes, self._values)

        self.start, (step, measures) = self._explained(others)
        if self._specs is None and self._specs_after != _specs_of(self.start.shapes):
            self._specs = self._specs_after  # A loop's state must keep its type.
            return self.traced(batch, metrics, score)
        self._steps[signature(batch)] = step
        self._refuse_trained_settings(step)
        return step, measures

    def _refuse_trained_settings(self, step: Traced) -> None:
        """Equinox takes a Python number in a model for a setting, but would train a traced one."""
        if "equinox" not in sys.modules:
            return
        varies = of_results(self.start, [Varies.BY_SEED, *[Varies.BY_ENTRY] * len(self._values)])
        inputs, results = step.code.jaxpr.invars[len(step.constants) :], step.code.jaxpr.outvars
        suspects = {
            path
            for path, how, old, new in zip(self.paths, varies, inputs, results, strict=False)
            if how == Varies.BY_ENTRY and not old.aval.shape and old is not new
        }
        for key, number in self._numbers().items() if suspects else ():

            def paths(values: dict, known: dict = {key: number}) -> dict:  # noqa: B006
                return {
                    jax.tree_util.keystr(p): 0 for p, _ in self._built(_BITS, values | known)[0]
                }

            if settings := sorted(suspects - jax.eval_shape(paths, self._values).keys(), key=len):
                raise ValueError(
                    f"init puts hp[{key!r}] in state{settings[0]}, where step would train it, as "
                    f"a swept number is an array. Add static={[key]}, which compiles once for each "
                    "value; or have step read it from hp."
                )

    @property
    def float_paths(self) -> list[str]:
        pairs = zip(self.paths, self.start.shapes, strict=True)
        return [path for path, leaf in pairs if jnp.issubdtype(leaf.dtype, jnp.inexact)]

    def _numbers(self) -> dict:
        return {
            k: v.item() for k, v in self._values.items() if not (np.ndim(v) or tree.is_traced(v))
        }

    def step_for(self, batch: Tree) -> Traced:
        """Return the step, as a function of the state's arrays, a batch, a key and the values."""
        if (key := signature(batch)) not in self._steps:
            self._steps[key] = self._explained(functools.partial(self._traced_step, batch))[1]
        return self._steps[key]

    def start_by_path(self, keys: list[str], others: dict) -> Traced:
        """Return `init` with other values of these static keys. One with no value is left out."""
        fixed = {key: own for key, own in self._fixed.items() if key not in keys} | others
        code = UserCode(self._init, self._step, fixed, self._values, self._config)

        def start(seed_bits: Array, values: dict) -> dict:
            pairs = code._built(seed_bits, values)[0]
            return {jax.tree_util.keystr(path): jnp.asarray(leaf) for path, leaf in pairs}

        return trace(start, _BITS, self._values)

    def state(self, leaves: list, values: dict) -> Tree:
        """Return the state as the user knows it, with these values in its static fields."""
        structure = self._built(_BITS, values)[1] if self.captures else self.structure
        return unpack(structure.unflatten(leaves))

    def _hp(self, values: dict) -> Any:
        point = {key: own for key, own in (values | self._fixed).items() if key != PARENT}
        if self._config is not None:
            return self._config.at(point)
        return nested(point, [*self._values, *self._fixed])

    def _unflattened(self, leaves: list) -> Tree:
        return unpack(self.structure.unflatten(leaves))

    def _built(self, seed_bits: Any, values: dict) -> tuple[list, Any]:
        key = jax.random.wrap_key_data(seed_bits, impl="threefry2x32")
        return jax.tree.flatten_with_path(pack(self._init(key, self._hp(values))))

    def _explained(self, others: Callable[[dict], T]) -> tuple[Traced, T]:
        """If tracing fails, find out whether a swept number had to be Python's, and name it."""
        try:
            return self._with_init(others, {})
        except Exception as error:
            name = self._tracing
            numbers = self._numbers()
            trials: list[dict] = [*({k: v} for k, v in numbers.items()), numbers]
            for known in trials if numbers and name else ():
                try:
                    self._with_init(others, known)
                except Exception:
                    if self._tracing in (name, "init"):
                        continue
                raise ValueError(
                    f"{name} needs {' and '.join(f'hp[{key!r}]' for key in known)} as a Python "
                    "number, such as for a shape or an `if`, but swept numbers are traced. Add "
                    f"static={[*known]}, which compiles once for each value.{_for_schedules(error)}"
                ) from error
            raise

    def _with_init(self, others: Callable[[dict], T], known: dict) -> tuple[Traced, T]:
        """Trace `init`, and call `others` meanwhile. The `known` values are given as Python's."""
        found = []

        def start(seed_bits: Array, values: dict) -> tuple:
            self._tracing = "init"
            pairs, self.structure = self._built(seed_bits, values | known)
            if not pairs:
                raise ValueError("init must return a state that holds at least one array.")
            self.paths = [jax.tree_util.keystr(path) for path, _ in pairs]
            leaves = [jnp.asarray(leaf, jnp.asarray(leaf).dtype) for _, leaf in pairs]
            leaves = [*map(devices.typed, leaves, self._specs)] if self._specs else leaves
            self._shapes = [shape_of(jax.typeof(leaf)) for leaf in leaves]
            self._tracing = "step"
            found.append(others(known))
            functions = filter(_is_function, jax.tree.leaves(found, _is_function))
            return leaves, *([*filter(tree.is_traced, fn.constants)] for fn in functions)

        whole, numbers = trace(start, _BITS, self._values), itertools.count(1)

        def closed(fn: Any) -> Any:
            if not _is_function(fn):
                return fn
            captured = part_of(whole, operator.itemgetter(next(numbers)))
            self.captures |= tree.is_traced(fn)
            return self._computing(captured, fn) if tree.is_traced(fn) else fn

        first = part_of(whole, operator.itemgetter(0))
        pair = first, jax.tree.map(closed, found[0], is_leaf=_is_function)
        if jax.sharding.get_abstract_mesh().empty or under_jit():
            return pair
        return jax.tree.map(
            lambda fn: with_constraints(fn) if _is_function(fn) else fn, pair, is_leaf=_is_function
        )

    def _computing(self, captured: Traced, fn: Traced) -> Traced:
        """Return `fn`, made to compute what it captured from `init`. Its last inputs are values."""

        def closed(*arrays: Any) -> Tree:
            fresh = iter(captured(_BITS, arrays[len(arrays) - len(self._values) :]))
            constants = [next(fresh) if tree.is_traced(own) else own for own in fn.constants]
            return fn._replace(constants=constants)(*arrays)

        return trace(closed, *(own.aval for own in fn.code.jaxpr.invars[len(fn.constants) :]))

    def _traced_step(self, batch: Tree, known: dict) -> Traced:
        def step(leaves: list, batch: Tree, bits: Array, values: dict) -> tuple:
            key = jax.random.wrap_key_data(bits, impl="threefry2x32")
            hp = self._hp(values | known)
            before = statics.contents(old := self.structure.unflatten(leaves))
            result = self._step(unpack(old), batch, key, hp)
            checked = self._checked(result)
            if (path := statics.changed(before, old, pack(result[0]))) is not None:
                raise ValueError(
                    f"step changes state{path}, which JAX does not carry from step to step: it is "
                    "a static field, or in an object that is no pytree. Make it an array, in a "
                    "dict or a registered class; or give it its lasting value in init."
                )
            return checked

        return trace(step, self._shapes, batch, _BITS, self._values)

    def _checked(self, result: Any) -> tuple[list, dict]:
        old = dict(zip(self.paths, self._shapes, strict=True))
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(pack(result))]
        is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
        if not is_pair or paths == self.paths:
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
        leaves = [jnp.asarray(new[path], leaf.dtype) for path, leaf in old.items()]
        self._specs_after, logs = _specs_of(leaves), as_logs("step", result[1])
        logs = jax.tree.map(lambda own: devices.typed(own, devices.WHOLE), logs)
        return [*map(devices.typed, leaves, _specs_of(self._shapes))], logs


def _specs_of(leaves: list) -> list:
    return [jax.typeof(leaf).sharding.spec for leaf in leaves]


def _for_schedules(error: Exception) -> str:
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    if not any(name.startswith("optax.schedules") for name in modules):
        return ""
    return (
        " To compile only once, build the schedule with a peak of 1 and scale it, as in "
        "optax.adam(lambda count: hp['rate'] * schedule(count))."
    )


def _is_function(node: Any) -> bool:
    return isinstance(node, Traced)


def _fits(before: Any, after: Any) -> bool:
    if before is None or after is None or before.shape != after.shape:
        return False
    # A Python number has no dtype of its own.
    return after.dtype == before.dtype or (after.weak_type and tree.is_float(before))
