import collections

import jax.numpy as jnp
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState
from scipy.stats import loguniform, norm, poisson, randint, uniform

import sgdkit as sk
from tests.helpers import close
from tests.search.toys import constant, init, points, search

pytestmark = [pytest.mark.slow, pytest.mark.compatibility]
optuna.logging.set_verbosity(optuna.logging.ERROR)


def study(**options):
    return optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0), **options)


def test_each_trial_is_told_as_what_it_was():
    runs = search(settings={"study": (own := study())}, prune=sk.Halving(), seeds=2)
    states = {"MAX_STEPS": "COMPLETE", "PRUNED": "PRUNED", "DIVERGED": "FAIL"}
    frame = runs.to_frame()[::2]
    assert [trial.params for trial in own.trials] == points(runs)
    assert [trial.state.name for trial in own.trials] == [*frame.status.map(states)]
    assert len(collections.Counter(frame.status)) == 3
    close(own.best_value, frame.score[frame.status == "MAX_STEPS"].min())


def test_optuna_gets_its_own_distributions_where_it_has_them():
    space = {"a": loguniform(1e-3, 1), "b": uniform(-1, 3), "c": randint(2, 50), "d": norm()}
    space |= {"e": sk.log_integers(1, 99), "f": poisson(3), "g": [jnp.sin, None]}
    runs = search(4, space, constant, {"study": (own := study()), "finalists": 0})
    assert own.trials[0].distributions == {
        "a": FloatDistribution(1e-3, 1, log=True),
        "b": FloatDistribution(-1, 2),
        "c": IntDistribution(2, 49),
        "d (quantile)": FloatDistribution(0, 1),
        "e": IntDistribution(1, 99, log=True),
        "f (quantile)": FloatDistribution(0, 1),
        "g": CategoricalDistribution(["sin", None]),
    }
    close(runs.grid["d"], norm.ppf([trial.params["d (quantile)"] for trial in own.trials]))


@pytest.mark.parametrize("kind", ["seeded", "unseeded", "stored"])
def test_an_interrupted_search_resumes_with_each_trial_once(kind, tmp_path):
    def interrupt(rows):
        seen.update(row["rate"] for row in rows)
        if len(seen) > 16:
            raise KeyboardInterrupt

    seen, first = set(), study()
    with pytest.raises(KeyboardInterrupt):
        search(settings={"study": first}, checkpoint=tmp_path, on_record=interrupt)
    before = [trial.params for trial in first.trials]
    second = {"seeded": study(), "unseeded": optuna.create_study(), "stored": first}[kind]
    runs = search(settings={"study": second}, checkpoint=tmp_path, on_record=list)
    assert points(runs)[:32] == before
    assert [trial.params for trial in second.trials if trial.user_attrs] == points(runs)
    assert not second.get_trials(states=[TrialState.RUNNING])
    if kind != "unseeded":
        assert points(runs) == points(search(settings={"study": study()}))


def test_a_study_of_the_other_direction_is_refused():
    with pytest.raises(ValueError, match="direction='minimize'"):
        search(settings={"study": study(direction="maximize")})


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_a_sampler_that_has_tried_everything_ends_the_search():
    own = optuna.create_study(sampler=optuna.samplers.GridSampler({"a": [1, 2, 3]}))
    runs = search(9, {"a": [1, 2, 3]}, constant, {"study": own, "at_once": 3})
    assert sorted(runs.grid["a"]) == [1, 2, 3] and len(own.trials) == 3


def test_two_loops_cannot_share_a_study():
    entry = init, constant, sk.Search({"a": [1, 2]}, 2, study=study())
    with pytest.raises(ValueError, match="share an Optuna study"):
        sk.compare_loops({"first": entry, "second": entry}, steps=1)
