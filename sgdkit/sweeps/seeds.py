"""Reading the argument `seeds`, and refusing more runs than the memory holds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, random, tree
from sgdkit.core.count import Count
from sgdkit.engine import machine

_BYTES_PER_RUN = 512  # for its status, its records and its place in a tile


def check_count(runs: int) -> None:
    """Refuse what cannot fit, before any array with an entry for each run is made."""
    if runs > 2**16 and runs * _BYTES_PER_RUN > (room := machine.host_memory()):
        raise ValueError(
            f"grid and seeds make {runs:,} runs, too many for the {room / 1e9:,.1f} GB of memory. "
            "Use fewer, or sample the grid with sk.random_grid. For one seed, write seeds=[seed]."
        )


def as_seeds(name: str, seeds: Any) -> Any:
    is_raw = isinstance(seeds, jax.Array) and (seeds.shape, seeds.dtype) == ((2,), np.uint32)
    if is_raw or tree.is_key(seeds):
        raise TypeError(
            f"{name} is a JAX key, but must be a count or a list of integers, such as [42]. Each "
            "run's keys are made from its seed."
        )
    if np.ndim(seeds) == 0:
        check_count(count := checks.integer(name, seeds))
        return np.arange(count)
    if np.ndim(seeds) != 1 or not len(seeds):
        raise ValueError(f"{name} must be a count or a list of integers, but got {seeds!r}.")
    if tree.is_traced(seeds):
        return jnp.asarray(seeds)
    return np.array([checks.integer(f"Each of {name}", seed, 0) for seed in np.asarray(seeds)])


def bits_of(seeds: Any) -> Any:
    if tree.is_traced(seeds):
        return jax.vmap(random.seed_bits)(seeds)
    seed_bits = Count.of(seeds)
    return np.stack([seed_bits.high, seed_bits.low], axis=1)
