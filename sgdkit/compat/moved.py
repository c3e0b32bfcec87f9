"""The modules of earlier releases that have moved, under the names that their pickles hold."""

import functools
import importlib
import sys
import types
from typing import Any

# Each old folder, with the new homes of its modules that define a class.
_HOMES = {
    "core": {"core.numerics": "halpern mean"},
    "methods": {
        "methods.stochastic": "accelerated_sgd adagrad adagrad_norm dual_averaging mirror_descent "
        "optax_method sgd variable_metric",
        "methods.variance_reduced": "saga svrg",
        "methods.full_gradient": "bundle fista frank_wolfe gradient_descent newton",
        "methods.linear": "interior_point lbfgs primal_dual sdca working_set",
    },
    "methods.lazy": {"methods.sparse": "scaled stamped"},
    "problems": {"data": "dense sparse", "problems.bounds": "constants"},
    "run": {
        "solving.descent": "outputs",
        "fitting": "intervals summary",
        "sweeps": "solution",
    },
    "run.loop": {"solving.descent": "outputs"},
    "run.descent": {"solving.descent": "outputs state"},
    "run.paths": {"fitting.paths": "result"},
    "run.sweeps": {"sweeps": "ragged result resuming user_loop"},
    "stats": {"fitting": "intervals summary"},
    "comparing": {"sweeps.comparison": "result"},
}
_RENAMED = {
    "comparing.scores": "sweeps.estimates",
    "engine.ranking": "sweeps.rules",
    "engine.grid": "sweeps.grid",
    "problems.linear": "problems.linear.model",
    "run.loop": "solving.descent.state",
    "run.loop.driver": "solving.descent.state",
    "run.loop.stopping": "engine.status",
    "run.path": "fitting.paths.result",
    "run.stopping": "engine.status",
    "run.sweep_result": "sweeps.result",
    "run.sweeps.grid": "sweeps.grid",
    "run.sweeps.pruning": "sweeps.rules",
    "run.sweeps.sweep_loop": "sweeps.resuming",
}
_CLASSES = {"Output": "Averager"}
_ELSEWHERE = {"_LogIntegers": ("sweeps.search.space", "LogIntegers")}


def _find(home: str, name: str) -> Any:
    if not name.lstrip("_")[:1].isupper():
        raise AttributeError(name)
    home, name = _ELSEWHERE.get(name, (home, name))
    return getattr(importlib.import_module(f"sgdkit.{home}"), _CLASSES.get(name, name))


def keep_old_names() -> None:
    importlib.import_module("sgdkit.problems.linear")  # This old module is now a package.
    homes = {
        f"{folder}.{module}": f"{home}.{module}"
        for folder, families in _HOMES.items()
        for home, modules in families.items()
        for module in modules.split()
    }
    for old, home in (homes | _RENAMED).items():
        module = sys.modules.setdefault(f"sgdkit.{old}", types.ModuleType(f"sgdkit.{old}"))
        vars(module)["__getattr__"] = functools.partial(_find, home)
