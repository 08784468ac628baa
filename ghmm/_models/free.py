"""Clusters of any covariance, which are the search's surrogate for graphs.

They take one Cholesky factor, where a heat kernel takes a logarithm, a solve and an exponential.
But they would learn their own rows by heart, so each row is judged by the fit to the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghmm import _core
from ghmm._common.rows import Rows
from ghmm._common.threads import Workers
from ghmm._common.types import Arrays, Floats
from ghmm._models.base import ComponentModel
from ghmm._models.clusters import Clusters, Moments
from ghmm._models.floors import Floors
from ghmm._models.pooling import REVIEWS, Loan, borrow

# From this many nodes, each cluster's fit is a task of its own.
_WIDE = 100
# The multiple of a loan that is taken. Labels that were fitted to few rows make shapes seem to
# differ, and a search would follow that noise.
_POOLING = 3.0


@dataclass
class FreeMoments(Moments):
    shares: Floats  # (M, K): how much one copy of each row counted towards each cluster

    def buffers(self, t: int) -> Arrays:
        return super().buffers(t) | {"parts": self.shares}

    def __add__(self, other: Any) -> FreeMoments:
        shares = np.concatenate([self.shares, other.shares])
        return FreeMoments(**vars(super().__add__(other)), shares=shares)


@dataclass
class FreeClusters(Clusters):
    """They serve only for the rows that they were fitted to."""

    masses: Floats  # (2, K): the clusters' own rows, and those that they borrowed
    shares: Floats  # (M, K): how much one copy of each row counted towards the former
    priors: Floats  # (K,): the imagined rows that each fit also had
    loans: Sequence[Loan | None]
    n_iterations: int

    @property
    def left_out(self) -> tuple[Floats, Floats]:
        return self.masses, self.shares

    def for_rows(self, rows: slice) -> FreeClusters:
        return replace(self, shares=self.shares[rows])

    def zeros(self, rows: Rows) -> FreeMoments:
        return FreeMoments(**vars(super().zeros(rows)), shares=np.zeros(self.shares.shape))


class FreeModel(ComponentModel):
    # Rows that are left out can trade places for ever.
    ascends, noisy = False, True
    pools = True

    def __init__(self, floors: Floors) -> None:
        self.floors = floors

    def cost(self, n_nodes: int) -> float:
        return 5.0 * n_nodes**3

    def start(self, moments: Moments, shares: Floats) -> FreeMoments:
        return FreeMoments(**vars(moments), shares=shares)

    def m_step(self, moments: Moments, previous: Clusters | None, workers: Workers) -> FreeClusters:
        assert isinstance(moments, FreeMoments)
        shares = moments.shares
        if moments.masses is not moments.counts:
            shares, moments = shares * moments.gains, moments.at_full_weight()
        (size, n_nodes), floors = moments.origins.shape, self.floors
        # The kernel fills in the priors that are zero.
        priors, n_done = np.zeros(size), 0
        loans: Sequence[Loan | None] = ()
        if isinstance(previous, FreeClusters):
            n_done, loans = previous.n_iterations, previous.loans
            priors = priors if n_done in REVIEWS else previous.priors.copy()
        pooled = moments
        if self.pools:
            pooled, loans = borrow(moments, floors, _POOLING, loans, workers)
        means, log_dets = np.empty((size, n_nodes)), np.empty((1, size))
        factors = np.empty((1, size, n_nodes, n_nodes))
        given = pooled.origins, pooled.masses[0], pooled.sums[0], pooled.scatters[0]
        arrays = *given, priors, means, factors[0], log_dets[0]
        if n_nodes < _WIDE:
            _core.fit_free(floors.limits, *arrays)
        else:
            pieces = [[array[k : k + 1] for array in arrays] for k in range(size)]
            cost = 4 * self.cost(n_nodes)
            workers.map(lambda piece: _core.fit_free(floors.limits, *piece), pieces, cost)
        masses = np.concatenate([moments.masses, pooled.masses - moments.masses])
        own = masses, shares, priors, loans, n_done + 1
        return FreeClusters(means, factors, log_dets, *own)
