"""Plots of results, with matplotlib. Each takes the axes to draw on, and returns them."""

from sgdkit.plot.curves import comparison, convergence
from sgdkit.plot.paths import path, validation
from sgdkit.plot.settings import sensitivity

__all__ = ["comparison", "convergence", "path", "sensitivity", "validation"]
