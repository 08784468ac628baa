import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from ghmm.datasets import make_heat_chain, make_heat_mixture, make_smooth_mixture
from ghmm.metrics import clustering_nmse, edge_f_measure, match_clusters


@pytest.mark.parametrize(
    ("make", "covariance"),
    [
        (make_heat_mixture, lambda L: expm(-L)),
        (
            lambda *a, **k: make_heat_mixture(*a, tau=np.full(40_000, 0.2), **k),
            lambda L: expm(-0.4 * L),
        ),
        (make_smooth_mixture, np.linalg.pinv),
    ],
)
def test_generated_moments(make, covariance):
    data = make(40_000, 6, edge_probability=0.5, random_state=0)
    assert np.bincount(data.labels).tolist() == [20_000, 20_000]
    for k, W in enumerate(data.adjacency):
        assert set(W.ravel()) == {0, 1} and np.linalg.eigvalsh(oracle.laplacian(W))[1] > 1e-6
        assert_allclose(data.X[data.labels == k].mean(axis=0), data.means[k], atol=0.03)
        assert_allclose(
            np.cov(data.X[data.labels == k].T), covariance(oracle.laplacian(W)), 0.03, 0.02
        )


def test_a_graph_that_cannot_be_connected_is_an_error():
    with pytest.raises(ValueError, match="no connected graph"):
        make_heat_mixture(edge_probability=1e-3, random_state=0)


def test_nmse():
    assert clustering_nmse(["x", "x", "y", "y"], [1, 1, 0, 0]) == 0
    assert clustering_nmse([0, 0, 1, 1], [1, 1, 0, 1]) == 25
    assert clustering_nmse([0, 0, 1, 1], [0, 0, 1, 2]) == 25
    assert clustering_nmse([0, 1], [[0.2, 0.8], [1, 0]]) == pytest.approx(100 * 0.08 / 4)
    assert match_clusters([0, 0, 1, 2], [3, 3, 0, 2]).tolist() == [3, 0, 2]
    with pytest.raises(ValueError, match="sum to one"):
        clustering_nmse([0, 1], [[1, 1], [0, 1]])


def test_f_measure():
    path, complete = np.eye(4, k=1) + np.eye(4, k=-1), 1 - np.eye(4)
    assert edge_f_measure(path, 0.1 * complete) == pytest.approx(2 * 3 / (3 + 6))
    assert edge_f_measure([path, complete], [complete, path]) == 1
    assert edge_f_measure(0 * path, 0 * path) == 1 and edge_f_measure(path, 0 * path) == 0
    with pytest.raises(ValueError, match="shape"):
        edge_f_measure(path, [path, path])


def test_negative_edges_and_heavy_tails():
    settings = {"tau": 0.2, "mean_variance": 0, "random_state": 0}
    plain = make_heat_mixture(50_000, 8, 1, **settings)
    data = make_heat_mixture(50_000, 8, 1, negative_share=0.5, degrees_of_freedom=9, **settings)
    W = data.adjacency[0]
    assert (np.abs(W) == plain.adjacency[0]).all() and 0.2 < np.mean(W[W != 0] < 0) < 0.8
    assert_allclose(np.cov(data.X.T), 9 / 7 * expm(-0.4 * oracle.laplacian(W)), atol=0.01)


def test_switching_signals():
    data = make_heat_chain(100_000, 6, 3, mean_stay=50, autocorrelation=0.5, random_state=0)
    assert np.mean(np.diff(data.labels) != 0) == pytest.approx(1 / 50, rel=0.1)
    assert np.corrcoef(data.X[1:, 0], data.X[:-1, 0])[0, 1] == pytest.approx(0.5, abs=0.02)
    for k, W in enumerate(data.adjacency):
        expected = expm(-0.4 * oracle.laplacian(W))
        assert_allclose(np.cov(data.X[data.labels == k].T), expected, atol=0.03)
