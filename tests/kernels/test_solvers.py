"""The graph solvers, against independent ones and against their optimality conditions."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from sklearn.exceptions import ConvergenceWarning

import ghmm
from ghmm import _core


def noisy_covariance(n, seed, tau=0.3):
    data = ghmm.datasets.make_heat_mixture(
        4 * n, n, 1, edge_probability=0.5, tau=tau, random_state=seed
    )
    return np.cov(data.X.T)


def random_mask(n, seed):
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < 0.6, 1)
    return upper | upper.T


@pytest.mark.parametrize("tau", [1e-4, 0.5, 300])
@pytest.mark.parametrize("beta", [0, 0.01, 1, 1e6])
@pytest.mark.parametrize("n", [2, 5, 14])
def test_heat_graph_matches_nnls(n, tau, beta):
    S = noisy_covariance(n, n)
    expected = oracle.heat_graph(S, tau, beta)
    found = ghmm.learn_heat_graph(S, tau, beta)
    assert_allclose(found, expected, atol=1e-8 * expected.max())
    np.testing.assert_array_equal(found == 0, expected == 0)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("newton", [True, False], ids=["newton", "fista"])
def test_each_solver_with_masks_and_warm_starts(seed, newton):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 16))
    A = rng.normal(size=(n, n)) + rng.uniform(0, 5) * np.eye(n)
    A, mask, penalty = (A + A.T) * 10 ** rng.uniform(-6, 6), random_mask(n, seed), rng.random()
    expected = oracle.nearest_laplacian(A, penalty, mask)
    W = np.full((n, n), 3.0 * (seed % 2))
    status, _, gap = _core.solve_nearest(A, penalty, W, mask, 1e-9, 10_000, newton)
    assert status == 0 and gap >= 0
    assert_allclose(W, expected, atol=1e-8 * np.abs(A).max())
    assert not W[~mask].any()


@pytest.mark.parametrize("max_iter", [0, 3, 20])
def test_gap_bounds_the_excess_objective(max_iter):
    A = -oracle.log_matrix(noisy_covariance(12, 0))
    W = np.zeros_like(A)
    status, n_iter, gap = _core.solve_nearest(A, 0.1, W, None, 1e-12, max_iter, False)

    def objective(graph):
        return ((oracle.laplacian(graph) - A) ** 2).sum() + 0.1 * graph.sum()

    assert (status, n_iter) == (_core.STATUS_NOT_CONVERGED, max_iter)
    assert 0 < objective(W) - objective(oracle.nearest_laplacian(A, 0.1)) <= gap


def test_fista_restarts_and_warm_starts_save_iterations():
    A = -oracle.log_matrix(noisy_covariance(100, 0, tau=0.02))
    W = np.zeros_like(A)
    # Without restarts it takes about 1,800.
    assert _core.solve_nearest(A, 0.0, W, None, 1e-8, 10_000, False)[1] < 500
    assert _core.solve_nearest(A, 0.0, W, None, 1e-8, 10_000, False)[1] == 0


def test_large_solution_meets_the_optimality_conditions():
    S = noisy_covariance(200, 1, tau=0.01)
    W = ghmm.learn_heat_graph(S, 0.5, 0.05)
    R = oracle.laplacian(W) + oracle.log_matrix(S)
    slope = np.diag(R) + np.diag(R)[:, None] - 2 * R + 0.05
    assert np.abs(slope[W > 0]).max() < 1e-7 and slope.min() > -1e-7


def test_exact_kernel_gives_back_its_graph():
    W = ghmm.datasets.make_heat_mixture(edge_probability=0.3, random_state=0).adjacency[0]
    assert_allclose(ghmm.learn_heat_graph(expm(-0.6 * oracle.laplacian(W)), 0.3), W, atol=1e-9)
    assert not ghmm.learn_heat_graph(np.eye(5)).any()
    assert ghmm.learn_heat_graph([[0.5]]).tolist() == [[0]]


@pytest.mark.parametrize("learn", [ghmm.learn_heat_graph, ghmm.learn_smooth_graph])
@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 0.5], [0.1, 1]], r"symmetric.*\(0, 1\)"),
        ([[1, 2], [2, 1]], "indefinite"),
        (np.zeros((2, 2)), "zero"),
        ([[1, np.nan], [np.nan, 1]], r"finite.*\(0, 1\)"),
        (np.ones((2, 3)), "square"),
        (np.empty((0, 0)), "non-empty"),
        ([["1", "0"], ["0", "1"]], "real numbers"),
        (np.eye(2) * 1j, "real numbers"),
    ],
)
def test_bad_covariance(learn, covariance, message):
    with pytest.raises(ValueError, match=f"covariance.*{message}"):
        learn(covariance)


def test_singular_covariance_and_too_few_iterations_warn():
    with pytest.warns(ghmm.DataWarning, match="singular"):
        assert ghmm.learn_heat_graph(np.full((3, 3), 1 / 3)).min() == 0
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        ghmm.learn_heat_graph(noisy_covariance(14, 0), max_iter=1)


@pytest.mark.parametrize("seed", range(8))
def test_smooth_solver_matches_lbfgs(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(10, 3)) * 10 ** rng.uniform(-1, 0.3)
    Z = ((points[:, None] - points) ** 2).sum(axis=2)
    mask = random_mask(10, seed) if seed % 2 else None
    W, status, _, gap = _core.solve_smooth(Z, mask, 1e-10, 500)
    assert status == 0 and gap < 1e-15
    assert_allclose(W, oracle.smooth_graph(Z, mask), atol=1e-5)


@pytest.mark.parametrize("degree", [2, 5, 12])
def test_smooth_graph_is_optimal_at_the_degree_asked_for(degree):
    S = np.cov(
        ghmm.datasets.make_smooth_mixture(300, 20, 1, edge_probability=0.3, random_state=0).X.T
    )
    W = ghmm.learn_smooth_graph(S, degree)
    assert np.count_nonzero(W) / 20 == pytest.approx(degree, abs=0.15)
    Z = np.diag(S) + np.diag(S)[:, None] - 2 * S
    inverse = 1 / W.sum(axis=1)
    thetas = ((inverse + inverse[:, None]) / 2 - W)[W > 0] / Z[W > 0]
    assert_allclose(thetas, thetas[0], rtol=1e-7)
    assert_allclose(ghmm.learn_smooth_graph(1e9 * S, degree), W, atol=1e-8)


@pytest.mark.parametrize("n_samples", [None, 1000])
def test_smooth_graph_finds_the_density_unaided(n_samples):
    data = ghmm.datasets.make_smooth_mixture(1000, 30, 1, edge_probability=0.15, random_state=1)
    W = ghmm.learn_smooth_graph(np.cov(data.X.T), n_samples=n_samples)
    assert ghmm.metrics.edge_f_measure(data.adjacency[0], W) > 0.85


def test_smooth_graph_leaves_out_a_node_with_no_allowed_pair():
    W = ghmm.learn_smooth_graph(np.eye(4), edge_mask=[(0, 1), (1, 2)])
    assert np.argwhere(np.triu(W)).tolist() == [[0, 1], [1, 2]]
