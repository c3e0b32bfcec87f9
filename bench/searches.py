"""`Search` beside Sobol points and Optuna's TPE, by the scores of their choices on fresh seeds."""

import functools
import os
import tempfile
from typing import NamedTuple

import jax
import numpy as np
import optuna
import scipy.stats

import sgdkit as sk
from bench.timing import duration, once
from bench.workloads.searches import TASKS
from sgdkit.sweeps.search.space import Space
from sgdkit.sweeps.search.study import StudyProposer

TRIALS, SEARCHES, FRESH = 128, 10, range(1000, 1016)
HEADER = (
    "| Task | Search, 128 | Sobol, 128 | Sobol, 256 | TPE, 128 | Wall time of Search; of TPE |\n"
    "|---|---|---|---|---|---|"
)


class Line(NamedTuple):
    cells: list

    def markdown(self):
        return "| " + " | ".join(self.cells) + " |"


def swept(task, grid, seeds, **options):
    names = "score", "steps", "data", "batch_size"
    options = {name: getattr(task, name) for name in names} | {"records": 1} | options
    return sk.sweep_loop(task.init, task.step, grid, seeds=seeds, progress=False, **options)


def one_trial(task):
    """Return a jitted run, as an Optuna user would write it."""

    @functools.partial(jax.jit, static_argnums=2)
    def run(seed, numbers, texts):
        hp, (start, rest) = numbers | dict(texts), jax.random.split(jax.random.key(seed))

        def step(state, key):
            pick, key = jax.random.split(key)
            rows = task.data and jax.random.randint(pick, (task.batch_size,), 0, len(task.data[0]))
            return task.step(state, jax.tree.map(lambda own: own[rows], task.data), key, hp)[
                0
            ], None

        state, _ = jax.lax.scan(step, task.init(start, hp), jax.random.split(rest, task.steps))
        return task.score(state, hp)

    def trial(seed, point):
        texts = {key: own for key, own in point.items() if isinstance(own, str)}
        numbers = {key: own for key, own in point.items() if key not in texts}
        return float(np.nan_to_num(run(seed, numbers, tuple(texts.items())), nan=np.inf))

    return trial


def by_optuna(task, trial, seed):
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    known = StudyProposer(study, Space(task.space), False, "").distributions

    def suggested(own, name, kind):
        if hasattr(kind, "choices"):
            return own.suggest_categorical(name, kind.choices)
        suggest = own.suggest_int if isinstance(kind.low, int) else own.suggest_float
        return suggest(name, kind.low, kind.high, log=kind.log)

    def objective(own):
        return trial(seed, {name: suggested(own, name, kind) for name, kind in known.items()})

    study.optimize(objective, TRIALS, n_jobs=os.cpu_count())
    return study.best_params


def one_search(task, trial, seed):
    """Return each method's score on the fresh seeds, and the seconds of Search and of TPE."""
    ours, runs = once(lambda: swept(task, sk.Search(task.space, TRIALS, seed=seed), [seed]))
    theirs, tpe = once(lambda: by_optuna(task, trial, seed))
    points = sk.random_grid(task.space, 2 * TRIALS, seed)
    scores = np.ravel(swept(task, points, [seed]).score)
    choices = [runs.best_params, points[scores[:TRIALS].argmin()], points[scores.argmin()], tpe]
    return np.mean(swept(task, choices, FRESH).score, 1), (ours, theirs)


def rows():
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    places, rounds = [], []
    for name, make in TASKS.items():
        task = make()
        trial = one_trial(task)
        scores, times = zip(
            *(one_search(task, trial, seed) for seed in range(SEARCHES)), strict=True
        )
        places.append(scipy.stats.rankdata(scores, axis=1))
        pairs = zip(np.mean(scores, 0), scipy.stats.sem(scores), strict=True)
        wall = (
            f"{duration(np.median(own))} ({duration(own[0])} at first)"
            for own in np.transpose(times)
        )
        cells = [f"{mean:.4g} ± {error:.1g}" for mean, error in pairs]
        yield Line([f"{name}, {len(task.space)} keys", *cells, "; ".join(wall)])
        idle = functools.partial(
            swept, task, sk.Search(task.space, TRIALS, finalists=0), 1, steps=1
        )
        rounds.append([once(idle)[0] for _ in range(2)][1] / (TRIALS / 16))
    yield Line(
        ["Mean place among the four", *(f"{own:.2f}" for own in np.mean(places, (0, 1))), ""]
    )
    between = f"{duration(min(rounds))} to {duration(max(rounds))}"
    yield Line(["A round of one step, with a target of 0.5 s", between, *[""] * 4])
    runs = swept(
        task := TASKS["Momentum on diamond prices"](),
        sk.random_grid(task.space, 10_000),
        1,
        steps=20,
        records=10,
    )
    with tempfile.TemporaryDirectory() as folder:
        seconds = once(lambda: runs.report(f"{folder}/report.html"))[0]
    yield Line(["A report of 10,000 runs, with a target of 10 s", duration(seconds), *[""] * 4])
