"""Check an accelerator's answers against the CPU's, and then time it beside sweeps by hand."""

import contextlib
import functools
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from bench import contenders, data, device_large, projections, sweeps, workloads
from bench.device_checks import CHECKS
from bench.timing import agree, duration, once, race

HEADER = "| Work | sgdkit | Peer | Speed-up | Target | Also |\n|---|---|---|---|---|---|"
DEADLINE = 430  # seconds, after which no row begins


def checked(call):
    """With no accelerator, the CPU runs a GPU's forms of the programs instead."""
    on_device = contextlib.nullcontext()
    if jax.default_backend() == "cpu":
        from tests.accelerators.imitation import branches_of

        on_device = branches_of("cuda")
    with jax.default_matmul_precision("highest"):
        with jax.default_device(jax.devices("cpu")[0]):
            expected = jax.tree.leaves(call())
        with on_device:
            found = jax.tree.leaves(call())
    for pair in zip(found, expected, strict=True):
        agree(*(np.asarray(own, float) for own in pair), 1e-3, 1e-4)
    return ["agrees with the CPU"]


def compared(ours, name, theirs):
    target = "1×" + " **missed**" * (theirs / ours < 0.95)
    return [duration(ours), f"{name} {duration(theirs)}", f"{theirs / ours:.2f}×", target]


def quickest(call, turns=2):
    return min((once(call) for _ in range(turns)), key=lambda pair: pair[0])


def sized(work, seconds):
    """Return a sweep that takes about so many seconds, and the fixed cost of one of our calls."""

    def took(steps, turns=2):
        return quickest(contenders.by_sweep_loop(work._replace(steps=steps)), turns)[0]

    short, steps = took(10, 3), 40
    while steps < 10**5 and any(took(steps, 1) - short < seconds / 12 for _ in range(2)):
        steps *= 4
    each = max(took(steps, 1) - short, seconds / 12) / (steps - 10)
    return work._replace(steps=10 * max(round(seconds / each / 10), 1)), max(short - 10 * each, 0)


def training(work, seconds):
    work, fixed = sized(work, seconds)
    with ThreadPoolExecutor() as pool:
        one = pool.submit(contenders.scan, work._replace(rates=1, seeds=1))
        calls, one = (contenders.by_sweep_loop(work), contenders.vmap(work)), one.result()
    (ours, theirs), logs = zip(*map(quickest, calls), strict=True)
    contenders.assert_agree(*logs)
    alone = quickest(one)[0] * work.rates * work.seeds
    also = (
        f"{work.steps:,} steps; {duration(fixed)} is the call's fixed cost; "
        f"{alone / ours:.3g}× against one run at a time"
    )
    return [*compared(ours, "`vmap`", theirs), also]


def linear_sweep(radius, steps):
    A, b = map(jnp.asarray, data.gaussian(5000, 784))
    times = race(sweeps.contenders(radius, 32, steps, A, b), 3)
    sweeps.check(*times.values())
    ours, theirs = (own.seconds for own in times.values())
    return [*compared(ours, "optax", theirs), f"{steps:,} steps"]


def projection(kind, shape, repeats=100):
    """It is timed inside a loop, as it is used, so that no call from Python is counted."""
    ours, theirs = projections.SETS[kind]
    x = jnp.asarray(projections.inputs(shape, kind)["Gaussian"][0])

    def repeated(project):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, repeats, lambda _, y: project(x + y), x))
        return functools.partial(loop, x)

    forms = {
        "ours": ours(1.0, axis=-1).project,
        "optax": jax.vmap(theirs) if x.ndim > 1 else theirs,
    }
    times = race({who: repeated(project) for who, project in forms.items()}, 3)
    agree(*(own.result for own in times.values()), 1e-3, 1e-3)
    return compared(times["ours"].seconds / repeats, "optax", times["optax"].seconds / repeats)


def jobs(small, seconds):
    for name, call in [*CHECKS.items()][:: 4 if small else 1]:
        yield name, functools.partial(checked, call)
    yield "A sharded step", device_large.sharded
    for share in [1.5] if small else [0.27, 1.5]:
        name = f"States that take {share:.0%} of a near-full device's free memory"
        yield name, functools.partial(device_large.near_full, share)
    for kind in projections.SETS:
        for shape in [(4, 50)] if small else [(10**6,), (256, 3000), (4096, 100), (256, 20)]:
            size = " × ".join(f"{n:,}" for n in shape)
            yield f"Projection, {kind}, {size}", functools.partial(projection, kind, shape)
    for radius, name in [(None, "no set"), (5.0, "ℓ1 ball")][: 1 if small else 2]:
        steps = 50 if small else 20_000
        yield f"Logistic sweep, {name}", functools.partial(linear_sweep, radius, steps)
    sizes = {"rates": 2, "seeds": 2} if small else {"rates": 32, "seeds": 8}
    for name, make in workloads.USUAL.items():
        if not small or name == "Small MLP":
            yield (
                name,
                lambda make=make: training(make()._replace(**sizes), 0.1 if small else seconds),
            )


def main(path, small, seconds):
    """Print each row as it ends, and write the table. Return how many rows failed."""
    began, failures = time.monotonic(), 0
    lines = [f"JAX {jax.__version__} on {jax.devices()[0].device_kind}:", "", HEADER]
    print(*lines, sep="\n", flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    for name, job in jobs(small, seconds):
        try:
            cells = job() if time.monotonic() - began < DEADLINE else ["skipped for lack of time"]
        except Exception as error:
            traceback.print_exc()
            cells, failures = [f"**failed** with {type(error).__name__}"], failures + 1
        lines.append("| " + " | ".join([name, *cells, *[""] * (5 - len(cells))]) + " |")
        print(lines[-1], flush=True)
        path.write_text("\n".join(lines) + "\n")
    return failures
