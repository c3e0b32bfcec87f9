"""Each rewritten operation against the original, with its gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sgdkit as sk
from sgdkit.engine.compiling import Compiled
from sgdkit.engine.functions import trace
from sgdkit.engine.rewriting import convolutions, programs
from sgdkit.engine.rewriting.programs import for_cpu
from tests.helpers import close, same

pytestmark = pytest.mark.compatibility


def with_gradients(fn):
    """Each output has its own weight, so that no misplaced slope goes unseen."""

    def both(*arrays):
        result, pull_back = jax.vjp(fn, *arrays)
        return result, pull_back(
            (jnp.arange(result.size) % 7).astype(result.dtype).reshape(result.shape)
        )

    return both


def both_ways(fn, *arrays):
    traced = trace(fn, *arrays)
    assert for_cpu(traced).code is not traced.code
    return for_cpu(traced)(*arrays), traced(*arrays)


def random_convolution(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def for_each_axis(*options):
        return [pick(*options) for _ in range(rank)]

    rank, groups, by_batch = pick(1, 2, 2, 3), pick(1, 1, 3), pick(False, False, True)
    (inputs, outputs), batch = pick((1, 1), (1, 2), (1, 4), (4, 1), (3, 2)), pick(1, 2)
    taps, space = pick([1] * rank, for_each_axis(1, 2, 3)), for_each_axis(6, 7)
    x = [batch * groups, inputs, *space] if by_batch else [batch, inputs * groups, *space]
    layouts = [tuple(rng.permutation(rank + 2).tolist()) for _ in range(3)]
    shapes = np.array(x), np.array([outputs * groups, inputs, *taps])
    arrays = [
        np.float32(rng.integers(-3, 4, shape[np.argsort(layout)]))
        for shape, layout in zip(shapes, layouts, strict=False)
    ]
    options = {
        "window_strides": for_each_axis(1, 1, 2, 3),
        "padding": pick([(0, 0)] * rank, for_each_axis((0, 0), (1, 1), (2, 0), (-1, 1))),
        "lhs_dilation": pick(None, None, for_each_axis(1, 2)),
        "rhs_dilation": pick(None, for_each_axis(1, 2)),
        "dimension_numbers": lax.ConvDimensionNumbers(*layouts),
        "batch_group_count" if by_batch else "feature_group_count": groups,
    }
    return lambda x, kernel: lax.conv_general_dilated(x, kernel, **options), arrays


def seeds(quick, count):
    return [pytest.param(n, marks=pytest.mark.slow if n >= quick else ()) for n in range(count)]


@pytest.mark.parametrize("seed", seeds(12, 80))
def test_a_convolution_of_small_integers_is_exactly_the_same(seed):
    if seed == 49 and jax.__version_info__ < (0, 11):
        pytest.skip("This XLA gets a convolution with padding (-1, 1) wrong.")
    fn, arrays = random_convolution(seed)
    same(*both_ways(with_gradients(fn), *arrays))


def test_the_random_convolutions_take_every_form(monkeypatch):
    kind, taken = convolutions._Convolution, set()
    forms = {name for name in vars(kind) if name.startswith(("as_", "by_", "with_"))}
    for name in forms:
        form = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda self, f=form: taken.add(f.__name__) or f(self))
    jax.clear_caches()
    for fn, arrays in map(random_convolution, range(80)):
        for_cpu(trace(with_gradients(fn), *arrays))
    assert taken == forms


@pytest.mark.parametrize("seed", seeds(9, 60))
def test_a_pool_is_exactly_the_same_with_ties_and_infinities(seed):
    rng = np.random.default_rng(seed)
    join, identity = [(lax.max, -np.inf), (lax.min, np.inf), (lax.add, 0.0)][seed % 3]
    x = np.float32(rng.integers(3, size=rng.integers(4, 8, rng.integers(1, 5))))
    x[rng.uniform(size=x.shape) < rng.choice([0, 0.7])] = identity
    window, strides = (rng.integers(1, 4, x.ndim).tolist() for _ in range(2))
    window[3:] = [1] * (x.ndim - 3)
    padding = [rng.integers(0, size, 2).tolist() for size in window]

    def pool(x, *dilations):
        return lax.reduce_window(x, identity, join, window, strides, padding, *dilations)

    same(*both_ways(with_gradients(pool), x))
    same(*both_ways(lambda x: pool(x, [2] * x.ndim, [2] + [1] * (x.ndim - 1)), x))


def layer(x, kernel):
    return jnp.tanh(lax.conv(x, kernel, (1, 1), "SAME"))


@jax.custom_jvp
def with_a_steeper_slope(x, kernel):
    return layer(x, kernel)


with_a_steeper_slope.defjvp(lambda arrays, moves: (layer(*arrays), 5 * moves[0]))

with_a_reverse_rule = jax.custom_vjp(layer)
with_a_reverse_rule.defvjp(lambda *arrays: (layer(*arrays), arrays), lambda arrays, _: arrays)

CALLERS = {
    "jit": jax.jit(layer),
    "scan": lambda x, w: lax.scan(lambda x, _: (layer(x, w), None), x, length=2)[0],
    "while": lambda x, w: lax.while_loop(lambda x: x.max() > 1, lambda x: layer(x, w), x),
    "cond": lambda x, w: lax.cond(x.max() > 1, layer, lambda x, w: x, x, w),
    "remat": jax.checkpoint(layer),
    "custom_jvp": with_a_steeper_slope,
    "custom_vjp": with_a_reverse_rule,
}


@pytest.mark.parametrize("name", CALLERS)
def test_the_rules_reach_inside_and_keep_custom_derivatives(name):
    fn, rng = CALLERS[name], np.random.default_rng(0)
    arrays = [np.float32(rng.normal(size=shape)) for shape in [(2, 3, 5, 5), (3, 3, 1, 1)]]
    rewritten = for_cpu(trace(fn, *arrays))
    assert "conv_general" not in str(rewritten.code.jaxpr)
    derive = (lambda fn: fn) if name == "while" else with_gradients
    close(derive(rewritten)(*arrays), derive(fn)(*arrays), 1e-4)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float64])
def test_each_precision_is_kept(dtype, x64):
    fn, arrays = random_convolution(3)
    found, expected = both_ways(with_gradients(fn), *(array.astype(dtype) for array in arrays))
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(dtype)}
    same(found, expected)


@pytest.mark.slow
def test_every_kind_of_call_is_rewritten_unless_the_switch_is_off(monkeypatch):
    images = np.float32(np.random.default_rng(0).normal(size=(8, 1, 6, 6)))
    start, method, seen = np.ones((2, 1, 3, 3), np.float32), sk.SGD(0.1, 4), []
    rule = programs._RULES["conv_general_dilated"]

    def watched(x, *args, **params):
        seen.append(len(x))
        return rule(x, *args, **params)

    def loss(kernel, batch=images[:7]):
        return jnp.mean((layer(batch, kernel) - 0.5) ** 2)

    def step(kernel, batch, key, hp):
        return kernel - 0.1 * jax.grad(loss)(kernel, batch), {}

    def results():
        training = sk.Training(lambda kernel, _, batch, key: (loss(kernel, batch), None), images)
        options = {"data": images, "batch_size": 4, "score": lambda kernel, hp: loss(kernel)}
        for call in (
            lambda: sk.sweep_loop(lambda *_: start, step, steps=3, **options).score,
            jax.jit(lambda: sk.sweep_loop(lambda *_: start, step, steps=3, **options).score),
            lambda: sk.solve(training, method, x0=(start, None), steps=3).x,
            lambda: sk.solve(sk.Objective(loss), sk.GradientDescent(0.1), x0=start, steps=3).x,
        ):
            jax.clear_caches()
            seen.clear()
            yield call(), {*seen}

    monkeypatch.setitem(programs._RULES, "conv_general_dilated", watched)
    rewritten, batches = zip(*results(), strict=True)
    assert all(
        wanted <= own for wanted, own in zip([{4, 7}, {4, 7}, {4}, {7}], batches, strict=True)
    )
    monkeypatch.setenv("SGDKIT_REWRITE", "0")
    as_written, batches = zip(*results(), strict=True)
    assert not any(batches)
    close(rewritten, as_written)


def test_a_release_of_xla_that_lacks_an_option_still_compiles():
    compiled = Compiled(jnp.negative, (np.float32(1),), options={"xla_no_such_option": 1}).begin()
    assert compiled(np.float32(2)) == -2
