"""Stochastic and constrained convex optimisation on JAX."""

import importlib as _importlib
import typing as _typing

from sgdkit import losses, mirrors, penalties, schedules, sets
from sgdkit.core.compat import warn_of_faulty_jax as _warn_of_faulty_jax
from sgdkit.methods.accelerated_sgd import AcceleratedSGD
from sgdkit.methods.adagrad import AdaGrad
from sgdkit.methods.adagrad_norm import AdaGradNorm
from sgdkit.methods.base import Method
from sgdkit.methods.bundle import Bundle
from sgdkit.methods.dual_averaging import DualAveraging
from sgdkit.methods.fista import FISTA
from sgdkit.methods.frank_wolfe import FrankWolfe
from sgdkit.methods.gradient_descent import GradientDescent
from sgdkit.methods.interior_point import InteriorPoint
from sgdkit.methods.lbfgs import LBFGS
from sgdkit.methods.mirror_descent import ExponentiatedGradient, MirrorDescent
from sgdkit.methods.newton import Newton
from sgdkit.methods.primal_dual import PrimalDual
from sgdkit.methods.saga import SAGA
from sgdkit.methods.sdca import SDCA
from sgdkit.methods.sgd import SGD
from sgdkit.methods.svrg import SVRG
from sgdkit.methods.variable_metric import VariableMetric
from sgdkit.methods.working_set import WorkingSet
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Constants
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear import Coefficients, LinearModel
from sgdkit.problems.objective import Objective
from sgdkit.problems.oracle import Oracle
from sgdkit.run.path import Path, path
from sgdkit.run.solution import Solution
from sgdkit.run.solve import solve
from sgdkit.run.stopping import Status
from sgdkit.run.stream import solve_stream
from sgdkit.run.sweep import sweep
from sgdkit.run.sweep_result import Sweep

if _typing.TYPE_CHECKING:
    from sgdkit import online, plot, programming, theory, transforms
    from sgdkit.methods.optax_method import Optax

__version__ = "0.1.0"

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
    "Bundle",
    "Coefficients",
    "Constants",
    "DualAveraging",
    "Expectation",
    "ExponentiatedGradient",
    "FiniteSum",
    "FrankWolfe",
    "GradientDescent",
    "InteriorPoint",
    "LinearModel",
    "Method",
    "MirrorDescent",
    "Newton",
    "Objective",
    "Optax",
    "Oracle",
    "Path",
    "PrimalDual",
    "Problem",
    "Solution",
    "Status",
    "Sweep",
    "VariableMetric",
    "WorkingSet",
    "losses",
    "mirrors",
    "online",
    "path",
    "penalties",
    "plot",
    "programming",
    "schedules",
    "sets",
    "solve",
    "solve_stream",
    "sweep",
    "theory",
    "transforms",
]

_warn_of_faulty_jax()


def __getattr__(name: str) -> _typing.Any:
    """Import the parts that many programs never use, and optax with them, at their first use."""
    if name == "Optax":
        return _importlib.import_module("sgdkit.methods.optax_method").Optax
    if name in __all__:
        return _importlib.import_module(f"sgdkit.{name}")
    raise AttributeError(f"module 'sgdkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
