"""The mathematics, written naively in NumPy and SciPy, for the package to be checked against."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize, nnls
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t

import ghmm


def laplacian(W):
    return np.diag(np.abs(W).sum(axis=1)) - W


def log_matrix(S):
    values, vectors = np.linalg.eigh(S)
    return (vectors * np.log(values)) @ vectors.T


def from_pairs(w, pairs, n):
    W = np.zeros((n, n))
    W[pairs] = w
    return W + W.T


def allowed(n, mask=None):
    return np.nonzero(np.triu(np.ones((n, n)) if mask is None else mask, 1))


def nearest_laplacian(A, penalty=0.0, mask=None):
    """Non-negative least squares. The penalty is penalty * tr L, a shift of the target."""
    n = len(A)
    pairs = allowed(n, mask)
    basis = [laplacian(from_pairs(w, pairs, n)).ravel() for w in np.eye(len(pairs[0]))]
    w = nnls(np.transpose(basis), (A - penalty / 2 * np.eye(n)).ravel(), maxiter=10_000)[0]
    return from_pairs(w, pairs, n)


def heat_graph(S, tau, beta, mask=None):
    return nearest_laplacian(-log_matrix(S), beta / (2 * tau), mask) / (2 * tau)


def smooth_graph(Z, mask=None):
    n = len(Z)
    pairs = allowed(n, mask)

    def objective(w):
        degrees = from_pairs(w, pairs, n).sum(axis=1) + 1e-300
        slope = 2 * Z[pairs] + 2 * w - 1 / degrees[pairs[0]] - 1 / degrees[pairs[1]]
        return 2 * Z[pairs] @ w + w @ w - np.log(degrees).sum(), slope

    size = len(pairs[0])
    options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 5000}
    bounds = [(1e-12, None)] * size
    w = minimize(objective, np.ones(size), jac=True, bounds=bounds, options=options).x
    return from_pairs(w, pairs, n)


def heat_covariances(model, time=None):
    time = model.tau if time is None else time
    return np.array(
        [
            np.outer(s, s) * expm(-2 * time * laplacian(W))
            for s, W in zip(model.scales_, model.adjacency_, strict=True)
        ]
    )


def shapes(model):
    """Return the Students' shape matrices."""
    nu = np.maximum(model.degrees_of_freedom_, 3)
    return model.covariances_ * (1 - 2 / nu)[:, None, None]


def e_step(X, weights, means, covariances, freedoms=None):
    """Return log densities and responsibilities, from each row's observed cells."""
    joint = np.tile(np.log(weights), (len(X), 1))
    patterns, which = np.unique(~np.isnan(X), axis=0, return_inverse=True)
    for p, seen in enumerate(patterns):
        rows = which.ravel() == p
        for k, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            if seen.any():
                own = mean[seen], covariance[np.ix_(seen, seen)]
                gaussian = freedoms is None or np.isinf(freedoms[k])
                law = multivariate_normal(*own) if gaussian else multivariate_t(*own, freedoms[k])
                joint[rows, k] += law.logpdf(X[rows][:, seen])
    densities = logsumexp(joint, axis=1)
    return densities, np.exp(joint - densities[:, None])


def conditional(x, mean, covariance):
    """Return the completed row and the covariance of what was filled in."""
    lost = np.isnan(x)
    gain = np.linalg.solve(covariance[np.ix_(~lost, ~lost)], covariance[np.ix_(~lost, lost)]).T
    filled, spread = x.copy(), np.zeros_like(covariance)
    filled[lost] = mean[lost] + gain @ (x[~lost] - mean[~lost])
    spread[np.ix_(lost, lost)] = (
        covariance[np.ix_(lost, lost)] - gain @ covariance[np.ix_(~lost, lost)]
    )
    return filled, spread


def paper_iteration(X, weights, means, graphs, tau, beta):
    covariances = [expm(-2 * tau * laplacian(W)) for W in graphs]
    shares = e_step(X, weights, means, covariances)[1].T
    return (
        shares.mean(axis=1),
        np.array([np.average(X, axis=0, weights=r) for r in shares]),
        np.array([heat_graph(np.cov(X.T, aweights=r, bias=True), tau, beta) for r in shares]),
    )


