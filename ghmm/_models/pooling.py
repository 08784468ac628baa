"""Clusters that share a shape: each borrows as many of the others' rows as the evidence asks.

The rows are moved to the borrower's mean and scaled to its size, so only their shape is lent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ghmm import _core
from ghmm._common.threads import Workers
from ghmm._common.types import Floats
from ghmm._models.clusters import Moments
from ghmm._models.floors import Floors

# The M-steps after which the evidence is weighed again, which takes eigendecompositions.
REVIEWS = frozenset(3 * 2**i for i in range(30))


class Loan(NamedTuple):
    """So many rows of the other clusters' covariance."""

    n_rows: float
    covariance: Floats
    # The M-steps that have had a loan, with this one.
    age: int


def borrow(
    moments: Moments,
    floors: Floors,
    strength: float,
    earlier: Sequence[Loan | None],
    workers: Workers,
) -> tuple[Moments, Sequence[Loan | None]]:
    """Return the moments with this multiple of the loans, and those, given the last M-step's."""
    size, n_nodes = moments.origins.shape
    if size == 1 or len(moments.masses) > 1:
        # Several diffusion times leave a cluster no one shape.
        return moments, [None] * size
    moments = moments.at_full_weight()
    pool = _core.Pool(floors.limits, moments.masses[0], moments.sums[0], moments.scatters[0])
    age = max([loan.age for loan in earlier if loan], default=0)
    if age and age not in REVIEWS:
        rows = np.minimum([loan.n_rows if loan else 0.0 for loan in earlier], pool.others)
    elif pool.others.any():
        pool.factorise(floors.rounding)
        rows = np.array(workers.map(pool.borrowed_rows, range(size), 20.0 * n_nodes**3))
    else:
        rows = pool.others
    # Only a small loan may be raised, since a large one would blur what sets a cluster apart.
    most = np.maximum(rows, np.minimum(strength * n_nodes, moments.counts[0] / 2))
    taken = np.minimum(strength * rows, np.minimum(most, pool.others))
    totals = moments.counts + taken, *pool.lend(taken)
    pooled = Moments(moments.origins, moments.efficiency, *totals, moments.unseen)
    return pooled, [Loan(n, pool.shapes[k], age + 1) for k, n in enumerate(rows.tolist())]
