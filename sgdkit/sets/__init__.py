"""Closed convex sets, with differentiable projections on pytrees."""

from sgdkit.sets.affine import Affine, Halfspace, Hyperplane
from sgdkit.sets.balls import L2Ball, LinfBall
from sgdkit.sets.base import Set
from sgdkit.sets.boxes import Box, NonNegative
from sgdkit.sets.capped_simplex import CappedSimplex
from sgdkit.sets.intersection import Intersection
from sgdkit.sets.matrices import NuclearBall, PSDCone, SpectralBall
from sgdkit.sets.polyhedron import Polyhedron
from sgdkit.sets.product import Product
from sgdkit.sets.simplex import L1Ball, Simplex

__all__ = [
    "Affine",
    "Box",
    "CappedSimplex",
    "Halfspace",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "NonNegative",
    "NuclearBall",
    "PSDCone",
    "Polyhedron",
    "Product",
    "Set",
    "Simplex",
    "SpectralBall",
]
