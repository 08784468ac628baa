"""Free covariances that are shrunk towards their mean by a fixed rule.

A chain with lags takes them for its innovations, and as the search's surrogate for graphs. Its rows
count as few, and a ridge that followed that number would blur the ties between columns.
"""

import numpy as np

from ghmm import _core
from ghmm._common.threads import Workers
from ghmm._common.types import Floats
from ghmm._models.base import ComponentModel
from ghmm._models.clusters import Clusters, Moments
from ghmm._models.floors import Floors
from ghmm._models.tails import Tails, TailStatistics

# Every cluster gets this much of the pooled covariance on top. Without it, stretches in which
# little moves would gain more by being split than the other regimes do by being told apart.
_SHARED = 0.01
# The imagined rows of independent columns, for each node.
_RIDGE = 3e-4


class ShrunkModel(ComponentModel):
    ascends, noisy = False, True

    def __init__(self, floors: Floors) -> None:
        self.floors = floors

    def cost(self, n_nodes: int) -> float:
        return 5.0 * n_nodes**3

    def m_step(self, moments: Moments, previous: Clusters | None, workers: Workers) -> Clusters:
        return shrunk(moments.counts[0], *moments.gaussians(), self.floors.limits)

    def fit_tails(self, distances: TailStatistics, moments: Moments, clusters: Clusters) -> Tails:
        """Shrinkage already bounds what ties gain, and a floor would blur the quiet regimes."""
        return distances.m_step()


def shrunk(counts: Floats, means: Floats, covariances: Floats, limits: Floats) -> Clusters:
    """Give each cluster as many rows as nodes of the pooled covariance, at its own size."""
    counts, (size, n_nodes) = np.maximum(counts, 1e-100), means.shape
    scatters = _core.blend(counts, covariances, limits[0], _SHARED)
    factors, log_dets = np.empty((1, *covariances.shape)), np.empty((1, size))
    totals = (
        means,
        counts,
        np.zeros(means.shape),
        scatters,
        _RIDGE * n_nodes * counts / (counts + n_nodes),
    )
    _core.fit_free(limits, *totals, np.empty(means.shape), factors[0], log_dets[0])
    return Clusters(means, factors, log_dets)
