"""The part of a mixture that gives a row's density from the rows before it.

In each cluster, each column is regressed on its own last L values, about the cluster's mean. What
is left are the innovations, which have a free covariance and tails of their own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghmm import _core
from ghmm._common.types import Arrays, Floats, Ints
from ghmm._models.autoregression import autoregress, damped
from ghmm._models.clusters import Clusters, Moments
from ghmm._models.floors import Floors
from ghmm._models.shrunk import shrunk
from ghmm._models.tails import Tails, TailStatistics, read_tails, with_tails

# The attributes, with their axes.
LAG_ARRAYS = {
    "autoregression_": "KLN",
    "innovation_means_": "KN",
    "innovation_covariances_": "KNN",
    "innovation_freedoms_": "K",
    "innovation_memory_": "",
}
# With fewer degrees of freedom, a regime could claim the quiet rows of all the others.
_LEAST_FREEDOM = 3.0


class NoLags:
    """Rows that are independent given their labels, and the statistics of such rows."""

    n_lags = 0

    def reordered(self, order: Ints) -> NoLags:
        return self

    def n_parameters(self, n_rows: float) -> int:
        return 0

    def arrays(self, n_components: int) -> Arrays:
        return {}

    def __add__(self, other: Any) -> NoLags:
        return self

    def m_step(self, means: Floats, floors: Floors) -> NoLags:
        return self


NO_LAGS = NoLags()


@dataclass
class Lags:
    coefficients: Floats  # (K, L, N), the first lag first
    innovations: Clusters
    tails: Tails
    # The rows of innovations for each independent one.
    memory: float

    @property
    def n_lags(self) -> int:
        return int(self.coefficients.shape[1])

    @property
    def density(self) -> Any:
        return self.innovations.density(self.tails.freedoms)

    def reordered(self, order: Ints) -> Lags:
        parts = self.innovations.reordered(order), self.tails.reordered(order)
        return Lags(self.coefficients[order], *parts, self.memory)

    def n_parameters(self, n_rows: float) -> int:
        size, n_lags, n_nodes = self.coefficients.shape
        each = n_nodes * (n_lags + 1) + math.comb(n_nodes + 1, 2)
        return size * each + self.tails.n_parameters(n_rows)

    def arrays(self, n_components: int) -> Arrays:
        roots = np.linalg.inv(self.innovations.factors[0])
        freedoms = [self.tails.freedom(k) for k in range(n_components)]
        return {
            "autoregression_": self.coefficients,
            "innovation_means_": self.innovations.means,
            "innovation_covariances_": roots.swapaxes(1, 2) @ roots,
            "innovation_freedoms_": np.array(freedoms),
            "innovation_memory_": self.memory,
        }

    def draw(self, offsets: Floats, labels: Ints, rng: np.random.Generator) -> Floats:
        """Return a recording about its clusters' means. Each stay begins with its row of `offsets`.

        A lag that would reach back beyond that row takes that row.
        """
        numbers, (_, n_lags, n_nodes) = np.arange(len(labels)), self.coefficients.shape
        ages = numbers - np.maximum.accumulate(numbers * (np.diff(labels, prepend=-1) != 0))
        shocks, roots = offsets.copy(), np.linalg.inv(self.innovations.factors[0])
        for k in np.unique(labels):
            rows = (labels == k) & (ages > 0)
            noise = rng.standard_normal((rows.sum(), n_nodes))
            noise = with_tails(noise, self.tails.freedom(k), rng)
            shocks[rows] = self.innovations.means[k] + noise @ roots[k]
        lags, ages = np.arange(1, n_lags + 1), ages[:, None]
        for j, own in enumerate(damped(self.coefficients.transpose(2, 0, 1))):
            beyond = np.cumsum(own[:, ::-1], axis=1)[:, ::-1]
            used = own[labels] * (lags < ages) + beyond[labels] * (lags == ages)
            shocks[:, j] = autoregress(shocks[:, j], used)
        return shocks

    def zeros(self, means: Floats, incomplete: bool) -> Regressions:
        """Return the statistics for a pass to add to, given the clusters' means."""
        products = np.zeros((means.size, self.n_lags + 2, self.n_lags + 2))
        moments = Moments.zeros(self.innovations.means, 1, incomplete)
        return Regressions(self, means, products, moments, self.tails.zeros(self.innovations))


@dataclass
class Regressions:
    """The statistics of the innovations that `lags` leaves, about the clusters' `means`."""

    lags: Lags
    means: Floats
    # For each cluster and column, the sums of products of a one, the lags and the innovation.
    products: Floats  # (K N, L + 2, L + 2)
    moments: Moments
    tails: TailStatistics

    def __add__(self, other: Regressions) -> Regressions:
        sums = self.products + other.products, self.moments + other.moments
        return Regressions(self.lags, self.means, *sums, self.tails + other.tails)

    def m_step(self, means: Floats, floors: Floors) -> Lags:
        """Return the lags about the clusters' new means.

        The innovations keep the correlations that they had under the old coefficients, since those
        under the new ones would take the scatter of all the lags together.
        """
        old, least = self.lags.coefficients, floors.of_innovations
        coefficients, changes, scales = _core.fit_lags(self.products, old, floors.rounding)
        drifts, covariances = self.moments.gaussians()
        drifts += changes - (1 - coefficients.sum(axis=1)) * (means - self.means)
        covariances *= scales[:, :, None] * scales[:, None]
        counts = self.moments.counts[0]
        usual = counts @ covariances.diagonal(axis1=1, axis2=2) / max(counts.sum(), 1e-100)
        innovations = shrunk(counts, drifts, covariances, np.array([least, usual]))
        return Lags(coefficients, innovations, bounded(self.tails.m_step()), self.lags.memory)


def bounded(tails: Tails) -> Tails:
    """Return tails that are no heavier than innovations may have."""
    return tails.at_least(_LEAST_FREEDOM)


def lag_defaults(n_components: int, n_nodes: int) -> Arrays:
    """Return the attributes of a chain that has no lags."""
    return {
        "autoregression_": np.zeros((n_components, 0, n_nodes)),
        "innovation_means_": np.zeros((n_components, n_nodes)),
        "innovation_covariances_": np.zeros((n_components, n_nodes, n_nodes)),
        "innovation_freedoms_": np.full(n_components, np.inf),
        "innovation_memory_": 1.0,
    }


def read_lags(arrays: Arrays) -> Lags | NoLags:
    if "autoregression_" not in arrays or arrays["autoregression_"].size == 0:
        return NO_LAGS
    try:
        innovations = Clusters.of(arrays["innovation_means_"], arrays["innovation_covariances_"])
    except _core.KernelError:
        raise ValueError(
            "innovation_covariances_ must be positive definite, since autoregression_ has lags. "
            "Give the covariances of what the lags leave unexplained."
        ) from None
    tails, memory = read_tails(arrays["innovation_freedoms_"]), float(arrays["innovation_memory_"])
    return Lags(arrays["autoregression_"], innovations, tails, memory)
