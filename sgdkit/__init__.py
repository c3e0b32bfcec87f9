"""Stochastic and constrained convex optimisation on JAX."""

import importlib as _importlib
import typing as _typing

from sgdkit import losses, mirrors, penalties, schedules, sets
from sgdkit._moved import keep_old_names as _keep_old_names
from sgdkit.comparing.compare import compare
from sgdkit.comparing.result import Comparison
from sgdkit.core.module import static
from sgdkit.core.xla.compat import warn_of_faulty_jax as _warn_of_faulty_jax
from sgdkit.engine.grid import log_integers, random_grid
from sgdkit.engine.ranking import Halving, Patience
from sgdkit.engine.status import Status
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
from sgdkit.run.paths.path import path
from sgdkit.run.paths.result import Path
from sgdkit.run.solution import Solution
from sgdkit.run.solve import solve
from sgdkit.run.stream import solve_stream
from sgdkit.run.sweeps.result import Sweep
from sgdkit.run.sweeps.sweep import sweep
from sgdkit.run.sweeps.sweep_loop import sweep_loop
from sgdkit.run.tuning.tune import tune
from sgdkit.stats.intervals import Intervals, confidence_intervals
from sgdkit.stats.summary import Summary, summary

if _typing.TYPE_CHECKING:
    from sgdkit import online, plot, programming, testing, theory, transforms
    from sgdkit.methods.stochastic.optax_method import Optax

__version__ = "0.2.0"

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
    "Comparison",
    "Constants",
    "Cost",
    "DoG",
    "DualAveraging",
    "Expectation",
    "ExponentiatedGradient",
    "FiniteSum",
    "FrankWolfe",
    "GradientDescent",
    "Halving",
    "InteriorPoint",
    "Intervals",
    "LinearModel",
    "Method",
    "MirrorDescent",
    "Newton",
    "Objective",
    "Optax",
    "Oracle",
    "Path",
    "Patience",
    "PrimalDual",
    "Problem",
    "Solution",
    "State",
    "Status",
    "Stochastic",
    "Summary",
    "Sweep",
    "Training",
    "VariableMetric",
    "WorkingSet",
    "compare",
    "confidence_intervals",
    "load",
    "log_integers",
    "losses",
    "mirrors",
    "online",
    "path",
    "penalties",
    "plot",
    "programming",
    "random_grid",
    "schedules",
    "sets",
    "solve",
    "solve_stream",
    "static",
    "summary",
    "sweep",
    "sweep_loop",
    "testing",
    "theory",
    "transforms",
    "tune",
]

_warn_of_faulty_jax()
_keep_old_names()


def __getattr__(name: str) -> _typing.Any:
    """Import the parts that many programs never use, and optax with them, at their first use."""
    if name == "Optax":
        return _importlib.import_module("sgdkit.methods.stochastic.optax_method").Optax
    if name in __all__:
        return _importlib.import_module(f"sgdkit.{name}")
    raise AttributeError(f"module 'sgdkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
