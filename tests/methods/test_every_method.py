import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.catalogue import GENERAL, METHODS
from tests.helpers import close, no_compilation, same, toy

every_method = pytest.mark.parametrize("name", METHODS)


def case(name):
    method, arguments = METHODS[name]
    key = "learning_rate" if name == "Optax" else "step_size"
    step = method.hyperparameters[key] if name == "Optax" else method.step_size
    return sk.LinearModel(*toy(), **arguments), method, key, step


def test_the_list_is_complete():
    kinds = (getattr(sk, name) for name in sk.__all__)
    methods = {
        kind.__name__ for kind in kinds if isinstance(kind, type) and issubclass(kind, sk.Method)
    }
    assert methods - {"Method", "Stochastic"} == set(METHODS)


@every_method
@pytest.mark.slow
@pytest.mark.imitated
@pytest.mark.sampled(3)
def test_sweeping_resuming_and_new_numbers(name):
    problem, method, key, step = case(name)
    whole = sk.solve(problem, method, steps=21, seed=1)
    first = sk.solve(problem, method, steps=1, seed=1)
    close(first.value, jax.jit(problem.value)(first.x))
    rest = sk.solve(problem, method, steps=7, state=first.state)
    rest = sk.solve(problem, method, steps=13, state=rest.state)
    same((rest.x, rest.value, rest.steps, rest.state), (whole.x, whole.value, 21, whole.state))

    with jax.debug_nans():
        runs = sk.sweep(problem, method, {key: [step / 2, step]}, seeds=2, steps=21)
    close(runs[1, 1].x, whole.x, 1e-4)
    close(runs.value[1, 1], whole.value)

    halved = jax.tree.map(lambda v: v / 2, (method, problem.penalty, problem.constraint))
    other = sk.LinearModel(
        -toy()[0], toy()[1], problem.loss, penalty=halved[1], constraint=halved[2]
    )
    with no_compilation():
        sk.solve(other, halved[0], steps=33, seed=5)
        sk.sweep(other, halved[0], {key: [step / 3, step / 4]}, seeds=[7, 8], steps=5)


@every_method
@pytest.mark.slow
@pytest.mark.sampled(6)
def test_lowers_for_accelerators_with_no_host_callback(name):
    problem, method, key, step = case(name)

    def run(problem):
        swept = sk.sweep(problem, method, {key: [step, step / 2]}, seeds=2, steps=9).value
        # A sweep is the same driver under vmap, so one method stands for all in `solve`.
        return swept, sk.solve(problem, method, steps=9).x if name == "SGD" else None

    leaves, structure = jax.tree.flatten(problem)
    program = jax.jit(lambda leaves: run(structure.unflatten(leaves)))
    text = jax.export.export(program, platforms=["cuda", "rocm", "tpu"])(leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"python\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.slow
def test_a_pytree_in_the_users_own_loop_equals_a_vector(name):
    linear, method, *_ = case(name)

    def loss(x, row):
        return linear.loss(row[0][:2] @ x["a"] + row[0][2:] @ x["b"][0], row[1])

    def split(x):
        return {"a": x[:2], "b": x[None, 2:], "count": jnp.int32(3), "none": None}

    def loop(problem, method, x0):
        def step(state, key):
            return method.step(problem, state, problem.sample(key, method.batch_size)), None

        keys = jax.random.split(jax.random.key(0), 10)
        return jax.lax.scan(step, method.init(problem, x0), keys)[0].x

    on_tree = method._replace(metric=split(method.metric)) if name == "VariableMetric" else method
    problem = sk.FiniteSum(
        loss, (linear.A, linear.b), None, penalty=linear.penalty, constraint=linear.constraint
    )
    with jax.debug_nans():
        both = jax.jit(
            lambda x0: (loop(problem, on_tree, split(x0)), split(loop(linear, method, x0)))
        )
        close(*both(jnp.arange(1.0, 6)), 1e-4)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_float32_stays_float32_with_x64_on(name, x64):
    problem, method, *_ = case(name)
    method = method if name == "Optax" else method._replace(step_size=None)
    result = jax.eval_shape(lambda: sk.solve(problem, method, steps=3))
    floats = {leaf.dtype for leaf in jax.tree.leaves((result.x, result.gap, result.state))}
    assert jnp.dtype("float64") not in floats


@every_method
@pytest.mark.slow
@pytest.mark.sampled(4)
def test_the_public_check_passes(name):
    problem, method, *_ = case(name)
    sk.testing.check_method(method, problem, np.arange(1, 6, dtype=np.float32) / 4)
