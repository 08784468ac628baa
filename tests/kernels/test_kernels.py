"""The data pass and the M-step's kernels, against the oracle."""

import functools
import os
import subprocess
import sys

import numpy as np
import oracle
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize_scalar

import ghmm
from ghmm import _core
from ghmm._graphs.edge_selection import Support


def random_mixture(n, n_components, rng):
    roots = rng.normal(size=(n_components, n, 2 * n + 2))
    covariances = roots @ roots.swapaxes(1, 2) / (2 * n + 2)
    return (
        rng.dirichlet(np.ones(n_components) * 3),
        rng.normal(size=(n_components, n)) / n,
        covariances,
    )


@pytest.mark.parametrize(
    ("n_rows", "n", "n_components", "lost"),
    [
        (1, 1, 1, 0),
        (7, 3, 2, 0),
        (256, 5, 3, 0),
        (523, 13, 4, 0),
        (300, 61, 2, 0),
        (30, 140, 2, 0),
        (530, 203, 1, 0),
        (20, 480, 2, 0),
        (490, 481, 1, 0),
        (270, 4, 2, 0.4),
        (40, 50, 2, 0.5),
    ],
)
@pytest.mark.parametrize("student", [False, True])
def test_sweep(n_rows, n, n_components, lost, student):
    rng = np.random.default_rng(n)
    weights, means, covariances = random_mixture(n, n_components, rng)
    X, frequencies = rng.normal(size=(n_rows, n)), rng.integers(0, 4, n_rows) / 2
    X[rng.random(X.shape) < lost] = np.nan
    shapes = {
        "responsibilities": (n_rows, n_components),
        "distances": (n_rows, n_components),
        "log_densities": n_rows,
        "imputed": X.shape,
        "counts": n_components,
        "sums": means.shape,
        "scatters": covariances.shape,
        "unseen": covariances.shape,
    }
    found = {name: np.zeros(shape) for name, shape in shapes.items()}
    factors, log_dets = (
        np.linalg.cholesky(np.linalg.inv(covariances)),
        np.linalg.slogdet(covariances)[1],
    )
    freedoms = np.resize([2.5, np.inf, 300], n_components) if student else None
    records = np.zeros((n_components, _core.RECORD_BINS + n + 1)) if student else None
    mixture = weights, means, factors, log_dets, freedoms
    total = _core.sweep_rows(X, frequencies, lost > 0, *mixture, records=records, **found)

    expected = {name: np.zeros(shape) for name, shape in shapes.items()}
    densities, shares = oracle.e_step(X, weights, means, covariances, freedoms)
    expected.update(log_densities=densities, responsibilities=shares)
    for i, k in np.ndindex(shares.shape):
        filled, spread = oracle.conditional(X[i], means[k], covariances[k])
        expected["imputed"][i] += shares[i, k] * filled
        weight = shares[i, k] * frequencies[i] * (not np.isnan(X[i]).all())
        seen, offset = ~np.isnan(X[i]), filled - means[k]
        distance = offset[seen] @ np.linalg.solve(covariances[k][np.ix_(seen, seen)], offset[seen])
        nu = freedoms[k] if student else np.inf
        mass = weight * (1 + seen.sum() / nu) / (1 + distance / nu)
        expected["distances"][i, k] = distance
        expected["counts"][k] += mass
        expected["sums"][k] += mass * offset
        expected["scatters"][k] += mass * np.outer(offset, offset) + weight * spread
        expected["unseen"][k] += weight * np.outer(np.isnan(X[i]), np.isnan(X[i]))
    assert_allclose(total, densities @ frequencies, rtol=1e-10)
    for name in shapes:
        assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(("n", "nu", "lost"), [(1, 2, 0), (6, 5, 0.3), (40, 1.5, 0), (40, 30, 0.1)])
