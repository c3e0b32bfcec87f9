"""What a step costs, counted from its traced program.

XLA's own analysis would need the step lowered once more, which slows a first call. It also counts a
loop's body once, so it would miss all but one of a network's scanned layers.
"""

import dataclasses
import math
from typing import Any

import jax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.engine.functions import Traced


@dataclasses.dataclass
class Work:
    """What one call of a traced function costs for one run."""

    operations: float = 0
    product_operations: float = 0  # the part of them that is in matrix products
    state_bytes: float = 0
    own_bytes: float = 0  # its state, and what its matrix products write
    shared_bytes: float = 0  # what those read that is the same for other runs, such as a batch
    largest_bytes: float = 0  # of an array that it makes for this run alone
    random_numbers: float = 0
    products: int = 0  # of matrices, or convolutions
    instructions: int = 0
    convolves: bool = False

    @staticmethod
    def of(fn: Traced, before: Tree = None, after: Tree = None) -> "Work":
        """Count the work.

        The arguments `before` and `after` the state are shared with other runs.
        """
        inputs = fn.code.jaxpr.invars
        first = len(fn.constants) + len(jax.tree.leaves(before))
        own = range(first, len(inputs) - len(jax.tree.leaves(after)))
        size = tree.nbytes([inputs[i].aval for i in own])
        work = Work(state_bytes=size, own_bytes=size)
        work._add(fn.code.jaxpr, [i in own for i in range(len(inputs))], 1)
        return work

    @property
    def idle_bytes(self) -> float:
        """Roughly the part of the state that a step leaves alone, such as a replay buffer."""
        return max(self.state_bytes - 4 * (self.operations - self.product_operations), 0)

    def _add(self, jaxpr: Any, is_own: list[bool], repeats: int) -> None:
        own = {variable for variable, flag in zip(jaxpr.invars, is_own, strict=True) if flag}
        for eqn in jaxpr.eqns:
            reads = [not hasattr(v, "val") and v in own for v in eqn.invars]
            own.update(eqn.outvars if any(reads) else ())
            params = (v if isinstance(v, tuple) else (v,) for v in eqn.params.values())
            called: list = [
                getattr(v, "jaxpr", v) for group in params for v in group if hasattr(v, "eqns")
            ]
            for inner in called:
                aligned = len(inner.invars) == len(reads)
                flags = reads if aligned else [any(reads)] * len(inner.invars)
                self._add(inner, flags, repeats * eqn.params.get("length", 1))
            if not called:
                self._add_instruction(eqn, reads, repeats)

    def _add_instruction(self, eqn: Any, reads: list[bool], repeats: int) -> None:
        name, inputs = eqn.primitive.name, [v.aval for v in eqn.invars]
        written = sum(math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars)
        self.instructions += 1
        self.random_numbers += repeats * written * (name == "random_bits")
        if any(reads):
            self.largest_bytes = max(self.largest_bytes, tree.nbytes([v.aval for v in eqn.outvars]))
        if name == "dot_general":
            terms = math.prod(inputs[0].shape[i] for i in eqn.params["dimension_numbers"][0][0])
        elif name == "conv_general_dilated":
            features = inputs[1].shape[eqn.params["dimension_numbers"].rhs_spec[0]]
            terms, self.convolves = inputs[1].size // max(features, 1), True
        else:
            in_place = name.startswith("scatter") or name == "dynamic_update_slice"
            touched = inputs[1:] if in_place else inputs if name.startswith("reduce") else None
            self.operations += repeats * (written if touched is None else tree.size(touched))
            return
        self.operations += repeats * 2 * terms * written
        self.products += 1
        self.product_operations += repeats * 2 * terms * written
        self.own_bytes += repeats * tree.nbytes(eqn.outvars[0].aval)
        shared = [array for array, own in zip(inputs, reads, strict=True) if not own]
        self.shared_bytes += repeats * tree.nbytes(shared)
