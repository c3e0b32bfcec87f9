"""The problem that online learning plays."""

from collections.abc import Callable
from typing import Any

from jax import Array

from sgdkit.core import checks
from sgdkit.core.checks import as_scalar
from sgdkit.core.module import assign, static
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem, Traits, set_up


class Rounds(Problem):
    """Losses that arrive one at a time. A batch is one example."""

    loss: Callable = static()

    _takes_complex = True
    _traits = Traits(has_value=False)
    _has_single_examples = False

    def __init__(self, loss: Callable, penalty: Any, constraint: Any, constants: Any) -> None:
        checks.function("loss", loss, "loss(x, example)")
        assign(self, loss=loss)
        set_up(self, penalty, constraint, constants)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        return as_scalar("loss", self.loss(unpack(x), batch), x)
