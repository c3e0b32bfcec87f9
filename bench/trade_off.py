"""A Neyman–Pearson curve of 32 limits on 100,000 flights, beside CVXPY in a loop."""

import cvxpy as cp
import jax
import numpy as np

import sgdkit as sk
from bench import data
from bench.timing import Row, Timing, agree, once, race, versus

LIMITS, TIMED, STRENGTH = np.linspace(0.1, 0.6, 32), [4, 27], 1e-3


def by_cvxpy(late, on_time, tol):
    """The values at a few limits, and the time for all, from a problem that is built once."""
    u, limit = cp.Variable(late.shape[1]), cp.Parameter()
    objective = cp.mean(cp.logistic(-late @ u)) + STRENGTH / 2 * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(objective), [cp.mean(cp.logistic(on_time @ u)) <= limit])

    def solve(index):
        limit.value = LIMITS[index]
        return problem.solve(cp.CLARABEL, tol_gap_rel=tol, tol_gap_abs=tol / 10, tol_feas=tol / 100)

    seconds, values = zip(*(once(lambda i=i: solve(i)) for i in TIMED), strict=True)
    return Timing(len(LIMITS) * min(seconds), len(LIMITS) * np.mean(seconds), np.array(values))


def rows():
    A, delay = data.flights_tall()
    chosen = np.random.default_rng(0).permutation(len(A))[:100_000]
    A, is_late = A[chosen], delay[chosen] > 15
    problem = sk.FiniteSum(
        lambda x, a: jax.nn.softplus(-a @ x), A[is_late], penalty=sk.penalties.SquaredL2(STRENGTH)
    )
    G, grid = sk.programming, {"constraints.0.limit": LIMITS}
    false_alarms = G.ExpectationConstraint(lambda x, a: jax.nn.softplus(a @ x), data=A[~is_late])
    ways = {
        "all the rows, to 1e-4": (1e-4, {}),
        "DoG by batches, to 2%": (0.02, {"method": sk.DoG(batch_size=32), "steps": 20_000}),
    }
    exact, rows_of_each = None, (np.float64(A[is_late]), np.float64(A[~is_late]))
    for name, (tol, way) in ways.items():

        def curve(way=way):
            result = G.solve_constrained(
                problem, false_alarms, np.zeros(A.shape[1], np.float32), grid=grid, **way
            )
            return result.value, result.residual[:, 0]

        ours = race({"ours": curve}, blocks=3)["ours"]
        peer, (values, residuals) = (
            by_cvxpy(*rows_of_each, tol),
            ours.result,
        )
        if exact is None:
            agree((exact := values)[TIMED], by_cvxpy(*rows_of_each, 1e-7).result, tol)
        agree(values, exact, tol)
        assert (residuals <= 1.1 * tol * LIMITS).all()
        yield versus(f"{name}; CVXPY timed on {len(TIMED)} limits", ours, "Clarabel", peer, 10)
        errors = np.abs(values / exact - 1).max(), np.abs(peer.result / exact[TIMED] - 1).max()
        yield Row(
            "… the largest distance from the certified values",
            *(f"{e:.1e}" for e in errors),
            None,
            None,
        )
