"""The engine's own programs for a network, as XLA compiles them for an H100 with 64 GB to spare."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk
from bench import compilers
from bench.models import adam_loop, mlp, model
from sgdkit.core.xla import platforms
from sgdkit.engine import machine
from sgdkit.engine.compiling import Compiled
from sgdkit.engine.loop import Loop
from sgdkit.engine.machine import Machine

MEMORY = 64 * 10**9
NETWORK = model(mlp, [(784, 128), (128, 128), (128, 10)], 64, 400)
DATA = np.zeros((4000, 784), np.float32), np.zeros(4000, np.int32)


class Planned(Exception):
    """Stops a call once it is compiled."""


def planned(call):
    """The first tile's runs, its compiled step, and its other programs. Nothing is run."""

    def for_gpu(compiled, leaves):
        compiled._compiled = compilers.compile_jitted("cuda", compiled._jitted, *leaves)

    def stop(loop):
        runner = loop.runners[0]
        tile = runner.arrange(runner.runs)[0]
        start, stretch, *rest = runner.begin_compiling(tile)
        for program in start, stretch, *rest:
            program.wait()
        others = [program._compiled for program in (start, *rest) if program._compiled]
        raise Planned(len(tile.runs), stretch._compiled, others)

    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        stack.callback(jax.clear_caches)
        stack.enter_context(mock.patch.object(Compiled, "_compile", for_gpu))
        stack.enter_context(mock.patch.object(Loop, "run", stop))
        stack.enter_context(mock.patch.object(platforms, "takes_gpu_forms", lambda *_: True))
        stack.enter_context(mock.patch.object(Machine, "of", lambda *_: Machine(False, MEMORY, 1)))
        stack.enter_context(mock.patch.object(machine, "host_memory", lambda: 100 * MEMORY))
        try:
            call()
        except Planned as found:
            return found.args
    raise AssertionError("The call never reached the engine.")


def peak_bytes(compiled):
    found = compiled.memory_analysis()
    results = found.output_size_in_bytes - found.alias_size_in_bytes
    return found.argument_size_in_bytes + results + found.temp_size_in_bytes


def by_sweep(entries, optimizer=optax.adam, **options):
    problem = sk.Training(lambda params, _, batch, key: (NETWORK.loss(params, batch), None), DATA)
    return planned(
        lambda: sk.sweep(
            problem,
            sk.Optax(optimizer, NETWORK.batch_size),
            {"learning_rate": np.geomspace(1e-4, 0.1, entries)},
            init=lambda key: (NETWORK.init(key), None),
            seeds=4,
            steps=NETWORK.steps,
            **options,
        )
    )


def by_sweep_loop(entries, score=None):
    return planned(
        lambda: sk.sweep_loop(
            *adam_loop(NETWORK),
            {"rate": np.geomspace(1e-4, 0.1, entries)},
            data=DATA,
            batch_size=NETWORK.batch_size,
            seeds=4,
            steps=NETWORK.steps,
            score=score and (lambda carry, hp: score(carry)),
        )
    )


def by_hand():
    """32 rates × 4 seeds under nested `vmap`, with the states donated."""

    def run(data, rate, rows, carry):
        def step(carry, rows):
            slopes = jax.grad(NETWORK.loss)(carry[0], (data[0][rows], data[1][rows]))
            updates, state = optax.adam(rate).update(slopes, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, carry, rows)[0]

    def start():
        params = NETWORK.init(jax.random.key(0))
        return jax.tree.map(
            lambda v: jnp.broadcast_to(v, (4, 32, *v.shape)), (params, optax.adam(1).init(params))
        )

    nested = jax.jit(
        jax.vmap(jax.vmap(run, (None, 0, None, 0)), (None, None, 0, 0)), donate_argnums=3
    )
    rows = np.zeros((4, NETWORK.steps, NETWORK.batch_size), np.int32)
    return compilers.compile_jitted(
        "cuda", nested, DATA, np.ones(32, np.float32), rows, jax.eval_shape(start)
    )


def held_out_score(pair):
    return NETWORK.loss(pair[0], (np.zeros((60_000, 784), np.float32), np.zeros(60_000, np.int32)))


def largest_tile(by=by_sweep, **options):
    """The most bytes that any program of a sweep too large for one tile needs."""
    _, step, others = by(4096, **options)
    return max(map(peak_bytes, [step, *others]))
