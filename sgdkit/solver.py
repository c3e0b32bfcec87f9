"""The public names of the solver, which the package imports at the first use of one."""

from sgdkit.comparing.compare import compare
from sgdkit.fitting.intervals import Intervals, confidence_intervals
from sgdkit.fitting.paths.path import path
from sgdkit.fitting.paths.result import Path
from sgdkit.fitting.summary import Summary, summary
from sgdkit.loading import load
from sgdkit.methods.base import Cost, Method, Stochastic
from sgdkit.methods.full_gradient.bundle import Bundle
from sgdkit.methods.full_gradient.fista import FISTA
from sgdkit.methods.full_gradient.frank_wolfe import FrankWolfe
from sgdkit.methods.full_gradient.gradient_descent import GradientDescent
from sgdkit.methods.full_gradient.newton import Newton
from sgdkit.methods.linear.interior_point import InteriorPoint
from sgdkit.methods.linear.lbfgs import LBFGS
from sgdkit.methods.linear.primal_dual import PrimalDual
from sgdkit.methods.linear.sdca import SDCA
from sgdkit.methods.linear.working_set import WorkingSet
from sgdkit.methods.state import State
from sgdkit.methods.stochastic.accelerated_sgd import AcceleratedSGD
from sgdkit.methods.stochastic.adagrad import AdaGrad
from sgdkit.methods.stochastic.adagrad_norm import AdaGradNorm
from sgdkit.methods.stochastic.adam import Adam
from sgdkit.methods.stochastic.dog import DoG
from sgdkit.methods.stochastic.dual_averaging import DualAveraging
from sgdkit.methods.stochastic.mirror_descent import ExponentiatedGradient, MirrorDescent
from sgdkit.methods.stochastic.sgd import SGD
from sgdkit.methods.stochastic.variable_metric import VariableMetric
from sgdkit.methods.variance_reduced.saga import SAGA
from sgdkit.methods.variance_reduced.svrg import SVRG
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.model import LinearModel
from sgdkit.problems.linear.structure import Coefficients
from sgdkit.problems.objective import Objective
from sgdkit.problems.oracle import Oracle
from sgdkit.problems.training import Training
from sgdkit.solving.solve import solve
from sgdkit.solving.stream import solve_stream
from sgdkit.solving.sweep import sweep
from sgdkit.solving.tune import tune

__all__ = [
    "FISTA",
    "LBFGS",
    "SAGA",
    "SDCA",
    "SGD",
    "SVRG",
    "AcceleratedSGD",
    "AdaGrad",
    "AdaGradNorm",
    "Adam",
    "Bundle",
    "Coefficients",
    "Constants",
    "Cost",
    "DoG",
    "DualAveraging",
    "Expectation",
    "ExponentiatedGradient",
    "FiniteSum",
    "FrankWolfe",
    "GradientDescent",
    "InteriorPoint",
    "Intervals",
    "LinearModel",
    "Method",
    "MirrorDescent",
    "Newton",
    "Objective",
    "Oracle",
    "Path",
    "PrimalDual",
    "Problem",
    "State",
    "Stochastic",
    "Summary",
    "Training",
    "VariableMetric",
    "WorkingSet",
    "compare",
    "confidence_intervals",
    "load",
    "path",
    "solve",
    "solve_stream",
    "summary",
    "sweep",
    "tune",
]
