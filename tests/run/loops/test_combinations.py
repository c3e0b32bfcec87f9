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
from sgdkit.sweeps.rules import Tournament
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
    some = sk.Mean(loss, where=state["count"] % 5 == 0)
    return {"w": w, "count": state["count"] + 1}, {"loss": loss, "more": (some, w.mean(1))}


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
    every: int | None
    reshuffle: bool
    with_base: bool
    vetoes: bool
    goes_on: bool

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
        case = Case(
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
            every=pick(None, None, 2, 3),
            reshuffle=pick(False, True),
            with_base=pick(False, True),
            vetoes=on_host and pick(False, False, True),
            goes_on=on_host and seed % 4 == 3,
        )
        if case.goes_on:  # These options see only one call's records.
            case = case._replace(
                records=9, halving=False, keep="last", patience=None, every=None, vetoes=False
            )
        return case

    @property
    def asked(self):
        return np.ceil(np.linspace(0, self.steps, min(self.records, self.steps) + 1))[1:].astype(
            int
        )

    def is_vetoed(self, rate, steps):
        return self.vetoes and rate > 0.1 and self.steps / 2 < steps < self.steps

    def swept(self, **more):
        if self.goes_on and "state" not in more:
            middle, rest = self.asked[3], self.asked[4:] - self.asked[3]
            first = self.swept(state=None, steps=middle, records=[*self.asked[:4]])
            return self.swept(state=first, grid=None, steps=rest[-1], records=[*rest], **more)
        rules = [sk.Halving(2)] * self.halving
        rules += [sk.Patience(self.patience)] if self.patience else []
        if self.vetoes:
            rules.append(lambda rows: [self.is_vetoed(row["rate"], row["steps"]) for row in rows])
        arrays = {"data": (A, B), "batch_size": BATCH, "reshuffle": self.reshuffle}
        options = {"grid": self.points, "steps": self.steps, "records": self.records}
        return sk.sweep_loop(
            init,
            step,
            base=self.points[0] if self.with_base else None,
            static=["width"],
            **{"data": loader} if self.loaded else arrays,
            seeds=self.seeds,
            metrics={"metric": in_numpy if self.score == "host" else metric},
            metrics_every=self.every,
            score={"function": metric, "host": "metric"}.get(self.score, self.score),
            maximize=self.maximize,
            keep=self.keep,
            tile_size=self.tile_size,
            **options | {"prune": rules or None} | more,
        )


@functools.partial(jax.jit, static_argnums=1)
def draws(seed, reshuffle):
    def draw(count):
        key = random.step_key(random.seed_bits(seed), count)
        in_epoch = random.reshuffled(random.seed_bits(seed), count, len(B), BATCH)
        return in_epoch if reshuffle else random.indices(key, len(B), BATCH), jax.random.key_data(
            key
        )

    return jax.vmap(draw)(Count.of(np.arange(MOST_STEPS)))


@functools.partial(jax.jit, static_argnums=3)
def jitted(state, batch, bits, width, rate, lasts):
    hp = {"width": width, "rate": rate, "lasts": lasts}
    return step(state, batch, jax.random.wrap_key_data(bits), hp)


class Record(NamedTuple):
    w: np.ndarray
    numbers: dict
    score: float
    is_judged: bool


def by_hand(case, hp, seed, records):
    state, logged, found = init(jax.random.key(seed), hp), [], []
    planned = {*case.asked[(case.every or 1) - 1 :: case.every], case.steps}
    cuts = Tournament(sk.Halving(2), 1, False).cuts(6, case.steps) if case.halving else {}
    drawn = zip(range(1, case.steps + 1), *draws(seed, case.reshuffle), loader(0), strict=False)
    for steps, rows, bits, loaded in drawn:
        batch = loaded if case.loaded else (A[rows], B[rows])
        state, logs = jitted(state, batch, bits, hp["width"], hp["rate"], hp["lasts"])
        logged.append((float(logs["loss"]), steps % 5 == 1, np.asarray(logs["more"][1])))
        if steps in records:
            w, (losses, counted, means) = (
                np.asarray(state["w"]),
                map(np.array, zip(*logged, strict=True)),
            )
            numbers = {"loss": losses.mean(), "more/1": means.mean(0)}
            numbers["more/0"] = losses[counted].mean() if counted.any() else np.nan
            numbers["metric"] = error(w) if steps in planned or steps in cuts else np.nan
            name, judged = ("loss", case.asked) if case.score == "loss" else ("metric", planned)
            found.append(Record(w, numbers, numbers[name], steps in judged))
            logged = [] if steps in case.asked else logged
    return found


def ending(case, curve, pruned=False):
    """The last record that an unpruned run takes, its best record, and its status."""
    signed, best, waited = [(-1 if case.maximize else 1) * own.score for own in curve], None, 0
    for column, own in enumerate(curve):
        if np.isnan(own.w).any():
            return column - 1, best, sk.Status.DIVERGED
        if np.isnan(own.score) or not (own.is_judged or (pruned and column == len(curve) - 1)):
            continue
        is_best = best is None or signed[column] < signed[best]
        best, waited = (column, 0) if is_best else (best, waited + 1)
        if case.patience and waited >= case.patience and column < len(curve) - 1:
            return column, best, sk.Status.STOPPED
    return len(curve) - 1, best, sk.Status.MAX_STEPS


def check_run(case, runs, entry, seed):
    records, run, point = runs.history.steps.tolist(), runs[entry, seed], case.points[entry]
    curve = by_hand(case, point, seed, records)
    last, best, status = ending(case, curve)
    if run.status == sk.Status.PRUNED:
        assert case.halving or case.is_vetoed(point["rate"], run.steps)
        assert records.index(run.steps) <= last
        last, best, _ = ending(case, curve[: records.index(run.steps) + 1], pruned=True)
    else:
        assert run.status == status
    assert not any(case.is_vetoed(point["rate"], own) for own in records[: max(last, 0)])
    if run.status == sk.Status.DIVERGED:
        assert point["lasts"] < run.steps <= records[last + 1]
        assert case.jit or run.divergence.sound_at <= point["lasts"]
    else:
        assert run.steps == records[last]
    near = functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-4)
    for name, table in runs.metrics.items():
        expected = [own.numbers[name] * (1 if i <= last else np.nan) for i, own in enumerate(curve)]
        near(table[entry, seed], expected, err_msg=name)
    result = best if case.keep == "best" else None if run.status == sk.Status.DIVERGED else last
    if result is None:
        assert runs.score[entry, seed] == (-np.inf if case.maximize else np.inf)
        return
    near(run.x["w"], curve[result].w)
    assert run.x["count"] == records[result]
    assert case.keep == "last" or runs.best_steps[entry, seed] == records[result]
    if not np.isnan(curve[result].score):
        near(runs.score[entry, seed], curve[result].score)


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
    if case.reported and not case.goes_on:
        table = runs.to_frame(curves=True).drop(columns="more/1")
        order = ["rate", "seed", "steps"]
        seen = type(table)(rows).sort_values(order)
        np.testing.assert_array_equal(seen[table.columns], table.sort_values(order))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=pytest.mark.slow if seed not in (2, 4) else ())
        for seed in range(20)
    ],
)
@pytest.mark.sampled(3)
def test_each_run_is_a_plain_loop(seed):
    check(seed)


@pytest.mark.slow
def test_so_it_is_on_four_devices():
    subprocess.run(
        [sys.executable, "-m", "tests.run.loops.test_combinations", "20", "24"],
        check=True,
        timeout=600,
    )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    for seed in range(*map(int, sys.argv[1:])):
        check(seed)
