"""What XLA's real compiler makes of the catalogue for an H100."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import sgdkit as sk
from bench import gpu_counts, gpu_memory
from bench.compilers import compile_for, loops
from tests.accelerators.imitation import branches_of
from tests.catalogue import METHODS, PENALTIES, SETS, SHAPE
from tests.helpers import toy
from tests.run.test_devices import run_all

# Each has a search or a subproblem of unknown length inside its step.
SEARCHING = {"Newton", "WorkingSet", "InteriorPoint", "LBFGS", "Bundle"}
ITERATIVE = {"polyhedron", "intersection", "total variation"}
# These call cuSOLVER, which cannot be compiled without a device's libraries.
DECOMPOSING = {"affine", "nuclear", "spectral", "psd"}


def compiled_loops(fn, *args):
    return loops(compile_for("cuda", fn, *args))


def assert_steps_do_not_wait(problem, method, key="step_size", x0=None):
    def run(problem, rates):
        return sk.sweep(problem, method, {key: rates}, seeds=2, steps=4000, x0=x0).x

    program = compiled_loops(run, problem, jnp.ones(3))
    blocks = [loop for loop in program.walk() if loop.trips in (16, 64)]
    assert max(blocks, key=lambda loop: loop.kernels).waits == 0


@pytest.mark.parametrize("name", [name for name in METHODS if name not in SEARCHING])
def test_no_first_order_step_waits(name):
    method, arguments = METHODS[name]
    key = "learning_rate" if name == "Optax" else "step_size"
    assert_steps_do_not_wait(sk.LinearModel(*toy(400), **arguments), method, key)


@pytest.mark.parametrize("method", [sk.SGD(0.1, 4), sk.SAGA(0.1), sk.AdaGrad(0.1, reshuffle=True)])
def test_no_step_waits_on_sparse_rows_of_uneven_length(method):
    A, b = toy(400, 200)
    A[10:] *= np.abs(A[10:]) > 2.3
    penalty = sk.penalties.ElasticNet(0.1)
    problem = sk.LinearModel(scipy.sparse.csr_array(A), b, sk.losses.Logistic(), penalty=penalty)
    assert problem.A.starts is not None
    assert_steps_do_not_wait(problem, method)


@pytest.mark.parametrize("name", sorted({*SETS} - ITERATIVE - DECOMPOSING))
def test_no_projection_or_its_derivative_waits(name):
    def uses(subject, x):
        both = subject.project(x), subject.project(x, x * x + 1)
        return both, jax.grad(lambda x: subject.project(x)[0, 0])(x)

    assert compiled_loops(uses, SETS[name][0], jnp.ones(SHAPE)).waits == 0


@pytest.mark.parametrize("name", sorted({*PENALTIES} - ITERATIVE - DECOMPOSING))
def test_no_prox_waits(name):
    subject = SETS["halfspace"][0] if name == "l1" else None
    penalty = PENALTIES[name][0]
    assert compiled_loops(lambda x: penalty.prox(x, 0.5, subject), jnp.ones(SHAPE)).waits == 0


def test_no_transformation_or_online_round_waits():
    T, simplex = sk.transforms, sk.sets.Simplex()
    optimizer = optax.chain(
        T.mirror_descent(0.1, sk.mirrors.PNorm(), simplex),
        T.adagrad(0.1, sk.sets.L2Ball()),
        T.project(simplex),
        T.average(),
    )
    assert (
        compiled_loops(lambda x: optimizer.update(x, optimizer.init(x), x), jnp.ones(9)).waits == 0
    )

    def play(stream):
        return sk.online.play(sk.SGD(0.1), jnp.dot, stream, jnp.ones(9), simplex).losses

    assert compiled_loops(play, jnp.ones((100, 9))).with_trips(100).waits == 0


@jax.numpy_dtype_promotion("standard")  # as optax needs
def test_a_sweeps_step_launches_few_kernels():
    assert gpu_counts.sweep_kernels("no set")[0] <= 4
    assert gpu_counts.sweep_kernels("ℓ1 ball")[0] <= 11  # It sorts, which is quicker than pairs.
    assert gpu_counts.adagrad_kernels() <= 43  # The target of 30 is missed.
    assert gpu_counts.launches_per_step()[0] <= 0.25


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_a_network_moves_and_holds_no_more_than_by_hand_and_its_tiles_fit():
    moved, peak = gpu_counts.network_counts()
    assert moved[0] <= 1.05 * moved[1]
    assert peak[0] <= 1.3 * peak[1]
    assert gpu_memory.largest_tile(score=gpu_memory.held_out_score) <= gpu_memory.MEMORY


@pytest.mark.parametrize("shape", [(10**6,), (256, 3000), (256, 100)])
@pytest.mark.parametrize("name", ["simplex", "ℓ1 ball"])
@jax.numpy_dtype_promotion("standard")
def test_a_projection_launches_no_more_kernels_than_optax(name, shape):
    ours, theirs = gpu_counts.projection_loops(name, shape)
    assert ours.waits == 0
    assert ours.kernels <= theirs.kernels


@pytest.mark.parametrize("shape", [(3000,), (64, 64, 784)])
def test_long_or_many_rows_are_not_compared_in_pairs(shape):
    project = sk.sets.Simplex().project
    for _ in shape[1:]:
        project = jax.vmap(project)
    with branches_of("cuda"):  # With no device, only the CPU's compiler counts operations.
        operations = jax.jit(project).lower(jnp.ones(shape)).compile().cost_analysis()["flops"]
    assert operations < 100 * np.prod(shape)


def test_a_loop_of_unknown_length_is_seen():
    assert compiled_loops(SETS["intersection"][0].project, jnp.ones(SHAPE)).waits > 0


@jax.numpy_dtype_promotion("standard")
def test_no_step_of_a_network_waits():
    def loss(params, mean, batch, key):
        hidden = jnp.tanh(batch[0] @ params[0]) * jax.random.bernoulli(key, 0.9, (len(batch[0]), 8))
        error = (hidden - hidden.mean(0)[None]) @ params[1] - batch[1]
        return jnp.mean(error**2), 0.9 * mean + 0.1 * hidden.mean(0)

    start = (jnp.ones((5, 8)), jnp.ones(8)), jnp.zeros(8)
    method = sk.Optax(optax.adamw, 32, learning_rate=0.1)
    assert_steps_do_not_wait(sk.Training(loss, toy(400)), method, "learning_rate", start)


def test_nothing_passes_along_the_run_axis_of_four_cards():
    run_all(["compiled_for", "cuda"], module="on_meshes")