def test_degrees_of_freedom_maximise_the_likelihood(n, nu, lost):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, n)) / np.sqrt(rng.chisquare(nu, (3000, 1)) / nu)
    X[rng.random(X.shape) < lost] = np.nan
    unit = np.ones(1), np.zeros((1, n)), np.eye(n)[None], np.zeros(1)
    totals = {"counts": np.zeros(1), "sums": np.zeros((1, n)), "scatters": np.zeros((1, n, n))}
    records = np.zeros((1, _core.RECORD_BINS + n + 1))
    _core.sweep_rows(X, None, lost > 0, *unit, np.full(1, 9.0), records=records, **totals)
    d, p = np.nansum(X**2, axis=1), (~np.isnan(X)).sum(axis=1)
    best = minimize_scalar(
        lambda v: -scipy.stats.f.logpdf(d[p > 0] / p[p > 0], p[p > 0], v).sum(), bounds=(1, 200)
    )
    assert _core.fit_students(records, False)[:, 0] == pytest.approx([best.x, 0], rel=0.03)
    freedom, floor = _core.fit_students(records, True)[:, 0]
    # Only tails too heavy for a covariance can pass for ties.
    assert floor == 0 or nu <= 2
    assert freedom == pytest.approx(best.x, rel=0.15 if floor else 0.03)


@pytest.mark.parametrize("share", [0, 0.4])
def test_rows_left_out_are_judged_by_a_refit_without_them(share):
    """A borrowed row comes out exactly if the two means agree, so each row has its mirror image."""
    rng, n, prior = np.random.default_rng(0), 5, 3.0
    X, parts = rng.normal(size=(30, n)), rng.random((30, 2)) * (rng.random((30, 2)) < 0.7)
    if share:
        X[15:], parts[15:] = -X[:15], parts[:15]

    def fitted(own, lent):
        mean, n_rows = np.average(X, 0, own), own.sum() + lent.sum()
        return mean, (X - mean).T * own @ (X - mean) + X.T * lent @ X + prior * np.eye(n), n_rows

    lent, joints = share * parts[:, ::-1], np.zeros((30, 2))
    means, scatters, n_rows = map(np.array, zip(*map(fitted, parts.T, lent.T), strict=True))
    covariances, sizes = scatters / n_rows[:, None, None], np.sum([parts, lent], axis=1)
    factors = np.linalg.cholesky(np.linalg.inv(covariances))
    mixture = sizes[0] / 30, means, factors, np.linalg.slogdet(covariances)[1]
    _core.sweep_rows(X, None, False, *mixture, left_out=(sizes, parts), joints=joints)
    for i, k in np.ndindex(30, 2):
        rest = np.arange(30) != i
        own = parts[:, k] * rest
        mean, scatter, n_left = fitted(own, lent[:, k] * rest)
        shape = scatter * (1 + 1 / own.sum()) / (n_left + 1)
        density = scipy.stats.multivariate_t(mean, shape, df=n_rows[k] + 1).logpdf(X[i])
        assert joints[i, k] == pytest.approx(np.log(own.sum() / 30) + density)


@pytest.mark.parametrize("n", [1, 7, 33, 130, 260])
def test_free_clusters_are_posteriors(n):
    rng = np.random.default_rng(n)
    rows = rng.normal(size=(2, n + 20, n)) @ (np.eye(n) + rng.normal(size=(n, n)) / n)
    origins, counts, priors = rng.normal(size=(2, n)), np.full(2, n + 20.0), np.array([2.0, 0.0])
    offsets = rows - origins[:, None]
    totals = counts, offsets.sum(axis=1), offsets.swapaxes(1, 2) @ offsets
    means, factors, log_dets = np.empty((2, n)), np.empty((2, n, n)), np.empty(2)
    _core.fit_free(np.zeros((2, n)), origins, *totals, priors, means, factors, log_dets)
    assert_allclose(means, rows.mean(axis=1), atol=1e-12)
    for k, ridge in enumerate(priors / counts):
        S = np.atleast_2d(np.cov(rows[k].T, bias=True))
        expected = S + ridge * np.diag(np.diag(S))
        assert_allclose(factors[k], np.linalg.cholesky(np.linalg.inv(expected)), atol=1e-9)
        assert log_dets[k] == pytest.approx(np.linalg.slogdet(expected)[1])
    values = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(rows[1].T)))
    assert priors[0] == 2 and np.mean(ridge / (values + ridge)) == pytest.approx(n / (2 * n + 20))


