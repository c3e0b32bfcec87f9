"""What an optax optimiser needs and does, told from the classes in its state and by trying it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.packing import join_complex, node_kinds, split_complex
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem
from sgdkit.sets.boxes import is_box

# The states that hold no scale for each coordinate, and those that mix the coordinates.
_UNIFORM = {
    *("EmptyState", "TraceState", "ScaleByScheduleState", "AddNoiseState", "MultiStepsState"),
    *("InjectStatefulHyperparamsState", "WrappedScheduleState", "EmaState"),
}
_MIXING = {"ScaleByLBFGSState", "MuonState", "ScheduleFreeState", "GaLoreState"}
_UNSUPPORTED = {
    "LookaheadState": "optax.lookahead needs two copies of the parameters",
    "DifferentiallyPrivateAggregateState": (
        "optax.contrib.dpsgd and differentially_private_aggregate need each example's gradient"
    ),
}


def state_kinds(memory: Tree) -> set[str]:
    return {kind for kind in node_kinds(memory) if kind.endswith("State")}


def refuse_unsupported(kinds: set[str]) -> None:
    for kind in kinds & _UNSUPPORTED.keys():
        raise ValueError(
            f"{_UNSUPPORTED[kind]}, which sk.Optax does not keep. Use it in a loop of your own, "
            "with sk.transforms."
        )


def extra_arguments(
    kinds: set[str], value: Array, grad: Tree, value_fn: Callable, grad_fn: Callable
) -> dict[str, Any]:
    """The keywords of `update`. SAM refuses any but its own."""
    if "SAMState" in kinds:
        return {"grad_fn": grad_fn}
    extra = {"value": value, "grad": grad, "value_fn": value_fn}
    return extra | {"obj_fn": value_fn} if kinds & {"SophiaState", "HutchinsonState"} else extra


def follows_geometry(problem: Problem, kinds: set[str], keeps_direction: Callable) -> bool:
    """Whether the Euclidean projection and a penalty's subgradient lead it to the minimiser."""
    kinked = problem.penalty is not None and not problem.penalty.smooth
    boxed = is_box(problem.constraint) and not kinds & _MIXING
    if not kinked and (problem.constraint is None or boxed):
        return True
    # A sign or a clip has no state to show for it. Noise turns the updates, but without bias.
    return kinds <= _UNIFORM and ("AddNoiseState" in kinds or keeps_direction())


def turning(optimizer: optax.GradientTransformationExtraArgs, params: Tree) -> Array:
    """The sine of the angle between a gradient of uneven entries and the updates that it causes."""
    pairs = split_complex(params)
    waves = jnp.sin(jnp.arange(1, tree.size(pairs) + 1, dtype=tree.dtype(pairs)))
    g = join_complex(tree.unravel(10 ** (3 * waves), pairs))
    params = jax.tree.map(lambda leaf: leaf / 1024, params)  # so that weight decay does not show

    def step(state: Any, _: None) -> tuple[Any, Array]:
        updates, new = optimizer.update(g, state, params)
        new = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), new, state)
        return new, tree.ravel(split_complex(updates))

    with jax.numpy_dtype_promotion("standard"):
        # Several steps, because those of a warm-up or an accumulation begin at 0.
        total = lax.scan(step, optimizer.init(params), length=8)[1].sum(0)
    total, along = (tree.ratio(v, tree.norm(v)) for v in (total, 10 ** (3 * waves)))
    return tree.norm(total - tree.vdot(total, along) * along)
