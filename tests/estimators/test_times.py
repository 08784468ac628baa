"""Known and unknown diffusion times."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import ghmm
from ghmm import GraphHeatMixture

GROUPS = np.arange(1200) % 3
TIMES = np.array([0.1, 0.25, 0.5])[GROUPS]


@pytest.fixture(scope="module")
def data():
    return ghmm.datasets.make_heat_mixture(
        1200, edge_probability=0.3, tau=TIMES, mean_variance=0, random_state=0
    )


@pytest.fixture(scope="module")
def model(data):
    return GraphHeatMixture(2, random_state=0).fit(data.X, diffusion_time=TIMES)


def test_one_graph_across_times(data, model):
    graphs = oracle.recovery(data, model, diffusion_time=TIMES)[2]
    assert np.linalg.norm(graphs - data.adjacency) < 0.1 * np.linalg.norm(data.adjacency)


def test_density_at_each_rows_time_seen_in_the_fit_or_not(data, model):
    times = np.array([0.1, 0.33])[np.arange(50) % 2]
    found = model.score_samples(data.X[:50], diffusion_time=times)
    for time in (0.1, 0.33):
        covariances = oracle.heat_covariances(model, time)
        mixture = model.weights_, model.means_, covariances, model.degrees_of_freedom_
        expected = oracle.e_step(data.X[:50][times == time], *mixture)[0]
        assert_allclose(found[times == time], expected, rtol=1e-8)
    with pytest.warns(ghmm.DataWarning, match="fitted with diffusion_time"):
        assert_allclose(model.score(data.X), model.score(data.X, diffusion_time=0.5))


def test_samples_at_a_time(model):
    X, labels = model.sample(40_000, diffusion_time=0.1)
    assert_allclose(np.cov(X[labels == 0].T), oracle.heat_covariances(model, 0.1)[0], atol=0.03)


@pytest.mark.parametrize("beta", ["auto", 0.1])
def test_one_time_for_all_rows_is_tau(small, beta):
    timed = GraphHeatMixture(2, beta=beta, random_state=0).fit(small.X, diffusion_time=0.3)
    oracle.assert_same_fit(
        timed, GraphHeatMixture(2, beta=beta, tau=0.3, random_state=0).fit(small.X), 1e-4
    )


def test_a_time_with_one_row_does_no_harm():
    times = np.r_[0.6, np.full(399, 0.3)]
    data = ghmm.datasets.make_heat_mixture(400, 12, edge_probability=0.3, tau=times, random_state=0)
    model = GraphHeatMixture(2, random_state=0).fit(data.X, diffusion_time=times)
    assert oracle.recovery(data, model, diffusion_time=times)[1] > 0.97


@pytest.mark.slow
def test_unknown_times_relative_to_a_reference(data):
    groups = np.array(["early", "middle", "late"])[GROUPS]
    found = ghmm.estimate_diffusion_times(
        GraphHeatMixture(2, tau=0.25, random_state=0), data.X, groups, "middle"
    )
    assert found == pytest.approx({"early": 0.1, "middle": 0.25, "late": 0.5}, rel=0.06)
    with pytest.raises(ValueError, match="reference"):
        ghmm.estimate_diffusion_times(GraphHeatMixture(2), data.X, groups, "noon")


def test_tau_from_a_known_size():
    data = ghmm.datasets.make_heat_mixture(4000, 12, edge_probability=0.3, tau=0.2, random_state=0)
    model = GraphHeatMixture(2, random_state=0).fit(data.X)
    L = np.array(list(map(oracle.laplacian, data.adjacency)))
    sizes = {
        "trace": np.trace(L.mean(axis=0)),
        "frobenius": np.linalg.norm(L, axis=(1, 2)).mean(),
        "mean_weight": 1,
    }
    for measure, size in sizes.items():
        assert ghmm.estimate_tau(model, size, measure) == pytest.approx(0.2, rel=0.06)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.ones(3), "300 rows"),
        (np.arange(300), "positive.*row 0"),
        (np.nan, "finite"),
        (np.arange(1, 301), "300 distinct"),
        ("soon", "numbers"),
    ],
)
def test_bad_times(small, times, message):
    with pytest.raises(ValueError, match=f"diffusion_time.*{message}"):
        GraphHeatMixture().fit(small.X, diffusion_time=times)


def test_laplacian_mixture_has_no_times(small):
    with pytest.raises(ValueError, match="diffusion_time"):
        ghmm.GraphLaplacianMixture().fit(small.X, diffusion_time=1)
