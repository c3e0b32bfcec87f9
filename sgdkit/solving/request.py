"""The checks and conversions that `solve` and `sweep` make before anything is compiled."""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.count import Count
from sgdkit.core.packing import node_kinds
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.compat import SPLITS_SMALL_LOOPS
from sgdkit.engine.experiment import evenly
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.measures import Measures, check_direction
from sgdkit.methods.base import Method, check_method
from sgdkit.methods.full_gradient.newton import SecondOrder
from sgdkit.methods.state import State
from sgdkit.problems import training
from sgdkit.problems.base import Problem, Traits, as_start, with_dtype
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.model import LinearModel, parameter_shapes, without_names
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.training import (
    VALUE_ROWS,
    Training,
    in_batches_of,
    loader_of,
    with_chunk,
    with_rows,
)
from sgdkit.solving.descent import outputs, records
from sgdkit.solving.descent.state import RunState, method_state
from sgdkit.sweeps import loaders
from sgdkit.sweeps.grid import entry
from sgdkit.sweeps.loaders import Loader

# The names of nodes that hold a model's state. A Training's parameters should have none of Flax's,
# but may have packed keys and Equinox's StateIndex.
_FLAX_STATE = {"RngKey", "BatchStat", "batch_stats"}
_MODEL_STATE = _FLAX_STATE | {"_Key", "StateIndex"}


def starting_point(problem: Problem, x0: Tree) -> tuple[Tree, Tree]:
    """The start, or `None` if the compiled program makes it; and parameters of its shape."""
    if x0 is None and isinstance(problem, LinearModel):
        return None, stand_in(parameter_shapes(problem))
    _warn_of_integers(x0[0] if isinstance(problem, Training) and isinstance(x0, tuple) else x0)
    x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), as_start(problem, x0))
    template = x0.params if isinstance(x0, training.Model) else x0
    if not tree.size(template):
        raise ValueError("x0 has no entries. Give at least one float to optimise.")
    if isinstance(problem, FiniteSum) and node_kinds(x0) & _MODEL_STATE:
        checks.warn(
            "x0 holds random keys or batch statistics. A FiniteSum's loss sees one example and "
            "returns no state, so they never change as they should. Use sk.Training."
        )
    if isinstance(problem, Training) and node_kinds(template) & _FLAX_STATE:
        checks.warn(
            "params holds Flax's batch statistics or random streams, which never change there as "
            "they should. Move them to model_state, as nnx.split(model, nnx.Param, ...) does."
        )
    return x0, template


def from_init(init: Any, x0: Tree, state: Any, seed_bits: Any) -> Tree:
    """The start that `init` gives this seed. Its key is `jax.random.key(seed)`."""
    checks.function("init", init, "init(key)")
    if x0 is not None or state is not None:
        raise ValueError("Give only one of x0, init and state: each says where the run begins.")
    return init(jax.random.wrap_key_data(jnp.asarray(seed_bits), impl="threefry2x32"))


def traced_init(problem: Problem, init: Any, x0: Tree, state: Any) -> Traced | None:
    """A network's `init` as a function of the seed's bits, to be compiled with the rest.

    It is `None` for one that JAX cannot trace, or that draws random numbers of its own.
    """

    def start(seed_bits: Any) -> Tree:
        return starting_point(problem, from_init(init, x0, state, seed_bits))[0]

    if not isinstance(problem, Training):
        return None
    bits = np.zeros(2, np.uint32)
    try:
        traced = trace(start, bits)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return None
    draws = any(isinstance(c, np.ndarray) for c in traced.constants)
    return traced if not draws or traced.equals(trace(start, bits)) else None


def stand_in(shapes: Tree) -> Tree:
    """Ones of these shapes, which take no memory."""
    return jax.tree.map(lambda s: np.broadcast_to(np.ones((), s.dtype), s.shape), shapes)


