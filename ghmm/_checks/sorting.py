"""Clusters that say which subject, site or machine a row is from, and little else."""

from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence
from ghmm._common.types import Ints
from ghmm._models.markov import Markov

# From this share of the labels' variation between groups, the clusters mostly sort the groups. A
# chain's needs to be higher, since a recording no longer than a stay gives over a half.
_SORTED, _SORTED_IN_ORDER = 0.45, 0.6


def sorted_groups(evidence: Evidence) -> Iterator[str]:
    groups, mixture = evidence.data.groups, evidence.mixture
    if groups is None or len(groups.ids) < 2 or not evidence.summary.labels[-1]:
        return
    ordered = isinstance(mixture.law, Markov)
    rows = evidence.data.source if ordered else evidence.sample
    counts = rows.occupancy(mixture, len(groups.ids), evidence.workers).n_rows
    counts = counts[counts.sum(axis=1) > 1]
    share = _share_between(counts) if len(counts) > 1 else 0
    if share < (_SORTED_IN_ORDER if ordered else _SORTED):
        return
    kind = "groups" if groups.given else "recordings"
    n_settled = np.count_nonzero(counts.max(axis=1) >= 0.9 * counts.sum(axis=1))
    lags = ", and try lags=0, since each may have its own rhythm" if mixture.lags.n_lags else ""
    yield (
        f"The clusters mostly sort the {kind}: {n_settled} of {len(counts)} have nine tenths of "
        f"their rows in one cluster, and {share:.0%} of the labels' variation is between them. If "
        f"you are after regimes within each, remove what sets the {kind} apart with "
        f"ghmm.GroupAligner{lags}; or fit each one alone."
    )


def _share_between(counts: Ints) -> float:
    """Return how much likelier two rows are to agree if they share a group, from 0 to 1.

    This is Goodman and Kruskal's tau, but it never pairs a row with itself.
    """
    sizes = counts.sum(axis=1)
    within = ((counts * (counts - 1)).sum(axis=1) / (sizes - 1)).sum() / sizes.sum()
    chance = ((counts.sum(axis=0) / sizes.sum()) ** 2).sum()
    return float((within - chance) / max(1 - chance, 1e-9))
