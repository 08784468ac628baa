"""Tables on which the default model itself needs care."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import GraphHeatMixture
from ghmm.metrics import edge_f_measure

seeds = pytest.mark.parametrize("seed", range(3))


def draw(seed, n_rows, n_nodes, k, p=0.3, tau=0.3, v=1):
    return ghmm.datasets.make_heat_mixture(
        n_rows, n_nodes, k, edge_probability=p, tau=tau, mean_variance=v, random_state=seed
    )


@seeds
@pytest.mark.parametrize(("n_rows", "tau"), [(15, 0.3), (30, 0.5)])
def test_fewer_rows_than_columns_give_a_sparse_graph(seed, n_rows, tau):
    data = draw(seed, n_rows, 80, 1, 0.08, tau)
    found = GraphHeatMixture().fit(data.X).adjacency_ > 0
    assert found.any() and data.adjacency[found].mean() > 0.6


@seeds
@pytest.mark.parametrize(("p", "tau"), [(0.2, 0.1), (0.7, 0.5)])
@pytest.mark.parametrize("form", ["as it is", "rescaled", "signed"])
def test_an_average_reference_keeps_its_graph(seed, p, tau, form):
    data = draw(seed, 600, 20, 1, p, tau)
    X = data.X - data.X.mean(axis=1, keepdims=True)
    X = X if form == "as it is" else X * np.geomspace(1, 1000, 20)
    model = GraphHeatMixture().fit(X * np.resize([1, -1 if form == "signed" else 1], 20))
    assert edge_f_measure(data.adjacency, model.adjacency_) > 0.88


@seeds
@pytest.mark.parametrize("kind", ["zeros", "saturated", "counts"])
@pytest.mark.filterwarnings("ignore:The fit set aside")
def test_a_spike_in_an_irrelevant_column_does_not_decide_the_clusters(estimator, seed, kind):
    data, rng = draw(seed, 800, 10, 2), np.random.default_rng(seed)
    column = {
        "zeros": rng.exponential(size=800) * (rng.random(800) < 0.4),
        "saturated": np.clip(rng.normal(size=800), -0.5, 0.5),
        "counts": rng.poisson(200, 800) * (rng.random(800) < 0.5) / 200,
    }[kind]
    labels = estimator(2, random_state=0).fit_predict(np.c_[data.X, column])
    assert adjusted_rand_score(data.labels, labels) > 0.9


@seeds
@pytest.mark.parametrize(("n_groups", "robust"), [(1, False), (2, False), (1, True), (2, True)])
def test_rare_distant_clusters(seed, n_groups, robust):
    data, rng = draw(seed, 60_000, 8, 2), np.random.default_rng(seed)
    groups = rng.choice(60_000, (n_groups, 20), replace=False)
    for rows, centre in zip(groups, (7, -7), strict=False):
        data.X[rows] = centre + 0.5 * rng.normal(size=(20, 8))
    labels = GraphHeatMixture(2 + n_groups, robust=robust, random_state=0).fit_predict(data.X)
    for rows in groups:
        assert np.flatnonzero(labels == labels[rows[0]]).tolist() == sorted(rows)
