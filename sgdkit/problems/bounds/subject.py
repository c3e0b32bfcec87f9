"""What the constants need of a problem. `Problem` finds its constants, so it is not named here."""

from typing import Any, NamedTuple, Protocol

from sgdkit.core.tree import Tree
from sgdkit.problems.geometry import Constrained


class Traits(NamedTuple):
    """What is known of a problem's loss."""

    deterministic: bool = False  # whether a batch's gradient is always the exact one
    has_value: bool = True
    smooth: bool = True  # False only if known not to be
    attained: bool = True  # False if the loss is known to fall forever
    elementary: bool = False  # whether it is known to need no log or exp
    falls_to_zero: bool = False  # whether each example's loss is known to fall to 0, and no further
    provable: bool = True  # False if its numbers were seen, before tracing, to allow no certificate

    @staticmethod
    def of(problem: "Subject") -> "Traits":
        return problem._traits


class Subject(Constrained, Protocol):
    """A problem, as its constants see it. `Problem` documents each member."""

    @property
    def _traits(self) -> Traits: ...
    def grad(self, x: Tree, batch: Any = None) -> Tree: ...
