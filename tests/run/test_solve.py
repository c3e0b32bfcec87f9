import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.core.count import Count
from sgdkit.solving.descent import records
from tests.helpers import close, no_compilation, same, toy

PROBLEM = sk.LinearModel(*toy(), sk.losses.Logistic(), constraint=sk.sets.L2Ball(1.0))


def test_history_is_what_shorter_runs_return():
    solution = sk.solve(PROBLEM, sk.SGD(0.1), steps=5000, records=6)
    assert len(solution.history.steps) == 6
    shorter = [
        sk.solve(PROBLEM, sk.SGD(0.1), steps=steps).value for steps in solution.history.steps
    ]
    close(solution.history.value, np.array(shorter), 1e-6)
    assert (solution.steps, solution.status) == (5000, sk.Status.MAX_STEPS)


@pytest.mark.parametrize("steps", [1, 2, 3, 127, 129, 10**5, 10**12])
def test_records_are_bounded_and_end_at_the_last_step(steps):
    plans = [
        records.for_history(steps, 1e3, cost, count) for cost in (1e3, 1e9) for count in (None, 128)
    ]
    for marks in *plans, records.for_tolerance(steps, 1), records.for_tolerance(steps, 50):
        assert len(marks) <= 128
        assert marks[-1] == steps
        assert (np.diff(marks, prepend=0) > 0).all()


def test_the_spelling_of_a_number_compiles_nothing():
    sk.solve(PROBLEM, sk.SGD(1.0), steps=3)
    steps = 1, np.float64(1), np.float32(1), jnp.asarray(1.0)
    with no_compilation():
        results = [sk.solve(PROBLEM, sk.SGD(step), steps=1e1).value for step in steps]
    assert len(set(map(float, results))) == 1


@pytest.mark.slow
def test_inside_jit_and_vmap():
    def run(radius, seed, **stop):
        problem = sk.LinearModel(*toy(), sk.losses.Logistic(), constraint=sk.sets.L2Ball(radius))
        solution = sk.solve(problem, sk.SVRG(0.1), seed=seed, **stop)
        return solution.x, solution.steps, solution.status

    for stop in {"steps": 50}, {"tol": 1e-3}:
        batched = jax.jit(jax.vmap(lambda r, s, stop=stop: run(r, s, **stop)))(
            jnp.array([0.3, 2.0]), jnp.arange(2)
        )
        close(jax.tree.map(lambda leaf: leaf[1], batched), run(2.0, 1, **stop))
        close(jax.tree.map(lambda leaf: leaf[0], batched), run(0.3, 0, **stop))


def test_a_start_outside_the_set_is_projected():
    close(
        sk.solve(PROBLEM, sk.SGD(0.1), x0=(3, 0, 0, 0, 4), steps=1).x, np.array([0.6, 0, 0, 0, 0.8])
    )


def test_divergence_is_found_soon():
    problem = sk.Objective(lambda x: -x + 0 * jnp.sqrt(1000 - x))
    late, at_once = (sk.solve(problem, sk.SGD(1.0), x0=x0, steps=10**8) for x0 in (0.0, np.inf))
    assert late.status == at_once.status == sk.Status.DIVERGED
    assert 1000 < late.steps < 1200
    assert at_once.steps == 1
    assert late.value == np.inf
    assert "smaller step_size" in str(late)


def test_the_mean_of_ten_million_iterates():
    problem = sk.FiniteSum(lambda x, y: (x - y) ** 2 / 2, np.array([999.5, 1000.7]))
    assert abs(sk.solve(problem, sk.SGD(1.0), x0=0.0, steps=10**7).x - 1000.1) < 1e-3


@pytest.mark.parametrize("count", [2**24, 2**31 - 5, 2**32 - 5])
def test_large_step_counts(count):
    problem, method = sk.Objective(lambda x: -x), sk.SGD(sk.schedules.InverseTime(float(count)))
    state = method.init(problem, 0.0)._replace(count=Count.of(count))
    solution = sk.solve(problem, method, state=state, steps=10)
    assert solution.steps == solution.history.steps[-1] == count + 10
    close(solution.x, 10)


def test_half_precision_parameters_keep_their_dtype():
    x0 = jnp.ones(3, jnp.bfloat16)
    solution = sk.solve(
        sk.Objective(lambda x: ((x - 3) ** 2).sum()), sk.SGD(0.25), x0=x0, steps=999
    )
    assert solution.x.dtype == jnp.bfloat16
    close(solution.x, np.full(3, 3), 0.01)


def test_the_progress_bar_shows_only_when_asked(capsys):
    quiet = sk.solve(PROBLEM, sk.SGD(0.1), steps=1000)
    assert capsys.readouterr().err == ""
    same(sk.solve(PROBLEM, sk.SGD(0.1), steps=1000, progress=True).x, quiet.x)
    assert "100%" in capsys.readouterr().err


def test_schedules():
    k = np.arange(1, 9)
    for schedule, expected in [
        (sk.schedules.Power(2.0, 0.75), 2 * k**-0.75),
        (sk.schedules.InverseTime(2.0, 0.5), 4 / (k + 1)),
        (sk.schedules.StepDecay(1.0, 3, growth=1.0), 0.5 ** ((k - 1) // 3)),
        (sk.schedules.StepDecay(1.0, 1, second_length=2), [1, 0.5, 0.5, *[0.25] * 4, 0.125]),
    ]:
        close(schedule(k - 1), np.array(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be an integer"),
        ({"tol": -1}, "tol must be"),
        ({"output": "median"}, "output must be one of"),
        ({"steps": 1, "seed": -1}, "seed"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        sk.solve(PROBLEM, sk.SGD(0.1), **options)


def test_a_state_from_another_method_is_refused():
    state = sk.solve(PROBLEM, sk.SGD(0.1), steps=1).state
    with pytest.raises(ValueError, match="comes from SGD, not AdaGrad"):
        sk.solve(PROBLEM, sk.AdaGrad(0.1), state=state, steps=1)
