"""Checks that need several devices, for test_devices.py to run in a process of their own."""

import re
import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import sgdkit as sk
from sgdkit.core.xla import platforms
from sgdkit.engine.compiling import Compiled
from sgdkit.engine.tiles import Shelf

rng = np.random.default_rng(0)
A, WEIGHTS = rng.normal(size=(103, 5)).astype(np.float32), np.linspace(0.1, 3, 103)
B = np.sign(A @ rng.normal(size=5) + rng.normal(size=103)).astype(np.float32)
PENALTY = sk.penalties.ElasticNet(0.05)


def close(a, b, tol=2e-5):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(left, right, tol, tol, equal_nan=False)


def model(rows=slice(None), convert=np.asarray, **options):
    return sk.LinearModel(
        convert(A[rows]),
        B[rows],
        sk.losses.Logistic(),
        True,
        WEIGHTS[rows],
        penalty=PENALTY,
        offset=np.cos(np.arange(len(B)))[rows] / 4,
        **options,
    )


def compiled_text(call):
    """The result, and the text of every program that the engine ran for it."""
    original, texts = Compiled.__call__, {}

    def watched(self, *args):
        if self._jitted is not None and self not in texts:
            leaves = self._leaves(args)
            texts[self] = self._jitted.lower(*leaves).compile().as_text()
        return original(self, *args)

    with mock.patch.object(Compiled, "__call__", watched):
        return call(), "\n".join(texts.values())


def sweep(**options):
    return sk.sweep(
        model(), sk.SGD(batch_size=4), {"step_size": [0.1, 0.2, 1e38]}, seeds=5, steps=50, **options
    )


def sweeps(mesh):
    metrics = {"size": lambda x: jnp.abs(x.coef).sum()}
    (spread, pruned), text = compiled_text(
        lambda: (sweep(), sweep(metrics=metrics, prune=sk.Halving()))
    )
    assert "num_partitions=4" in text
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter", text)
    with jax.default_device(jax.local_devices()[0]):
        alone = sweep()
    close(*((runs.x.coef[:2], runs.value[:2], runs.status) for runs in (spread, alone)))
    best = pruned.best_index[0]
    close(pruned.x.coef[best], alone.x.coef[best])
    close(pruned.metrics["size"][best, :, -1], np.abs(alone.x.coef[best]).sum(1))


def own_loop():
    """From a loader, with a metric that closes over an array."""
    target = jnp.arange(3.0)

    def step(x, batch, key, hp):
        return x + hp["rate"] * batch, {"loss": jnp.abs(x - target).sum()}

    runs = sk.sweep_loop(
        lambda key, hp: jnp.zeros(3),
        step,
        {"rate": [0.05, 0.1, 0.2, 0.4, 0.8]},
        data=(np.arange(3.0) for _ in range(20)),
        steps=20,
        metrics={"error": lambda x, hp: jnp.abs(x - target).sum()},
        score="error",
        keep="best",
        mesh=jax.make_mesh((4,), ("devices",)),
    )
    close(runs.x[:2, 0], np.stack([target] * 2))


def checkpoint_on_other_devices(mesh):
    problem = sk.Training(lambda x, _, rows, key: (jnp.mean((rows @ x - 1) ** 2), None), A)
    alone = jax.make_mesh((1,), ("device",), devices=jax.devices()[:1])
    with tempfile.TemporaryDirectory() as folder:
        options = {"x0": (np.zeros(5), None), "steps": 2, "seeds": 4, "checkpoint": folder}
        close(*(sk.sweep(problem, sk.SGD(0.1, 2), mesh=m, **options).x for m in (mesh, alone)), 0)


def pruning_on_accelerators():
    """The states go from one tile to the next without a visit to the host."""
    expected, on_host, visits = sweep(prune=sk.Halving()), Shelf.on_host, []
    with (
        mock.patch.object(platforms, "platform_of", lambda *_: "gpu"),
        mock.patch.object(Shelf, "on_host", lambda *args: visits.append(1) or on_host(*args)),
    ):
        runs = sweep(prune=sk.Halving())
    close(runs.x.coef[:2], expected.x.coef[:2])
    assert len(visits) == 1  # for the results


def rows(mesh, own):
    sharded, best = model(own, mesh=mesh), sk.solve(model(), tol=1e-5)
    assert {shard.data.shape[0] * 4 for shard in sharded.A.local.matrix.addressable_shards} == {
        sharded.size
    }
    close(
        *(
            (s.x, s.value, s.gap)
            for s in (sk.solve(p, sk.FISTA(), steps=5) for p in (sharded, model()))
        )
    )
    solution, text = compiled_text(lambda: sk.solve(sharded, sk.SVRG(batch_size=6), tol=1e-5))
    assert "all-reduce" in text
    assert "all-gather" not in text
    assert solution.status == sk.Status.CONVERGED
    close(solution.value, best.value, 1e-5)
    return sharded


