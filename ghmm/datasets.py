"""Synthetic signals with known clusters and graphs."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from ghmm import _core
from ghmm._common import Floats, Ints, laplacian, refuse
from ghmm._common.checks import MAX_CLUSTERS, check_count, check_number, check_range, draw_seed
from ghmm._em import with_tails
from ghmm._graphs.smooth import smoothing_filter
from ghmm._hmm.lags import autoregress
from ghmm._input.limits import MAX_CELLS, MAX_ENTRIES

__all__ = ["GraphSignals", "make_heat_chain", "make_heat_mixture", "make_smooth_mixture"]
# The nodes, the clusters, the edge probability, the negative share and the means' variance.
_Truth: TypeAlias = tuple[int, int, float, float, float]


@dataclass(frozen=True)
class GraphSignals:
    """Signals and the truth behind them: each row's cluster, and each cluster's graph and mean."""

    X: Floats  # (n_samples, n_nodes)
    labels: Ints  # (n_samples,)
    adjacency: Floats  # (n_components, n_nodes, n_nodes)
    means: Floats  # (n_components, n_nodes)


def make_heat_mixture(
    n_samples: int = 200,
    n_nodes: int = 20,
    n_components: int = 2,
    *,
    edge_probability: float = 0.7,
    tau: Any = 0.5,
    mean_variance: float = 0.1,
    negative_share: float = 0.0,
    degrees_of_freedom: float = math.inf,
    random_state: Any = None,
) -> GraphSignals:
    """Draw rows ``mean + expm(-tau L) w``, shuffled, in equal clusters: by default the paper's.

    Parameters
    ----------
    n_samples, n_nodes, n_components : int
    edge_probability : float, default=0.7
        Each graph is Erdos-Renyi with unit weights, drawn again until it is connected.
    tau : float or array of shape (n_samples,), default=0.5
        The diffusion time, for all rows or for each.
    mean_variance : float, default=0.1
        The means are drawn from N(0, mean_variance I).
    negative_share : float, default=0.0
        The probability that an edge has weight -1. L is then diag(|W| 1) - W.
    degrees_of_freedom : float, default=inf
        If finite, w is a multivariate Student, so the rows have heavy tails.
    random_state : int, RandomState or Generator, optional
    """
    times = np.array([check_number("tau", time) for time in np.ravel(tau).tolist()])
    if np.ndim(tau) > 0 and np.shape(tau) != (n_samples,):
        raise ValueError(f"tau must be a number or have shape ({n_samples},), got {np.shape(tau)}.")

    def diffuse(adjacency: Floats, noise: Floats, rows: Ints) -> Floats:
        if np.ndim(tau) == 0:
            return noise @ _core.diffuse(adjacency, times[0])
        values, vectors = _core.decompose(laplacian(adjacency))
        return (noise @ vectors.T * np.exp(-np.outer(times[rows], values))) @ vectors

    truth = n_nodes, n_components, edge_probability, negative_share, mean_variance
    return _make(diffuse, n_samples, degrees_of_freedom, truth, random_state)


def make_heat_chain(
    n_samples: int = 2000,
    n_nodes: int = 20,
    n_components: int = 3,
    *,
    mean_stay: float = 20,
    autocorrelation: float = 0.0,
    periods: Any = None,
    edge_probability: float = 0.2,
    tau: float = 0.2,
    mean_variance: float = 0.0,
    negative_share: float = 0.0,
    degrees_of_freedom: float = math.inf,
    random_state: Any = None,
) -> GraphSignals:
    """Draw one recording that switches among heat clusters, each next one equally likely.

    Parameters
    ----------
    mean_stay : float, default=20
        The mean number of rows between switches, at least 1.
    autocorrelation : float, default=0.0
        The noise w is an autoregression with this coefficient, from 0 to below 1.
    periods : array of shape (n_components,), optional
        Gives each regime a rhythm: its noise swings with this period, of at least 2 rows, and
        keeps `autocorrelation` of its swing from one row to the next.

    The other parameters are those of `make_heat_mixture`.
    """
    check_range("mean_stay", mean_stay, 1, math.inf)
    if check_number("autocorrelation", autocorrelation, zero=True) >= 1:
        raise refuse("autocorrelation", "below 1", autocorrelation)
    rhythms = None if periods is None else _rhythms(periods, autocorrelation, n_components)
    tau, rng = check_number("tau", tau), np.random.default_rng(draw_seed(random_state))
    truth = n_nodes, n_components, edge_probability, negative_share, mean_variance
    adjacency, means, *_ = _draw_truth(n_samples, truth, degrees_of_freedom, rng)
    steps = rng.integers(1, max(n_components, 2), n_samples)
    steps *= rng.random(n_samples) < 1 / mean_stay
    labels = (rng.integers(n_components) + np.cumsum(steps)) % n_components
    shocks, coefficients = rng.standard_normal((n_samples, n_nodes)), np.zeros((2, n_samples))
    coefficients[:, 1:] = np.c_[[autocorrelation, 0]] if rhythms is None else rhythms[:, labels[1:]]
    # So that the noise has unit variance.
    fresh = (1 - coefficients[1] ** 2) * (1 - (coefficients[0] / (1 - coefficients[1])) ** 2)
    noise = autoregress(shocks * np.sqrt(fresh)[:, None], coefficients.T)
    X = with_tails(noise, degrees_of_freedom, rng)
    for k, graph in enumerate(adjacency):
        X[labels == k] = means[k] + X[labels == k] @ _core.diffuse(graph, tau)
    return GraphSignals(np.ascontiguousarray(X), labels, adjacency, means)


def _rhythms(periods: Any, damping: float, n_components: int) -> Floats:
    """Return the two coefficients of each regime's autoregression."""
    found = np.array([check_number("periods", period) for period in np.ravel(periods).tolist()])
    if np.shape(periods) != (n_components,) or found.min() < 2:
        raise refuse("periods", f"{n_components} number(s) of at least 2, one per regime", periods)
    if damping == 0:
        raise ValueError("periods needs an autocorrelation above 0, such as 0.9, to swing by.")
    return np.array([2 * damping * np.cos(2 * np.pi / found), np.full(len(found), -(damping**2))])


