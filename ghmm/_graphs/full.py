"""Clusters of any covariance, and shrinkage towards the shape that the clusters share.

Full covariances are the search's surrogate for graphs. They take one Cholesky factor, where a heat
kernel takes a logarithm, a solve and an exponential. But they would learn their own rows by heart,
so each row is judged by the fit to the others.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghmm import _core
from ghmm._common import Arrays, Floats, Rows, Workers
from ghmm._em import Clusters, ComponentModel, Moments, VarianceFloors

# The M-steps after which the evidence is weighed again, which takes eigendecompositions.
REVIEWS = frozenset(3 * 2**i for i in range(30))
# From this many nodes, each cluster's fit is a task of its own.
_WIDE = 100
# The multiple of a pooled prior that is taken. Labels that were fitted to few rows make shapes
# seem to differ, and a search would follow that noise.
_POOLING = 3.0


def shrink_to_pooled(
    moments: Moments, floors: VarianceFloors, strength: float, last: Any, workers: Workers
) -> tuple[Moments, tuple[Floats, int] | None]:
    """Return the moments with this multiple of the pooled prior, and that, given any clusters."""
    size, n_nodes = moments.origins.shape
    if size == 1 or len(moments.masses) > 1:
        # Several diffusion times leave a cluster no one shape.
        return moments, None
    moments = moments.at_full_weight()
    pool = _core.Pool(floors.limits, moments.masses[0], moments.sums[0], moments.scatters[0])
    rows, age = (last and last.pooled_prior) or (pool.others, 0)
    if (age and age not in REVIEWS) or not pool.others.any():
        rows = np.minimum(rows, pool.others)
    else:
        pool.factorise(floors.rounding)
        rows = np.array(workers.map(pool.borrowed_rows, range(size), 20.0 * n_nodes**3))
    # Only a weak prior may be raised, since a strong one would blur what sets a cluster apart.
    most = np.maximum(rows, np.minimum(strength * n_nodes, moments.counts[0] / 2))
    taken = np.minimum(strength * rows, np.minimum(most, pool.others))
    totals = moments.counts + taken, *pool.lend(taken)
    return Moments(moments.origins, moments.efficiency, moments.unseen, *totals), (rows, age + 1)


@dataclass
class FullMoments(Moments):
    shares: Floats  # (M, K): how much one copy of each row counted towards each cluster

    def buffers(self, t: int) -> Arrays:
        return super().buffers(t) | {"parts": self.shares}

    def __add__(self, other: Any) -> "FullMoments":
        shares = np.concatenate([self.shares, other.shares])
        return FullMoments(**vars(super().__add__(other)), shares=shares)


@dataclass
class FullClusters(Clusters):
    """They serve only for the rows that they were fitted to."""

    masses: Floats  # (2, K): the clusters' own rows, and those that they borrowed
    shares: Floats  # (M, K): how much one copy of each row counted towards the former
    ridges: Floats  # (K,): the imagined rows that each fit also had
    n_iterations: int

    @property
    def left_out(self) -> tuple[Floats, Floats]:
        return self.masses, self.shares

    def for_rows(self, rows: slice) -> "FullClusters":
        return replace(self, shares=self.shares[rows])

    def zeros(self, rows: Rows) -> FullMoments:
        return FullMoments(**vars(super().zeros(rows)), shares=np.zeros(self.shares.shape))


class FullCovariance(ComponentModel):
    # Rows that are left out can trade places for ever.
    ascends, noisy = False, True
    pools = True

    def start(self, moments: Moments, shares: Floats) -> FullMoments:
        return FullMoments(**vars(moments), shares=shares)

    def m_step(self, moments: Moments, previous: Clusters | None, workers: Workers) -> FullClusters:
        assert isinstance(moments, FullMoments)
        shares = moments.shares
        if moments.masses is not moments.counts:
            shares, moments = shares * moments.gains, moments.at_full_weight()
        (size, n_nodes), floors = moments.origins.shape, self.floors
        # The kernel fills in the ridges that are zero.
        ridges, n_done = np.zeros(size), 0
        if isinstance(previous, FullClusters):
            n_done = previous.n_iterations
            ridges = ridges if n_done in REVIEWS else previous.ridges.copy()
        pooled, prior = moments, None
        if self.pools:
            pooled, prior = shrink_to_pooled(moments, floors, _POOLING, previous, workers)
        means, log_dets = np.empty((size, n_nodes)), np.empty((1, size))
        factors = np.empty((1, size, n_nodes, n_nodes))
        given = pooled.origins, pooled.masses[0], pooled.sums[0], pooled.scatters[0]
        arrays = *given, ridges, means, factors[0], log_dets[0]
        step, cost = size if n_nodes < _WIDE else 1, 4 * self.cost(n_nodes)
        pieces = [[array[k : k + step] for array in arrays] for k in range(0, size, step)]
        workers.map(lambda piece: _core.fit_free(floors.limits, *piece), pieces, cost)
        masses = np.concatenate([moments.masses, pooled.masses - moments.masses])
        own = masses, shares, ridges, n_done + 1
        return FullClusters(means, factors, log_dets, *own, pooled_prior=prior)
