"""Rich logs and metrics, records at chosen steps, and pruning by a user's function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, interrupted, same, toy

RATES, CLASSES = [0.1, 0.2, 0.3], np.float32([1, 2, 3])


def init(key, hp):
    return {"x": 1.0, "t": 0.0}


def step(state, batch, key, hp):
    x, t = state["x"] * (1 - hp["rate"]), state["t"] + 1
    ended = t % (4 * CLASSES) == 0
    returns = sk.Mean(jnp.where(ended, x * CLASSES, jnp.nan), where=ended, weights=CLASSES)
    logs = {"loss": x, "return": returns, "norms": {"a": 2 * x, "b": [t]}, "each": x * CLASSES}
    return {"x": x, "t": t}, logs


def evaluate(state, hp):
    return {"error": state["x"], "table": {"rows": state["t"] * np.ones((2, 3), np.float32)}}


def on_host(state, hp):
    return evaluate(jax.tree.map(np.asarray, state), hp)


def swept(rates=RATES, **options):
    options = {"steps": 24, "records": [3, 6, 12, 18], "seeds": 2, "metrics": evaluate} | options
    return sk.sweep_loop(init, step, {"rate": rates}, **options)


def by_hand(rate, ends=(0, 3, 6, 12, 18, 24)):
    rows = []
    for t in map(np.arange, np.add(ends[:-1], 1), np.add(ends[1:], 1)):
        x, weights = (1 - rate) ** t, (t[:, None] % (4 * CLASSES) == 0) * CLASSES
        total = (weights * x[:, None] * CLASSES).sum()
        row = {"loss": x.mean(), "return": total / weights.sum() if weights.any() else np.nan}
        row |= {"norms/a": 2 * x.mean(), "norms/b/0": t.mean(), "each": x.mean() * CLASSES}
        rows.append(row | {"error": x[-1], "table/rows": np.full((2, 3), t[-1])})
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def check(metrics, expected):
    assert metrics.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(metrics[name], expected[name], 1e-4, err_msg=name)


@pytest.mark.parametrize(
    "run",
    [
        swept,
        pytest.param(lambda: swept(metrics=on_host, score="error"), marks=pytest.mark.slow),
        pytest.param(jax.jit(swept), marks=pytest.mark.slow),
    ],
)
def test_records_are_those_of_a_plain_loop(run):
    runs = run()
    for i, rate in enumerate(RATES):
        check(runs[i, 1].metrics, by_hand(rate))


@pytest.mark.parametrize("metrics", [evaluate, on_host])
@pytest.mark.slow
def test_they_reach_rows_frames_files_checkpoints_merges_and_plots(metrics, tmp_path):
    rows, options = [], {"metrics": metrics, "checkpoint": tmp_path / "saved"}
    with interrupted(after=6):
        swept(on_record=rows.extend, **options)
    swept(on_record=rows.extend, **options).save(tmp_path / "runs.npz")
    runs = sk.load(tmp_path / "runs.npz")
    curves = runs.to_frame(curves=True).sort_values("steps", kind="stable")
    for name in "each", "table/rows", "return":
        same(np.stack(curves[name]), np.stack([row[name] for row in rows]).astype(np.float32))
    close(runs.to_frame()["each"][0], by_hand(0.1)["each"][-1])
    merged = runs.merge(swept([0.4], metrics=metrics))
    for i, rate in enumerate([*RATES, 0.4]):
        check(merged[i, 0].metrics, by_hand(rate))
    lines = sk.plot.convergence(merged, metric="each").lines
    close(np.array([line.get_ydata() for line in lines]).T, by_hand(0.4)["each"])


@pytest.mark.parametrize("metrics", [evaluate, on_host])
@pytest.mark.slow
def test_metrics_every_skips_the_work_and_leaves_the_logs(metrics):
    seen = []

    def counted(state, hp):
        jax.debug.callback(seen.append, state["t"])
        return metrics(state, hp)

    runs = swept([0.1], metrics=counted, metrics_every=2, score="error", keep="best")
    expected = by_hand(0.1)
    expected["error"][[0, 2]] = expected["table/rows"][[0, 2]] = np.nan
    check(runs.best.metrics, expected)
    assert {int(t) for t in seen} == {6, 18, 24}
    assert sk.plot.convergence(runs, metric="error").lines[0].get_xdata().tolist() == [6, 18, 24]


@pytest.mark.slow
def test_a_cut_has_metrics_which_patience_does_not_count():
    options = {"records": 24, "metrics_every": 8, "score": "error", "maximize": True}
    runs = swept(prune=[sk.Halving(first=2), sk.Patience(1)], **options)
    assert runs.steps[:, 0].tolist() == [16, 2, 2]
    close(runs.score[:, 0], np.array([0.9**16, 0.8**2, 0.7**2]))


@pytest.mark.parametrize("keep", ["last", pytest.param("best", marks=pytest.mark.slow)])
def test_a_function_prunes_single_runs(keep):
    def too_high(rows):
        return [row["steps"] == 6 and row["loss"] > 0.3 and row["seed"] == 0 for row in rows]

    runs = swept(prune=too_high, keep=keep)
    assert runs.steps.tolist() == [[6, 24], [6, 24], [24, 24]]
    assert runs[0, 0].status == sk.Status.PRUNED
    close(runs.x["x"], (1 - np.array(RATES))[:, None] ** runs.steps)


@pytest.mark.slow
def test_a_run_that_a_function_pruned_is_never_revived(tmp_path):
    def dying(x, batch, key, hp):
        return jnp.where((x > 10) & (hp["rate"] == 1), jnp.nan, x + 1), {"loss": hp["rate"]}

    def run():
        rules = [sk.Halving(2, first=4), lambda rows: [row["rate"] == 2 for row in rows]]
        grid, options = {"rate": [1.0, 2.0]}, {"records": [2, 4], "checkpoint": tmp_path}
        return sk.sweep_loop(lambda *_: 0.0, dying, grid, steps=40, prune=rules, **options)

    assert run().steps[1] == run().steps[1] == 2


@pytest.mark.slow
def test_sweep_takes_the_same_options():
    def loss(x, _, batch, key):
        errors = batch[0] @ x - batch[1]
        return (errors**2).mean(), None, {"high": sk.Mean(errors, where=errors > 0), "x": x}

    runs = sk.sweep(
        sk.Training(loss, toy()),
        sk.SGD(0.1, 8),
        {"step_size": [0.01, 0.1]},
        x0=(jnp.zeros(5), None),
        steps=30,
        records=[1, 10, 20],
        metrics=lambda model: {"size": {"sum": model[0].sum()}},
        metrics_every=2,
        score="size/sum",
        prune=lambda rows: [row["steps"] == 20 and row["step_size"] < 0.05 for row in rows],
    )
    assert runs.metrics["x"].shape == (2, 1, 4, 5) and runs.metrics["high"][1, 0, -1] > 0
    assert runs.steps.tolist() == [[20], [30]]
    same(runs.score[:, 0], runs.metrics["size/sum"][[0, 1], 0, [1, 3]])
    close(runs.score[1, 0], runs.best.x.sum())


def logging(logs, **options):
    return sk.sweep_loop(lambda *_: 1.0, lambda x, *_: (x, {"loss": x} | logs), steps=2, **options)


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        ({"a": {"b": 1}, "a/b": 2}, {}, "two numbers the name 'a/b'"),
        ({"a": {"b": "text"}}, {}, "log 'a/b' is str"),
        ({"a": sk.Mean(np.ones((3, 1)), np.ones(3))}, {}, "must broadcast"),
        ({"a": CLASSES}, {"score": "a"}, r"has the shape \(3,\)"),
        ({}, {"metrics": lambda x, hp: x}, "must return a dict"),
        ({}, {"metrics": lambda x, hp: {"loss": x}}, "name of a log"),
        ({}, {"metrics": lambda x, hp: {"loss": float(x)}}, "name of a log"),
        ({}, {"metrics": lambda x, hp: {"abc": float(x)}, "score": "abd"}, "Did you mean 'abc'"),
        ({}, {"records": [1, 3]}, "records has the step 3"),
        ({}, {"prune": lambda rows: [row["loss"] for row in rows]}, "True or False for each"),
    ],
)
def test_refusals(logs, options, message):
    with pytest.raises(ValueError, match=message):
        logging(logs, **options)
