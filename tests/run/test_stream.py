import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, no_compilation, toy

A, B = toy(103)
METHOD, OPTIONS = sk.SGD(0.1, 10), {"x0": jnp.zeros(5), "output": "last", "chunk_bytes": 1000}


def loss(x, row):
    return (row[0] @ x - row[1]) ** 2 / 2


def batches(rows=103):
    return [(A[i : min(i + 10, rows)], B[i : min(i + 10, rows)]) for i in range(0, rows, 10)]


def by_numpy(batches):
    x = np.zeros(5)
    for rows, b in batches:
        x -= 0.1 * rows.T @ (rows @ x - b) / len(b)
    return x


def test_a_memmap_and_an_iterator_take_the_same_steps(tmp_path):
    np.save(tmp_path / "A.npy", A)
    on_disk = np.load(tmp_path / "A.npy", mmap_mode="r"), B
    solution = sk.solve_stream(
        sk.losses.Squared(), on_disk, METHOD, epochs=2, shuffle=False, evaluate=True, **OPTIONS
    )
    x = by_numpy(2 * batches())
    close((solution.x, solution.value, solution.steps), (x, loss(x, (A, B)).mean(), 22))
    close(sk.solve_stream(loss, iter(batches()), METHOD, **OPTIONS).x, by_numpy(batches()))


def test_a_short_last_batch_compiles_nothing():
    sk.solve_stream(loss, batches(60), METHOD, **OPTIONS)
    with no_compilation():
        solution = sk.solve_stream(loss, batches(77), METHOD, **OPTIONS)
    close(solution.x, by_numpy(batches(77)))


def test_shuffled_epochs_visit_every_row_once():
    solution = sk.solve_stream(
        lambda x, row: -x @ row,
        np.eye(30),
        sk.SGD(1.0),
        x0=jnp.zeros(30),
        epochs=3,
        output="last",
        chunk_bytes=2000,
    )
    close(solution.x, np.full(30, 3))


def test_an_iterator_that_raises_leaves_the_progress():
    def failing():
        yield from batches()[:7]
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="disk") as caught:
        sk.solve_stream(loss, failing(), METHOD, **OPTIONS)
    close(caught.value.solution.x, by_numpy(batches()[:7]))
    rest = sk.solve_stream(
        loss, batches()[7:], METHOD, state=caught.value.solution.state, chunk_bytes=1000
    )
    close(rest.x, by_numpy(batches()))