@pytest.mark.parametrize("variant", ["baseline", "avx2"])
def test_the_narrower_loops(variant):
    """Every kernel test again, where this processor would otherwise never run those loops."""
    variants = ["baseline", "avx2", "avx512"]
    if variants.index(variant) >= variants.index(_core.SIMD):
        pytest.skip(f"this processor runs {_core.SIMD}")
    files = [__file__, os.path.join(os.path.dirname(__file__), "test_chain.py")]
    arguments = ["-q", "-p", "no:cacheprovider", "-k", "not narrower and not 530", *files]
    code = (
        f"import sys, pytest, ghmm; assert ghmm._core.SIMD == {variant!r}; "
        f"sys.exit(pytest.main({arguments!r}))"
    )
    environment = os.environ | {"GHMM_SIMD": variant}
    subprocess.run([sys.executable, "-P", "-c", code], env=environment, check=True)


def cluster_of(covariances, counts, ratios):
    counts, n = np.array(counts, dtype=float), covariances.shape[1]
    scatters = counts[:, None, None] * covariances
    return _core.Cluster(
        counts, np.zeros((len(counts), n)), scatters, np.zeros(n), np.array(ratios)
    )


def sample_cluster(n=9, ratios=(1.0,)):
    rng = np.random.default_rng(0)
    W = (
        ghmm.datasets.make_heat_mixture(2, n, 1, edge_probability=0.4, random_state=0).adjacency[0]
        / 2
    )
    scales = rng.uniform(0.5, 2, n)
    rows = [rng.normal(size=(60, n)) @ expm(-r * oracle.laplacian(W) / 2) * scales for r in ratios]
    S = np.array([X.T @ X / 60 for X in rows])
    return W, S, cluster_of(S, [60] * len(ratios), ratios)


def naive_loss(S, ratios, W, u):
    precisions = [np.outer(u, u) * expm(r * oracle.laplacian(W)) for r in ratios]
    return np.mean(
        [np.vdot(P, C) - np.linalg.slogdet(P)[1] for P, C in zip(precisions, S, strict=True)]
    )


@pytest.mark.parametrize("size", [0.0, 0.01, 1, 3, 4.5, 8])
def test_both_exponentials_give_the_factor(size):
    """Small graphs go by the series, and those too ill-conditioned for it by the spectrum."""
    W, _, cluster = sample_cluster()
    W *= size * (1 - 2 * np.eye(9, k=1) - 2 * np.eye(9, k=-1))
    factors, log_dets = cluster.gaussians(0.0, 0, W, np.ones(9))[2:4]
    whitened = factors[0].T @ expm(-oracle.laplacian(W) / 2)
    assert_allclose(whitened @ whitened.T, np.eye(9), atol=1e-7)
    assert not np.triu(factors[0], 1).any()
    assert log_dets[0] == pytest.approx(-np.abs(W).sum())


@pytest.mark.parametrize("n", [*range(1, 34), 49, 127, 129, 260])
def test_dense_graphs_of_every_order(n):
    """The products work in tiles and slabs, and each order leaves another remainder."""
    rng = np.random.default_rng(n)
    W = np.triu(rng.normal(size=(n, n)), 1) * 3 / n
    W += W.T
    precision = expm(oracle.laplacian(W))
    cluster = cluster_of(np.linalg.inv(precision)[None], [1000], [1.0])
    factor = cluster.gaussians(0.0, 0, W, np.ones(n))[2][0]
    assert_allclose(factor @ factor.T, precision, atol=1e-8 * precision.max())
    found = 0.8 * W
    cluster.refit(0.0, 0, Support.of(W), found, np.ones(n), 1e-9, 200, np.zeros(1, "u1"))
    assert_allclose(found, W, atol=0.01 / n)


