"""Warnings about rows that depend on their neighbours."""

import math
from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence
from ghmm._common.errors import name_columns
from ghmm._models.markov import Markov

# Neighbours are judged from this many runs of this many rows.
_N_RUNS, _RUN = 6, 80
# The correlation between neighbours from which rows are strongly dependent.
_STRONG = 0.4


def dependent_rows(evidence: Evidence) -> Iterator[str]:
    """A chain allows for dependence, but not for columns that wander without returning."""
    summary, mixture, rows = evidence.summary, evidence.mixture, evidence.sample
    if len(rows) > _N_RUNS * _RUN:
        firsts = np.linspace(0, 1 - _RUN / summary.n_rows, _N_RUNS)
        places = np.ravel(firsts[:, None] + (np.arange(_RUN) + 0.5) / summary.n_rows)
        if evidence.whole:
            rows = rows.take(places * rows.frequencies.sum())
        else:
            rows = evidence.data.source.take(places * summary.weight)
    labels = rows.evaluate(mixture, "labels", evidence.workers)
    # Within clusters, so that a table that is merely sorted by cluster shows nothing.
    paired = (np.diff(rows.numbers) == 1) & (labels[1:] == labels[:-1])
    if paired.sum() < 40:
        return
    offsets = rows.values - mixture.clusters.means[labels]
    first, second = offsets[:-1][paired], offsets[1:][paired]
    changes = np.nansum((second - first) ** 2, axis=0)
    sizes = np.nansum(first**2 + second**2, axis=0)
    varying = changes > 0
    if not varying.any():
        return
    correlations = np.where(varying, 1 - changes / np.where(varying, sizes, 1), 0)
    # A random walk's spread grows with its length: M steps of variance v give it about M v / 6.
    wander = evidence.spread[1] ** 2 * paired.sum() / np.where(varying, changes, 1)
    trending = (correlations > 0.8) & (wander > max(summary.n_rows / 30, 4))

    usual = float(correlations[varying].mean())
    if not isinstance(mixture.law, Markov) and usual > max(_STRONG, 5 / math.sqrt(paired.sum())):
        yield (
            f"Neighbouring rows depend on each other (a correlation of {usual:.2f} within "
            "clusters), so they hold less evidence than their number: edges seem surer than they "
            "are, and labels flicker. For rows in time order, use GraphHeatHMM."
        )
    if trending.any():
        yield (
            f"X trends or wanders in {name_columns(np.flatnonzero(trending), evidence.data.names)}"
            ", and unrelated trends look like edges. Unless the level itself marks the regimes, "
            "fit differences, such as X.diff() or returns."
        )
