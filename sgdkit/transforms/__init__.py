"""optax transformations, on the same kernels as the methods.

`project`, `prox` and `average` act on finished updates, so they go last in a chain. `svrg` and
`saga` go first. The others are whole optimisers, and `multipliers` is one for constraints'
multipliers. All need `params` in `update`.
"""

from sgdkit.transforms.accelerated import accelerated_sgd, fista, get_iterate
from sgdkit.transforms.averaging import average, get_average
from sgdkit.transforms.geometry import project, prox
from sgdkit.transforms.lagrange import multipliers
from sgdkit.transforms.optimizers import (
    adagrad,
    adagrad_norm,
    adam,
    dog,
    dual_averaging,
    exponentiated_gradient,
    frank_wolfe,
    mirror_descent,
    momentum,
    variable_metric,
)
from sgdkit.transforms.variance_reduction import saga, svrg

__all__ = [
    "accelerated_sgd",
    "adagrad",
    "adagrad_norm",
    "adam",
    "average",
    "dog",
    "dual_averaging",
    "exponentiated_gradient",
    "fista",
    "frank_wolfe",
    "get_average",
    "get_iterate",
    "mirror_descent",
    "momentum",
    "multipliers",
    "project",
    "prox",
    "saga",
    "svrg",
    "variable_metric",
]
