"""The part of a chain that gives a row's density from the rows before it.

In each cluster, each column is regressed on its own last L values, about the cluster's mean. What
is left are the innovations, which have a free covariance and tails of their own.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ghmm import _core
from ghmm._common import Arrays, Floats, Ints
from ghmm._em import Clusters, Distances, Moments, Tails, VarianceFloors, read_tails, with_tails

# The attributes, with their axes.
LAG_ARRAYS = {"autoregression_": "KLN", "innovation_means_": "KN", "innovation_covariances_": "KNN"}
LAG_ARRAYS |= {"innovation_freedoms_": "K", "innovation_memory_": ""}
# A column keeps any lags beyond these only if they pay.
USUAL_LAGS = 2
# With fewer degrees of freedom, a regime could claim the quiet rows of all the others.
LEAST_FREEDOM = 3.0
_LARGEST_ROOT = 0.999
# Every cluster gets this much of the pooled covariance on top. Without it, stretches in which
# little moves would gain more by being split than the other regimes do by being told apart.
_SHARED = 0.01
# The imagined rows of independent columns, for each node.
_RIDGE = 3e-4


@dataclass
class Lags:
    coefficients: Floats  # (K, L, N), the first lag first
    innovations: Clusters
    tails: Tails
    # The rows of innovations for each independent one.
    memory: float
    # In a fit: the least variance of innovations, in the columns that hold their readings.
    held: Floats | float = 0.0
    # In a model: whether a fit found them, rather than the user.
    fitted: bool = False

    @property
    def n_lags(self) -> int:
        return int(self.coefficients.shape[1])

    @property
    def orders(self) -> Ints:
        """(K, N): the lags that are in use."""
        last = ((self.coefficients != 0) * np.arange(1, self.n_lags + 1)[:, None]).max(axis=1)
        return np.maximum(last, min(self.n_lags, USUAL_LAGS))

    @property
    def density(self) -> Any:
        return self.innovations.density(self.tails.freedoms)

    def reordered(self, order: Ints) -> "Lags":
        parts = self.innovations.reordered(order), self.tails.reordered(order)
        return Lags(self.coefficients[order], *parts, self.memory, self.held)

    def n_parameters(self) -> int:
        size, _, n_nodes = self.coefficients.shape
        each = n_nodes + math.comb(n_nodes + 1, 2)
        return size * each + int(self.orders.sum()) + self.tails.n_parameters()

    def arrays(self) -> Arrays:
        roots = np.linalg.inv(self.innovations.factors[0])
        own = self.coefficients, self.innovations.means, roots.swapaxes(1, 2) @ roots
        freedoms = self.tails.as_array(len(roots))
        return dict(zip(LAG_ARRAYS, (*own, freedoms, self.memory), strict=True))

    def gains(self) -> Floats:
        """Return (K, ages, L + 1, N): what an innovation has of its row and of each lag.

        A row's age is the number before it in its stay, up to L. A lag that would reach back
        beyond the stay's first row takes that row.
        """
        own = damped(self.coefficients.swapaxes(1, 2)).swapaxes(1, 2)
        ages, lags = np.indices((self.n_lags + 1, self.n_lags))
        taken = np.eye(self.n_lags + 1)[np.minimum(lags + 1, ages)].swapaxes(1, 2)
        gains = -taken @ own[:, None]
        gains[:, :, 0] = 1
        return gains

    def draw(self, offsets: Floats, labels: Ints, rng: np.random.Generator) -> Floats:
        """Return a recording about its clusters' means. A stay begins with its row of `offsets`."""
        numbers, n_nodes = np.arange(len(labels)), offsets.shape[1]
        ages = numbers - np.maximum.accumulate(numbers * (np.diff(labels, prepend=-1) != 0))
        shocks, roots = offsets.copy(), np.linalg.inv(self.innovations.factors[0])
        for k in np.unique(labels):
            rows = (labels == k) & (ages > 0)
            noise = with_tails(rng.normal(size=(rows.sum(), n_nodes)), self.tails.freedom(k), rng)
            shocks[rows] = self.innovations.means[k] + noise @ roots[k]
        for j, own in enumerate(np.moveaxis(self.gains(), 3, 0)):
            shocks[:, j] = autoregress(shocks[:, j], -own[labels, ages.clip(0, self.n_lags), 1:])
        return shocks


@dataclass
class Regressions:
    """The statistics of the innovations that `lags` leaves, about the clusters' `means`."""

    lags: Lags
    means: Floats
    # For each cluster and column, the sums of products of a one, the lags and the innovation.
    products: Floats  # (K N, L + 2, L + 2)
    moments: Moments
    tails: Distances

    def __add__(self, other: "Regressions") -> "Regressions":
        sums = self.products + other.products, self.moments + other.moments
        return Regressions(self.lags, self.means, *sums, self.tails + other.tails)

    def m_step(self, means: Floats, floors: VarianceFloors) -> Lags:
        """Return the lags about the clusters' new means.

        The innovations keep the correlations that they had under the old coefficients, since those
        under the new ones would take the scatter of all the lags together.
        """
        old, least = self.lags.coefficients, np.maximum(floors.rounding, self.lags.held)
        coefficients, changes, scales = _core.fit_lags(self.products, old, floors.rounding)
        drifts, covariances = self.moments.gaussians()
        # Taking a large mean out of the squares leaves their rounding.
        covariances += 1e-12 * drifts[:, :, None] ** 2 * np.eye(len(least))
        drifts += changes - (1 - coefficients.sum(axis=1)) * (means - self.means)
        covariances *= scales[:, :, None] * scales[:, None]
        if floors.determined is not None:
            # As in the graphs. Otherwise only the innovations would gain by the relation.
            covariances *= floors.allowed_pairs(None, None) | np.eye(len(least), dtype=bool)
        # A cluster in which no stay goes on has only rounding errors to show.
        counts = self.moments.counts[0]
        covariances[counts < 1e-6] += np.diag(floors.spread)
        usual = counts @ covariances.diagonal(axis1=1, axis2=2) / max(counts.sum(), 1e-100)
        innovations = shrunk(counts, drifts, covariances, np.array([least, usual]))
        tails = self.tails.m_step().at_least(LEAST_FREEDOM)
        return Lags(coefficients, innovations, tails, self.lags.memory, self.lags.held)