class Beginning(NamedTuple):
    """Where the runs of a call begin. This is where a model is packed.

    Attributes:
        shared: x0, a traced `init`, or `None`.
        by_seed: What an `init` that is not traced gave, stacked.
        state: To go on from.
        example: A start of the right shape, which for a `Training` is a `Model`.
        evaluated: Gives `init`'s starts as arrays, as format 1's digests have them.
    """

    shared: Any
    by_seed: Tree
    state: Any
    example: Tree
    evaluated: Callable[[], Tree]

    @staticmethod
    def of(
        problem: Problem, x0: Tree, init: Any, state: Any, seed_bits: Any, axes: int = 0
    ) -> "Beginning":
        """`axes` is the number of leading axes that `state` has."""

        def evaluated() -> Tree:
            if init is None:
                return None
            return _stacked(
                [starting_point(problem, from_init(init, x0, state, bits))[0] for bits in seed_bits]
            )

        if init is not None and (traced := traced_init(problem, init, x0, state)):
            return Beginning(traced, None, None, stand_in(traced.shapes), evaluated)
        if init is not None:
            starts = evaluated()
            return Beginning(None, starts, None, entry(starts, 0), lambda: starts)
        if state is not None:
            checks.instance("state", state, RunState | State, "solution.state")  # type: ignore[arg-type]
            x0 = point_of(problem, entry(state, (0,) * axes) if axes else state)
        x0, template = starting_point(problem, x0)
        return Beginning(
            x0 if state is None else None, None, state, template if x0 is None else x0, evaluated
        )

    @property
    def template(self) -> Tree:
        """Parameters of the right shape."""
        return self.example.params if isinstance(self.example, training.Model) else self.example

    def measures(
        self,
        problem: Problem,
        method: Method,
        metrics: Any,
        score: Any,
        maximize: Any,
        values: dict,
    ) -> Measures:
        """The metrics and the score, checked and traced."""
        answer = tuple(self.example) if isinstance(self.example, training.Model) else self.example
        measures = Measures.of(metrics, score, lambda fn, x, _: fn(x), answer, values)
        may_be_log = isinstance(problem, Training) and isinstance(score, str)
        is_log = may_be_log and score not in measures.shapes({})
        logs = jax.eval_shape(functools.partial(_logs, problem, method), *answer) if is_log else {}
        measures.check_score(score, logs)
        check_direction(score, maximize)
        return measures

    def of_first_run(self) -> Any:
        if self.state is not None:
            return self.state
        return self.shared if self.by_seed is None else self.example


def _logs(problem: Problem, method: Method, x: Tree, model_state: Tree) -> dict:
    problem, batch = (
        training.with_model_state(problem, model_state),
        problem.sample(jax.random.key(0), method.batch_size),
    )
    return training.with_forward_pass(problem, x, batch, lambda _: None)[1].logs  # type: ignore[union-attr]


def _stacked(starts: list) -> Tree:
    """By leaves, since a model may mark a shared layer with a new object each time it is built."""
    forms = {
        (re.sub("0x[0-9a-f]+", "", str(jax.tree.structure(s))), *map(np.shape, jax.tree.leaves(s)))
        for s in starts
    }
    if len(forms) > 1:
        raise ValueError("init must give the same shapes and settings for every seed.")
    xp = jnp if tree.is_traced(starts) else np
    columns = zip(*map(jax.tree.leaves, starts), strict=True)
    return jax.tree.unflatten(jax.tree.structure(starts[0]), map(xp.stack, columns))


def point_of(problem: Problem, state: Any) -> Tree:
    """A state's iterate, in the form of a start."""
    inner = method_state(state)
    return (inner.x, inner.model_state) if isinstance(problem, Training) else inner.x


def _warn_of_integers(x0: Tree) -> None:
    """A Python integer among floats is more likely a slip than a counter."""
    leaves = jax.tree.leaves_with_path(x0, tree.is_number_list) if tree.floats(x0) else []
    for path, leaf in leaves:
        if type(leaf) is int and not any(isinstance(k, jax.tree_util.GetAttrKey) for k in path):
            checks.warn(
                f"x0{jax.tree_util.keystr(path)} is the integer {leaf}, so it will not be "
                f"optimised. Write {leaf}.0 to optimise it, or jnp.int32({leaf}) to keep it fixed."
            )


def check_output(problem: Problem, output: str | None) -> None:
    if output is not None:
        checks.choice("output", output, outputs.NAMES)
    if output == "best" and not Traits.of(problem).has_value:
        raise ValueError('output="best" needs values. Give the Oracle its value function.')


def check_state(state: Any, method: Method, x0: Tree, output: str | None) -> None:
    if x0 is not None:
        raise ValueError("Give x0 or state, not both: state already holds the iterate.")
    inner = method_state(state)
    if isinstance(state, RunState):
        if state.method_name != type(method).__name__:
            raise ValueError(
                f"state comes from {state.method_name}, not {type(method).__name__}. "
                "To change method, pass x0=solution.x instead."
            )
        if output not in (None, state.output.name):
            raise ValueError(
                f"state keeps output={state.output.name!r}, not {output!r}. Leave output out, or "
                "start afresh with x0=solution.x."
            )
    if method.step_size is None and inner.schedule is None:
        raise ValueError("state comes from a run with a step_size of its own. Give it again.")


