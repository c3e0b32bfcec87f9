"""Tuning one number of a user's own training loop."""

from collections.abc import Callable, Collection
from typing import Any

from sgdkit.core import checks
from sgdkit.sweeps.config import Config
from sgdkit.sweeps.loop_grid import static_keys
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.rounds import Sweeper, check_rounds
from sgdkit.sweeps.sweep_loop import sweep_loop
from sgdkit.sweeps.tuner import tuned

_SCOUT_RECORDS = 4  # A log is a mean since the last record, and should not span the whole run.


def tune_loop(
    init: Callable,
    step: Callable,
    key: str,
    grid: Any = None,
    *,
    steps: int,
    static: Collection[str] = (),
    **options: Any,
) -> Sweep:
    """Find the best value of a positive number, such as a learning rate, with no range to guess.

    It works in rounds, as `tune` does, and returns a `Sweep` of the points that it tried.

    Args:
        key: The name in `hp` of the number to tune; with `base`, its dotted path.
        grid: Other keys, as for `sweep_loop`. Each of its entries is tuned on its own, and
            `runs.where(entry).best_params` has that entry's best.
        **options: Those of `sweep_loop`, apart from `state`.

    >>> def step(x, batch, key, hp):
    ...     x = x - hp["rate"] * hp["curvature"] * x
    ...     return x, {"loss": x**2}
    >>> runs = sk.tune_loop(lambda key, hp: 1.0, step, "rate", {"curvature": [1.0, 1e2]}, steps=1)
    >>> print(f"{runs.where({'curvature': 100}).best_params['rate']:.2f}")
    0.01
    """
    check_rounds("tune_loop", options.get("state"), options.get("data"))
    checks.instance("key", key, str, '"rate", the name of the number to tune')
    if key in static_keys(static):
        raise ValueError(f"key {key!r} is static, so it cannot be tuned. Use sk.sweep_loop.")
    config = None if options.get("base") is None else Config.of(options["base"])
    if config is not None:
        config.check([key])
        grid = config.filled(grid, {"batch_size": options.get("batch_size")})
    options |= {"init": init, "step": step, "steps": steps, "static": static}
    check = config.at if config else dict
    return tuned(Sweeper(sweep_loop, options), key, grid, check, _SCOUT_RECORDS)
