"""Dask input, on a local cluster of two processes."""

import os

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import ghmm
from ghmm import GraphHeatMixture
from ghmm._common.threads import Progress

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("client")]
CHUNKS = (0, 2500, 1, 0, 3000, 499, 0)


@pytest.fixture(scope="module")
def rows():
    """Sorted by cluster, so that no single chunk shows them all."""
    data = ghmm.datasets.make_heat_mixture(
        6000, 10, 3, edge_probability=0.3, tau=0.25, random_state=0
    )
    order = np.argsort(data.labels)
    return data.X[order], data.labels[order]


def chunked(X):
    return da.from_array(X, chunks=(CHUNKS, 6))


@pytest.mark.parametrize("init", ["auto", "kmeans"])
def test_matches_the_fit_in_memory(estimator, rows, init):
    X, labels = rows
    model = estimator(3, init_params=init, random_state=0).fit(chunked(X))
    oracle.assert_same_fit(model, estimator(3, init_params=init, random_state=0).fit(X), 1e-8)
    assert ghmm.metrics.clustering_nmse(labels, model.predict(X)) < 15


def test_gaps_weights_and_times(rows):
    rng = np.random.default_rng(0)
    X = np.where(rng.random(rows[0].shape) < 0.05, np.nan, rows[0])
    weights, times = rng.integers(0, 3, 6000), rng.choice([0.2, 0.3], 6000)
    expected = GraphHeatMixture(3, random_state=0).fit(
        X, sample_weight=weights, diffusion_time=times
    )
    lazy = {"sample_weight": da.from_array(weights, 700), "diffusion_time": times}
    model = GraphHeatMixture(3, random_state=0).fit(chunked(X), **lazy)
    oracle.assert_same_fit(model, expected, 1e-8)
    assert model.bic(chunked(X), **lazy) == pytest.approx(
        expected.bic(X, sample_weight=weights, diffusion_time=times)
    )


@pytest.mark.filterwarnings("ignore:The fit set aside")
def test_negative_edges_gaps_and_a_wild_row(rows):
    X = rows[0] * np.resize([1, -1], 10)
    X[4321], X[::9, 3] = -999, np.nan
    model = GraphHeatMixture(3, random_state=0)
    oracle.assert_same_fit(clone(model).fit(chunked(X)), model.fit(X), 1e-7)
    assert model.adjacency_.min() < 0


def test_dependent_rows():
    X = ghmm.datasets.make_heat_chain(6000, 10, 1, autocorrelation=0.9, random_state=0).X
    lazy, held = (GraphHeatMixture(random_state=0).fit(rows) for rows in (chunked(X), X))
    oracle.assert_same_fit(lazy, held, 1e-7)
    assert lazy.memory_ == pytest.approx(held.memory_) and held.memory_ > 7


def test_frames(rows):
    table = pd.DataFrame(rows[0][::4], columns=list("abcdefghij")).astype({"a": "Float64"})
    lazy = dd.from_pandas(table, npartitions=5)
    # The filter leaves the first partition empty, and the lengths unknown.
    lazy, table = lazy.map_partitions(lambda part: part[part.index >= 320]), table[320:]
    model = GraphHeatMixture(3, random_state=0).fit(lazy, sample_weight=lazy.b.abs() + 1)
    oracle.assert_same_fit(
        model, GraphHeatMixture(3, random_state=0).fit(table, sample_weight=table.b.abs() + 1), 1e-8
    )
    assert_array_equal(model.predict(lazy).compute(), model.predict(table))
    with pytest.raises(ValueError, match="same order"):
        model.predict(lazy[list("jihgfedcba")])
    with pytest.raises(ValueError, match="column 'note'"):
        model.fit(lazy.assign(note="x"))


def test_predictions_are_lazy(rows):
    X = rows[0]
    model = GraphHeatMixture(3, random_state=0).fit(X)
    for method in (model.predict, model.predict_proba, model.score_samples, model.impute):
        assert method(chunked(X)).shape == method(X).shape
        assert_allclose(method(chunked(X)).compute(), method(X), atol=1e-10)
    spoiled = X.copy()
    spoiled[4000, 7] = np.inf
    pending = model.predict(chunked(spoiled))
    for call in (pending.compute, lambda: model.fit(chunked(spoiled))):
        with pytest.raises(ValueError, match="row 4000, column 7"):
            call()


def test_a_model_sent_to_the_workers_predicts(rows):
    model = GraphHeatMixture(3, random_state=0).fit(rows[0])
    lazy = da.from_array(rows[0], (3000, -1)).map_blocks(model.predict_proba, meta=np.empty((0, 3)))
    assert_allclose(lazy.compute(), model.predict_proba(rows[0]), atol=1e-12)


def test_a_worker_is_lost_in_mid_fit(client, rows, monkeypatch):
    settings = {"init_params": "random", "random_state": 0}
    expected = GraphHeatMixture(3, **settings).fit(rows[0])
    X = chunked(rows[0]).persist()
    distributed.wait(X)
    victim = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
    iterations = []

    def kill_at_the_second(*_):
        iterations.append(None)
        if len(iterations) == 2:
            os.kill(client.run(os.getpid, workers=[victim])[victim], 9)

    monkeypatch.setattr(Progress, "iteration", kill_at_the_second)
    oracle.assert_same_fit(GraphHeatMixture(3, **settings).fit(X), expected, 1e-8)
    assert len(iterations) > 3 and victim not in client.nthreads()


@pytest.mark.parametrize("kind", [GraphHeatMixture, ghmm.GraphHeatHMM])
@pytest.mark.filterwarnings("ignore:The fit set aside")
def test_a_skewed_column_and_bad_cells(rows, kind):
    X = np.c_[rows[0], np.random.default_rng(0).lognormal(0, 1.5, 6000)]
    X[7::50, 2] = -999
    whole = da.from_array(X, chunks=(6000 if kind is ghmm.GraphHeatHMM else CHUNKS, 11))
    model, expected = (kind(3, random_state=0).fit(table) for table in (whole, X))
    assert_allclose(model.means_, expected.means_, atol=0.02)
    assert_allclose(model.impute(whole).compute(), model.impute(X))
    assert np.abs(model.impute(X)[:, 2]).max() < 10
    assert ghmm.metrics.clustering_nmse(rows[1], model.predict(X)) < 15


def test_a_wide_table():
    rng, labels = np.random.default_rng(0), np.arange(48) % 3
    X = rng.normal(size=(48, 60)) + rng.normal(size=(3, 60))[labels]
    model = GraphHeatMixture(3, random_state=0).fit(da.from_array(X, chunks=(20, 60)))
    oracle.assert_same_fit(model, GraphHeatMixture(3, random_state=0).fit(X), 1e-6)
    assert ghmm.metrics.clustering_nmse(labels, model.predict(X)) < 1