def under_a_users_mesh(mesh):
    alone, best = sweep(), sk.solve(model()).value
    X, split = np.float32(rng.normal(size=(4, 4))), jax.P("a", "b")
    penalty = sk.penalties.Nuclear(0.3)
    with jax.set_mesh(mesh):
        close(sweep().value[:2], alone.value[:2])
        close(sweep(mesh=mesh).value[:2], alone.value[:2])
        close(sk.solve(model(), mesh=mesh).value, best, 1e-4)
        close(model(mesh=mesh).value(alone[0, 0].x), alone.value[0, 0])
        placed = model(slice(100), lambda A: jax.device_put(A, jax.P("a")))
        close(sk.solve(placed).value, sk.solve(model(slice(100))).value, 1e-4)
        sharded = jax.device_put(X, split)
        for subject in sk.sets.SpectralBall(), sk.sets.Simplex(), sk.sets.PSDCone():
            for project in subject.project, jax.jit(subject.project):
                assert project(sharded).sharding.spec == split
                close(project(sharded), subject.project(X))
        close(penalty.prox(sharded, 1.0), penalty.prox(X, 1.0))
        update = jax.jit(sk.transforms.project(sk.sets.SpectralBall()).update)
        close(update(0 * sharded, (), sharded)[0] + sharded, sk.sets.SpectralBall().project(X))
        problem = sk.Objective(lambda x: -(x * X).sum(), constraint=sk.sets.SpectralBall())
        close(*(sk.solve(problem, sk.SGD(0.1), x0=x0, steps=3).x for x0 in (sharded, X)))


def with_no_cpu_backend(mesh):
    """As under JAX_PLATFORMS=cuda, where asking for the CPU by name fails."""

    def only_the_default(original):
        def devices(*args, backend=None, **options):
            assert "cpu" not in (*args, backend)
            return original(*args, **options)

        return devices

    with (
        mock.patch("jax.local_devices", only_the_default(jax.local_devices)),
        mock.patch("jax.devices", only_the_default(jax.devices)),
    ):
        close(sk.solve(model(mesh=mesh)).value, sk.solve(model()).value, 1e-4)


def on_the_device_of_the_data():
    device = jax.devices()[2]
    problem = jax.device_put(model(), device)
    assert sk.solve(problem, sk.SGD(0.1), steps=2).x.coef.devices() == {device}
    assert sk.sweep(problem, sk.SGD(0.1), seeds=2, steps=2).value.devices() == {device}


def arrays_that_functions_read():
    """Keys, and arrays that are committed to one device."""
    key, held = jax.random.key(0), jax.device_put(A, jax.devices()[1])

    def loss(x, key=key):
        return ((x - jax.random.normal(key, (5,))) ** 2).sum()

    def step(x, batch, _, hp):
        return x - hp["step_size"] * jax.grad(loss)(x), {"loss": (held @ x).sum()}

    grid, x0 = {"step_size": [0.1, 0.2, 0.3]}, np.zeros(5, np.float32)
    metrics = {"held": lambda x, *_: (held @ x).sum()}
    expected = (1 - (1 - 2 * np.array([[0.1], [0.2], [0.3]])) ** 3) * jax.random.normal(key, (5,))
    options = {"steps": 3, "metrics": metrics}
    for runs in (
        *(
            sk.sweep(problem, sk.SGD(), grid, x0=x0, output="last", **options)
            for problem in (sk.Objective(loss), sk.Objective(loss, (key,)))
        ),
        sk.sweep_loop(lambda *_: x0, step, grid, **options),
    ):
        close((runs.x[:, 0], runs.metrics["held"][:, 0, -1]), (expected, expected @ A.sum(0)), 1e-4)


def one_process():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    under_a_users_mesh(mesh)
    with_no_cpu_backend(mesh)
    on_the_device_of_the_data()
    sweeps(mesh)
    own_loop()
    arrays_that_functions_read()
    pruning_on_accelerators()
    checkpoint_on_other_devices(mesh)
    sharded, x = rows(mesh, slice(None)), (jnp.ones(5), 0.5)
    x = sk.Coefficients(*map(jnp.asarray, x))
    close(
        jax.jit(lambda p: p.grad(x, p.sample(jax.random.key(0), 400_000)))(sharded),
        model().grad(x),
        5e-3,
    )
    best = sk.solve(model()).value
    close(sk.solve(model(convert=scipy.sparse.csr_array), mesh=mesh).value, best, 1e-4)
    close(sk.solve(sharded, sk.SAGA(batch_size=8)).value, best, 1e-4)
    summed = sk.FiniteSum(
        lambda x, row: (row[0] @ x - row[1]) ** 2, (A, B), WEIGHTS, penalty=PENALTY
    )
    close(
        *(sk.solve(summed, sk.SVRG(0.02, 8), x0=jnp.zeros(5), mesh=m).value for m in (mesh, None)),
        1e-4,
    )


def join_processes(port, rank):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=f"127.0.0.1:{port}",
    )


def two_processes(port, rank, directory):
    join_processes(port, rank)
    mesh = jax.make_mesh((4,), ("devices",))
    sweeps(mesh)
    own_loop()
    sharded = rows(mesh, [slice(0, 30), slice(30, None)][int(rank)])
    first, again = (
        sk.solve(sharded, sk.FISTA(), steps=2, checkpoint=directory).x for _ in range(2)
    )
    close(first, again, 0)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
