"""Where EM stops, and the choice of K."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import GraphHeatMixture
from ghmm._em.gaussians import Clusters
from ghmm._em.loop import extrapolate, step_length
from ghmm._em.mixture import MixingWeights, Mixture
from ghmm._em.tails import Tails


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_rows", "distance"), [(3000, 3), (5000, 2.5), (20_000, 2.5)])
def test_overlapping_clusters_reach_the_likeliest_share(n_rows, distance, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows) + distance * (rng.random(n_rows) < 0.25)

    def loss(p):
        return -np.log(p[0] * norm.pdf(x, *p[1:3]) + (1 - p[0]) * norm.pdf(x, *p[3:])).sum()

    bounds = [(0.05, 0.5), (1, 4), (0.5, 2), (-1, 1), (0.5, 2)]
    best = minimize(loss, [0.25, distance, 1, 0, 1], bounds=bounds)
    model = GraphHeatMixture(2, random_state=seed).fit(x[:, None])
    assert model.converged_ and model.weights_.min() == pytest.approx(best.x[0], abs=0.015)


@pytest.mark.parametrize("rate", [0.1, 0.9, 0.99])
def test_a_geometric_sequence_leads_to_its_limit(rate):
    rng = np.random.default_rng(0)
    limit, offset = rng.normal(size=(2, 2, 3))
    rest = np.tile(np.eye(3), (1, 2, 1, 1)), np.zeros((1, 2))
    others = Tails(), MixingWeights(np.array([0.3, 0.7]))
    iterates = [Mixture(Clusters(limit + rate**t * offset, *rest), *others) for t in range(3)]
    assert step_length(iterates) == pytest.approx(1 / (1 - rate))
    assert_allclose(extrapolate(iterates, step_length(iterates)).clusters.means, limit)


@pytest.mark.parametrize("seed", range(4))
def test_the_objective_rises_on_the_selected_edges(seed):
    """Few rows and a common factor call for strong shrinkage, and the clusters overlap."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 6)) + 2 * rng.normal(size=(150, 1))
    model = GraphHeatMixture(3, tol=1e-6, random_state=seed).fit(X)
    history, refit = model.history_, model.history_["stage"] == "refit"
    # The least variances of a cluster with a row or two move with its size.
    slack = 1e-5 if 150 * model.weights_.min() > 3 else 1e-3
    assert refit.sum() > 3 and np.diff(history["objective"][refit]).min() > -slack
    assert (history["objective"][refit] < history["log_likelihood"][refit]).all()


def test_the_error_of_a_difference_in_bic(small):
    model, single = (
        GraphHeatMixture(k, max_components=3, signed=False, robust=False, random_state=0).fit(
            small.X
        )
        for k in ("auto", 1)
    )
    differences = model.score_samples(small.X) - single.score_samples(small.X)
    expected = 2 * np.sqrt(len(small.X)) * differences.std()
    # The candidates are shrunk a little differently from these finished fits.
    assert_allclose(model.candidates_["bic_error"][:2], [expected, 0], rtol=0.05)
    assert model.candidates_["contender"].tolist() == [False, True, False]


def test_a_second_cluster_that_barely_pays_is_too_close_to_call():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 1)) + np.where(np.arange(600) < 300, 2.3, 0)[:, None]
    table = GraphHeatMixture("auto", max_components=3, random_state=0).fit(x).candidates_
    assert table["contender"][:2].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["uber_manhattan", "hangzhou_metro"])
def test_the_choice_of_k_is_steady(real_data, name):
    X = pytest.importorskip("pandas").read_csv(real_data / name / "signals.csv", index_col=0)
    models = [ghmm.GraphHeatMixture("auto", random_state=seed).fit(X) for seed in range(3)]
    labels = [model.predict(X) for model in models]
    assert np.ptp([model.n_components_ for model in models]) <= 1
    # Over ten seeds the means are higher, but one odd seed of three counts for much.
    assert np.mean([adjusted_rand_score(*pair) for pair in combinations(labels, 2)]) > 0.65


@pytest.mark.parametrize("seed", range(3))
def test_creeping_tails_end_far_below_the_sampling_noise(seed):
    """With few rows for each parameter, the labels come to rest long before the tails do."""
    rng = np.random.default_rng(seed)
    data = ghmm.datasets.make_heat_mixture(240, 60, 2, edge_probability=0.1, random_state=seed)
    X = data.X - data.means[data.labels]
    X = X * np.sqrt(4 / rng.chisquare(4, (240, 1))) + data.means[data.labels]
    quick, exact = (
        GraphHeatMixture(2, signed=True, robust=True, tol=tol, random_state=0).fit(X)
        for tol in (1e-3, 1e-7)
    )
    assert quick.converged_ and len(quick.history_["stage"]) < len(exact.history_["stage"])
    assert np.array_equal(quick.predict(X), exact.predict(X))
    both = (quick.adjacency_ != 0) & (exact.adjacency_ != 0)
    shifts = (quick.adjacency_ - exact.adjacency_)[both] / exact.edge_errors_[both]
    assert both.sum() > 0.95 * np.count_nonzero(exact.adjacency_)
    assert np.median(np.abs(shifts)) < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_clusters_that_share_a_mean_are_found_among_others_that_lie_apart(seed):
    data = ghmm.datasets.make_heat_mixture(
        800, 20, 4, edge_probability=0.3, tau=0.4, mean_variance=0, random_state=seed
    )
    offsets = 20 * np.random.default_rng(seed).normal(size=(3, 20))
    X = data.X + offsets[[0, 0, 1, 2]][data.labels]
    labels = GraphHeatMixture(4, random_state=seed).fit_predict(X)
    assert adjusted_rand_score(data.labels, labels) > 0.97
