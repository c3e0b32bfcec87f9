"""A user's function is known by what it computes."""

import gc
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from sgdkit.engine.functions import trace
from sgdkit.engine.work import Work
from tests.helpers import close, no_compilation, toy

pytestmark = pytest.mark.compatibility

TARGET = 1.0


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


class AtMostTarget(sk.sets.Set):
    def project(self, x):
        return jnp.minimum(x, TARGET)


def descend(problem, method=None, **options):
    return sk.solve(problem, method or sk.SGD(0.5), x0=0.0, steps=1, output="last", **options).x


def nearest(**options):
    slope, rates = sk.Objective(jnp.negative), {"step_size": [1.0, 2.0, 3.0]}
    return sk.sweep(slope, sk.SGD(), rates, x0=0.0, steps=1, output="last", **options).best.x


def towards_target(learning_rate):
    return optax.sgd(learning_rate * TARGET)


READERS = {
    "objective": lambda: descend(sk.Objective(distance)),
    "objective under vmap": lambda: jax.vmap(lambda a: descend(sk.Objective(distance), sk.SGD(a)))(
        jnp.full(1, 0.5)
    )[0],
    "set": lambda: descend(sk.Objective(jnp.negative, constraint=AtMostTarget()), sk.SGD(9.0)),
    "schedule": lambda: descend(sk.Objective(jnp.negative), sk.SGD(lambda k: jnp.sum(TARGET))),
    "optimiser": lambda: descend(
        sk.Objective(jnp.negative), sk.Optax(towards_target, learning_rate=1)
    ),
    "score": lambda: nearest(score=distance),
    "metric": lambda: nearest(metrics={"distance": distance}, score="distance"),
    "stream": lambda: (
        sk.solve_stream(lambda x, _: distance(x), np.zeros(1), sk.SGD(0.5), x0=0.0).state.x
    ),
    "path": lambda: sk.path(
        sk.Objective(distance, penalty=sk.penalties.L1(1.0)),
        sk.GradientDescent(0.5),
        [0.0],
        x0=0.0,
        steps=1,
    ).x[0],
    "play": lambda: sk.online.play(sk.SGD(0.5), own_distance, np.zeros(1), 0.0).x,
}


def own_distance(x, _):
    return distance(x)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.slow if n in ("path", "play") else ()) for n in READERS],
)
def test_a_name_that_is_rebound_is_seen(name, monkeypatch):
    for target in 1.0, 3.0:
        monkeypatch.setitem(globals(), "TARGET", target)
        close(READERS[name](), target)


def test_an_array_that_is_written_to_is_seen_without_compiling():
    target = np.ones(2, np.float32)

    def run():
        problem = sk.Objective(lambda x: jnp.sum((x - target) ** 2))
        return sk.solve(problem, sk.SGD(0.5), x0=np.zeros(2), steps=1, output="last").x

    run()
    target[0] = 5
    with no_compilation():
        close(run(), target)


def fresh_sweep(seed):
    A, held_out = (jax.device_put(rows + np.float32(seed)) for rows in (toy()[0], toy(50)[0]))
    validation = sk.LinearModel(held_out, np.ones(50), sk.losses.Squared())
    problem = sk.Objective(lambda x: jnp.mean((A @ x - 1) ** 2))
    grid = {"step_size": [1e-4, 2e-4]}
    runs = sk.sweep(problem, sk.SGD(), grid, x0=np.zeros(5), steps=2, score=validation.value)
    close(
        runs.score[:, 0],
        np.mean((np.asarray(runs.x[:, 0]) @ np.asarray(held_out).T - 1) ** 2, 1) / 2,
        1e-4,
    )
    return weakref.ref(A), weakref.ref(validation.A)


@pytest.mark.slow
def test_fresh_closures_compile_nothing_and_their_data_is_freed():
    first = fresh_sweep(0)
    second = fresh_sweep(1)
    with no_compilation():
        for seed in range(2, 7):
            fresh_sweep(seed)
    gc.collect()
    assert [reference() for reference in second] == [None, None]
    assert first[1]() is None


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_programs_that_all_differ_do_not_pile_up():
    def maps_after(targets):
        for target in targets:
            close(descend(sk.Objective(lambda x, target=target: (x - target) ** 2)), target)
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    jax.clear_caches()
    start, settled = maps_after([0]), maps_after(range(1, 20))
    assert maps_after(range(20, 60)) - settled < (settled - start) / 2


def test_operations_are_counted_as_xla_does_and_scanned_layers_each_time():
    def layer(x, w):
        image = jax.lax.conv(x, w, (1, 1), "VALID")
        return jnp.pad(image, [(0, 0), (0, 0), (1, 1), (1, 1)]) @ x, None

    def operations(fn, *args):
        return Work.of(trace(fn, *args)).operations

    x, w = np.ones((4, 8, 16, 16), np.float32), np.ones((8, 8, 3, 3), np.float32)
    by_xla = jax.jit(layer).lower(x, w).cost_analysis()["flops"]
    close(operations(layer, x, w) / by_xla, 1, 0.01)
    scanned = operations(lambda x, ws: jax.lax.scan(layer, x, ws), x, np.stack([w] * 5))
    close(scanned / by_xla, 5, 0.01)
