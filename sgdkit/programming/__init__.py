"""Stochastic programming: sample averages, risk, constraints on data, and linear programs."""

from sgdkit.programming.constrained.result import ConstrainedSolution
from sgdkit.programming.constrained.solve import solve_constrained
from sgdkit.programming.constraints import (
    ChanceConstraint,
    CVaRConstraint,
    Equality,
    ExpectationConstraint,
    Inequality,
)
from sgdkit.programming.linear_program import linear_program
from sgdkit.programming.risk import RiskPoint, cvar, cvar_objective
from sgdkit.programming.sample_average import SampleAverage, sample_average, scenarios
from sgdkit.sweeps.solution import LinearSolution

__all__ = [
    "CVaRConstraint",
    "ChanceConstraint",
    "ConstrainedSolution",
    "Equality",
    "ExpectationConstraint",
    "Inequality",
    "LinearSolution",
    "RiskPoint",
    "SampleAverage",
    "cvar",
    "cvar_objective",
    "linear_program",
    "sample_average",
    "scenarios",
    "solve_constrained",
]
