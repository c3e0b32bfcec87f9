"""Random combinations of `sweep_loop`'s options, with each run held against a plain Python loop.

`python -m tests.run.loops.test_combinations FIRST LAST` tries more of them, on four devices.
"""

import functools
import itertools
import subprocess
import sys
import tempfile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.core import random
from sgdkit.core.count import Count
from tests.helpers import interrupted, toy

A, B = toy()
BATCH, MOST_STEPS = 4, 90


def init(key, hp):
    return {"w": jax.random.normal(key, (5, hp["width"])), "count": 0}


def error(w, batch=(A, B)):
    return ((batch[0] @ w.mean(1) - batch[1]) ** 2).mean()


def step(state, batch, key, hp):
    """The state turns to NaN after `hp["lasts"]` steps."""
    loss, slope = jax.value_and_grad(error)(state["w"], batch)
    w = state["w"] - hp["rate"] * (slope + 0.1 * jax.random.normal(key, slope.shape))
    w = jnp.where(state["count"] < hp["lasts"], w, jnp.nan)
    return {"w": w, "count": state["count"] + 1}, {"loss": loss}


def metric(state, hp):
    return error(state["w"])


def in_numpy(state, hp):
    return error(np.asarray(state["w"]))


def loader(first):
    for count in itertools.count(first):
        rows = (7 * count + np.arange(BATCH)) % len(B)
        yield A[rows], B[rows]


