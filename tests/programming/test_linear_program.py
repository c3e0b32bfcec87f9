import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import sgdkit as sk
from tests.helpers import close

linear_program = sk.programming.linear_program
batched = jax.jit(jax.vmap(linear_program))


def generated(kind, seed, m=12, d=8):
    """A program built around a primal-dual pair."""
    rng = np.random.default_rng(seed)
    G, A = rng.normal(size=(m, d)), rng.normal(size=(2, d))
    x, y = rng.random(d) * (rng.random(d) < 0.6), rng.random(m) * (rng.random(m) < 0.3)
    slack, reduced = rng.random(m) * (y == 0), rng.random(d) * (x == 0)
    if kind == "degenerate":
        slack, reduced = slack * (rng.random(m) < 0.3), reduced * (rng.random(d) < 0.3)
        G[1], A[1] = G[0], A[0]
    c, h, b = reduced - y @ G - rng.normal(size=2) @ A, G @ x + slack, A @ x
    if kind == "badly scaled":
        rows, columns = 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-3, 3, d)
        c, G, h, A = 1e4 * c * columns, G * rows[:, None] * columns, h * rows, A * columns
    if kind == "infeasible":
        G[0], h[0] = -G[1] - G[2], -h[1] - h[2] - 0.1
    if kind == "unbounded":
        G[:, 0], A[:, 0], c[0] = -abs(G[:, 0]), 0, -0.1
        h, b = G @ x + slack, A @ x
    return c, G, h, A, b


@pytest.mark.parametrize("kind", ["plain", "degenerate", "badly scaled", "infeasible", "unbounded"])
def test_agrees_with_highs(kind):
    programs = [generated(kind, seed) for seed in range(40)]
    ours, theirs = (
        batched(*map(np.stack, zip(*programs, strict=True))),
        [linprog(*p) for p in programs],
    )
    meaning = {0: sk.Status.CONVERGED, 2: sk.Status.INFEASIBLE, 3: sk.Status.UNBOUNDED}
    assert ours.status.tolist() == [meaning[result.status] for result in theirs]
    if theirs[0].success:
        best = np.array([result.fun for result in theirs])
        np.testing.assert_allclose(ours.value, best, rtol=3e-4, atol=1e-5 * np.abs(best).mean())
        assert (ours.value - best <= ours.gap).all()
        assert max(ours.primal_residual.max(), ours.dual_residual.max()) <= 1e-4


@pytest.mark.slow
def test_bounds_alone_and_a_proven_gap():
    solution = linear_program([1, -1], lower=[-2, 0], upper=3)
    close((solution.x, solution.value), (np.array([-2, 3]), -5))
    assert solution.gap < 1e-4
    assert "residuals" in str(solution)


def test_a_mismatch_is_named():
    with pytest.raises(ValueError, match="G needs a row for each entry of h"):
        linear_program([1, 1], [[1, 1]], [1, 2])


@pytest.mark.slow
def test_no_scenario_of_many_holds_up_the_batch():
    omega = np.random.default_rng(0).uniform([1, 1 / 3], [5, 1], (10_000, 2))
    G = -np.stack([omega, np.ones_like(omega)], 2)
    solutions = jax.vmap(lambda G: linear_program([1, 1], G, [-10, -5], steps=2000))(G)
    assert (solutions.status == sk.Status.CONVERGED).all()
