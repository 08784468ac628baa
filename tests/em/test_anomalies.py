"""Odd rows, and the cells to blame."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ghmm import GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture
from ghmm.datasets import make_heat_chain, make_heat_mixture

pd = pytest.importorskip("pandas")


def with_gaps(X, share=0.2):
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)


@pytest.mark.parametrize("robust", [False, True])
def test_each_row_against_its_conditional_distributions(small, robust):
    model, X = GraphHeatMixture(2, robust=robust, random_state=0).fit(small.X), with_gaps(small.X)
    found = model.anomalies(X[:60])
    assert_array_equal(found.cluster, model.predict(X[:60]))
    for x, (k, p_value, column, expected) in zip(X, found.itertuples(False), strict=False):
        mean, covariance, seen = model.means_[k], oracle.shapes(model)[k], ~np.isnan(x)
        d = (x - mean)[seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], (x - mean)[seen])
        p, nu = seen.sum(), model.degrees_of_freedom_[k]
        assert p_value == pytest.approx(stats.f.sf(d / p, p, nu) if robust else stats.chi2.sf(d, p))
        guesses, scores = np.zeros((2, 8))
        for j in np.flatnonzero(seen):
            hidden = np.where(np.arange(8) == j, np.nan, x)
            filled, spread = oracle.conditional(hidden, mean, covariance)
            guesses[j], scores[j] = filled[j], abs(x[j] - filled[j]) / np.sqrt(spread[j, j])
        assert p_value < 0.01 or (column, expected) == (
            scores.argmax(),
            pytest.approx(guesses[column]),
        )


@pytest.mark.parametrize("kind", [GraphHeatMixture, GraphLaplacianMixture, GraphHeatHMM])
@pytest.mark.parametrize("robust", [False, True])
def test_p_values_are_uniform_in_every_cluster(kind, robust):
    data = make_heat_chain(600, 8, 2, mean_variance=25, degrees_of_freedom=5, random_state=0)
    wide = data.X * np.where(data.labels == 0, 1, 3)[:, None]
    model = kind(2, robust=robust, random_state=0).fit(wide)
    found = model.anomalies(with_gaps(model.sample(4000)[0], 0.1))
    for k in range(2):
        assert stats.kstest(found.p_value[found.cluster == k], "uniform").statistic < 0.05


def test_each_row_is_judged_at_its_own_time():
    times = np.resize([0.1, 0.4], 3000)
    X = make_heat_mixture(3000, 6, 1, tau=times, random_state=0).X
    found = GraphHeatMixture().fit(X, diffusion_time=times).anomalies(X, diffusion_time=times)
    for first in range(2):
        assert stats.kstest(found.p_value[first::2], "uniform").statistic < 0.05


@pytest.mark.parametrize("kind", [GraphHeatMixture, GraphLaplacianMixture, GraphHeatHMM])
def test_a_faulty_sensor_is_named_on_the_frames_index(kind, small):
    index = pd.date_range("2024-01-01", periods=300, freq="h")
    X = pd.DataFrame(small.X.copy(), index, list("abcdefgh"))
    model = kind(2, random_state=0).fit(X)
    X.iloc[40, 3] += 3
    X.iloc[41] = np.nan
    found = model.anomalies(X)
    assert found.index.equals(index) and found.p_value.idxmin() == index[40]
    assert found.column.iloc[40] == "d" and abs(found.expected.iloc[40] - small.X[40, 3]) < 1.5
    assert found.iloc[41, 1:].isna().all()


def test_a_fault_that_changes_the_cluster_is_still_blamed():
    data = make_heat_mixture(1500, 12, 3, edge_probability=0.2, tau=0.3, random_state=0)
    model, X = GraphHeatMixture(3, random_state=0).fit(data.X), data.X[:600].copy()
    faulty = np.arange(600) % 12
    X[np.arange(600), faulty] += 5
    found = model.anomalies(X)
    misled = found.cluster != model.predict(data.X[:600])
    assert misled.sum() > 50 and np.mean((found.column == faulty)[misled]) > 0.9


def test_dask_gives_the_same_frame(small):
    dd = pytest.importorskip("dask.dataframe")
    X = pd.DataFrame(small.X, np.arange(300) + 7, list("abcdefgh"))
    model = GraphHeatMixture(2, random_state=0).fit(X)
    found, expected = model.anomalies(dd.from_pandas(X, npartitions=3)), model.anomalies(X)
    assert found.index.equals(X.index) and found.column.equals(expected.column)
    assert_allclose(found.p_value, expected.p_value)
