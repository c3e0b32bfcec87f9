"""Stochastic programming: sample averages, risk, constraints on chance, and linear programs."""

from sgdkit.programming.constraints import (
    ChanceConstraint,
    ConstrainedSolution,
    CVaRConstraint,
    ExpectationConstraint,
    solve_constrained,
)
from sgdkit.programming.linear_program import linear_program
from sgdkit.programming.risk import RiskPoint, cvar, cvar_objective
from sgdkit.programming.sample_average import SampleAverage, sample_average, scenarios
from sgdkit.run.solution import LinearSolution

__all__ = [
    "CVaRConstraint",
    "ChanceConstraint",
    "ConstrainedSolution",
    "ExpectationConstraint",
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
