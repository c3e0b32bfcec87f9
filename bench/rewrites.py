"""Single layers with their gradients, rewritten and inside a loop, beside XLA's own at its best.

That is a jitted function with no loop around it, where XLA chooses the layouts itself.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bench.timing import agree, race, versus
from sgdkit.engine.functions import trace
from sgdkit.engine.machine import Machine
from sgdkit.engine.plan import compiler_options
from sgdkit.engine.rewriting.programs import for_cpu
from sgdkit.engine.work import Work

REPEATS = 4


def conv(space, inputs, outputs, size, stride=1, groups=1, dtype=jnp.float32, **options):
    rank, letters = len(space), "HWD"[: len(space)]
    layout = options.pop("layout", (f"N{letters}C", f"{letters}IO", f"N{letters}C"))
    sizes = dict(zip(letters, space, strict=True)) | {"N": 32, "C": inputs}
    taps = dict.fromkeys(letters, size) | {"I": inputs // groups, "O": outputs}
    options = {"padding": "SAME", "feature_group_count": groups} | options

    def layer(x, kernel):
        return lax.conv_general_dilated(
            x, kernel, [stride] * rank, dimension_numbers=layout, **options
        )

    return layer, [[sizes[a] for a in layout[0]], [taps[a] for a in layout[1]]], dtype


def pool(join, identity, space, channels, size, stride, padding="VALID"):
    window, strides = ((1, *[n] * len(space), 1) for n in (size, stride))

    def layer(x):
        return lax.reduce_window(x, identity, join, window, strides, padding)

    return layer, [(32, *space, channels)], jnp.float32


LAYERS = {
    "3 × 3, from 1 channel to 32": conv((28, 28), 1, 32, 3),
    "5 × 5, from 3 to 16": conv((32, 32), 3, 16, 5),
    "7 × 7 with stride 2, from 3 to 32": conv((32, 32), 3, 32, 7, 2),
    "3 × 3, from 4 to 8": conv((28, 28), 4, 8, 3),
    "3 × 3, from 32 to 3": conv((32, 32), 32, 3, 3),
    "3 × 3, from 32 to 64": conv((14, 14), 32, 64, 3),
    "… with the channels first": conv((14, 14), 32, 64, 3, layout=("NCHW", "OIHW", "NCHW")),
    "… dilated": conv((14, 14), 32, 64, 3, rhs_dilation=(2, 2)),
    "… transposed": conv((7, 7), 32, 64, 3, lhs_dilation=(2, 2), padding=[(2, 1)] * 2),
    "… in bfloat16": conv((14, 14), 32, 64, 3, dtype=jnp.bfloat16),
    "… in 4 groups": conv((14, 14), 32, 64, 3, groups=4),
    "1 × 1, from 32 to 64": conv((14, 14), 32, 64, 1),
    "1 × 1 with stride 2": conv((14, 14), 32, 64, 1, 2),
    "4 × 4 patches, from 3 to 64": conv((32, 32), 3, 64, 4, 4),
    "Depthwise 3 × 3, of 32": conv((14, 14), 32, 32, 3, groups=32),
    "… with stride 2": conv((14, 14), 32, 32, 3, 2, groups=32),
    "… with 2 outputs each": conv((14, 14), 16, 32, 3, groups=16),
    "Depthwise 7 × 7, of 32": conv((14, 14), 32, 32, 7, groups=32),
    "1-D, 9 taps, from 1 to 32": conv((512,), 1, 32, 9),
    "1-D, 3 taps, from 64 to 64": conv((128,), 64, 64, 3),
    "1-D depthwise, 31 taps, of 64": conv((128,), 64, 64, 31, groups=64),
    "3-D, from 1 to 8": conv((10, 10, 10), 1, 8, 3),
    "3-D, from 16 to 16": conv((6, 6, 6), 16, 16, 3),
    "Max pool 2 × 2": pool(lax.max, -np.inf, (28, 28), 32, 2, 2),
    "Max pool 3 × 3 with stride 2": pool(lax.max, -np.inf, (28, 28), 32, 3, 2, "SAME"),
    "Max pool 3 × 3 with stride 1": pool(lax.max, -np.inf, (14, 14), 32, 3, 1, "SAME"),
    "1-D max pool of 4": pool(lax.max, -np.inf, (512,), 32, 4, 4),
    "Average pool 2 × 2": pool(lax.add, 0.0, (28, 28), 32, 2, 2),
    "Average pool 7 × 7": pool(lax.add, 0.0, (14, 14), 64, 7, 7),
    "Average pool 3 × 3 with stride 1": pool(lax.add, 0.0, (14, 14), 32, 3, 1, "SAME"),
}


def on_each_core(fn, pool):
    cores = range(len(os.sched_getaffinity(0)))
    return lambda: [*pool.map(lambda _: jax.block_until_ready(fn()), cores)].pop()


def row(name, layer, shapes, dtype, pool):
    def descend(arrays):
        slopes = jax.grad(lambda arrays: jnp.mean(layer(*arrays) ** 2))(arrays)
        return jax.tree.map(lambda array, slope: array - 0.1 * slope, arrays, slopes)

    def plain(arrays):
        for _ in range(REPEATS):
            arrays = step(arrays)
        return arrays

    rng = np.random.default_rng(0)
    arrays = [jnp.asarray(rng.normal(size=shape) / 4, dtype) for shape in shapes]
    quicker, step = for_cpu(trace(descend, arrays)), jax.jit(descend)
    loop = jax.jit(
        lambda arrays: lax.fori_loop(0, REPEATS, lambda _, own: quicker(own), arrays),
        compiler_options=compiler_options(Work.of(quicker), Machine.of(), Machine.of().cores),
    )
    calls = {"ours": lambda: loop(arrays), "XLA": lambda: plain(arrays)}
    times = race({who: on_each_core(call, pool) for who, call in calls.items()}, 3)
    for pair in zip(times["ours"].result, times["XLA"].result, strict=True):
        agree(*map(np.float32, pair), 0, 100 * float(jnp.finfo(dtype).eps))
    return versus(name, times["ours"], "XLA", times["XLA"], 1, per=REPEATS)


def rows():
    with ThreadPoolExecutor() as pool:
        for name, layer in LAYERS.items():
            yield row(name, *layer, pool)
