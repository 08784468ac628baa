"""Clusters borrow each other's shape as far as the evidence asks, and keep their own edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import multigammaln
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import _core


def pool_of(groups):
    """About an origin that is no cluster's mean."""
    n = groups[0].shape[1]
    counts, sums = np.array([float(len(X)) for X in groups]), np.array([X.sum(0) for X in groups])
    limits = np.array([np.full(n, 1e-20), np.ones(n)])
    pool = _core.Pool(limits, counts, sums, np.array([X.T @ X for X in groups]))
    pool.factorise(limits[0])
    return pool


def groups_of(sizes, n, apart, seed=0):
    """One shape at several sizes and means, each bent by `apart`."""
    rng = np.random.default_rng(seed)
    common = np.eye(n) + 0.5 * rng.normal(size=(n, n)) / np.sqrt(n)
    mixers = [common + apart * rng.normal(size=(n, n)) / np.sqrt(n) for _ in sizes]
    return [3**k * rng.normal(size=(m, n)) @ mixers[k] + k for k, m in enumerate(sizes)]


def test_a_cluster_is_lent_the_others_covariance_at_its_own_size():
    groups = groups_of([40, 25, 90, 1], 6, 0.5)
    pool, rows = pool_of(groups), np.array([10.0, 0, 3, 0])
    covariances = [np.cov(X.T, bias=True) for X in groups[:3]]
    sizes = [np.exp(np.log(S.diagonal()).mean()) for S in covariances]
    (counts,), (sums,), (scatters,) = pool.lend(rows)
    for k, X in enumerate(groups[:3]):
        weights = [(len(other) - 1) * (j != k) for j, other in enumerate(groups[:3])]
        shape = sizes[k] * np.average(np.divide(covariances, np.c_[sizes][:, None]), 0, weights)
        assert_allclose(pool.shapes[k], shape, atol=1e-10)
        mean, n_rows = X.mean(axis=0), len(X) + rows[k]
        assert counts[k] == n_rows and pool.others[k] == sum(weights)
        assert_allclose(sums[k] / n_rows, mean)
        expected = len(X) * covariances[k] + rows[k] * shape
        assert_allclose(scatters[k] - n_rows * np.outer(mean, mean), expected, atol=1e-8)
    assert pool.others[3] == pool.borrowed_rows(3) == 0


def test_on_many_nodes_a_cluster_keeps_variances_that_differ_beyond_chance():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(2, 400, 120))
    X *= np.exp(0.5 * rng.normal(size=120))
    assert_allclose(pool_of([X, Y]).shapes[0].diagonal(), X.var(axis=0), rtol=0.05)


@pytest.mark.parametrize("apart", [0.1, 0.3, 0.6])
def test_the_pooled_prior_has_the_most_evidence(apart):
    n, groups = 8, groups_of([60, 5000], 8, apart)
    pool, scatter = pool_of(groups), 59 * np.cov(groups[0].T, bias=True)

    def evidence(m):
        nu, prior = n + 1 + m, m * pool.shapes[0]
        before, after = (np.linalg.slogdet(matrix)[1] for matrix in (prior, prior + scatter))
        gammas = multigammaln((nu + 59) / 2, n) - multigammaln(nu / 2, n)
        return gammas + (nu * before - (nu + 59) * after) / 2

    best = max(np.geomspace(0.1, 4999, 300), key=evidence)
    assert 1 / 1.3 < pool.borrowed_rows(0) / best < 1.3


@pytest.mark.parametrize("n", [8, 110])
def test_copied_columns_leave_the_pooled_prior_as_it_is(n):
    groups = groups_of([8 * n, 50 * n], n, 0.2)
    plain, copied = pool_of(groups), pool_of([np.c_[X, X[:, :3]] for X in groups])
    assert 0 < plain.borrowed_rows(0) < plain.others[0] / 2
    assert 1 / 1.5 < copied.borrowed_rows(0) / plain.borrowed_rows(0) < 1.5


def test_a_chains_covariances_get_as_many_pooled_rows_as_nodes():
    groups, floors = groups_of([40, 3, 90], 6, 0.5), np.zeros(6)
    counts, own = np.array([20, 0.5, 90]), np.array([np.cov(X.T) for X in groups])
    pooled = np.average(own, 0, counts)
    for n_rows, S, found in zip(counts, own, _core.blend(counts, own, floors, 0.01), strict=True):
        size = np.prod(S.diagonal() / pooled.diagonal()) ** (1 / 6)
        expected = (n_rows * S + 6 * size * pooled) / (n_rows + 6) + 0.01 * pooled
        assert_allclose(found / n_rows, expected)


def test_like_shapes_share_most_rows_and_unlike_ones_none():
    alike = groups_of([200, 200], 10, 0)
    assert pool_of(alike).borrowed_rows(0) > 90
    # A copied column is no evidence either way.
    assert pool_of([np.c_[X, X[:, 0]] for X in alike]).borrowed_rows(0) > 90
    assert pool_of([alike[0] * np.geomspace(1e-3, 1e3, 10), alike[1]]).borrowed_rows(0) == 0


@pytest.mark.parametrize("seed", range(3))
def test_small_clusters_of_one_shape(seed):
    X, labels = load_wine(return_X_y=True)
    model = ghmm.GraphHeatMixture(3, signed=True, robust=True, random_state=seed)
    assert adjusted_rand_score(labels, model.fit_predict(X)) > 0.92


def test_a_small_cluster_predicts_better_beside_a_large_one_of_its_shape():
    gains = []
    for seed in range(4):
        X = ghmm.datasets.make_heat_mixture(3000, 12, 1, tau=0.1, random_state=seed).X
        few, many, new = X[:30], X[30:1000] + 50, X[1000:]
        alone = ghmm.GraphHeatMixture(1).fit(few).score(new)
        both = ghmm.GraphHeatMixture(2).fit(np.r_[few, many], labels=np.arange(1000) >= 30)
        gains.append(both.score(new) - np.log(both.weights_[0]) - alone)
    assert min(gains) > 0 and np.mean(gains) > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_edges_do_not_leak_between_similar_clusters(seed):
    """The large cluster has four more edges, which the small one must not get."""
    rng = np.random.default_rng(seed)
    shared = np.roll(np.eye(12), 1, axis=0)
    extra = np.zeros((12, 12))
    extra[range(4), range(6, 10)] = 1
    X = []
    for n_rows, upper in (300, shared), (3000, shared + extra):
        values, vectors = np.linalg.eigh(np.diag((upper + upper.T).sum(axis=1)) - upper - upper.T)
        X.append(rng.normal(size=(n_rows, 12)) * np.exp(-0.25 * values) @ vectors.T)
    model = ghmm.GraphHeatMixture(2, tau=0.25).fit(np.vstack(X), labels=np.arange(3300) >= 300)
    assert model.adjacency_[0][extra > 0].max() < 0.3 and model.adjacency_[1][extra > 0].min() > 0.8
    pytest.importorskip("pandas")
    found = model.compare(0, 1)
    assert 4 <= (found.q_value < 0.01).sum() <= 5
