import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import sgdkit as sk
from sgdkit.core import random
from sgdkit.core.chunks import masked, sum_over_rows
from sgdkit.core.count import Count
from sgdkit.core.xla import compat
from tests.helpers import batches, close, toy


@pytest.mark.parametrize("start", [0, 2**24, 2**31 - 2, 2**32 - 2, 2**40])
def test_count_neither_stalls_nor_wraps(start):
    later = Count.of(start) + 5
    assert int(later) == start + 5
    assert Count.of(start) < later
    assert Count.of(start).until(later) == 5


@pytest.mark.parametrize("n", [7, 1000])
def test_indices_are_uniform_and_independent_between_steps(n):
    problem = sk.LinearModel(*toy(n, 1), sk.losses.Squared())
    drawn = batches(problem, sk.SGD(batch_size=2), 50_000)
    assert scipy.stats.chisquare(np.bincount(drawn.ravel())).pvalue > 1e-3
    for first, second in (drawn[:, 0], drawn[:, 1]), (drawn[:-1, 0], drawn[1:, 0]):
        pairs = np.histogram2d(first * 7 // n, second * 7 // n, 7)[0]
        assert scipy.stats.chi2_contingency(pairs).pvalue > 1e-3


def test_indices_are_uniform_when_n_is_near_the_word_size():
    drawn = random.indices(jax.random.key(0), 3 * 2**29, 100_000)
    assert abs(np.mean(np.asarray(drawn) < 2**30) - 2 / 3) < 0.005


def test_reshuffled_epochs_are_different_permutations():
    problem = sk.LinearModel(*toy(30), sk.losses.Squared())
    epochs = batches(problem, sk.SGD(batch_size=3, reshuffle=True), 30).reshape(3, 30)
    assert (np.sort(epochs) == np.arange(30)).all()
    assert len({tuple(epoch) for epoch in epochs}) == 3


@pytest.mark.parametrize("n", [5, 64, 1001])
def test_chunks_count_each_row_once(n):
    total = sum_over_rows(lambda rows, fresh: masked(rows, fresh).sum(), jnp.arange(n * 1.0), 16)
    close(total, n * (n - 1) / 2)


@pytest.mark.parametrize("version", ["0.10.2", "0.11.1"])
def test_a_faulty_jax_gets_one_warning(monkeypatch, version):
    monkeypatch.setattr(jax, "__version__", version)
    with pytest.warns(RuntimeWarning, match=version) as caught:
        compat.warn_of_faulty_jax()
    assert len(caught) == 1
