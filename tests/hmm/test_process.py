"""The score and the imputation, against the process written out as dense Gaussians."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.special import logsumexp

import ghmm._hmm.e_step
from ghmm import GraphHeatHMM
from ghmm.datasets import make_heat_chain


def known(size, n_lags, freedom=np.inf, n_nodes=3):
    rng = np.random.default_rng(n_lags)
    roots = rng.normal(size=(size, n_nodes, 2 * n_nodes))
    graphs = np.triu(rng.random((size, n_nodes, n_nodes)), 1)
    return GraphHeatHMM(size).with_parameters(
        means_=rng.normal(size=(size, n_nodes)),
        adjacency_=graphs + graphs.swapaxes(1, 2),
        transmat_=rng.dirichlet(np.ones(size), size),
        memory_=3.0,
        degrees_of_freedom_=np.full(size, freedom),
        innovation_freedoms_=np.full(size, freedom + 1),
        autoregression_=rng.uniform(-0.3, 0.9, (size, n_lags, n_nodes)) / n_lags,
        innovation_means_=0.1 * rng.normal(size=(size, n_nodes)),
        innovation_covariances_=roots @ roots.swapaxes(1, 2) / (4 * n_nodes),
    )


def recursion(model, k, n_rows):
    """Return the matrix that turns a stay's offsets into its first row and its innovations."""
    n_nodes = model.n_features_in_
    steps = np.eye(n_rows * n_nodes).reshape(n_rows, n_nodes, n_rows, n_nodes)
    for t in range(1, n_rows):
        for lag, own in enumerate(model.autoregression_[k], 1):
            steps[t, :, max(t - lag, 0)] -= np.diag(own)
    return steps.reshape(n_rows * n_nodes, -1)


def dense_stay(model, k, n_rows):
    """Return the mean and covariance of all the cells of one stay."""
    inverse = np.linalg.inv(recursion(model, k, n_rows))
    drifts = np.outer(np.arange(n_rows) > 0, model.innovation_means_[k]).ravel()
    shocks = block_diag(model.covariances_[k], *[model.innovation_covariances_[k]] * (n_rows - 1))
    return np.tile(model.means_[k], n_rows) + inverse @ drifts, inverse @ shocks @ inverse.T


def stay_density(model, k, X):
    if np.isinf(model.degrees_of_freedom_[k]):
        mean, covariance = dense_stay(model, k, len(X))
        return oracle.e_step(X.reshape(1, -1), [1], [mean], [covariance])[0][0]
    left = (recursion(model, k, len(X)) @ (X - model.means_[k]).ravel()).reshape(X.shape)
    level = model.means_, oracle.shapes(model), model.degrees_of_freedom_
    own = model.innovation_means_, model.innovation_covariances_, model.innovation_freedoms_
    first = oracle.e_step(X[:1], [1], *(array[[k]] for array in level))[0]
    return first[0] + oracle.e_step(left, [1], *(array[[k]] for array in own))[0][1:].sum()


def by_enumeration(model, X):
    scores = []
    for path in map(np.array, np.ndindex(*[model.n_components_] * len(X))):
        cuts = np.flatnonzero(np.diff(path)) + 1
        stays = zip(np.split(path, cuts), np.split(X, cuts), strict=True)
        prior = np.log([model.startprob_[path[0]], *model.transmat_[path[:-1], path[1:]]]).sum()
        scores.append(prior + sum(stay_density(model, own[0], rows) for own, rows in stays))
    return logsumexp(scores)


def gappy(model, n_rows):
    X = model.sample(n_rows, random_state=0)[0]
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    X[0], X[9:14], X[20:, 1], X[-1] = np.nan, np.nan, np.nan, np.nan
    return X


@pytest.mark.parametrize("freedom", [np.inf, 4])
@pytest.mark.parametrize(("size", "n_lags", "n_rows"), [(2, 1, 5), (2, 3, 6), (3, 2, 4)])
def test_the_score_by_brute_force(size, n_lags, n_rows, freedom):
    model = known(size, n_lags, freedom)
    X = model.sample(n_rows, random_state=1)[0]
    expected = np.diff([0, *(by_enumeration(model, X[: t + 1]) for t in range(n_rows))])
    assert_allclose(model.score_samples([X, X[:2]]), np.r_[expected, expected[:2]])
    assert model.score(X) == pytest.approx(expected.mean())


@pytest.mark.parametrize("n_lags", [1, 2, 5])
def test_one_regime_with_gaps_is_a_dense_gaussian(n_lags):
    model = known(1, n_lags)
    X = gappy(model, 30)
    assert model.score_samples(X).sum() == pytest.approx(stay_density(model, 0, X))
    expected = oracle.conditional(X.ravel(), *dense_stay(model, 0, 30))[0].reshape(X.shape)
    assert_allclose(model.impute([X, X]), np.vstack([expected, expected]))


def test_several_regimes_with_gaps_are_close_to_brute_force():
    model = known(2, 2)
    X = gappy(model, 30)[1:8]
    assert model.score_samples(X).sum() == pytest.approx(by_enumeration(model, X), abs=0.1)


def test_blocks_and_stretches_change_nothing(monkeypatch):
    model = known(2, 3)
    X = np.vstack([model.sample(100, random_state=0)[0], *[gappy(model, 30)] * 30])
    scores, filled = model.score_samples(X), model.impute(X)
    cut = ghmm._hmm.e_step.blocks
    monkeypatch.setattr(ghmm._hmm.e_step, "blocks", lambda first, last, _: cut(first, last, 2**15))
    monkeypatch.setattr(ghmm._hmm.e_step, "_BRIDGE", 1)
    assert_allclose(model.score_samples(X), scores, atol=1e-9)
    assert_allclose(model.impute(X), filled, atol=1e-9)


def test_a_gap_too_wide_to_score_is_refused():
    X = np.full((40, 60), np.nan)
    with pytest.raises(ValueError, match="lacks 1980 cells within 33 rows"):
        known(1, 32, n_nodes=60).score(X)


@pytest.mark.parametrize("seed", range(3))
def test_the_score_prefers_the_true_number_of_regimes(seed):
    options = {"autocorrelation": 0.8, "edge_probability": 0.5, "mean_variance": 1}
    for true, other in (1, 4), (3, 1):
        X = make_heat_chain(1600, 5, true, random_state=seed, **options).X
        right, wrong = (GraphHeatHMM(k, random_state=0).fit(X[:800]) for k in (true, other))
        assert right.score(X[800:]) > wrong.score(X[800:])


def test_a_long_gap_follows_what_the_columns_share():
    """The common part lasts and the rest does not, which each column's own lags cannot say."""
    rng = np.random.default_rng(0)
    common = lfilter([0.14], [1, -0.99], rng.normal(size=4000))
    X = common[:, None] + 0.3 * lfilter([0.7], [1, -0.7], rng.normal(size=(4000, 8)), axis=0)
    holed = X.copy()
    holed[1000:2000, 0] = np.nan
    filled = GraphHeatHMM(random_state=0).fit(holed).impute(holed)
    assert_array_equal(filled[:, 1:], X[:, 1:])
    best = np.std((X[:, 0] - X[:, 1:].mean(axis=1))[1000:2000])
    assert np.sqrt(np.mean((filled - X)[1000:2000, 0] ** 2)) < 1.1 * best
