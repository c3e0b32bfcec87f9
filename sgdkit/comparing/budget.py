"""How many passes over the data a method's steps take."""

import bisect
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method
from sgdkit.methods.rule import Rule
from sgdkit.methods.variance_reduced.saga import SAGA
from sgdkit.methods.variance_reduced.svrg import SVRG, round_length
from sgdkit.problems.base import Problem, Traits, split_start
from sgdkit.problems.examples import Examples
from sgdkit.problems.training import Training, loader_of
from sgdkit.solving import request


class RowsRead(NamedTuple):
    """A pass reads every row once. A step reads its batch, however often it uses it."""

    rows: int  # in the data
    batch: int  # the rows in a step
    anchor_every: int | None  # the steps between full gradients, the first of which opens the run

    @staticmethod
    def of(problem: Problem, method: Method, x0: Tree) -> "RowsRead | None":
        """`None` for a problem that has no rows to count."""
        if Traits.of(problem).deterministic:  # Each gradient counts as a pass.
            return RowsRead(1, 1, None)
        if not isinstance(problem, Examples) or loader_of(problem) is not None:
            return None
        size, every = request.for_shards(problem, method).batch_size, None
        if isinstance(method, SVRG):
            every = round_length(
                method, Rule(method, problem).setup(split_start(problem, x0)[1], None)
            )
        elif isinstance(method, SAGA) and size != "full":
            every = 2**62  # It fills its table once.
        elif size != "full" and _reads_other_rows(problem, method, x0):
            raise ValueError(
                "it reads rows beyond its batch, as for a full gradient, which passes cannot "
                "count. Give steps instead."
            )
        return RowsRead(problem.size, problem.size if size == "full" else size, every)

    def passes(self, steps: Any) -> np.ndarray:
        steps = np.asarray(steps, float)
        anchors = 0 if self.anchor_every is None else np.ceil(steps / self.anchor_every)
        return steps * self.batch / self.rows + anchors

    def steps(self, passes: float) -> int:
        """The most that fit in the budget."""
        counts = range(1, int(passes * self.rows / self.batch) + 2)
        return bisect.bisect_right(
            counts, passes * (1 + 1e-12), key=lambda n: float(self.passes(n))
        )


def _reads_other_rows(problem: Examples, method: Method, x0: Tree) -> bool:
    """Return whether a step of a user's method changes with the weights of rows that it lacks."""
    if type(method).__module__.startswith("sgdkit.") or isinstance(problem, Training):
        return False
    state, batch = method.init(problem, x0, 100), jnp.zeros(method.batch_size, jnp.int32)

    def after(others: float) -> list:
        own = problem._replace(
            weights=jnp.full(problem.size, others, tree.dtype(state.x)).at[0].set(1)
        )
        fresh = state if method.needs_refresh(state) is None else method.refresh(own, state)
        return jax.tree.leaves(method.update(own, fresh, batch))

    return not all(map(functools.partial(np.array_equal, equal_nan=True), after(1), after(2)))
