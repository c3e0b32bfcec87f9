"""optax transformations, on the same kernels as the methods.

`project`, `prox` and `average` act on finished updates, so they go last in a chain. The others are
whole optimisers. All need `params` in `update`.
"""

from sgdkit.transforms.accelerated import accelerated_sgd, fista, get_iterate
from sgdkit.transforms.averaging import average, get_average
from sgdkit.transforms.geometry import project, prox
from sgdkit.transforms.optimizers import (
    adagrad,
    adagrad_norm,
    dual_averaging,
    exponentiated_gradient,
    frank_wolfe,
    mirror_descent,
    variable_metric,
)

__all__ = [
    "accelerated_sgd",
    "adagrad",
    "adagrad_norm",
    "average",
    "dual_averaging",
    "exponentiated_gradient",
    "fista",
    "frank_wolfe",
    "get_average",
    "get_iterate",
    "mirror_descent",
    "project",
    "prox",
    "variable_metric",
]