@pytest.mark.parametrize("n", [2, 9, 33, 100, 101])
@pytest.mark.parametrize("kind", ["plain", "ill-conditioned", "uncorrelated", "copy", "few rows"])
def test_the_ridge_solves_its_equation(n, kind):
    rng, n_rows = np.random.default_rng(n), n // 2 + 1 if kind == "few rows" else 3 * n
    X = rng.normal(size=(n_rows, n)) * np.geomspace(1, 1e-4 if "ill" in kind else 0.5, n)
    X = X @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    if kind == "copy":
        X[:, 0] = X[:, 1]
    S = np.eye(n) if kind == "uncorrelated" else np.corrcoef(X.T)
    cluster, rank = cluster_of(S[None], [n_rows], [1.0]), np.linalg.matrix_rank(S, 1e-12)
    assert cluster.find_ridges() == (rank < n)
    ridge, values = cluster.ridges[0], np.linalg.eigvalsh(S)[-rank:]
    assert np.mean(ridge / (values + ridge)) == pytest.approx(rank / (rank + n_rows), rel=1e-5)


def projected(cluster, scaling, u, mask=None, signed=False):
    graph = np.zeros((len(u), len(u)))
    cluster.project(0.0, scaling, signed, 0.0, mask, graph, u, 1e-10, np.zeros(1, np.uint8))
    return graph, u


def test_the_signed_convex_step_is_the_best_over_all_signs():
    A = np.random.default_rng(0).normal(size=(4, 4))
    A = A + A.T + 3 * np.eye(4)
    found = projected(cluster_of(expm(-A)[None], [100], [1.0]), 0, np.ones(4), signed=True)[0]
    errors = []
    for signs in np.ndindex(*[2] * 6):
        turns = oracle.from_pairs(2.0 * np.array(signs) - 1, oracle.allowed(4), 4)
        W = turns * oracle.nearest_laplacian(A * (turns + np.eye(4)))
        errors.append(np.linalg.norm(oracle.laplacian(W) - A))
    assert np.linalg.norm(oracle.laplacian(found) - A) == pytest.approx(min(errors))


@pytest.mark.parametrize("n", [1, 2, 7, 40, 100, 101, 128, 129])
@pytest.mark.parametrize("condition", [1, 1.01, 3, 50, 1e3, 5e3, 3e4, 1e5, 1e6])
def test_both_logarithms_recover_a_graph(n, condition):
    """Small, well-conditioned covariances go by the series, and the others by the spectrum."""
    W = np.triu(np.random.default_rng(n).random((n, n)) ** 4, 1)
    W += W.T
    values, vectors = np.linalg.eigh(oracle.laplacian(W))
    gain = np.log(condition) / (values[-1] or 1)
    cluster = cluster_of((vectors * np.exp(-gain * values) @ vectors.T)[None], [100], [1.0])
    assert_allclose(projected(cluster, 0, np.ones(n))[0], gain * W, atol=1e-9)


def test_scale_step_is_exact_and_the_losses_agree():
    W, S, cluster = sample_cluster()
    _, u, factors, log_dets, loss = cluster.gaussians(0.0, 2, W, np.ones(9))
    assert_allclose(u * ((expm(oracle.laplacian(W)) * S[0]) @ u), 1, rtol=1e-7)
    assert_allclose([loss, cluster.loss(0.0, factors, log_dets)], naive_loss(S, [1], W, u))


def test_the_free_gaussian_is_the_covariance_itself():
    _, S, cluster = sample_cluster()
    (factor,), (log_det,) = cluster.free(0.0)
    assert_allclose(factor, np.linalg.cholesky(np.linalg.inv(S[0])), atol=1e-10)
    assert log_det == pytest.approx(np.linalg.slogdet(S[0])[1])


@pytest.mark.parametrize("signed", [False, True])
def test_matching_the_degrees_recovers_an_exact_model(signed):
    W, scales = sample_cluster()[0], np.geomspace(1e-6, 1e6, 9)
    W[:2, 2:] *= -1 if signed else 1
    W = np.triu(W) + np.triu(W).T
    cluster = cluster_of(
        (np.outer(scales, scales) * expm(-oracle.laplacian(W)))[None], [100], [1.0]
    )
    graph, u = projected(cluster, 2, 1.2 / scales**0.99, signed=signed)
    assert_allclose(graph, W, atol=1e-7)
    assert_allclose(1 / u, scales, rtol=1e-7)


