"""Results say what the runs did: after pruning, going on, saving and merging."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, same, toy


def init(key, hp):
    return 1 + jax.random.uniform(key), 0


def step(state, batch, key, hp):
    """The loss is flat for the first 12 steps."""
    x, count = state
    return (jnp.where(count < 12, x, x * (1 - hp["rate"])), count + 1), {"loss": x**2}


def swept(grid=None, **options):
    grid = {"rate": np.geomspace(0.001, 0.05, 27)} if grid is None else grid
    return sk.sweep_loop(init, step, grid, **{"steps": 100} | options)


@pytest.mark.parametrize("options", [{"rules": [sk.Patience(2)]}, {"records": 1}, {"keep": "best"}])
@pytest.mark.slow
def test_a_cut_changes_nothing_for_a_survivor(options):
    rules = (options := dict(options)).pop("rules", [])
    score = {"score": lambda state, hp: state[0] - hp["rate"]} if rules else {}
    whole, pruned = (swept(prune=rules + own, **options, **score) for own in ([], [sk.Halving()]))
    assert (pruned.status == sk.Status.PRUNED).sum() > 20
    same((pruned.best.x, pruned.best.value), (whole.best.x, whole.best.value))


def test_the_frame_has_the_metrics_of_the_record_that_was_kept(tmp_path):
    metrics = {"count": lambda state, hp: state[1], "far": lambda state, hp: abs(state[1] - 30)}
    swept({"rate": [0.1]}, metrics=metrics, score="far", keep="best").save(tmp_path / "runs")
    row = sk.load(tmp_path / "runs").to_frame().iloc[0]
    assert row[["score", "far", "count", "best_steps", "steps"]].tolist() == [0, 0, 30, 30, 100]


@pytest.mark.parametrize("prune", [None, sk.Halving()])
def test_the_best_run_goes_on_from_its_own_state(prune):
    grid = {"rate": [0.01, 0.05, 0.02], "other": ["a", "b"]}
    runs = swept(grid, seeds=[7, 3], prune=prune)
    assert "state=solution.state" in str(runs.best)
    expected = swept(grid, seeds=[7, 3], steps=150)[runs.best_index].x
    same(swept(grid, seeds=[7, 3], steps=50, state=runs.best.state).best.x, expected)
    same(sk.sweep_loop(init, step, steps=50, state=runs.best.state).best.x, expected)
    with pytest.raises(ValueError, match="one run"):
        swept({"rate": [0.3, 0.4], "other": ["a"]}, state=runs.best.state)


def test_a_run_that_had_no_score_stays_out():
    def lucky(state, batch, key, hp):
        state, logs = step(state, batch, key, hp)
        return state, {
            "loss": jnp.where((hp["rate"] > 0.1) & (state[1] == 20), jnp.nan, logs["loss"])
        }

    run = functools.partial(sk.sweep_loop, init, lucky, {"rate": [0.01, 0.02, 0.03, 0.5]})
    runs = run(steps=30, state=run(steps=20).state, prune=sk.Halving())
    assert (runs[3, 0].status, runs[3, 0].steps, runs[3, 0].x[1]) == (sk.Status.DIVERGED, 20, 20)
    assert runs.best_params == {"rate": 0.03}


def by_optimiser(values, **options):
    def descend(x, batch, key, hp):
        own = hp["opt"] if hasattr(hp["opt"], "update") else optax.sgd(0.25)
        return x + own.update(2 * x, own.init(x))[0], {"loss": x**2}

    return sk.sweep_loop(lambda *_: 1.0, descend, {"opt": values}, steps=3, records=3, **options)


def loaded(runs, folder):
    runs.save(folder / "runs")
    return sk.load(folder / "runs")


@pytest.mark.slow
def test_optimisers_with_one_label_stay_apart_and_equal_ones_join(tmp_path):
    low, high = ([*map(optax.sgd, own)] for own in ((0.001, 0.01), (0.1, 0.5)))
    both = loaded(by_optimiser(low), tmp_path).merge(loaded(by_optimiser(high), tmp_path))
    assert both.value.shape == (4, 1) and both.best.value == 0
    assert len({*both.to_frame()["opt"]}) == 4
    again = by_optimiser([*map(optax.sgd, (0.5, 0.001, 0.01, 0.1))], seeds=[1])
    merged = loaded(both, tmp_path).merge(again)
    same(merged.value[:, 0], merged.value[:, 1])


def test_values_that_cannot_be_read_are_never_taken_for_the_same(tmp_path):
    class Setting:
        pass

    first, second = (loaded(by_optimiser([Setting()]), tmp_path) for _ in range(2))
    assert first.merge(second).value.shape == (2, 1)
    assert first.merge(first).value.shape == (1, 1)


def test_none_and_tuples_are_the_same_after_loading(tmp_path):
    values = [None, (1, 2), 3.0, "None"]
    merged = loaded(by_optimiser(values), tmp_path).merge(by_optimiser(values, seeds=[1]))
    assert merged.value.shape == (4, 2)


def test_a_sweep_that_wholly_diverged_merges():
    lost = swept({"rate": [np.nan]}, records=1)
    assert lost.merge(swept({"rate": [0.1]}, records=1)).best_params == {"rate": pytest.approx(0.1)}


def test_a_run_in_both_sweeps_with_two_scores_is_warned_of():
    def other(state, batch, key, hp):
        return state, {"loss": 5.0}

    other.__name__ = other.__qualname__ = "step"
    with pytest.warns(UserWarning, match="in both sweeps"):
        swept({"rate": [0.1]}).merge(sk.sweep_loop(init, other, {"rate": [0.1]}, steps=100))


@pytest.mark.slow
def test_one_order_of_the_batches_gives_no_verdict(tmp_path):
    A, b = toy()

    def loss(x, _, batch, key):
        return jnp.mean((batch[0] @ x - batch[1]) ** 2), None

    problem = sk.Training(
        loss, lambda first: [(A[i : i + 4], b[i : i + 4]) for i in range(first, 30)]
    )
    methods = {str(rate): (sk.SGD(rate), None) for rate in (0.05, 0.06)}
    result = loaded(sk.compare(problem, methods, x0=(np.zeros(5), None), steps=30), tmp_path)
    assert "wins" not in str(result) and "one order" in " ".join(str(result).split())
    assert result.to_frame()["upper"].isna().all()


def test_passes_are_refused_for_a_method_that_reads_more_than_its_batch():
    class Honest(sk.Stochastic):
        def update(self, problem, state, batch):
            return state.replace(x=state.x - 0.1 * problem.grad(state.x, batch))

    class Greedy(Honest):
        def update(self, problem, state, batch):
            return super().update(problem, state, None)

    problem = sk.LinearModel(*toy(), sk.losses.Logistic())
    run = functools.partial(sk.compare, problem, passes=1, optimum=False, test_seeds=2)
    close(run({"mine": (Honest(0.1), None)}).to_frame()["passes"].item(), 1)
    with pytest.raises(ValueError, match="beyond its batch"):
        run({"mine": (Greedy(0.1), None)})


def test_of_equal_best_records_the_run_that_stayed_sound_wins():
    def dying(count, batch, key, hp):
        return jnp.where(count < hp["lasts"], count + 1, jnp.nan), {"loss": 1.0}

    runs = sk.sweep_loop(lambda *_: 0.0, dying, {"lasts": [50.0, 999.0]}, steps=100, keep="best")
    assert runs.best_params == {"lasts": 999}


def test_a_run_with_no_best_record_keeps_its_last_state():
    assert swept({"rate": [0.1]}, score=lambda *_: jnp.nan, keep="best")[0, 0].x[1] == 100