def check_start(
    problem: Problem, method: Method, template: Tree, x0: Tree, state: Any, output: str | None
) -> None:
    """Whether the method can begin on this problem, or go on from this state."""
    if state is None:
        method.check(problem, template)
    else:
        check_state(state, method, x0, output)


def check_one_gradient(method: Any) -> None:
    """For data that is seen once, in order."""
    check_method(method)
    if method.batch_size == "full" or method.revisits_examples:
        raise ValueError(
            f"method must take one stochastic gradient a step, as sk.SGD does; {method} does not."
        )


def in_dtype(problem: Problem, method: Method, dtype: Any) -> tuple[Problem, Method]:
    """Every number in the working dtype, so that 1, 1.0 and an array all share one program."""
    if isinstance(problem, LinearModel):
        problem = without_names(problem)  # Other column names need no other program.
    return in_batches_of(with_dtype(problem, dtype), method.batch_size), tree.astype(method, dtype)


def history_steps(
    problem: Problem, method: Method, template: Tree, steps: int, count: Any, runs: int = 1
) -> np.ndarray:
    count = None if count is None else checks.integer("records", count)
    if isinstance(problem, Training):  # Its steps' own losses cost nothing.
        return evenly(steps, count or 10, [])
    value_cost = gradient_cost(problem, template, "full") / 2 + 8 * tree.size(template) + 5000
    return records.for_history(
        steps, method.cost(problem, template).operations, value_cost, count, runs
    )


def default_tol(problem: Problem, usual: float) -> float:
    """In float32; looser on a TPU, whose `log` and `exp` are too rough to prove the usual one."""
    rough = platforms.platform_of(problem) == "tpu" and not Traits.of(problem).elementary
    return 8 * platforms.TPU_FUNCTION_ERROR * float(np.finfo(np.float32).eps) if rough else usual


def tolerance(problem: Problem, dtype: Any, steps: Any, tol: Any) -> Any:
    """`tol`, or the default for a call that gives neither it nor `steps`."""
    if tol is None and steps is None and problem.has_exact_gradient:
        return default_tol(problem, 1e-4) if dtype == np.float32 else 1e-6
    return tol


def for_shards(problem: Problem, method: Method) -> Method:
    """Each device draws the same number of rows, so a batch is rounded up to a multiple."""
    if (mesh := mesh_of_rows(problem)) is None or method.batch_size == "full":
        return method
    return method._replace(batch_size=-(-method.batch_size // mesh.size) * mesh.size)


def wants_one_kernel(problem: Problem, method: Method) -> bool:
    """Whether the steps are single rows of a linear model, on one CPU that would split them up."""
    if not (SPLITS_SMALL_LOOPS and is_linear(problem) and method.batch_size == 1):
        return False
    return platforms.platform_of(problem) == "cpu" and jax.device_count() == 1


def is_brief(problem: Problem, method: Method) -> bool:
    """Whether it is a few second-order steps on small data, on a CPU that the user left untuned."""
    if not (is_linear(problem) and isinstance(method, SecondOrder)) or mesh_of_rows(problem):
        return False
    tuned = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    small = Linear.of(problem).design.entries <= 2**16 and Linear.of(problem).columns <= 64
    return small and not tuned and platforms.platform_of(problem) == "cpu"


def with_loader(
    problem: Problem, method: Any, first: Any, steps: Any
) -> tuple[Problem, Method, Loader | None]:
    """A `Training` that has a loader gets its first rows as its data, and the method their size."""
    if (source := loader_of(problem)) is None:
        return problem, method, None
    if method is None or steps is None:
        raise ValueError("A Training with a loader needs a method and steps.")
    loader = Loader(source, int(first), checks.integer("steps", steps))
    batches = loader.peek(0, VALUE_ROWS)
    size = len(jax.tree.leaves(batches[0])[0])
    if method.batch_size not in (1, size) or method.reshuffle:
        raise ValueError(
            f"The loader decides the batches, and gives {size} rows at a time. So leave reshuffle "
            f"out of the method, and batch_size too or make it {size}; but got {method}."
        )
    problem = with_rows(problem, jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches))
    return (
        with_chunk(problem, Count.of(0), loaders.stand_in(batches[0])),
        method._replace(batch_size=size),
        loader,
    )
