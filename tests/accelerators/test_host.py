"""Waits, donation, and the host's decisions for data on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import sgdkit as sk
from sgdkit.core.xla import platforms
from sgdkit.estimators import LinearClassifier
from tests.accelerators.imitation import branches_of, counting_waits
from tests.catalogue import METHODS
from tests.helpers import close, same, toy, watching_rounds

T, SIMPLEX = sk.transforms, sk.sets.Simplex()
GRID = {"step_size": [0.1, 0.2, 0.3]}


@pytest.fixture
def pretend(monkeypatch):
    return lambda platform: monkeypatch.setattr(platforms, "platform_of", lambda *_: platform)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [None, sk.sets.L1Ball(), SIMPLEX], ids=repr)
def test_a_gpu_waits_once_in_twenty_steps_and_gives_the_same_answers(constraint):
    problem = sk.LinearModel(*toy(), sk.losses.Logistic(), constraint=constraint)

    def run():
        return sk.sweep(problem, sk.SGD(batch_size=32), GRID, seeds=86, steps=4000).x

    expected = jax.jit(run)()
    with counting_waits() as waits:
        close(jax.jit(run)(), expected, 1e-4)
        jax.effects_barrier()
    assert 4000 / 64 < len(waits) <= 0.05 * 4000


@pytest.mark.slow
def test_rich_logs_add_no_wait_on_a_gpu():
    def waits_with(logs):
        def step(x, batch, key, hp):
            return x * hp["rate"], {"loss": x @ x} | logs(x)

        def run():
            grid = {"rate": [0.9, 0.99]}
            return sk.sweep_loop(lambda *_: np.ones(3, np.float32), step, grid, steps=2000).metrics

        with counting_waits() as waits:
            jax.block_until_ready(jax.jit(run)())
            jax.effects_barrier()
        return len(waits)

    rich = waits_with(lambda x: {"x": x, "tree": {"late": sk.Mean(x, where=x < 0.5)}})
    assert 0 < rich <= waits_with(lambda x: {})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "output"),
    [
        (sk.SGD(0.1, 3, reshuffle=True), "suffix"),
        (sk.SGD(0.1, 3), "linear"),
        (sk.SAGA(0.02), None),
        (sk.SVRG(0.02, 2, inner_steps=70), None),
        (sk.SDCA(), None),
    ],
    ids=repr,
)
@pytest.mark.sampled(3)
def test_blocks_on_uneven_sparse_rows_change_nothing_wherever_they_are_cut(method, output):
    A, b = toy(40, 60)
    A[3:] *= np.abs(A[3:]) > 2
    penalty = sk.penalties.ElasticNet(0.05)
    problem = sk.LinearModel(scipy.sparse.csr_array(A), b, sk.losses.Logistic(), penalty=penalty)
    expected = sk.solve(problem, method, steps=300, output=output)
    with branches_of("cuda"):
        whole = sk.solve(problem, method, steps=300, output=output, records=1)
        first = sk.solve(problem, method, steps=77, output=output, records=9)
        same(sk.solve(problem, method, steps=223, state=first.state).x, whole.x)
    close(whole.x, expected.x, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sk.sets.Simplex, sk.sets.L1Ball])
def test_sorting_and_pairs_agree_with_newton_on_hard_rows(kind):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(40, 1500)) * 10.0 ** rng.integers(-6, 9, (40, 1)))
    x[:10], x[10, 5:], x[11, 3], x[12] = np.round(x[:10]), 0, np.nan, 1e8
    x[13, 1:], x[14] = (-np.inf, -np.inf) if kind is sk.sets.Simplex else (0, 0)
    metric = np.float32(10 ** rng.uniform(-2, 2, x.shape))

    def projections():
        project = jax.jit(jax.vmap(kind(2.0).project))
        return [project(x[:, :d], h) for d in (30, 1500) for h in (None, metric[:, :d])]

    expected = projections()
    with branches_of("cuda"):
        for found, wanted in zip(projections(), expected, strict=True):
            np.testing.assert_allclose(found, wanted, 1e-5, 2e-6)


def assert_can_be_donated(*trees):
    buffers = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves(trees)]
    assert len(set(buffers)) == len(buffers)


@pytest.mark.parametrize(
    "optimizer",
    [
        T.average(),
        T.fista(0.1),
        T.accelerated_sgd(0.1),
        T.dual_averaging(0.1),
        T.adagrad_norm(0.1),
        T.exponentiated_gradient(0.1),
    ],
)
def test_a_transformations_state_can_be_donated(optimizer):
    def step(x, state):
        updates, state = optimizer.update(x, state, x)
        return optax.apply_updates(x, updates), state

    x = jnp.full(4, 0.25)
    expected, donating = jax.jit(step)(x, optimizer.init(x)), jax.jit(step, donate_argnums=(0, 1))
    same(carry := donating(x, optimizer.init(x)), expected)
    assert_can_be_donated(donating(*carry))


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_methods_state_can_be_donated(name):
    (method, arguments), x0 = METHODS[name], jnp.full(5, 0.2)
    assert_can_be_donated(x0, method.init(sk.LinearModel(*toy(), **arguments), x0))


@pytest.mark.slow
def test_on_an_accelerator_a_sweep_is_one_tile_and_stays_there(pretend):
    problem = sk.LinearModel(*toy(), sk.losses.Logistic())
    expected = sk.sweep(problem, sk.SGD(), GRID, seeds=3, steps=50)
    pretend("gpu")
    for tile_size, size in (None, 9), (2, 2):
        with watching_rounds() as rounds:
            runs = sk.sweep(problem, sk.SGD(), GRID, seeds=3, steps=50, tile_size=tile_size)
        close(
            (runs.x, runs.state.x, runs.best.value),
            (expected.x, expected.state.x, expected.best.value),
        )
        assert {runs for _, _, runs in rounds} == {size}
        assert isinstance(runs.state.x, jax.Array)


@pytest.mark.slow
def test_an_accelerator_gets_matrix_products_but_continues_a_cpus_run(pretend, tmp_path):
    problem = sk.LinearModel(*toy(20, 2100), sk.losses.Hinge(), penalty=sk.penalties.SquaredL2(1.0))
    on_cpu = sk.solve(problem, checkpoint=tmp_path)
    pretend("gpu")
    fresh = sk.solve(problem)
    assert (type(fresh.method), fresh.status) == (sk.PrimalDual, sk.Status.CONVERGED)
    for continued in {"checkpoint": tmp_path}, {"state": on_cpu.state}:
        assert isinstance(sk.solve(problem, **continued).method, sk.SDCA)


@pytest.mark.slow
def test_a_tpu_fits_float64_in_float32_and_says_so(pretend):
    pretend("tpu")
    with branches_of("tpu"), pytest.warns(UserWarning, match="fitted in float32") as caught:
        assert LinearClassifier().fit(*toy(dtype=np.float64)).coef_.dtype == np.float32
    assert len(caught) == 1


@pytest.mark.slow
def test_a_method_gets_row_numbers_on_every_device():
    class FirstRow(sk.Stochastic):
        def update(self, problem, state, batch):
            g = problem.grad(state.x, batch) + problem.grad(state.x, batch[:1])
            return state.replace(x=state.x - g / len(batch) + 0.01 * batch[0].astype(float))

    problem, method = sk.LinearModel(*toy(), sk.losses.Logistic()), FirstRow(1.0, 4)
    expected = sk.solve(problem, method, steps=80).x
    with branches_of("cuda"):
        close(sk.solve(problem, method, steps=80).x, expected, 1e-4)


def test_what_the_user_holds_is_never_donated():
    x0, problem = jnp.ones(5), sk.LinearModel(*toy(), sk.losses.Logistic())
    first = sk.solve(problem, sk.SGD(0.1), x0=x0, steps=9, output="last")
    before = jax.tree.map(np.array, (x0, first.x, first.state))
    sk.solve(problem, sk.SGD(0.1), state=first.state, steps=9)
    same((x0, first.x, first.state), before)


def test_an_array_that_the_step_closes_over_is_uploaded_once(capfd):
    weights = np.ones((501, 77), np.float32)

    def step(x, batch, key, hp):
        return x - hp["rate"] * (weights @ x).mean(), {"loss": x.sum()}

    options = {"metrics": {"sum": lambda x, hp: (weights @ x).sum()}, "seeds": 2, "steps": 200}
    jax.config.update("jax_transfer_guard_host_to_device", "log_explicit")  # in every thread
    try:
        sk.sweep_loop(lambda key, hp: jnp.ones(77), step, {"rate": [1e-4, 1e-3]}, **options)
    finally:
        jax.config.update("jax_transfer_guard_host_to_device", None)
    assert capfd.readouterr().err.count("[501,77]") == 1
