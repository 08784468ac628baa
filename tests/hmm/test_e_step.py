"""The passes over rows and their lags, against plain NumPy."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

from ghmm import GraphHeatHMM
from ghmm._common.threads import Workers
from ghmm._em.e_step import IndependentRows
from ghmm._em.gaussians import VarianceFloors
from ghmm._hmm.e_step import OrderedRows
from ghmm._hmm.starts import TimeScales, draw_runs

WORKERS = Workers(1)


def known_chain(n_nodes, n_lags, rng, freedoms=(4, np.inf)):
    model, roots = GraphHeatHMM(2), rng.normal(size=(2, n_nodes, 2 * n_nodes))
    graphs = np.triu(rng.random((2, n_nodes, n_nodes)) / n_nodes, 1)
    model = model.with_parameters(
        means_=rng.normal(size=(2, n_nodes)),
        adjacency_=graphs + graphs.swapaxes(1, 2),
        transmat_=np.array([[0.9, 0.1], [0.3, 0.7]]),
        memory_=3.0,
        degrees_of_freedom_=np.array(freedoms),
        innovation_freedoms_=np.array(freedoms),
        autoregression_=rng.uniform(-0.4, 0.5, (2, n_lags, n_nodes)),
        innovation_means_=0.1 * rng.normal(size=(2, n_nodes)),
        innovation_covariances_=roots @ roots.swapaxes(1, 2) / (4 * n_nodes),
        innovation_memory_=1.5,
    )
    return model


@pytest.mark.parametrize(("n_nodes", "n_lags"), [(1, 1), (3, 2), (5, 3), (130, 2)])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_every_answer_by_brute_force(n_nodes, n_lags, missing):
    rng = np.random.default_rng(n_nodes)
    model, X = known_chain(n_nodes, n_lags, rng), rng.normal(size=(17, n_nodes))
    model = model.with_parameters(innovation_memory_=1.0 if n_lags == 3 else 1.5)
    X[5] += 20
    X[rng.random(X.shape) < missing], lengths = np.nan, [9, 1, 2, 5]
    chain = model.startprob_, model.transmat_
    recordings = [oracle.lagged_evidence(rows, model) for rows in np.split(X, [9, 10, 12])]
    parts = [oracle.chain_by_enumeration(*chain, *own) for own in recordings]
    _, shares, _, paths = zip(*parts, strict=True)
    assert_allclose(model.predict_proba(X, lengths=lengths), np.vstack(shares), atol=1e-9)
    assert_allclose(model.predict(X, lengths=lengths), np.hstack(paths))
    assert_allclose(model.filter_proba(X)[4], model.predict_proba(X[:5])[-1], atol=1e-12)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_segments_and_excerpts_change_nothing(monkeypatch, dtype):
    """A missing cell just before a segment is one of its lags."""
    rng = np.random.default_rng(0)
    mixture, X = known_chain(3, 3, rng)._fitted.mixture, rng.normal(size=(900, 3)).astype(dtype)
    X[499, 1] = np.nan
    series = OrderedRows(IndependentRows(X, incomplete=True), np.array([0, 301, 900]), 3.0)

    def answers(rows):
        found = rows.e_step(mixture, WORKERS)
        shares = rows.evaluate(mixture, "responsibilities", WORKERS)
        return (
            found.log_likelihood,
            found.prior.lags.products,
            found.prior.lags.moments.scatters,
            shares,
        )

    expected = answers(series)
    results = [answers(draw_runs(series, 900, 50, 1, TimeScales(3.0, 3)))]
    cuts = [slice(0, 2), slice(2, 302), slice(302, 500), slice(500, 900)]
    monkeypatch.setattr(OrderedRows, "plan", lambda *_: (cuts, 1.0))
    for found in *results, answers(series):
        for one, other in zip(found, expected, strict=True):
            assert_allclose(one, other, atol=1e-9)


def test_rows_of_a_thinned_excerpt_keep_their_true_lags():
    X = np.arange(2000.0)[:, None]
    rows = draw_runs(
        OrderedRows(IndependentRows(X), np.array([0, 1000, 2000])), 300, 50, 3, TimeScales(9.0, 2)
    )
    for sample in rows, rows[np.arange(len(rows)) % 3 == 0]:
        own = sample.table.values
        for lag, earlier in enumerate(sample.earlier_rows(), 1):
            assert_allclose(earlier, np.where(own % 1000 < 2, np.nan, own - lag))


@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_m_step_is_least_squares_on_the_settled_rows(missing):
    rng = np.random.default_rng(1)
    model, labels = known_chain(3, 2, rng, (np.inf, np.inf)), np.arange(700) // 35 % 2
    X = 1e6 + rng.normal(size=(700, 3)).cumsum(axis=0)
    X[rng.random(X.shape) < missing] = np.nan
    model = model.with_parameters(means_=model.means_ + 1000000.0)
    series = OrderedRows(
        IndependentRows(X, labels=1.0 * labels, incomplete=True), np.array([0, 700])
    )
    found, means = series.e_step(model._fitted.mixture, WORKERS).prior.lags, model.means_ + 1
    lags = found.m_step(means, VarianceFloors(np.full((2, 3), 1e-12)))
    for k, j in np.ndindex(2, 3):
        rows = np.flatnonzero((labels == k) & (np.arange(700) % 35 >= 2))
        terms = X[rows[:, None] - np.arange(3), j] - means[k, j]
        terms = terms[~np.isnan(terms).any(axis=1)]
        expected = np.linalg.lstsq(np.c_[np.ones(len(terms)), terms[:, 1:]], terms[:, 0], None)[0]
        assert_allclose(lags.coefficients[k, :, j], expected[1:], atol=1e-5)
        if not missing:
            assert lags.innovations.means[k, j] == pytest.approx(expected[0], abs=1e-4)
