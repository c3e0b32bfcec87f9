"""Closed convex sets, with exact, sort-free, differentiable projections on pytrees."""

from sgdkit.sets.affine import Affine, Halfspace, Hyperplane
from sgdkit.sets.balls import L2Ball, LinfBall
from sgdkit.sets.base import Set
from sgdkit.sets.boxes import Box, NonNegative
from sgdkit.sets.product import Product
from sgdkit.sets.simplex import L1Ball, Simplex

__all__ = [
    "Affine",
    "Box",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "NonNegative",
    "Product",
    "Set",
    "Simplex",
]
