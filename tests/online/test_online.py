import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, no_compilation, same

SIMPLEX, UNIFORM = sk.sets.Simplex(), jnp.ones(2) / 2
KNOWN = {"constants": sk.Constants(lipschitz=1.0)}


def punish_the_favourite(x):
    return jax.nn.one_hot(jnp.argmax(x), 2)


@pytest.mark.parametrize(
    "method",
    [
        sk.SGD(),
        sk.ExponentiatedGradient(),
        sk.MirrorDescent(mirror=sk.mirrors.PNorm(1.5)),
        sk.AdaGrad(),
        sk.AdaGradNorm(),
        sk.DualAveraging(mirror=sk.mirrors.Entropy()),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_regret_stays_under_the_bound_against_a_reacting_adversary(method):
    result = sk.online.play(
        method,
        jnp.dot,
        punish_the_favourite,
        UNIFORM,
        SIMPLEX,
        rounds=2000,
        keep_plays=True,
        **KNOWN,
    )
    losses = np.eye(2)[np.argmax(result.plays, 1)]
    close(result.losses, (losses * result.plays).sum(1))
    close(result.regret, result.losses.sum() - losses.sum(0).min(), 1e-3)
    assert result.bound / 20 < result.regret < result.bound < 250


@pytest.mark.slow
def test_following_the_leader_has_linear_regret_there():
    leader = sk.ExponentiatedGradient(1e6)
    result = sk.online.play(leader, jnp.dot, punish_the_favourite, UNIFORM, SIMPLEX, rounds=2000)
    assert result.regret > 2000 / 5


@pytest.mark.slow
def test_regret_grows_like_log_k_for_strongly_convex_losses():
    def loss(x, y):
        return (x - y) ** 2 / 2

    def far_end(x):
        return jnp.where(x > 0, -1.0, 1.0)

    constants, regrets = sk.Constants(strong_convexity=1.0), []
    for rounds in 100, 1000, 10_000:
        result = sk.online.play(
            sk.SGD(), loss, far_end, 0.0, sk.sets.LinfBall(), rounds=rounds, constants=constants
        )
        assert result.regret < result.bound <= 2.001 * (1 + np.log(rounds))
        regrets.append(result.regret)
    close(np.diff(regrets), np.full(2, np.log(10) / 2), 0.03)


STREAM = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)


def kinked(x, y):
    return jnp.abs(x - y).sum()


@pytest.mark.slow
def test_a_learner_and_a_sweep_give_the_same_numbers():
    method, box = sk.Optax(optax.adam, learning_rate=0.1), sk.sets.LinfBall(2.0)
    swept = sk.online.play(
        method, kinked, STREAM, jnp.ones(3), box, grid={"learning_rate": [0.5, 0.1]}
    )
    learner = sk.online.Learner(method, kinked, jnp.ones(3), box).update(STREAM[0])
    paid = [learner.loss]
    with no_compilation():
        for example in STREAM[1:]:
            learner = learner.update(example)
            paid.append(learner.loss)
    close((np.array(paid), learner.x), (swept.losses[1], swept.x[1]))
    close(swept.regret, swept.losses.sum(1) - np.abs(STREAM - np.median(STREAM, 0)).sum(), 1e-3)
    same(swept.regret_curve[:, -1], swept.regret)
    assert np.isinf(swept.bound).all()


def test_refusals():
    with pytest.raises(ValueError, match="one stochastic gradient a step"):
        sk.online.play(sk.FISTA(), kinked, STREAM, jnp.ones(3))
    with pytest.raises(ValueError, match="lipschitz"):
        sk.online.play(sk.SGD(), kinked, STREAM, jnp.ones(3))


@pytest.mark.slow
def test_adaptive_bounds_come_from_the_gradients_seen():
    rng, x0, box = np.random.default_rng(0), jnp.zeros(20), sk.sets.LinfBall(1.0)
    g = np.float32(rng.normal(size=(300, 20)) * (rng.random((300, 20)) < 1 / np.arange(1, 21) ** 2))
    expected = {
        sk.AdaGrad(): 1.5 * 2 * np.linalg.norm(g, axis=0).sum(),
        sk.AdaGradNorm(): 2 * np.sqrt(80 / 2) * np.linalg.norm(g),
    }
    for method, bound in expected.items():
        result = sk.online.play(method, jnp.dot, g, x0, box)
        close(result.bound, bound, 1e-4)
        assert result.regret < result.bound


@pytest.mark.slow
def test_a_metric_that_depends_on_past_gradients():
    def metric(x, g, squares):
        return jnp.sqrt(squares + g * g), squares + g * g

    g, box = np.float32(np.random.default_rng(0).normal(size=(50, 3))), sk.sets.LinfBall(1.0)
    method = sk.VariableMetric(0.5, metric, memory=jnp.zeros(3))
    result = sk.online.play(method, jnp.dot, g, jnp.zeros(3), box, keep_plays=True)
    close(result.x, sk.online.play(sk.AdaGrad(0.5), jnp.dot, g, jnp.zeros(3), box).x)
    H = np.sqrt(np.cumsum(g * g, 0)) / 0.5
    growth = np.diff(H, axis=0, prepend=0) * np.square(result.plays + np.sign(g.sum(0))[None])
    close(result.bound, (growth.sum() + (g * g / H).sum()) / 2, 1e-4)
    assert result.regret < result.bound


@pytest.mark.slow
def test_strong_convexity_counts_only_if_the_rounds_have_it():
    def play(loss, rows):
        known = sk.Constants(strong_convexity=0.5)
        return sk.online.play(
            sk.SGD(), loss, rows, -jnp.ones(2), sk.sets.Box(-1, 1), constants=known
        )

    rows = np.repeat(np.eye(2), 2000, axis=0)
    with pytest.warns(UserWarning, match="constant of each round"):
        result = play(lambda x, a: (a @ x - 1) ** 2 / 2, rows)
    assert 100 < result.regret < result.bound
    with warnings.catch_warnings(action="error"):
        result = play(lambda x, a: jnp.square(x - a).sum() / 4, rows)
    assert result.regret < result.bound < 20
