"""Sharded steps against the same step on one device, for test_devices.py to run in a process."""

import functools
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P
from jax.sharding import AxisType

import sgdkit as sk
from bench.compilers import devices_of
from sgdkit.core.xla import devices
from sgdkit.engine.compiling import Compiled
from sgdkit.engine.runner import Runner
from sgdkit.engine.saving.folder import Folder
from tests.run.on_devices import close, join_processes

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(64, 160)).astype(np.float32), rng.normal(size=(64, 4)).astype(np.float32)
BASE = rng.normal(size=(160, 256)).astype(np.float32) / 16
GRID = {"rate": [0.003, 0.02, 1e30]}
COLLECTIVE = re.compile(
    r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\("
)


def mesh_of(shape, kind):
    names = ("runs", "model")[-len(shape) :]
    return jax.make_mesh(
        shape, names, (kind,) * len(shape), devices=jax.devices()[: np.prod(shape)]
    )


def loop(how=None, mesh=None):
    """Return the functions for a layer with a frozen part, split by "model", "data" or "map"."""

    def split(x, *spec):
        if how is None:
            return x
        place = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
        return place(x, P(*spec) if how == "model" else jax.NamedSharding(mesh, P(*spec)))

    wide = None if how == "data" else "model"

    def init(key, hp):
        first, second = jax.random.split(key)
        params = {
            "in": split(0.01 * jax.random.normal(first, (160, 256)), None, wide),
            "out": split(0.1 * jax.random.normal(second, (256, 4)), wide, None),
        }
        return params, optax.trace(0.5).init(params), split(BASE, None, wide), second

    def loss(params, base, x, y):
        hidden = jnp.tanh(x @ (base + params["in"]))
        if how == "map":
            specs = P(None, "model"), P("model", None)
            summed = jax.shard_map(
                lambda a, b: jax.lax.psum(a @ b, "model"), mesh=mesh, in_specs=specs, out_specs=P()
            )
            return jnp.mean((summed(hidden, params["out"]) - y) ** 2)
        out = {"out_sharding": P()} if how == "model" and mesh.explicit_axes else {}
        return jnp.mean((jnp.dot(hidden, params["out"], **out) - y) ** 2)

    def step(state, batch, key, hp):
        params, momentum, base, own_key = state
        batch = [split(own, "model") for own in batch] if how == "data" else batch
        shift = jnp.asarray(X)[jax.random.randint(key, (8,), 0, 64)]  # a lookup, as of embeddings
        batch = batch[0] + (split(shift, "model") if how == "data" else shift) / 9, batch[1]
        value, slopes = jax.value_and_grad(loss)(params, base, *batch)
        moves, momentum = optax.trace(0.5).update(slopes, momentum)
        params = jax.tree.map(lambda p, move: p - hp["rate"] * move, params, moves)
        logs = {"loss": value, "norms": (params["out"] ** 2).sum(1)}
        return (params, momentum, base, jax.random.fold_in(own_key, 1)), logs

    return init, step, {"whole": lambda state, hp: loss(state[0], state[2], X, Y)}


def swept(how=None, mesh=None, grid=GRID, **options):
    init, step, metrics = loop(how, mesh)
    data = {} if callable(options.get("data")) else {"data": (X, Y), "batch_size": 8}
    usual = {"seeds": 2, "steps": 12, "records": 3, "metrics": metrics, "score": "whole"}
    with jax.default_device(None if mesh else jax.local_devices()[0]):
        return sk.sweep_loop(init, step, grid, mesh=mesh, **data | usual | options)


def batches(first):
    return ((X[n % 8 :: 8], Y[n % 8 :: 8]) for n in range(first, 99))


OPTIONS = {
    "plain": {},
    "pruned": {"prune": sk.Halving(2, 4), "keep": "best"},
    "loader": {"data": batches, "tile_size": 1},
}


@functools.cache
def alone(name):
    return swept(**OPTIONS[name])


def agree(runs, expected):
    assert np.array_equal(runs.status, expected.status)
    for index in zip(*np.nonzero(np.asarray(runs.status) != sk.Status.DIVERGED), strict=True):
        ours, theirs = runs[index], expected[index]
        assert ours.steps == theirs.steps
        close(devices.fetch(ours.x[:3]), theirs.x[:3], 1e-4)
        close(
            (ours.metrics, jax.random.key_data(ours.x[3])),
            (theirs.metrics, jax.random.key_data(theirs.x[3])),
            1e-4,
        )


def watched(call):
    """Return the result and each program's text. No array as large as a layer comes to the host."""
    original, fetch, texts = Compiled.__call__, devices.fetch, {}

    def compiling(self, *args):
        if self._jitted is not None and self not in texts:
            texts[self] = self._jitted.lower(*self._leaves(args)).compile().as_text()
        return original(self, *args)

    def fetching(arrays):
        assert all(np.shape(leaf)[-2:] != BASE.shape for leaf in jax.tree.leaves(arrays))
        return fetch(arrays)

    with (
        mock.patch.object(Compiled, "__call__", compiling),
        mock.patch.object(devices, "fetch", fetching),
    ):
        return call(), "\n".join(texts.values())


def groups_in(line):
    """Return the sets of devices that a collective joins, in any of the forms that XLA prints."""
    if found := re.search(r"(?:replica_groups|source_target_pairs)=\{(\{.*?\})\}", line):
        return [{*map(int, own.split(","))} for own in re.findall(r"\{([\d,]+)\}", found[1])]
    if found := re.search(r"replica_groups=\[([\d,]+)\]<=\[([\d,]+)\](?:T\(([\d,]+)\))?", line):
        shape, cut, order = ([*map(int, own.split(","))] if own else None for own in found.groups())
        return [
            {*row} for row in np.arange(np.prod(cut)).reshape(cut).transpose(order).reshape(shape)
        ]
    found = re.search(r"replica_groups=mesh\[(.*?)\](.*?)\{(.*?)\}", line)
    listed = re.fullmatch(r", device_ids=\(\[([\d,]+)\]T\(([\d,]+)\)\)", found[2].strip())
    assert listed or not found[2].strip(), line
    sizes = {name: int(size) for name, size in re.findall(r"'(\w+)'=(\d+)", found[1])}
    along = [[*sizes].index(name) for name in re.findall(r"'(\w+)'", found[3])]
    ids = np.arange(np.prod([*sizes.values()]))
    if listed:
        cut, order = ([*map(int, own.split(","))] for own in listed.groups())
        ids = ids.reshape(cut).transpose(order)
    ids = np.moveaxis(ids.reshape([*sizes.values()]), along, range(len(along)))
    return [{*row} for row in ids.reshape(np.prod(ids.shape[: len(along)]), -1).T]


def stays_within_rows(text, width=2):
    """Each row of the mesh has its own runs, so no collective may join two rows."""
    lines = [line for line in text.splitlines() if COLLECTIVE.search(line)]
    assert lines
    for line in lines:
        assert all(len({i // width for i in group}) == 1 for group in groups_in(line)), line


def one_step(how, kind, run_axis, *names):
    mesh = mesh_of((2, 2) if run_axis else (4,), kind)
    for name in names:
        runs, text = watched(
            functools.partial(swept, how, mesh, run_axis=run_axis, **OPTIONS[name])
        )
        agree(runs, alone(name))
        if run_axis:
            stays_within_rows(text)
        for leaf in (runs.best.x[0]["in"], runs.best.x[2]) if how != "data" else ():
            assert leaf.sharding.shard_shape(leaf.shape) == (160, 256 // mesh.shape["model"])
    return runs


def going_on(kind, directory):
    mesh, other = mesh_of((2, 2), kind), mesh_of((4,), kind)
    first, _ = watched(lambda: swept("model", mesh, run_axis="runs", steps=4, records=1))
    rest = {"grid": None, "steps": 8, "records": 2}
    expected = alone("plain").where({"rate": first.top(2).grid["rate"]})
    later, _ = watched(lambda: swept("model", mesh, run_axis="runs", state=first.top(2), **rest))
    close(np.sort(later.score, 0), np.sort(expected.score, 0), 1e-4)
    agree(swept("model", other, state=first, **rest), alone("plain"))
    first.save(path := Path(directory) / f"{jax.process_index()}.npz", states=True)
    assert path.stat().st_size < (6 * 2 * 2 * 1.1 + 1) * BASE.nbytes
    agree(swept("model", mesh, run_axis="runs", state=sk.load(path), **rest), alone("plain"))


def checkpoints(kind, directory, shapes=((1, 4), (2, 2))):
    """Each call but the last is interrupted at its first save, and each has another mesh."""
    write = Folder.write

    def crash(*args):
        write(*args)
        raise KeyboardInterrupt

    def call(shape):
        how = {"run_axis": "runs" if shape[1:] else None, "checkpoint": directory}
        return watched(lambda: swept("model", mesh_of(shape, kind), **how, **OPTIONS["pruned"]))[0]

    for shape in shapes[:-1]:
        with mock.patch.object(Folder, "write", crash), pytest.raises(KeyboardInterrupt):
            call(shape)
    agree(call(shapes[-1]), alone("pruned"))


def damaged_shards(kind, directory):
    agree(swept(checkpoint=directory, **OPTIONS["pruned"]), alone("pruned"))  # on one device
    newest = max(Path(directory).glob("shards_*"), key=lambda path: int(path.name[7:]))
    largest = max(
        (path for path in newest.rglob("*") if path.is_file()), key=lambda p: p.stat().st_size
    )
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 1
    largest.write_bytes(data)
    with pytest.raises(ValueError, match="it is damaged"):
        swept("model", mesh_of((4,), kind), checkpoint=directory, **OPTIONS["pruned"])


def sharded_data(kind):
    mesh = mesh_of((2, 2), kind)
    data = jax.device_put((X, Y), jax.NamedSharding(mesh, P("model")))
    with jax.set_mesh(mesh):
        init, step, metrics = loop("data", mesh)
        options = {"seeds": 2, "steps": 12, "records": 3, "metrics": metrics, "score": "whole"}
        options |= {"data": data, "batch_size": 8, "run_axis": "runs"}
        runs, text = watched(lambda: sk.sweep_loop(init, step, GRID, **options))
    stays_within_rows(text)
    agree(runs, alone("plain"))
    with pytest.raises(ValueError, match="run_axis='model' is for the runs"):
        swept("model", mesh, run_axis="model")
    with pytest.raises(ValueError, match="must all use one mesh"):
        sk.sweep_loop(
            init, step, GRID, data=(X, Y), batch_size=8, steps=1, mesh=mesh_of((4,), kind)
        )


def data_parallel_by_hand(kind):
    """It has a `shard_map` of a shared batch, `device_put` in `init`, and a key in the state."""
    mesh = mesh_of((2, 2), kind)

    def call(mapped, place, **options):
        def step(state, batch, key, hp):
            def loss(w, rows):
                return jnp.mean((rows @ w - rows[:, :1]) ** 2)

            value, slope = jax.value_and_grad(mapped(loss))(state["w"], place(batch, "model"))
            return state | {"w": state["w"] - hp["rate"] * slope}, {"loss": value}

        def init(key, hp):
            return {"w": BASE[:, :2], "key": key, "put": place(jnp.full(8, hp["rate"]), "model")}

        options |= {"data": X, "batch_size": 8, "seeds": 2, "steps": 3}
        return sk.sweep_loop(init, step, {"rate": [0.01, 0.02]}, **options)

    def mapped(loss, **how):
        specs = {"in_specs": (P(), P("model")), "out_specs": P()}
        return jax.shard_map(lambda *a: jax.lax.pmean(loss(*a), "model"), **specs, **how)

    def place(array, axis):
        return jax.device_put(array, jax.NamedSharding(mesh, P(axis)))

    expected = call(lambda loss: loss, lambda array, _: array)[1, 1].x
    with jax.set_mesh(mesh):
        found = call(mapped, place, run_axis="runs")[1, 1].x
        with pytest.raises(ValueError, match="among its axis_names"):
            call(functools.partial(mapped, axis_names={"model"}), place, run_axis="runs")
    close(found["w"], expected["w"], 1e-4)
    assert found["put"].sharding.spec == P("model")
    assert np.array_equal(*(jax.random.key_data(own["key"]) for own in (found, expected)))


def a_sharded_loss_is_sent_to_sweep_loop(kind):
    split = jax.NamedSharding(mesh_of((4,), kind), P("model"))
    problem = sk.Objective(lambda x: jax.lax.with_sharding_constraint(X @ x, split).sum())
    with pytest.raises(ValueError, match="use sweep_loop"):
        sk.sweep(problem, sk.SGD(), {"step_size": [0.1, 0.2]}, x0=X[0], steps=1)


def waiting_on_the_host(kind):
    with mock.patch.object(Runner, "waits_on_device", False):
        one_step("model", kind, "runs", "pruned", "loader")


def steps():
    jax.config.update("jax_num_cpu_devices", 4)
    one_step("model", AxisType.Auto, "runs", "plain")
    one_step("model", AxisType.Explicit, None, "plain")
    one_step("map", AxisType.Explicit, "runs", "plain")
    one_step("data", AxisType.Auto, None, "plain")
    sharded_data(AxisType.Explicit)
    waiting_on_the_host(AxisType.Auto)
    a_sharded_loss_is_sent_to_sweep_loop(AxisType.Auto)
    for kind in AxisType.Auto, AxisType.Explicit:
        data_parallel_by_hand(kind)


def states():
    jax.config.update("jax_num_cpu_devices", 4)
    with tempfile.TemporaryDirectory() as directory:
        going_on(AxisType.Explicit, directory)
        checkpoints(AxisType.Explicit, f"{directory}/run")
        damaged_shards(AxisType.Explicit, f"{directory}/run")
        searching(AxisType.Explicit, f"{directory}/search")


def searching(kind, directory):
    search = sk.Search({"rate": [0.001, 0.003, 0.01, 0.02]}, 4, 2, finalists=2, test_seeds=2)
    mesh, expected = mesh_of((2, 2), kind), swept(grid=search)
    runs = swept("model", mesh, search, run_axis="runs", checkpoint=directory)
    agree(runs, expected)
    agree(runs.finalists, expected.finalists)


def lowered_for(platform, devices=jax.devices):
    """Run a sweep on the CPU, and lower its programs for a platform and a mesh of four devices."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, call, programs = mesh_of((2, 2), AxisType.Auto), Compiled.__call__, {}
    other = jax.sharding.Mesh(np.reshape(devices(), (2, 2)), mesh.axis_names)

    def moved(array):
        spec = getattr(getattr(array, "sharding", None), "spec", P())
        sharding = jax.NamedSharding(other, spec)
        return jax.ShapeDtypeStruct(np.shape(array), jnp.result_type(array), sharding=sharding)

    def noting(self, *args):
        if self._jitted is not None:
            programs[self] = [*map(moved, self._leaves(args))]
        return call(self, *args)

    def lowered(program):
        results = [own.update(mesh=other) for own in program._shardings or ()] or None
        jitted = jax.jit(program._traced.code.call, out_shardings=results)
        return jitted.trace(*programs[program]).lower(lowering_platforms=(platform,))

    with mock.patch.object(Compiled, "__call__", noting):
        swept("model", mesh, run_axis="runs")
    with jax.set_mesh(other):
        return [*map(lowered, programs)]


def compiled_for(platform):
    options = {"xla_gpu_autotune_level": 0} if platform == "cuda" else {}
    programs = lowered_for(platform, lambda: devices_of(platform, 4))
    stays_within_rows("\n".join(program.compile(options).as_text() for program in programs))


def lowers_for_a_tpu():
    """This needs no libtpu. A custom call could be to a library that only the CPU has."""
    text = "\n".join(program.as_text() for program in lowered_for("tpu"))
    assert "stablehlo.while" in text and "sdy.sharding" in text
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"Sharding"}


def two_processes(port, rank, directory):
    join_processes(port, rank)
    checkpoints(AxisType.Auto, f"{directory}/run")
    searching(AxisType.Auto, f"{directory}/search")
    with pytest.raises(ValueError, match="data differs between the processes"):
        mesh = mesh_of((2, 2), AxisType.Auto)
        swept("model", mesh, run_axis="runs", data=lambda first: batches(first + int(rank)))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
