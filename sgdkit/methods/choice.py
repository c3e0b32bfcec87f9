"""The method that `solve` takes when it is given none."""

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method
from sgdkit.methods.fista import FISTA
from sgdkit.methods.newton import Newton
from sgdkit.methods.sgd import SGD
from sgdkit.problems.base import Problem


def choose(problem: Problem, x: Tree) -> tuple[Method, str]:
    """A method, and what about the problem calls for it."""
    if not problem._finite:
        return SGD(), "a problem known only by samples"
    if not problem._smooth:
        return SGD(batch_size="full"), "a loss with a kink"
    if hasattr(problem, "A") and tree.size(x) <= 256:
        return Newton(), "a smooth loss with few parameters"
    return FISTA(restart=True), "a smooth loss"
