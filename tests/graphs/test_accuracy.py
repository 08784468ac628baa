"""Recovery with the defaults, on a few seeds. benchmarks/ measures it properly."""

import numpy as np
import oracle
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import ghmm
from ghmm import GraphHeatMixture
from ghmm.datasets import make_heat_mixture, make_smooth_mixture

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("n_nodes", "p", "n_rows", "n_components", "tau", "v", "nmse", "f_measure"),
    [
        (20, 0.7, 200, 2, 0.5, 0.1, 0.1, 0.995),
        (20, 0.7, 50, 2, 0.5, 0.1, 0.5, 0.99),
        (20, 0.7, 200, 2, 0.1, 0.1, 0.5, 0.88),
        (20, 0.7, 200, 2, 0.3, 0, 0.5, 0.99),
        (30, 0.15, 600, 3, 0.4, 0, 0.5, 0.99),
        (50, 0.1, 80, 2, 0.3, 0.1, 1.0, 0.90),
        (30, 0.15, 2400, 8, 0.3, 0, 0.5, 0.99),
    ],
)
def test_synthetic(n_nodes, p, n_rows, n_components, tau, v, nmse, f_measure):
    scores = []
    for seed in range(2 if n_components == 8 else 4):
        data = make_heat_mixture(
            n_rows,
            n_nodes,
            n_components,
            edge_probability=p,
            tau=tau,
            mean_variance=v,
            random_state=seed,
        )
        model = GraphHeatMixture(n_components, random_state=seed).fit(data.X)
        np.testing.assert_array_equal(model.adjacency_ > 0, model.edge_probabilities_ > 0.5)
        scores.append(oracle.recovery(data, model)[:2])
    found = np.mean(scores, axis=0)
    assert found[0] <= nmse and found[1] >= f_measure


@pytest.mark.parametrize("n_components", [1, 3])
def test_number_of_clusters(n_components):
    data = make_heat_mixture(
        150 * n_components,
        20,
        n_components,
        edge_probability=0.3,
        tau=0.3,
        mean_variance=0,
        random_state=0,
    )
    assert (
        GraphHeatMixture("auto", max_components=5, random_state=0).fit(data.X).n_components_
        == n_components
    )


def test_smooth_signals():
    scores = []
    for seed in range(4):
        data = make_smooth_mixture(random_state=seed)
        scores.append(
            oracle.recovery(data, ghmm.GraphLaplacianMixture(2, random_state=seed).fit(data.X))[:2]
        )
    found = np.mean(scores, axis=0)
    assert found[0] < 3 and found[1] > 0.85


def test_probabilities_are_calibrated():
    pairs = np.triu_indices(30, 1)
    claimed, truth = [], []
    for seed in range(10):
        data = make_heat_mixture(100, 30, 1, edge_probability=0.2, tau=0.15, random_state=seed)
        claimed.append(GraphHeatMixture().fit(data.X).edge_probabilities_[0][pairs])
        truth.append(data.adjacency[0][pairs])
    claimed, truth = np.ravel(claimed), np.ravel(truth)
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1)):
        within = (low <= claimed) & (claimed <= high)
        assert truth[within].mean() == pytest.approx(claimed[within].mean(), abs=0.1)


@pytest.mark.slow
def test_edges_after_long_diffusion():
    """The covariances span 13 digits, and a fit that lacks one edge is far off."""
    scores = []
    # Rounding alone moves a dozen seeds' mean by 0.003.
    for seed in range(60):
        data = ghmm.datasets.make_heat_mixture(100, n_components=1, tau=0.8, random_state=seed)
        model = ghmm.GraphHeatMixture().fit(data.X)
        scores.append(ghmm.metrics.edge_f_measure(data.adjacency, model.adjacency_))
    assert np.mean(scores) > 0.985


def test_independent_columns_get_almost_no_edges():
    X = np.random.default_rng(0).normal(size=(500, 30))
    assert np.count_nonzero(GraphHeatMixture().fit(X).adjacency_) / 2 <= 3


def read(folder, name):
    return pytest.importorskip("pandas").read_csv(folder / name, index_col=0)


@pytest.mark.parametrize("seed", range(2))
def test_sports_activities(real_data, seed):
    labels = GraphHeatMixture(5, random_state=seed).fit_predict(
        read(real_data, "sports_activities/signals.csv")
    )
    assert (
        adjusted_rand_score(read(real_data, "sports_activities/labels.csv").activity, labels)
        >= 0.97
    )


def test_uber_clusters_follow_the_time_of_day(real_data):
    X = read(real_data, "uber_manhattan/signals_june_workdays.csv")
    model = GraphHeatMixture(4, random_state=0).fit(X)
    by_hour = model.predict(X).reshape(-1, 24).T
    assert model.adjacency_.any(axis=(1, 2)).all()
    assert np.mean([np.bincount(labels).max() / len(labels) for labels in by_hour]) > 0.8


@pytest.mark.parametrize(
    ("name", "n_components", "best_ridge"),
    [
        ("uber_manhattan/signals_june_workdays.csv", 4, 0.03),
        ("hangzhou_metro/signals.csv", 5, 0.01),
        ("molene/signals.csv", 3, 0.003),
    ],
)
def test_held_out_likelihood(real_data, name, n_components, best_ridge):
    table = read(real_data, name)
    held = np.unique(table.index.str[:10], return_inverse=True)[1] % 3 == 2
    X = ((table - table[~held].mean()) / table[~held].std()).to_numpy()
    ours = GraphHeatMixture(n_components, random_state=0).fit(X[~held])
    theirs = GaussianMixture(n_components, n_init=5, reg_covar=best_ridge, random_state=0).fit(
        X[~held]
    )
    assert (ours.score(X[held]) - theirs.score(X[held])) / X.shape[1] > -0.05