def test_forbidden_pairs_do_not_move_the_common_scale():
    """With equal variances, standard deviations are right but for a factor, which is then found."""
    ring = np.roll(np.eye(12), 1, axis=0) + np.roll(np.eye(12), -1, axis=0)
    noise = 0.1 * np.roll(np.eye(12), 6, axis=0)
    S = expm(noise - oracle.laplacian(0.4 * ring))
    graph = projected(cluster_of(S[None], [100], [1.0]), 1, np.full(12, 3.0), ring > 0)[0]
    assert_allclose(graph, 0.4 * ring, atol=1e-8)


@pytest.mark.parametrize("scaling", [0, 1, 2])
@pytest.mark.parametrize("ratios", [(1.0,), (0.3, 1.0)])
@pytest.mark.parametrize("negative", [0, 0.3])
def test_refit_ends_where_no_weight_can_improve(scaling, ratios, negative):
    _, S, cluster = sample_cluster(ratios=ratios)
    pairs = oracle.allowed(9)
    W, u = np.zeros((9, 9)), np.ones(9)
    signs = np.where(np.random.default_rng(0).random(len(pairs[0])) < negative, -1.0, 1.0)
    limits = 1e-13, 1000, np.zeros(1, "u1")
    support = oracle.from_pairs(signs, pairs, 9)
    status, _, gradient = cluster.refit(0.0, scaling, Support.of(support), W, u, *limits)
    assert status == 0 and gradient < 1e-4
    for weight, step in zip(W[pairs], np.diag(signs), strict=True):
        change = oracle.from_pairs(1e-7 * step, pairs, 9)
        slope = (naive_loss(S, ratios, W + change, u) - naive_loss(S, ratios, W, u)) / 1e-7
        assert slope > -1e-4 and (weight == 0 or slope < 1e-4)


def test_a_pulled_refit_ends_at_the_posterior_mode():
    _, S, cluster = sample_cluster()
    rng, pairs = np.random.default_rng(0), oracle.allowed(9)
    signs = rng.choice([-1.0, 1.0], 36)
    means, gains = rng.normal(0, 0.4, 36), rng.uniform(0, 200, 36)
    support = Support(np.column_stack(pairs), signs, np.array([means, gains]))
    W, u = np.zeros((9, 9)), np.ones(9)
    cluster.refit(0.0, 2, support, W, u, 1e-13, 1000, np.zeros(1, "u1"), 60)

    def loss(w):
        return (
            naive_loss(S, (1,), oracle.from_pairs(w, pairs, 9), u) + gains @ (w - means) ** 2 / 60
        )

    slopes = np.array([loss(W[pairs] + 1e-7 * step) - loss(W[pairs]) for step in np.diag(signs)])
    assert slopes.min() > -1e-11 and slopes[W[pairs] != 0].max() < 1e-11
    assert 5 < np.count_nonzero(W[pairs]) < 36


@functools.cache
def large_sparse_cluster(ratios):
    """Large and sparse enough for the polynomial; with a hub, lone nodes, and a ragged strip."""
    rng, n = np.random.default_rng(0), 163
    W = np.triu(rng.uniform(0.1, 0.6, (n, n)) * (rng.random((n, n)) < 2 / n), 1)
    W[0, -9:] = 0.3
    W[::3] *= -1
    W += W.T
    scales = rng.uniform(0.5, 2, n)
    rows = [rng.normal(size=(900, n)) @ expm(-r * oracle.laplacian(W) / 2) * scales for r in ratios]
    S = np.array([X.T @ X / 900 for X in rows])
    return W, S, cluster_of(S, [900] * len(ratios), ratios)


