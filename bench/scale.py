"""Many linear programs, data beyond memory, and how time grows with size."""

import tempfile
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import sgdkit as sk
from bench import data
from bench.overheads import megabytes
from bench.timing import Row, agree, duration, race, versus


def linear_programs(count=10_000, looped=300):
    omega = np.random.default_rng(0).uniform([1, 1 / 3], [5, 1], (count, 2)).astype(np.float32)
    G, c, h = -np.stack([omega, np.ones_like(omega)], 2), np.ones(2), np.array([-10.0, -5.0])
    batch = jax.jit(jax.vmap(lambda G: sk.programming.linear_program(c, G, h).value))
    times = race(
        {"ours": lambda: batch(G), "HiGHS": lambda: [linprog(c, one, h).fun for one in G[:looped]]}
    )
    agree(times["ours"].result[:looped], times["HiGHS"].result, 2e-4)
    times["HiGHS"].seconds *= count / looped
    yield versus(
        f"{count:,} scenarios; HiGHS timed on {looped}",
        times["ours"],
        "HiGHS",
        times["HiGHS"],
        10,
        per=count,
    )


def peak_while(fn):
    """The most memory that the process holds of its own, the page cache apart."""
    thread, peak = threading.Thread(target=fn), 0
    thread.start()
    while thread.is_alive():
        peak = max(peak, megabytes("RssAnon"))
        time.sleep(0.005)
    return peak


def streaming(copies=12):
    A, b = data.gaussian(50_000, 784)
    loss, method, b = sk.losses.Logistic(), sk.SGD(1.0, 32), np.tile(b, copies)
    with tempfile.TemporaryDirectory() as directory:
        with open(Path(directory) / "A", "wb") as file:
            for _ in range(copies):
                A.tofile(file)
        A = np.memmap(Path(directory) / "A", np.float32, "r", shape=(len(b), 784))

        def streamed():
            return sk.solve_stream(loss, (A, b), method).x

        streamed()
        before, size = megabytes("RssAnon"), A.nbytes / 2**20
        extra = max(peak_while(streamed) - before, 1)
        yield Row(
            f"memory for a file of {size:,.0f} MB",
            f"{before:.0f} + {extra:.0f} MB",
            "",
            size / (before + extra),
            4,
        )
        problem = sk.LinearModel(jnp.array(A), b, loss)
        times = race(
            {
                "streamed": streamed,
                "held": lambda: sk.solve(problem, method, steps=len(b) // 32, records=1).x,
            }
        )
        agree(*(problem.value(timing.result) for timing in times.values()), 0.02)
        yield versus("one epoch, batch 32", times["streamed"], "in memory", times["held"], 0.5)


def growth():
    def sweep(rows=2000, columns=100, runs=32, steps=500):
        problem = sk.LinearModel(*data.gaussian(rows, columns), sk.losses.Logistic())
        grid = {"step_size": np.geomspace(0.01, 1, runs // 2)}
        return lambda: sk.sweep(problem, sk.SGD(batch_size=32), grid, seeds=2, steps=steps).value

    larger = {"rows": 20_000, "columns": 1000, "runs": 320, "steps": 5000}
    times = race(
        {"base": sweep(), **{name: sweep(**{name: size}) for name, size in larger.items()}}
    )
    base = times.pop("base").seconds
    for name, timing in times.items():
        cells = duration(timing.seconds), f"12 × the base {duration(12 * base)}"
        yield Row(f"ten times the {name}", *cells, 12 * base / timing.seconds, 1)

    for method in sk.SAGA(0.1), sk.SDCA():
        times = race({n: table_steps(method, n) for n in (10_000, 100_000)})
        short, long = (timing.seconds for timing in times.values())
        cells = duration(long), f"12 × the base {duration(12 * short)}"
        yield Row(
            f"an epoch of {type(method).__name__}, ten times the rows", *cells, 12 * short / long, 1
        )


def table_steps(method, n):
    """A method with an entry for each row must not copy them all at each step."""
    penalty = sk.penalties.SquaredL2(0.01)
    problem = sk.LinearModel(*data.gaussian(n, 16), sk.losses.Logistic(), penalty=penalty)
    return lambda: sk.solve(problem, method, steps=n).x
