"""A whole stream in one scan, and its regret."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, random, tree
from sgdkit.core.arrays import checked_rows
from sgdkit.core.numerics.mean import RunningMean
from sgdkit.core.packing import pack, unpack
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.methods.base import Method
from sgdkit.methods.stochastic.variable_metric import VariableMetric
from sgdkit.online.learner import begin, checked_start, update
from sgdkit.online.regret import metric_bound, theorem_bound
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.per_example import example_losses
from sgdkit.problems.rounds import Rounds
from sgdkit.solving import request, settings
from sgdkit.solving.solve import solve
from sgdkit.sweeps.grid import Grid, entry
from sgdkit.sweeps.solution import Solution


@dataclasses.dataclass(frozen=True, repr=False)
class Play:
    """What `play` returns. With a grid, each array has one leading axis for each key.

    Attributes:
        losses: What each round cost, charged before its update.
        x: The next play.
        mean: The mean of the plays, whose expected loss on i.i.d. data is within regret/K.
        plays: Every play, if `keep_plays`.
        regret: The total loss less that of the best fixed point in hindsight.
        regret_curve: The same after each round, against that one point.
        best: That point's `Solution`. The true regret is at most `rounds × best.gap` higher.
        bound: The theorem's bound on the regret, from the gradients that were seen; `inf` if none
            applies, and NaN under `jit`. A `strong_convexity` counts only if the rounds show it.

    >>> result = sk.online.play(sk.SGD(0.5), lambda x, y: (x - y) ** 2, jnp.full(3, 2.0), 0.0)
    >>> print(result.losses, result.regret.round(3))
    [4. 0. 0.] 4.0
    """

    losses: Array
    x: Tree
    mean: Tree
    plays: Tree
    regret: Array
    regret_curve: Array
    best: Solution
    bound: Any

    def __repr__(self) -> str:
        return f"Play({self.losses.shape[-1]:,} rounds, regret={self.regret}, bound={self.bound})"


jax.tree_util.register_dataclass(Play)


def play(
    method: Method,
    loss: Callable,
    stream: Any,
    x0: Tree = None,
    constraint: Any = None,
    *,
    penalty: Any = None,
    constants: Constants | None = None,
    rounds: int | None = None,
    grid: dict | None = None,
    seed: Any = 0,
    keep_plays: bool = False,
) -> Play:
    """Run a `Learner` over a stream, in one compiled scan.

    Args:
        stream: A pytree with one row for each round; or an adversary, which sees the play and
            returns the example: `adversary(x)`, or with further arguments `(x, round, key)`.
        rounds: How many to play against an adversary.
        grid: Numbers of the method to sweep, as for `sk.sweep`.
        seed: For the adversary's keys.
        keep_plays: Whether to return every play.

    >>> losses = jnp.tile(jnp.array([1.0, 0.0]), (100, 1))
    >>> result = sk.online.play(sk.ExponentiatedGradient(0.5), jnp.dot, losses, jnp.ones(2),
    ...                         sk.sets.Simplex())
    >>> print(result.regret.round(1), result.regret < result.bound)
    1.6 True
    """
    problem = Rounds(loss, penalty, constraint, constants)
    x0, adversary = checked_start(problem, method, x0), stream if callable(stream) else None
    if adversary is None:
        stream = checked_rows("stream", stream)
        if rounds not in (None, length := len(jax.tree.leaves(stream)[0])):
            raise ValueError(f"rounds is {rounds}, but stream has {length} rows. Leave rounds out.")
        rounds = length
    stream, rounds = None if adversary else stream, checks.integer("rounds", rounds)
    points = Grid(settings.parse(problem, method, grid), is_list=False)
    if any(key.startswith("problem.") for key in points.values):
        raise ValueError("grid may vary only the method: regret is measured on one problem.")
    shape, dtype = points.shape, tree.dtype(x0)
    methods = [
        request.in_dtype(*settings.configure(problem, method, points.at(number)), dtype)[1]
        for number in range(points.count)
    ]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *methods)
    runs = _scan(
        adversary,
        rounds,
        keep_plays,
        len(methods),
        problem,
        stacked,
        x0,
        stream,
        random.seed_bits(seed),
    )

    results, best = [], None
    for index in range(len(methods)):
        learner, mean, (losses, sizes, plays, examples) = entry(runs, index)
        if adversary is not None or best is None:
            hindsight = FiniteSum(
                loss,
                stream if adversary is None else examples,
                None,
                penalty=penalty,
                constraint=constraint,
            )
            found = solve(hindsight, x0=mean, tol=64 * tree.eps(x0))
            fields = pack(found.x), found.value, found.gap, found.status, found.steps
            best = Solution(*fields, *[None] * 3)  # type: ignore[arg-type]
            fixed = _losses_at(hindsight, best.x)
        curve = jnp.cumsum(losses - fixed)
        if is_a(method, VariableMetric):
            bound = metric_bound(learner, x0, best.x, hindsight.data)
        else:
            bound = theorem_bound(learner, x0, best.x, hindsight.data, sizes)
        results.append(Play(losses, learner.state.x, mean, plays, curve[-1], curve, best, bound))
    if not shape:
        return unpack(results[0])
    stacked = jax.tree.map(
        lambda *leaves: jnp.stack(
            list(map(np.int32, leaves)) if isinstance(leaves[0], int) else leaves
        ).reshape(shape + np.shape(leaves[0])),
        *results,
    )
    return unpack(stacked)


@functools.partial(jit, static=4)
@full_precision
def _scan(
    adversary: Callable | None,
    rounds: int,
    keep_plays: bool,
    count: int,
    problem: Rounds,
    methods: Method,
    x0: Tree,
    stream: Tree,
    seed_bits: Array,
) -> tuple:
    def one_round(carry: tuple, example: Tree) -> tuple:
        learner, mean = carry
        x, steps = learner.state.x, learner.state.count
        if adversary is not None:
            seen = unpack(x), steps.to_int32(), random.step_key(seed_bits, steps)
            parameters = inspect.signature(adversary).parameters.values()
            example = adversary(*seen[: max(sum(p.default is p.empty for p in parameters), 1)])
        g, new = problem.grad(x, example), update(learner, example)
        sizes = jnp.stack([tree.norm(g), tree.max(jnp.abs, g)])
        kept = x if keep_plays else None, None if adversary is None else example
        return (new, mean.add(x).fold()), (new.loss, sizes, *kept)

    def run(method: Method) -> tuple:
        learner = begin(problem, method, x0, rounds)
        records: tuple
        (learner, mean), records = lax.scan(
            one_round, (learner, RunningMean.empty(learner.state.x)), stream, rounds
        )
        return learner, tree.cast_like(problem.project(mean.read()), x0), records

    return jax.vmap(run, axis_size=count)(methods)


@jit
@full_precision
def _losses_at(problem: FiniteSum, x: Tree) -> Array:
    return example_losses(problem, x) + Geometry.of(problem).penalty_value(x)