def make_smooth_mixture(
    n_samples: int = 600,
    n_nodes: int = 15,
    n_components: int = 2,
    *,
    edge_probability: float = 0.7,
    mean_variance: float = 0.25,
    degrees_of_freedom: float = math.inf,
    random_state: Any = None,
) -> GraphSignals:
    """Draw rows with covariance ``pinv(L)``. The parameters are those of `make_heat_mixture`."""

    def smooth(adjacency: Floats, noise: Floats, rows: Ints) -> Floats:
        return noise @ smoothing_filter(*_core.decompose(laplacian(adjacency)))

    truth = n_nodes, n_components, edge_probability, 0.0, mean_variance
    return _make(smooth, n_samples, degrees_of_freedom, truth, random_state)


def _make(colour: Any, n_samples: int, freedom: float, truth: _Truth, seed: Any) -> GraphSignals:
    """`colour` takes a graph, its rows' white noise and their positions."""
    adjacency, means, rng, extra = _draw_truth(n_samples, truth, freedom, seed)
    labels = rng.permutation(check_count("n_samples", n_samples, len(means))) % len(means)
    X = np.empty((n_samples, means.shape[1]))
    for k, mean in enumerate(means):
        rows = np.flatnonzero(labels == k)
        noise = with_tails(rng.standard_normal((len(rows), len(mean))), freedom, extra)
        X[rows] = mean + colour(adjacency[k], noise, rows)
    return GraphSignals(X, labels, adjacency, means)


def _draw_truth(n_samples: int, truth: _Truth, freedom: float, random_state: Any) -> Any:
    """Check the clusters' parameters; return graphs, means, and streams for noise and for tails."""
    if freedom != math.inf:
        check_number("degrees_of_freedom", freedom)
    n_nodes, n_components, edge_probability, negative_share, mean_variance = truth
    size = check_count("n_components", n_components, most=MAX_CLUSTERS)
    shape = size, check_count("n_nodes", n_nodes, most=math.isqrt(MAX_ENTRIES // size))
    check_count("n_samples", n_samples, most=MAX_CELLS // n_nodes)
    check_range("edge_probability", edge_probability, 1e-100, 1)
    check_range("negative_share", negative_share, 0, 1)
    deviation = np.sqrt(check_number("mean_variance", mean_variance, zero=True))
    rng = np.random.default_rng(draw_seed(random_state))
    adjacency = np.array([_connected(n_nodes, edge_probability, rng) for _ in range(n_components)])
    # Signs and tails have a stream of their own, so that a seed draws the same pairs and noise.
    extra = rng.spawn(1)[0]
    if negative_share:
        negative = np.triu(extra.random(adjacency.shape) < negative_share)
        adjacency[(negative | negative.swapaxes(1, 2)) & (adjacency > 0)] = -1
    return adjacency, deviation * rng.standard_normal(shape), rng, extra


def _connected(n_nodes: int, edge_probability: float, rng: np.random.Generator) -> Floats:
    for _ in range(1000):
        upper = np.triu(rng.random((n_nodes, n_nodes)) < edge_probability, 1)
        if connected_components(upper, directed=False)[0] == 1:
            return (upper | upper.T).astype(float)
    raise ValueError(
        f"edge_probability={edge_probability:g} gave no connected graph on {n_nodes} nodes in "
        f"1000 draws. It should be near log(n_nodes) / n_nodes = {np.log(n_nodes) / n_nodes:.3g} "
        "or above."
    )
