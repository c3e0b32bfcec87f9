"""How often the intervals hold the truth at ten seeds: `python -m tests.search.coverage`."""

import numpy as np

from sgdkit.sweeps import estimates

KINDS = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(z / 2),
    "heavy-tailed": np.exp,
    "two-humped": lambda z: z / 4 + 2 * (z > 0.5),  # Three runs in ten fail.
}


def coverage(how, kind, repeats, seeds=10):
    """Return the shares for one aggregate, and for a difference. A seed moves both methods."""
    rng = np.random.default_rng(0)

    def scores(*shape):
        shared, *own = rng.normal(size=(3, *shape)) / np.sqrt(2)
        return KINDS[kind](shared + own[0]), 0.7 * KINDS[kind](shared + own[1])

    first, second = (estimates.aggregated(own, how) for own in scores(10**6))
    found = [
        (estimates.estimate(a, how)[1:], estimates.difference(a, b, how)[1:])
        for a, b in zip(*scores(repeats, seeds), strict=True)
    ]
    lower, upper = np.moveaxis(found, -1, 0)
    return ((lower <= [first, first - second]) & (upper >= [first, first - second])).mean(0)


if __name__ == "__main__":
    for how in estimates.AGGREGATES:
        cells = ("{:.0%}; {:.0%}".format(*coverage(how, kind, 4000)) for kind in KINDS)
        print(f'| `"{how}"` |', " | ".join(cells), "|")
