"""Sweeps of training loops, and stochastic and constrained convex optimisation, on JAX."""

# ruff: noqa: F405

import importlib as _importlib
import importlib.util as _util
import typing as _typing

from sgdkit.compat.moved import keep_old_names as _keep_old_names
from sgdkit.core.logs import Mean
from sgdkit.core.module import static
from sgdkit.core.xla.compat import warn_of_faulty_jax as _warn_of_faulty_jax
from sgdkit.engine.status import Status
from sgdkit.sweeps.comparison.loops import compare_loops
from sgdkit.sweeps.comparison.result import Comparison
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.rules import Halving, Patience
from sgdkit.sweeps.search.search import Search
from sgdkit.sweeps.search.space import log_integers, random_grid
from sgdkit.sweeps.solution import Solution
from sgdkit.sweeps.sweep_loop import sweep_loop
from sgdkit.sweeps.tune_loop import tune_loop

if _typing.TYPE_CHECKING:
    from sgdkit import (
        losses,
        mirrors,
        online,
        penalties,
        plot,
        programming,
        schedules,
        sets,
        testing,
        theory,
        transforms,
    )
    from sgdkit.methods.stochastic.optax_method import Optax
    from sgdkit.solver import *  # noqa: F403

__version__ = "0.3.0"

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
    "Mean",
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
    "Search",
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
    "compare_loops",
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
    "tune_loop",
]

_warn_of_faulty_jax()
_keep_old_names()


def __getattr__(name: str) -> _typing.Any:
    """Import the solver and the other parts that `sweep_loop` does not need at their first use."""
    if name not in __all__:
        raise AttributeError(f"module 'sgdkit' has no attribute {name!r}")
    if name == "Optax":
        return _importlib.import_module("sgdkit.methods.stochastic.optax_method").Optax
    if _util.find_spec(f"sgdkit.{name}") is not None:
        return _importlib.import_module(f"sgdkit.{name}")
    return globals().setdefault(name, getattr(_importlib.import_module("sgdkit.solver"), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