def chain_by_enumeration(starts, moves, log_densities, entries=None):
    """Return the log-likelihood, the posteriors, the expected moves and the likeliest path."""
    n_rows, size = log_densities.shape
    paths = np.array(list(np.ndindex(*[size] * n_rows)))
    with np.errstate(divide="ignore"):
        priors = np.log(starts[paths[:, 0]]) + np.log(moves[paths[:, :-1], paths[:, 1:]]).sum(1)
    scores = priors + log_densities[np.arange(n_rows), paths].sum(axis=1)
    if entries is not None:
        scores += (entries[np.arange(1, n_rows), paths[:, 1:]] * (np.diff(paths) != 0)).sum(axis=1)
    shares, states = np.exp(scores - logsumexp(scores)), np.eye(size)[paths]
    counts = np.einsum("p,pti,ptj->ij", shares, states[:, :-1], states[:, 1:])
    return logsumexp(scores), np.tensordot(shares, states, 1), counts, paths[scores.argmax()]


def innovations(X, model, k):
    """Return cluster k's for one recording, with NaN where a cell or one of its lags is absent."""
    offsets = X - model.means_[k]
    found = offsets.copy()
    for lag, coefficients in enumerate(model.autoregression_[k], 1):
        found[:lag] = np.nan
        found[lag:] -= coefficients * offsets[:-lag]
    return found


def lagged_evidence(X, model):
    """Return one recording's evidence and entries, as docs/model.md defines them."""
    values, entries = np.empty((2, len(X), model.n_components_))
    memory, h = model.memory_, model.innovation_memory_
    weight = 2 - 1 / memory if h == 1 else 1 / h
    for k in range(model.n_components_):
        level = [1], model.means_[[k]], shapes(model)[[k]], model.degrees_of_freedom_[[k]]
        own = model.innovation_means_, model.innovation_covariances_, model.innovation_freedoms_
        left = innovations(X, model, k)
        whole, same = (e_step(rows, *level)[0] for rows in (X, X + 0 * left))
        given_past = e_step(left, [1], *(array[[k]] for array in own))[0]
        same[: model.lags_] = given_past[: model.lags_] = whole[: model.lags_]
        staying = np.maximum(weight * given_past, weight * same - 30)
        values[:, k] = (whole / memory + (whole - same) / memory + staying) / 2
        entries[:, k] = np.maximum(weight * same - staying, -30) / 2
    return values, entries


def copies(X, weights):
    """Return the rows that weights stand for, shuffled: copies side by side would be dependent."""
    return np.random.default_rng(0).permutation(np.repeat(X, weights, axis=0))


def recovery(data, model, X=None, **times):
    """Return the NMSE, the F-measure, and the graphs in the true order."""
    shares = model.predict_proba(data.X if X is None else X, **times)
    graphs = model.adjacency_[ghmm.metrics.match_clusters(data.labels, shares)]
    f_measure = np.mean(list(map(ghmm.metrics.edge_f_measure, data.adjacency, graphs)))
    return ghmm.metrics.clustering_nmse(data.labels, shares), f_measure, graphs


def assert_valid(model, X):
    W = model.adjacency_
    assert np.isfinite(W).all() and (W.min() >= 0 or model.signed)
    np.testing.assert_array_equal(W, W.swapaxes(1, 2))
    assert not np.diagonal(W, axis1=1, axis2=2).any()
    assert 0 <= model.edge_probabilities_.min() <= model.edge_probabilities_.max() <= 1
    assert np.isfinite(model.covariances_).all() and (model.scales_ > 0).all()
    assert np.isfinite(model.score_samples(X)).all()
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)
    np.testing.assert_allclose(model.weights_.sum(), 1)


def assert_same_fit(first, second, tol=0.0):
    for name in (
        "weights_",
        "means_",
        "scales_",
        "adjacency_",
        "edge_probabilities_",
        "degrees_of_freedom_",
    ):
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), tol, tol, err_msg=name
        )


def subjects(seed, n_groups=12, n_rows=120, n_nodes=6, spread=0.35, change=0.0):
    """Rows whose weights vary between groups. Each group's second half has one more edge, (0, 1).

    Return X, the groups, the halves and the graph that the weights vary about.
    """
    rng, parts = np.random.default_rng(seed), []
    shared = np.triu(rng.random((n_nodes, n_nodes)) < 0.4, 1) * 1.0
    shared[0, 1], shared[2, 3] = 0, 1
    for _ in range(n_groups):
        own = shared * rng.lognormal(-(spread**2) / 2, spread, shared.shape)
        for own[0, 1] in (0, change):
            kernel = expm(-0.25 * laplacian(own + own.T))
            parts.append(rng.standard_normal((n_rows // 2, n_nodes)) @ kernel)
    groups, halves = np.divmod(np.arange(n_groups * n_rows) // (n_rows // 2), 2)
    return np.vstack(parts), groups, halves, shared + shared.T
