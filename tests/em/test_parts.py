"""What EM relies on in every part of a mixture, whichever others it is with."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ghmm._common.rows import Rows
from ghmm._common.threads import Workers
from ghmm._em.e_step import IndependentRows
from ghmm._em.gaussians import Clusters, VarianceFloors
from ghmm._em.mixture import MixingWeights, Mixture
from ghmm._em.tails import Tails
from ghmm._hmm.e_step import OrderedRows
from ghmm._hmm.lags import Lags
from ghmm._hmm.markov import Markov, lags_of
from ghmm._hmm.starts import ShrunkCovariance

RNG, WORKERS = np.random.default_rng(0), Workers(1)
X = RNG.standard_t(5, (200, 3)) + 2 * RNG.integers(0, 3, (200, 1))
WEIGHTS, SCALES = np.array([0.5, 0.3, 0.2]), np.array([[1.0, 0.7, 1.3]])
CLUSTERS = Clusters(X[:3].copy(), np.eye(3) / SCALES[..., None, None], 6 * np.log(SCALES))
TAILS = Tails(), Tails(np.array([3.0, 8.0, 20.0]))
PRIORS = MixingWeights(WEIGHTS), Markov(WEIGHTS, WEIGHTS[::-1].copy(), RNG.dirichlet([2, 2, 2], 3))


LAGS = [Lags(RNG.uniform(-0.3, 0.3, (3, 2, 3)), CLUSTERS, tails, 1.5) for tails in TAILS]
PRIORS += tuple(replace(PRIORS[1], lags=lags) for lags in LAGS)


@pytest.fixture(params=[*product([CLUSTERS], TAILS, PRIORS)])
def mixture(request):
    return Mixture(*request.param)


def e_step(mixture, *recordings):
    table = IndependentRows(np.concatenate(recordings))
    cuts = np.cumsum([0, *map(len, recordings)])
    return (OrderedRows(table, cuts) if isinstance(mixture.prior, Markov) else table).e_step(
        mixture, WORKERS
    )


def m_step(statistics):
    def move_means(moments, *_):
        means = moments.origins + moments.sums[0] / moments.masses[0, :, None]
        return Clusters(means, CLUSTERS.factors, CLUSTERS.log_dets)

    model = ShrunkCovariance(VarianceFloors(np.full((2, 3), 0.01)))
    model.m_step = move_means
    return statistics.m_step(model, None, WORKERS)


def assert_same(first, second):
    assert first.arrays().keys() == second.arrays().keys()
    for name, value in first.arrays().items():
        assert_allclose(value, second.arrays()[name], rtol=1e-8, atol=1e-12, err_msg=name)


def test_statistics_add_up_over_sets_of_rows(mixture):
    whole, pooled = (
        e_step(mixture, X[:70], X[70:]),
        e_step(mixture, X[:70]) + e_step(mixture, X[70:]),
    )
    assert pooled.log_likelihood == pytest.approx(whole.log_likelihood)
    assert pooled.n_rows == pytest.approx(200)
    assert_same(m_step(pooled), m_step(whole))


def test_reordering_commutes_with_an_iteration(mixture):
    order = np.array([2, 0, 1])
    found = m_step(e_step(mixture.reordered(order), X))
    assert_same(found, m_step(e_step(mixture, X)).reordered(order))


def test_an_iteration_keeps_the_parts_and_raises_the_likelihood(mixture):
    before = e_step(mixture, X)
    after = m_step(before)
    assert list(map(type, after)) == list(map(type, mixture))
    assert e_step(after, X).log_likelihood > before.log_likelihood


def test_parameters_are_counted_by_part(mixture):
    n_labels = 6 if isinstance(mixture.prior, Markov) else 2
    n_lagged = 3 * (6 + 3 + 6 + lags.tails.heavy) if (lags := lags_of(mixture)) else 0
    assert mixture.n_parameters(10_000) == n_labels + 3 * mixture.tails.heavy + n_lagged


def test_rows_keep_their_numbers():
    rows = Rows(X, numbers=range(1000, 1200))[10::3][np.array([4, 0, 7])][np.array([1, 0, 1], bool)]
    assert_array_equal(rows.numbers, [1022, 1031])
    both = Rows.concatenate([rows, Rows(X)[5:6]])
    assert_array_equal(both.values, X[both.numbers % 1000])
