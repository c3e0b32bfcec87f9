"""A weighted running mean that stays accurate in float32 over any number of terms."""

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import Module
from sgdkit.core.tree import Number, Tree


class RunningMean(Module):
    """The mean is `centre + excess / (settled + recent)`.

    `add` touches only the small `excess` and `recent`, where little is lost to rounding. Calling
    `fold` every thousand terms or so keeps them small, and leaves in them what does not fit.
    """

    centre: Tree
    excess: Tree
    settled: Array
    recent: Array

    @staticmethod
    def empty(template: Tree) -> "RunningMean":
        """A mean of no terms, which reads as `template`."""
        zero = jnp.zeros((), tree.dtype(template))
        return RunningMean(tree.widen(template), tree.zeros(template), zero, zero)

    @property
    def weight(self) -> Array:
        return self.settled + self.recent

    def add(self, x: Tree, weight: Number = 1.0) -> "RunningMean":
        excess = tree.map(lambda e, c, x, w: e + w * (x - c), self.excess, self.centre, x, weight)
        return self._replace(excess=excess, recent=self.recent + weight)

    def discount(self, factor: Number) -> "RunningMean":
        """Scale the weights of all the terms so far."""
        excess = tree.map(jnp.multiply, self.excess, factor)
        return RunningMean(self.centre, excess, self.settled * factor, self.recent * factor)

    def read(self) -> Tree:
        return tree.add_scaled(self.centre, tree.ratio(1.0, self.weight), self.excess)

    def fold(self) -> "RunningMean":
        centre, weight = self.read(), self.weight
        excess = tree.add_scaled(self.excess, -weight, tree.sub(centre, self.centre))
        return RunningMean(centre, excess, weight, self.recent - (weight - self.settled))
