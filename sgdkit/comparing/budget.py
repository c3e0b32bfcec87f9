"""How many passes over the data a method's steps take."""

import bisect
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method
from sgdkit.methods.rule import Rule
from sgdkit.methods.variance_reduced.saga import SAGA
from sgdkit.methods.variance_reduced.svrg import SVRG, round_length
from sgdkit.problems.base import Problem, Traits, split_start
from sgdkit.problems.examples import Examples
from sgdkit.problems.training import loader_of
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
