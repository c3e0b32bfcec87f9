"""XLA aborts on a loop that is wrongly forced into one kernel, so each kind of step is tried."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sgdkit as sk
from sgdkit.core.xla import compat, one_kernel
from sgdkit.solving import request
from tests.catalogue import METHODS
from tests.helpers import close, toy

pytestmark = [
    pytest.mark.compatibility,
    pytest.mark.skipif(not compat.SPLITS_SMALL_LOOPS, reason="for JAX 0.10.1 alone"),
]


@pytest.mark.parametrize(
    ("change", "size", "fused"),
    [
        (lambda x: x / (1 + x @ x), 4096, True),
        (lambda x: x / x.sum(), 1024, True),
        (lambda x: x / x.sum(), 4096, False),
        (lambda x: jnp.sort(-x), 1024, False),
        (lambda x: x.at[x.astype(int)].add(1.0), 1024, False),
    ],
    ids=["dot", "short sum", "long sum", "sort", "scatter"],
)
def test_only_what_fits_is_made_one_kernel(change, size, fused):
    def run(x):
        return one_kernel.while_loop(lambda c: c[1] < 2, lambda c: (change(c[0]), c[1] + 1), (x, 0))

    x = jnp.linspace(0, 2, size)
    program = jax.jit(run).lower(x)
    assert ("xla_cpu_small_call" in program.as_text()) == fused
    assert not fused or "xla_cpu_small_call" in program.compile().as_text()
    close(jax.jit(run)(x)[0], change(change(x)))


def test_a_step_that_never_reads_its_count():
    A = np.random.default_rng(0).normal(size=(20, 3))
    problem = sk.LinearModel(A, A[:, 0] > 0, sk.losses.Logistic())
    assert sk.solve(problem, sk.SGD(0.1), steps=40).value < np.log(2)


def same_either_way(problem, method, monkeypatch):
    assert request.wants_one_kernel(problem, method)
    fused = sk.solve(problem, method, steps=30)
    monkeypatch.setattr(request, "SPLITS_SMALL_LOOPS", False)
    close(fused.x, sk.solve(problem, method, steps=30).x, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "dtype"), [(1024, "float32"), (4096, "float64")])
@pytest.mark.parametrize("name", [n for n in METHODS if METHODS[n][0].batch_size != "full"])
@pytest.mark.sampled(3)
def test_every_stochastic_method_takes_the_same_steps(name, d, dtype, monkeypatch):
    method, arguments = METHODS[name]
    method = sk.VariableMetric(0.2, np.ones(d)) if name == "VariableMetric" else method
    with jax.enable_x64(dtype == "float64"):
        A, b = toy(d=d, dtype=dtype)
        problem = sk.LinearModel(A / d**0.5, b, **arguments)
        same_either_way(problem, method._replace(batch_size=1), monkeypatch)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", [sk.losses.Logistic(), sk.losses.Softmax()], ids=repr)
@pytest.mark.slow
def test_classes_weights_and_sparse_rows(loss, form, monkeypatch):
    A, b = toy(d=300)
    problem = sk.LinearModel(form(A), b, loss, True, np.arange(40) % 3)
    same_either_way(problem, sk.SGD(0.01), monkeypatch)


def test_with_jit_disabled():
    problem = sk.LinearModel(*toy(), sk.losses.Logistic())
    with jax.disable_jit():
        eager = sk.solve(problem, sk.SGD(0.1), steps=2)
    close(eager.x, sk.solve(problem, sk.SGD(0.1), steps=2).x)
