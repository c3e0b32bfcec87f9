"""Any optax optimiser as a method."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.module import (
    Module,
    assign,
    checked_replace,
    compiled_in,
    describe,
    static,
    sweepable,
)
from sgdkit.core.packing import floats_only, node_kinds, pack, split_complex, trainable, unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.compiling import jit
from sgdkit.methods.base import Stochastic, step_size_of
from sgdkit.methods.state import Setup, State
from sgdkit.methods.stochastic.optax_traits import (
    extra_arguments,
    follows_geometry,
    refuse_unsupported,
    state_kinds,
    turning,
)
from sgdkit.problems.base import Problem, evaluate, loss_of
from sgdkit.problems.geometry import Geometry


class ScheduleFreeRun(State):
    """`point` is where gradients are taken, and `x` is where the model is evaluated."""

    @property
    def x(self) -> Tree:
        points = tree.floats(self.point)
        for inner in _schedule_free(self.memory):  # Inside `optax.partition` each has its share.
            others = jax.tree.leaves(inner.z, lambda node: isinstance(node, optax.MaskedNode))
            others = [z for z in others if isinstance(z, optax.MaskedNode) or tree.is_float(z)]
            points = [_evaluated(*pair, inner.b1) for pair in zip(points, others, strict=True)]
        return tree.with_floats(self.point, points)


def _evaluated(y: Array, z: Any, b1: Any) -> Array:
    if isinstance(z, optax.MaskedNode):
        return y
    wide, z = tree.astype((y, z), tree.wide(y))
    b1 = along_rows(jnp.asarray(b1, wide.dtype), y)
    return ((wide - (1 - b1) * z) / b1).astype(y.dtype)


def _schedule_free(memory: Any) -> list:
    kind = optax.contrib.ScheduleFreeState
    nodes = jax.tree.leaves(memory, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


class Optax(Stochastic):
    """x ← P(x + update), with the update of an optax optimiser and the Euclidean projection P.

    A penalty's subgradient is added to the gradient, since an optimiser's step length is not
    known. An optimiser that scales coordinates, such as Adam, need not find the optimum under an ℓ1
    penalty or a set other than a box, so those warn; `sk.Adam` and `sk.AdaGrad` do find it. For a
    schedule-free optimiser, `x` is its evaluation point. `lookahead` and `dpsgd` are refused.

    Args:
        optimizer: A factory such as `optax.adam`, or a finished transformation.
        batch_size: As for `sk.SGD`.
        **hyperparameters: The factory's arguments. Its numbers can be swept by name.

    >>> import optax
    >>> problem = sk.Objective(lambda x: jnp.sum(x**2))
    >>> method = sk.Optax(optax.sgd, learning_rate=0.25)
    >>> print(sk.solve(problem, method, x0=jnp.ones(2), steps=1).x)
    [0.5 0.5]
    """

    optimizer: Any = static(default=None)
    hyperparameters: Any = None
    _fixed: tuple = static(default=())

    def __init__(
        self,
        optimizer: Any,
        batch_size: int | str = 1,
        *,
        reshuffle: bool = False,
        **hyperparameters: Any,
    ) -> None:
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optimizer.gradient_transformation()
        if isinstance(optimizer, optax.GradientTransformation):
            if hyperparameters:
                raise TypeError(
                    f"optimizer is already built, so it cannot take {', '.join(hyperparameters)}. "
                    "Pass the factory itself, as in sk.Optax(optax.adam, learning_rate=1e-3)."
                )
        else:
            checks.function("optimizer", optimizer, "such as optax.adam")
            try:
                inspect.signature(optimizer).bind_partial(**hyperparameters)
            except TypeError as error:
                raise TypeError(f"optimizer {describe(optimizer)} {error}.") from error
        numbers = {k: v for k, v in hyperparameters.items() if _is_number(optimizer, k, v)}
        fixed = tuple((k, _Opaque(v)) for k, v in hyperparameters.items() if k not in numbers)
        assign(self, step_size=0.0, batch_size=batch_size, reshuffle=reshuffle)
        assign(self, optimizer=optimizer, hyperparameters=numbers, _fixed=fixed)
        self.__post_init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        checked = {
            name: schedules.as_step_size(name, value)
            if name == "learning_rate" or isinstance(value, schedules.Schedule)
            else checks.number(name, value, "a number")
            for name, value in self.hyperparameters.items()
        }
        assign(self, hyperparameters=checked)

    def _build(self, x: Tree) -> optax.GradientTransformationExtraArgs:
        optimizer = self.optimizer
        if not isinstance(optimizer, optax.GradientTransformation):
            fixed = {name: box.value for name, box in self._fixed}
            try:
                optimizer = optimizer(**tree.astype(self.hyperparameters, tree.dtype(x)), **fixed)
            except jax.errors.ConcretizationTypeError as error:
                raise TypeError(
                    f"optimizer {describe(optimizer)} branches on one of its numbers, which are "
                    "traced so that they can be swept. optax's warm-up schedules do so: use "
                    "learning_rate=sk.schedules.WarmupCosine(...), and sweep 'learning_rate.peak'."
                ) from error
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optimizer.gradient_transformation()
        return optax.with_extra_args_support(optimizer)

    def _resumed(self, state: State) -> State:
        """`optax.inject_hyperparams` reads its settings from the memory."""
        pairs, structure = jax.tree.flatten_with_path(state.memory)
        is_setting = ["hyperparams" in jax.tree_util.keystr(path) for path, _ in pairs]
        if not any(is_setting):
            return state
        fresh = jax.tree.leaves(self._build(state.point).init(trainable(state.point)))
        if len(fresh) != len(pairs):
            return state
        leaves = zip(is_setting, fresh, pairs, strict=True)
        kept = (jnp.asarray(new, old.dtype) if flag else old for flag, new, (_, old) in leaves)
        return state._replace(memory=jax.tree.unflatten(structure, kept))

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        memory = jax.eval_shape(lambda m, x: m._build(x).init(trainable(x)), self, x0)
        kinds = state_kinds(memory) - node_kinds(x0)
        refuse_unsupported(kinds)
        if not follows_geometry(problem, kinds, lambda: _keeps_direction(self, x0)):
            cure = "sk.FISTA()" if self.batch_size == "full" else "sk.Adam or sk.SGD"
            checks.warn(
                f"{self} takes its steps in a metric of its own, which the projection and the "
                f"penalty do not follow, so it may end away from the minimiser. Use {cure}."
            )

    def start(self, setup: Setup, state: State) -> State:
        state = state.replace(memory=pack(self._build(state.x).init(trainable(state.x))))
        # The evaluation point extrapolates, and so would leave a set.
        free = _schedule_free(state.memory) and setup.problem.constraint is None
        return ScheduleFreeRun(**vars(state)) if free else state

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        x, geometry = state.point, Geometry.of(problem)

        def at(params: Tree) -> Tree:
            return tree.with_floats(x, tree.floats(split_complex(params)))

        def value_fn(params: Tree) -> jax.Array:
            return loss_of(problem, at(params), batch) + geometry.penalty_value(at(params))

        def grad_fn(params: Tree, _step: int) -> Tree:
            g = evaluate(problem, at(params), batch)[1]
            return trainable(geometry.with_penalty(g, at(params)))

        value, g = evaluate(problem, x, batch)
        g, value = trainable(geometry.with_penalty(g, x)), value + geometry.penalty_value(x)
        extra = extra_arguments(state_kinds(state.memory), value, g, value_fn, grad_fn)
        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer counts.
            updates, memory = self._build(x).update(g, unpack(state.memory), trainable(x), **extra)
        # A state from the first release may hold keys as they are.
        memory = memory if any(map(tree.is_key, jax.tree.leaves(state.memory))) else pack(memory)
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        moved = at(tree.map(jnp.add, floats_only(x), split_complex(updates)))
        rate = self.hyperparameters.get("learning_rate", 1.0)
        rate = schedules.step_at(rate, state.count, state.step_size.dtype)
        return state.replace(x=problem.project(moved), memory=memory, step_size=rate)

    def output_for_step(self, step_size: Any) -> str:
        return "last"

    def __repr__(self) -> str:
        built = isinstance(self.optimizer, optax.GradientTransformation)
        given = {**self.hyperparameters, **{name: box.value for name, box in self._fixed}}
        rest = "".join(f", {name}={describe(value)}" for name, value in given.items())
        name = "<transformation>" if built else describe(self.optimizer)
        return f"Optax({name}, batch_size={self.batch_size!r}{rest})"


def _keeps_direction(method: Optax, x: Tree) -> bool:
    """Whether its updates are a multiple of the gradient, as far as can be seen before the run."""
    shapes = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), trainable(x))
    method = jax.tree.map(lambda leaf: 0.5 if tree.is_traced(leaf) else leaf, method)
    with jax.ensure_compile_time_eval():
        angle = _turning(method, shapes)
    return tree.is_traced(angle) or not float(angle) > 0.01


@jit
def _turning(method: Optax, params: Tree) -> Array:
    return turning(method._build(params), params)


@sweepable.register
def _sweepable(method: Optax) -> dict[str, Any]:
    numbers = dict(method.hyperparameters)
    if not isinstance(method.optimizer, optax.GradientTransformation):
        for name, parameter in inspect.signature(method.optimizer).parameters.items():
            unset = name not in numbers and name not in dict(method._fixed)
            if unset and (
                name == "learning_rate" or _is_number(method.optimizer, name, parameter.default)
            ):
                numbers[name] = None
    return numbers


@step_size_of.register
def _step_size_of(method: Optax) -> Any:
    given = {**method.hyperparameters, **{name: box.value for name, box in method._fixed}}
    return schedules.as_step_size("learning_rate", given.get("learning_rate"))


@compiled_in.register
def _compiled_in(method: Optax) -> set[str]:
    names = compiled_in.dispatch(Module)(method)
    if isinstance(method.optimizer, optax.GradientTransformation):
        return names
    return names | (set(inspect.signature(method.optimizer).parameters) - set(sweepable(method)))


@checked_replace.register
def _checked_replace(method: Optax, name: str, value: Any) -> Any:
    replace = checked_replace.dispatch(Module)
    if name in ("batch_size", "reshuffle"):
        return replace(method, name, value)
    function = callable(value) and not isinstance(value, Module)  # such as an optax schedule
    if function or name in compiled_in(method):
        given = {**method.hyperparameters, **{name: box.value for name, box in method._fixed}}
        given |= {"optimizer": method.optimizer, "reshuffle": method.reshuffle, name: value}
        return Optax(batch_size=method.batch_size, **given)
    return replace(method, "hyperparameters", {**method.hyperparameters, name: value})


class _Opaque:
    """A fixed argument, which may be a mask or something else that cannot be hashed."""

    def __init__(self, value: Any) -> None:
        self.value = value
        leaves, structure = jax.tree.flatten(value)
        self.key = (
            structure,
            tuple(id(v) if isinstance(v, jax.Array | np.ndarray) else v for v in leaves),
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and self.key == other.key


def _is_number(factory: Any, name: str, value: Any) -> bool:
    """Whether it can be traced. An integer can if the factory's default for it is a float."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        parameter = inspect.signature(factory).parameters.get(name)
        return name == "learning_rate" or isinstance(getattr(parameter, "default", None), float)
    is_dtype = isinstance(value, type)  # jnp.bfloat16 has a dtype, as an array does.
    return isinstance(value, schedules.Schedule) or (tree.is_float(value) and not is_dtype)
