"""Negative edges and Student tails, alone, together, and with everything else."""

import io

import numpy as np
import oracle
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import GraphHeatMixture
from ghmm._graphs import heat_selection
from ghmm.metrics import edge_f_measure


def draw(n_rows=800, n_nodes=10, k=2, seed=0, **settings):
    settings = {"edge_probability": 0.3, "tau": 0.3, "mean_variance": 1} | settings
    return ghmm.datasets.make_heat_mixture(n_rows, n_nodes, k, random_state=seed, **settings)


def both(k=2, **settings):
    return GraphHeatMixture(k, signed=True, robust=True, random_state=0, **settings)


@pytest.fixture(scope="module")
def rough():
    return draw(negative_share=0.5, degrees_of_freedom=4)


@pytest.mark.parametrize(
    "case", ["plain", "gaps", "mask", "times", "cluster", "none", "auto", "random_model", "warm"]
)
def test_recovery_and_density(case):
    times = np.resize([0.15, 0.3], 800) if case == "times" else 0.3
    data = draw(tau=times, negative_share=0.5, degrees_of_freedom=4)
    X, per_row = data.X.copy(), {"diffusion_time": times} if case == "times" else {}
    if case == "gaps":
        X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    settings = {
        "mask": {"edge_mask": data.adjacency.any(axis=0)},
        "cluster": {"scale": "cluster"},
        "none": {"scale": "none"},
        "auto": {"n_components": "auto", "max_components": 3},
        "random_model": {"init_params": "random_model", "n_init": 3},
    }
    model = both(tau=0.3).set_params(**settings.get(case, {}))
    if case == "warm":
        model.set_params(signed=False, robust=False, warm_start=True).fit(X)
    model.set_params(signed=True, robust=True).fit(X, **per_row)
    nmse, f_measure, graphs = oracle.recovery(data, model, X, **per_row)
    assert nmse < 3 and f_measure > 0.9 and np.abs(graphs - data.adjacency).max() < 0.5
    assert_allclose(model.degrees_of_freedom_, 4, atol=1.3)
    assert_array_equal(model.adjacency_ != 0, model.edge_probabilities_ > 0.5)
    assert model.bic(X, **per_row) == pytest.approx(model.candidates_["bic"].min())

    shapes, rows = oracle.heat_covariances(model), X[:60]
    expected = oracle.e_step(rows, model.weights_, model.means_, shapes, model.degrees_of_freedom_)
    at_tau = {"diffusion_time": 0.3} if per_row else {}
    assert_allclose(model.score_samples(rows, **at_tau), expected[0], rtol=1e-8)
    assert_allclose(oracle.shapes(model), shapes, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Only a row or two")
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("k", [1, 3])
def test_negating_columns_only_negates_their_edges(rough, k, robust):
    flips = np.array([-1, 1, 1, -1, -1, 1, -1, 1, 1, 1])
    first, second = (both(k).set_params(robust=robust).fit(X) for X in (rough.X, rough.X * flips))
    assert_allclose(second.adjacency_, first.adjacency_ * np.outer(flips, flips), atol=1e-3)
    assert_allclose(second.score_samples(rough.X * flips), first.score_samples(rough.X), atol=1e-2)


def test_weights_are_frequencies_and_threads_change_nothing(rough):
    weights = np.random.default_rng(0).integers(0, 4, 800)
    model = both(n_jobs=1).fit(rough.X, sample_weight=weights)
    oracle.assert_same_fit(model, both().fit(oracle.copies(rough.X, weights)), 1e-6)
    oracle.assert_same_fit(model, both(n_jobs=4).fit(rough.X, sample_weight=weights))


def test_saving_reordering_and_sampling(rough):
    fitted, file = both().fit(rough.X), io.BytesIO()
    fitted.set_params(signed=False).save(file)
    model = ghmm.load(io.BytesIO(file.getvalue()))
    oracle.assert_same_fit(model, fitted)
    model = model.select([1, 0])
    assert_allclose(model.score_samples(rough.X), fitted.score_samples(rough.X))
    X, labels = model.sample(5000)
    for k, nu in enumerate(model.degrees_of_freedom_):
        offsets = X[labels == k] - model.means_[k]
        distances = (offsets @ np.linalg.inv(oracle.shapes(model)[k]) * offsets).sum(axis=1)
        assert scipy.stats.kstest(distances / 10, scipy.stats.f(10, nu).cdf).pvalue > 0.001


def test_the_fit_is_a_stationary_point_of_the_student_likelihood():
    X = draw(3000, 5, 1, negative_share=0.5, degrees_of_freedom=3).X
    model = both(1, tol=1e-9).fit(X)
    best = model.score(X)
    for name in ("means_", "scales_", "adjacency_", "degrees_of_freedom_"):
        for factor in (0.97, 1.03):
            assert model.with_parameters(**{name: factor * getattr(model, name)}).score(X) < best


def test_robust_laplacian_mixture_is_student_off_the_constant_vector():
    data = ghmm.datasets.make_smooth_mixture(1500, 8, degrees_of_freedom=4, random_state=0)
    model = ghmm.GraphLaplacianMixture(2, robust=True, random_state=0).fit(data.X)
    basis = null_space(np.ones((1, 8)))
    mixture = model.weights_, model.means_ @ basis, basis.T @ oracle.shapes(model) @ basis
    expected = oracle.e_step(data.X @ basis, *mixture, model.degrees_of_freedom_)[0]
    assert_allclose(model.score_samples(data.X), expected, rtol=1e-8)
    assert_allclose(model.degrees_of_freedom_, 4, atol=1)


@pytest.mark.filterwarnings("ignore:The fit set aside")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", ["rows", "far row", "sentinels", "many rows"])
def test_faults_leave_a_robust_fit_alone(estimator, fault, seed):
    data, rng = draw(seed=seed), np.random.default_rng(seed)
    X = data.X.copy()
    if fault == "sentinels":
        X[rng.random(X.shape) < 0.01] = -999
    else:
        n_wild, size = {"rows": (5, 50), "far row": (1, 1e12), "many rows": (40, 30)}[fault]
        X[:n_wild] = rng.normal(0, size, (n_wild, 10))
    clean = (X == data.X).all(axis=1)
    model = estimator(2, random_state=0).fit(X)
    assert adjusted_rand_score(data.labels[clean], model.predict(X[clean])) > 0.95
    if estimator is GraphHeatMixture:
        assert edge_f_measure(data.adjacency, model.adjacency_) > 0.9


def test_gaussian_rows_get_light_tails_and_no_negative_edges():
    data = draw(3000, 12)
    model = both().fit(data.X)
    assert model.degrees_of_freedom_.min() > 50 and model.backbone_.min() == 0
    assert edge_f_measure(data.adjacency, model.adjacency_) > 0.97
    assert np.isinf(GraphHeatMixture(robust=False).fit(data.X).degrees_of_freedom_).all()


@pytest.mark.parametrize("n_rows", [500, 20_000])
def test_backbone_of_a_sparse_precision(n_rows):
    W = draw(2, 30, 1, edge_probability=0.12, negative_share=0.5).adjacency[0]
    precision = (np.linalg.eigvalsh(W)[-1] + 0.5) * np.eye(30) - W
    X = np.random.default_rng(0).multivariate_normal(np.zeros(30), np.linalg.inv(precision), n_rows)
    assert edge_f_measure(W, GraphHeatMixture(signed=True).fit(X).backbone_[0]) > 0.9


def test_dense_graphs_of_mixed_signs_after_long_diffusion():
    data = draw(200, 20, 1, edge_probability=0.7, tau=0.5, negative_share=0.5)
    model = GraphHeatMixture(signed=True).fit(data.X * np.geomspace(1e-3, 1e3, 20))
    assert edge_f_measure(data.adjacency, model.adjacency_) > 0.97
    assert_allclose(model.adjacency_, data.adjacency, atol=0.35)


@pytest.mark.parametrize("seed", range(3))
def test_large_graphs_are_found_in_single_precision_as_in_double(monkeypatch, seed):
    data = draw(1200, 260, 1, seed, edge_probability=10 / 260, tau=0.2, negative_share=0.5)
    X = data.X * np.geomspace(1e-40, 1e40, 260)
    single = GraphHeatMixture().fit(X)
    monkeypatch.setattr(heat_selection, "_SINGLE_FROM", np.inf)
    assert edge_f_measure(data.adjacency, single.adjacency_) > 0.99
    assert_allclose(single.adjacency_, GraphHeatMixture().fit(X).adjacency_, atol=1e-3)
