"""Simplex and ℓ1 projections, beside optax's and beside a softmax of the same array."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk
from bench.timing import Row, agree, duration, race, versus

SETS = {
    "simplex": (sk.sets.Simplex, optax.projections.projection_simplex),
    "ℓ1": (sk.sets.L1Ball, optax.projections.projection_l1_ball),
}


def inputs(shape, kind):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape, np.float32)
    near = np.abs(x) if kind == "simplex" else x
    near = near / np.abs(near).sum(-1, keepdims=True)
    near = near + 0.1 / shape[-1] * rng.standard_normal(shape, np.float32) + 0.01 * near
    return {"Gaussian": (x, 1.0), "nearly feasible": (near, 1.0), "radius 20": (x, 20.0)}


def rows():
    softmax = jax.jit(jax.nn.softmax)
    for shape, target in ((10**6,), 100), ((256, 3000), 50), ((4096, 100), 25):
        for kind, (ours, theirs) in SETS.items():
            project = jax.jit(lambda x, r, ours=ours: ours(r, axis=-1).project(x))
            peer = jax.jit(jax.vmap(theirs, (0, None)) if len(shape) == 2 else theirs)
            slowest = None
            for name, (x, radius) in inputs(shape, kind).items():
                x, radius = jnp.asarray(x, jnp.float32), jnp.float32(radius)
                calls = {"ours": project, "optax": peer, "softmax": lambda x, _: softmax(x)}
                times = race({k: lambda f=f, x=x, r=radius: f(x, r) for k, f in calls.items()})
                agree(times["ours"].result, times["optax"].result, 1e-3, 1e-4 * float(abs(x).max()))
                work = f"{kind}, {' × '.join(f'{n:,}' for n in shape)}"
                yield versus(f"{work}, {name}", times["ours"], "optax", times["optax"], target)
                pair = times["ours"].seconds, times["softmax"].seconds
                slowest = max(pair, slowest or pair, key=lambda pair: pair[0] / pair[1])
            cells = duration(slowest[0]), f"softmax {duration(slowest[1])}"
            yield Row(f"{work}, worst input", *cells, slowest[1] / slowest[0], 0.4)
