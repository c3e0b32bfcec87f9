"""On the hard instances, the measured risk lies between the lower and the upper bound."""

import numpy as np

import sgdkit as sk
from examples.common import panels, save, size

T, horizons, rare = sk.theory, [10, 100, size(4000)], 1 / np.arange(1, 33) ** 2
families = {
    "Le Cam, SGD": ("K", horizons, T.le_cam, sk.SGD()),
    "Assouad, K = 1,000, SGD": ("d", [2, 16, 128], lambda d: T.assouad(1000, d), sk.SGD()),
    "strongly convex, SGD": (
        "K",
        horizons,
        T.noisy_quadratic,
        sk.SGD(sk.schedules.InverseTime(0.5, 0.25)),
    ),
    "sparse gradients, AdaGrad": (
        "K",
        horizons,
        lambda K: T.sparse_gradients(K, rare),
        sk.AdaGrad(),
    ),
    "Nesterov's quadratic, FISTA": ("K", [10, 100], T.nesterov_quadratic, sk.FISTA()),
    "Nesterov's maximum, subgradients": ("K", [10, 100], T.nesterov_max, sk.SGD()),
}

for ax, (name, (label, sizes, build, method)) in zip(panels(3, 2), families.items(), strict=True):
    rows = []
    for instance in map(build, sizes):
        output = "last" if build is T.noisy_quadratic else None
        upper = T.guarantee(instance.problem, method, instance.steps, instance.x0, output=output)
        rows.append([upper.value, instance.risk(method, output=output), instance.lower_bound])
    ax.legend(ax.loglog(sizes, rows, marker="."), ["upper bound", "measured", "lower bound"])
    ax.set(title=name, xlabel=label, ylabel="gap")
    upper, measured, lower = np.transpose(rows)
    print(
        f"{name}: measured/lower {(measured / lower).round(1)}, "
        f"upper/measured {(upper / measured).round(1)}"
    )
save("experiment_9")