def shrunk(counts: Floats, means: Floats, covariances: Floats, limits: Floats) -> Clusters:
    """Give each cluster as many rows as nodes of the pooled covariance, at its own size.

    A chain's rows count as few, and a ridge that followed that number would blur the columns' ties.
    """
    counts, (size, n_nodes) = np.maximum(counts, 1e-100), means.shape
    scatters = _core.blend(counts, covariances, limits[0], _SHARED)
    factors, log_dets = np.empty((1, *covariances.shape)), np.empty((1, size))
    ridges = _RIDGE * n_nodes * counts / (counts + n_nodes)
    totals = means, counts, np.zeros(means.shape), scatters, ridges
    _core.fit_free(limits, *totals, np.empty(means.shape), factors[0], log_dets[0])
    return Clusters(means, factors, log_dets)


def read_lags(arrays: Arrays) -> Lags | None:
    if arrays["autoregression_"].size == 0:
        return None
    try:
        innovations = Clusters.of(arrays["innovation_means_"], arrays["innovation_covariances_"])
    except _core.KernelError:
        raise ValueError(
            "innovation_covariances_ must be positive definite, since autoregression_ has lags. "
            "Give the covariances of what the lags leave unexplained."
        ) from None
    tails, memory = read_tails(arrays["innovation_freedoms_"]), float(arrays["innovation_memory_"])
    fitted = bool(arrays["_predictive_freedoms"].any())
    lags = Lags(arrays["autoregression_"], innovations, tails, memory, fitted=fitted)
    # A spare lag would only spread the cells that are missing.
    return replace(lags, coefficients=lags.coefficients[:, : lags.orders.max()].copy())


class LaggedRows(NamedTuple):
    # Rows in order, as contiguous float64, among which are these rows and their lags.
    context: Floats
    # Each row's position there, or -1 if its recording began too lately for it to have all lags.
    ends: Ints
    incomplete: bool

    def of(self, rows: slice | Ints) -> "LaggedRows":
        return self._replace(ends=np.ascontiguousarray(self.ends[rows]))

    def values(self, lag: int) -> Floats:
        """Return a copy of the rows so many steps earlier, which is NaN where they have no past."""
        return np.where(self.ends[:, None] < 0, np.nan, self.context[(self.ends - lag).clip(0)])

    def innovations(self, lags: Lags, means: Floats, labels: Ints) -> Floats:
        """Return what the lags leave unexplained, or NaN for a row with a lag in another stay."""
        found = self.values(0) - means[labels]
        for lag in range(1, lags.n_lags + 1):
            found -= lags.coefficients[labels, lag - 1] * (self.values(lag) - means[labels])
            found[lag:][labels[lag:] != labels[:-lag]] = np.nan
        return found

    def tally(self, lags: Lags, means: Floats, shares: Floats, far: Floats | None) -> Regressions:
        """Return the statistics of the rows in these shares, given what `weigh` wrote to `far`."""
        products = np.zeros((means.size, lags.n_lags + 2, lags.n_lags + 2))
        moments = Moments.zeros(lags.innovations.means, 1, self.incomplete)
        tails = lags.tails.zeros(lags.innovations)
        model = lags.coefficients, means, lags.density
        buffers = moments.buffers(0) | tails.buffers(0)
        _core.tally_lags(self, *model, shares, far, products, **buffers)
        tails.complete(moments)
        return Regressions(lags, means, products, moments, tails)


def autoregress(shocks: Floats, coefficients: Floats) -> Floats:
    """Return x, where x[t] = shocks[t] + sum_l coefficients[t, l] x[t - l - 1], from zeros."""
    n_rows, n_lags = coefficients.shape
    bands = np.vstack([np.ones(n_rows), np.zeros((n_lags, n_rows))])
    for lag in range(1, min(n_lags + 1, n_rows)):
        bands[lag, :-lag] = -coefficients[lag:, lag - 1]
    return dtbtrs(bands, shocks.reshape(n_rows, -1), uplo="L")[0].reshape(shocks.shape)


def damped(coefficients: Floats) -> Floats:
    """Damp the autoregressions that would explode. Each has its lags along the last axis."""
    n_lags = coefficients.shape[-1]
    companions = np.tile(np.eye(n_lags, k=-1), (*coefficients.shape[:-1], 1, 1))
    companions[..., 0, :] = coefficients
    largest = np.abs(np.linalg.eigvals(companions)).max(axis=-1, keepdims=True)
    return coefficients / np.maximum(largest / _LARGEST_ROOT, 1) ** np.arange(1, n_lags + 1)
