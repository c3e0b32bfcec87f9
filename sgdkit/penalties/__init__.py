"""Convex penalties, each with its value and its exact prox, alone or jointly with a set."""

from sgdkit.penalties.base import Penalty
from sgdkit.penalties.elastic import L1, ElasticNet, SquaredL2

__all__ = ["L1", "ElasticNet", "Penalty", "SquaredL2"]
