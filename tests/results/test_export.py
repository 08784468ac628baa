"""Tables and graphs out."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

import ghmm
from ghmm import GraphHeatMixture

pd = pytest.importorskip("pandas")
nx = pytest.importorskip("networkx")

NAMES = list("abcdefgh")


def test_edges_and_networkx(estimator, small):
    model = estimator(2, random_state=0).fit(pd.DataFrame(small.X, columns=NAMES))
    table = model.edges()
    assert list(table.columns) == ["cluster", "source", "target", "weight", "probability"]
    assert len(table) == np.count_nonzero(model.backbone_) / 2
    for k, edges in table.groupby("cluster"):
        assert edges.weight.is_monotonic_decreasing
        graph = model.to_networkx(k)
        assert list(graph) == NAMES
        assert_array_equal(nx.to_numpy_array(graph), model.backbone_[k])
        for edge in edges.itertuples():
            assert graph[edge.source][edge.target] == {
                "weight": edge.weight,
                "sign": 1,
                "probability": edge.probability,
            }
    with pytest.raises(ValueError, match="from 0 to 1"):
        model.to_networkx(2)


def test_the_backbone_and_one_clusters_edges():
    model, W = GraphHeatMixture(2), np.zeros((2, 4, 4))
    # Against the strongest at their ends, the last two have 0.3 / sqrt(0.3) and 0.2 / sqrt(0.6).
    W[1, [0, 1, 2, 0], [1, 2, 3, 3]] = -2, 1, 0.3, 0.2
    W[0, 0, 1] = 1
    model = model.with_parameters(
        weights_=[0.5, 0.5], means_=np.zeros((2, 4)), adjacency_=W + W.swapaxes(1, 2)
    )
    assert model.edges(1, backbone=False).weight.tolist() == [-2, 1, 0.3, 0.2]
    assert model.edges().weight.tolist() == [1, -2, 1, 0.3]
    assert list(model.edges(0).columns) == list(model.edges().columns)
    graph = model.to_networkx(1)
    signs, sizes = (nx.to_numpy_array(graph, weight=name) for name in ("sign", "weight"))
    assert_array_equal(signs * sizes, model.backbone_[1])
    assert nx.dijkstra_path_length(graph, 0, 3) == pytest.approx(3.3)
    assert model.to_networkx(1, backbone=False).number_of_edges() == 4
    chances = model.edge_probabilities_.copy()
    chances[1, [1, 2], [2, 1]] = 0.51
    model = model.with_parameters(edge_probabilities_=chances)
    assert model.edges(1).weight.tolist() == [-2, 0.3]
    with pytest.raises(ValueError, match="from 0 to 1"):
        model.edges(2)


def test_a_missing_extra_says_what_to_install(small, monkeypatch):
    model = GraphHeatMixture().fit(small.X)
    calls = {
        "pandas": model.edges,
        "networkx": lambda: model.to_networkx(0),
        "matplotlib.pyplot": lambda: ghmm.plot.graphs(model),
    }
    for module, call in calls.items():
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=f"pip install {module.split('.')[0]}"):
            call()


def test_nodes(estimator, small):
    X = pd.DataFrame(small.X, columns=NAMES)
    model = estimator(2, random_state=0).fit(X, labels=np.array(["p", "q"])[small.labels])
    table = model.nodes()
    pd.testing.assert_frame_equal(model.nodes("q"), table[8:].reset_index(drop=True))
    for k, nodes in table.groupby("cluster"):
        graph, covariance = model.to_networkx(k), model.covariances_[k]
        assert list(nodes.node) == NAMES
        assert_array_equal(nodes["mean"], model.means_[k])
        assert_allclose(nodes.deviation**2, covariance.diagonal())
        assert_array_equal(nodes.degree, [graph.degree(name) for name in NAMES])
        assert_allclose(nodes.strength, [graph.degree(name, "weight") for name in NAMES])
        assert nodes.predictability.between(0, 1).all()


@pytest.mark.parametrize("kind", [GraphHeatMixture, ghmm.GraphHeatHMM])
def test_predictability_is_what_a_regression_explains(kind):
    X = ghmm.datasets.make_heat_mixture(
        6000, 8, 1, edge_probability=0.3, tau=0.3, degrees_of_freedom=8, random_state=0
    ).X * np.arange(1, 9)
    rests = [np.delete(X, j, axis=1) for j in range(8)]
    explained = [LinearRegression().fit(R, x).score(R, x) for R, x in zip(rests, X.T, strict=True)]
    assert_allclose(kind(1).fit(X).nodes().predictability, explained, atol=0.03)
