"""One data-parallel fit and one sweep, unchanged on a laptop and on a cluster.

Start one process on each host. Under Slurm or Open MPI that is all. Elsewhere set
JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID.
"""

import os

import jax
import numpy as np

import sgdkit as sk

if "JAX_COORDINATOR_ADDRESS" in os.environ:
    place = (int(os.environ[name]) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID"))
    jax.distributed.initialize(os.environ["JAX_COORDINATOR_ADDRESS"], *place)
elif {"SLURM_JOB_ID", "OMPI_COMM_WORLD_SIZE"} & set(os.environ):
    jax.distributed.initialize()


def load(part):
    """Stands in for reading one file of the data."""
    rng = np.random.default_rng(part)
    A = rng.standard_normal((5000, 20), np.float32)
    return A, A @ np.linspace(-1, 1, 20) + rng.logistic(size=5000) > 0


mesh = jax.make_mesh((jax.device_count(),), ("devices",))
options = {"loss": sk.losses.Logistic(), "penalty": sk.penalties.SquaredL2(1e-3)}

# Each process loads only its own rows.
solution = sk.solve(sk.LinearModel(*load(jax.process_index()), **options, mesh=mesh))

# For a sweep every process holds the same small problem, and the runs are shared out.
small, grid = sk.LinearModel(*load(0), **options), {"step_size": np.geomspace(1e-3, 1, 16)}
runs = sk.sweep(small, sk.SGD(batch_size=16), grid, seeds=4, steps=500)
if jax.process_index() == 0:
    print(solution, runs, sep="\n")