@pytest.mark.parametrize("size", [0.0, 1e-6, 0.1, 1, 3, 4.5, 7])
def test_large_sparse_exponential(size):
    """The largest sizes are too ill-conditioned for the polynomial, and must not be given to it."""
    W, _, cluster = large_sparse_cluster((0.3, 1.0))
    factors = cluster.gaussians(0.0, 0, size * W, np.ones(len(W)))[2]
    for factor, ratio in zip(factors, (0.3, 1.0), strict=True):
        whitened = factor.T @ expm(-size * ratio * oracle.laplacian(W) / 2)
        assert_allclose(whitened @ whitened.T, np.eye(len(W)), atol=1e-7)


@pytest.mark.parametrize("ratios", [(1.0,), (0.3, 1.0)])
def test_large_sparse_refit_ends_where_no_weight_or_scale_can_improve(ratios):
    truth, S, cluster = large_sparse_cluster(ratios)
    n = len(truth)
    ends = np.ascontiguousarray(np.argwhere(np.triu(truth + np.eye(n, k=40))))
    W, u = np.zeros((n, n)), np.ones(n)
    signs = np.where(truth[tuple(ends.T)] < 0, -1.0, 1.0)
    support = oracle.from_pairs(signs, tuple(ends.T), n)
    assert cluster.refit(0.0, 2, Support.of(support), W, u, 1e-11, 1000, np.zeros(1, "u1"))[0] == 0
    slope = joint = 0
    for ratio, C in zip(ratios, S * np.outer(u, u), strict=True):
        precision, derivative = expm_frechet(ratio * oracle.laplacian(W), C)
        slope += ratio * (derivative - np.eye(n)) / len(ratios)
        joint += precision * C / len(ratios)
    i, j = ends.T
    gradient, free = slope[i, i] + slope[j, j] - 2 * signs * slope[i, j], W[i, j] != 0
    assert_allclose(gradient[free], 0, atol=1e-4)
    assert gradient[~free].min() > -1e-4
    assert_allclose(joint.sum(axis=1), 1, rtol=1e-6)


@pytest.mark.parametrize("noise", [1, 1e-2, 1e-6])
def test_scale_step_is_exact_on_many_nodes(noise):
    """Conjugate gradients take it, and hand over to a factorisation when they are too slow."""
    rng, n = np.random.default_rng(0), 70
    roots = rng.normal(size=(n, 30))
    S = roots @ roots.T + noise * np.eye(n)
    W = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.2), 1)
    u = cluster_of(S[None], [100], [1.0]).gaussians(0.0, 2, W + W.T, np.ones(n))[1]
    assert_allclose(u * ((expm(oracle.laplacian(W + W.T)) * S) @ u), 1, rtol=1e-5)


@pytest.mark.parametrize("n_rows", [5, 30, 3000])
def test_ridge_solves_its_equation(n_rows):
    X = np.random.default_rng(0).normal(size=(n_rows, 12))
    cluster = cluster_of(np.cov(X.T)[None], [n_rows], [1.0])
    assert cluster.find_ridges() == (n_rows <= 12)
    rank, (ridge,) = min(12, n_rows - 1), cluster.ridges
    values = np.linalg.eigvalsh(np.corrcoef(X.T))[-rank:]
    assert np.mean(ridge / (values + ridge)) == pytest.approx(rank / (rank + n_rows))


def test_proportions_maximise_the_posterior():
    rng = np.random.default_rng(0)
    densities, counts, imagined = rng.random((4, 30)) ** 3, rng.random(30) * 9, rng.random((2, 4))
    imagined[1, 2] = 0
    shares = _core.proportions(densities, counts, imagined, 3000)
    assert_allclose(shares.sum(axis=1), 1)
    assert shares[1, 2] == 0
    for found, extra in zip(shares, imagined, strict=True):
        free = extra > 0
        slopes = densities[free] @ (counts / (found @ densities)) + extra[free] / found[free]
        assert_allclose(slopes, counts.sum() + extra.sum())


def test_bindings_refuse_what_would_read_out_of_bounds():
    for matrix in (
        np.ones((2, 3)),
        np.ones((0, 0)),
        np.ones((2, 2), "f4"),
        np.full((2, 2), np.nan),
    ):
        with pytest.raises(ValueError):
            _core.diffuse(matrix, 1.0)
