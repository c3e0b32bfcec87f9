"""Convex penalties, each with its value and its exact prox, alone or jointly with a set."""

from sgdkit.penalties.base import Penalty
from sgdkit.penalties.elastic import L1, ElasticNet, SquaredL2
from sgdkit.penalties.norms import GroupL1, Linf, Nuclear
from sgdkit.penalties.separable import Separable
from sgdkit.penalties.sparse_group import SparseGroupL1
from sgdkit.penalties.total_variation import TotalVariation

__all__ = [
    "L1",
    "ElasticNet",
    "GroupL1",
    "Linf",
    "Nuclear",
    "Penalty",
    "Separable",
    "SparseGroupL1",
    "SquaredL2",
    "TotalVariation",
]
