import jax
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close

P, S = sk.penalties, sk.sets


@pytest.mark.parametrize(
    "move",
    [
        lambda x: jax.jit(lambda r: r.prox(x, 1.0))(P.L1((0.5, 0.0))),
        lambda x: P.L1(0.5, weights=(1, 0)).prox(x, 1.0),
        lambda x: P.SquaredL2((2, 2), weights=(0.5, 0)).prox(x, 1.0),
        lambda x: P.L1(1.0).prox(x, (0.5, 0.0)),
        lambda x: S.Box(0, (0.5, 9)).project(x),
        lambda x: S.Halfspace((1, 0), x[0].size / 2).project(x),
        lambda x: P.L1({"layer": (0.5, 0.0)}).prox({"layer": x}, 1.0)["layer"],
    ],
)
def test_a_tuple_that_matches_the_tree_means_its_leaves(move):
    close(move((np.ones((1, 2)), np.ones(2))), (0.5, 1.0))


def test_an_array_or_another_tuple_means_columns():
    x, halved = (np.ones((1, 2)), np.ones(2)), np.array([0.5, 1])
    close(P.L1(np.array([0.5, 0.0])).prox(x, 1.0)[1], halved)
    close(P.L1((0.5, 0.0)).prox(x[1], 1.0), halved)
    close(P.L1((0.5, 0.0)).prox((*x, x[1]), 1.0)[2], halved)


@pytest.mark.slow
def test_a_linear_model_reads_a_tuple_as_a_vector():
    problem = sk.LinearModel(np.eye(2), [4, 4], sk.losses.Squared(), penalty=P.L1((0, 1)))
    close(sk.solve(problem, sk.WorkingSet(size=2)).x, np.array([4, 2]), 1e-3)