class Case(NamedTuple):
    points: list
    seeds: int
    steps: int
    records: int
    score: str  # "loss", "metric", "function" or "host"
    maximize: bool
    keep: str
    patience: int | None
    halving: bool
    loaded: bool
    reported: bool
    interrupted_at: int | None
    tile_size: int | None
    jit: bool

    @staticmethod
    def draw(seed):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        steps, widths, jit = int(rng.integers(20, MOST_STEPS)), pick([2], [1, 2]), seed % 5 == 4
        points = [
            {
                "rate": float(rate),
                "width": pick(*widths),
                "lasts": pick(999, 999, 999, 1, steps // 2),
            }
            for rate in rng.permutation(np.geomspace(0.003, 0.3, 6))
        ]
        points[0]["lasts"] = 999
        on_host = not jit
        return Case(
            points,
            seeds=pick(1, 2, 3),
            steps=steps,
            records=pick(1, 4, 9, steps),
            score=pick("loss", "metric", "function", "host" if on_host else "loss"),
            maximize=pick(False, False, True),
            keep=pick("last", "best") if on_host else "last",
            patience=pick(None, 1, 3) if on_host else None,
            halving=on_host and pick(False, True),
            loaded=on_host and pick(False, False, True),
            reported=on_host and pick(False, True),
            interrupted_at=pick(None, int(rng.integers(1, 10))) if on_host else None,
            tile_size=pick(None, 1, 4),
            jit=jit,
        )

    def swept(self, **more):
        rules = [sk.Halving(2)] * self.halving
        rules += [sk.Patience(self.patience)] if self.patience else []
        return sk.sweep_loop(
            init,
            step,
            self.points,
            static=["width"],
            **{"data": loader} if self.loaded else {"data": (A, B), "batch_size": BATCH},
            seeds=self.seeds,
            steps=self.steps,
            records=self.records,
            metrics={"metric": in_numpy if self.score == "host" else metric},
            score={"function": metric, "host": "metric"}.get(self.score, self.score),
            maximize=self.maximize,
            keep=self.keep,
            prune=rules or None,
            tile_size=self.tile_size,
            **more,
        )


@jax.jit
def draws(seed):
    def draw(count):
        key = random.step_key(random.seed_bits(seed), count)
        return random.indices(key, len(B), BATCH), jax.random.key_data(key)

    return jax.vmap(draw)(Count.of(np.arange(MOST_STEPS)))


@functools.partial(jax.jit, static_argnums=3)
def jitted(state, batch, bits, width, rate, lasts):
    hp = {"width": width, "rate": rate, "lasts": lasts}
    return step(state, batch, jax.random.wrap_key_data(bits), hp)


def by_hand(case, hp, seed, records):
    """At each record: the weights, the mean loss, the metric, and whether a cut alone wants it."""
    asked = np.ceil(np.linspace(0, case.steps, min(case.records, case.steps) + 1))
    state, losses, found = init(jax.random.key(seed), hp), [], []
    for count, rows, bits, loaded in zip(range(case.steps), *draws(seed), loader(0), strict=False):
        batch = loaded if case.loaded else (A[rows], B[rows])
        state, logs = jitted(state, batch, bits, hp["width"], hp["rate"], hp["lasts"])
        losses.append(float(logs["loss"]))
        if count + 1 in records:
            found.append(
                (w := np.asarray(state["w"]), np.mean(losses), error(w), count + 1 not in asked)
            )
            losses = losses if found[-1][-1] else []
    return found


def ending(case, curve, pruned=False):
    """The last record that an unpruned run takes, its best record, and its status."""
    signed = [(-1 if case.maximize else 1) * own[1 if case.score == "loss" else 2] for own in curve]
    best = None
    for column, (w, *_, is_extra) in enumerate(curve):
        if np.isnan(w).any():
            return column - 1, best, sk.Status.DIVERGED
        if is_extra and not (pruned and column == len(curve) - 1):
            continue
        best = column if best is None or signed[column] < signed[best] else best
        if case.patience and column - best >= case.patience and column < len(curve) - 1:
            return column, best, sk.Status.STOPPED
    return len(curve) - 1, best, sk.Status.MAX_STEPS


def check_run(case, runs, entry, seed):
    records, run = runs.history.steps.tolist(), runs[entry, seed]
    curve = by_hand(case, case.points[entry], seed, records)
    last, best, status = ending(case, curve)
    if case.halving and run.status == sk.Status.PRUNED:
        assert records.index(run.steps) <= last
        last, best, _ = ending(case, curve[: records.index(run.steps) + 1], pruned=True)
    else:
        assert run.status == status
    if run.status == sk.Status.DIVERGED:
        assert case.points[entry]["lasts"] < run.steps <= records[last + 1]
    else:
        assert run.steps == records[last]
    near = functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-4)
    for name, position in ("loss", 1), ("metric", 2):
        expected = [own[position] if i <= last else np.nan for i, own in enumerate(curve)]
        near(runs.metrics[name][entry, seed], expected)
    result = best if case.keep == "best" else None if run.status == sk.Status.DIVERGED else last
    if result is None:
        assert runs.score[entry, seed] == (-np.inf if case.maximize else np.inf)
    else:
        near(run.x["w"], curve[result][0])
        assert run.x["count"] == records[result]
        assert case.keep == "last" or runs.best_steps[entry, seed] == records[result]
        near(runs.score[entry, seed], curve[result][1 if case.score == "loss" else 2])


def check(seed):
    case, rows = Case.draw(seed), []
    print(seed, case)
    options = {"on_record": rows.extend} if case.reported else {}
    with tempfile.TemporaryDirectory() as folder:
        if case.interrupted_at:
            options["checkpoint"] = folder
            with interrupted(after=case.interrupted_at):
                case.swept(**options)
        runs = jax.jit(case.swept)() if case.jit else case.swept(**options)
    for entry, own in itertools.product(range(len(case.points)), range(case.seeds)):
        check_run(case, runs, entry, own)
    if case.reported:
        table = runs.to_frame(curves=True)
        order = ["rate", "seed", "steps"]
        seen = type(table)(rows).sort_values(order)
        np.testing.assert_array_equal(seen[table.columns], table.sort_values(order))


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=pytest.mark.slow if seed > 4 else ()) for seed in range(20)]
)
def test_each_run_is_a_plain_loop(seed):
    check(seed)


@pytest.mark.slow
def test_so_it_is_on_four_devices():
    subprocess.run(
        [sys.executable, "-m", "tests.run.loops.test_combinations", "20", "26"],
        check=True,
        timeout=600,
    )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    for seed in range(*map(int, sys.argv[1:])):
        check(seed)
