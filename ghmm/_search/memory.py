"""How many rows in order are worth one independent row, given their labels."""

import math
from itertools import pairwise

import numpy as np

from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Ints
from ghmm._models.independent import Independent
from ghmm._models.lags import Lags
from ghmm._models.mixture import Mixture
from ghmm._passes.excerpt import Excerpt
from ghmm._passes.table import Table


def level_memory(
    probe: Excerpt, mixture: Mixture, labels: Ints, batch: int, workers: Workers
) -> float:
    series = _averaged(probe.table.values, mixture, labels, workers)
    ratios = _long_run_ratios(series, probe.cuts, batch, mixture.n_components)
    # Batches miss the dependence that outlasts them, and shorter ones show how fast it grows.
    return max(1.0, float(np.maximum(2 * ratios[0] - ratios[1], ratios.max(axis=0)).mean()))


def innovation_memory(
    probe: Excerpt, mixture: Mixture, labels: Ints, batch: int, workers: Workers
) -> float:
    lags = mixture.lags
    assert isinstance(lags, Lags)
    innovations = probe.lagged.innovations(lags, mixture.clusters.means, labels)
    own = Mixture(lags.innovations, lags.tails, mixture.law)
    series = _averaged(innovations, own, labels, workers)
    ratios = _long_run_ratios(series, probe.cuts, batch, mixture.n_components)
    return max(1.0, float(ratios.max(axis=0).mean()))


def _averaged(values: Floats, mixture: Mixture, labels: Ints, workers: Workers) -> Floats:
    """Return the series that a fit averages: whitened cells, squares, and neighbours' products."""
    missing, clusters, n_nodes = np.isnan(values), mixture.clusters, values.shape[1]
    seen = ~missing.all(axis=1)
    if missing[seen].any():
        even = mixture._replace(law=Independent(np.ones(mixture.n_components)))
        values = Table(values, labels=labels.astype(float)).evaluate(even, "imputed", workers)
    series = np.zeros((len(values), 3 * n_nodes - 1))
    for k in np.unique(labels[seen]):
        rows = seen & (labels == k)
        z = (values[rows] - clusters.means[k]) @ clusters.factors[0, k]
        # Student weights keep wild rows from deciding, whatever the model's own tails.
        nu = mixture.tails.freedom(k) if mixture.tails.heavy else 30
        z *= np.sqrt((1 + n_nodes / nu) / (1 + np.einsum("ij,ij->i", z, z) / nu))[:, None]
        own = np.hstack([z, z * z, z[:, 1:] * z[:, :-1]])
        own -= own.mean(axis=0)
        series[rows] = own
    return series


def _long_run_ratios(series: Floats, cuts: Ints, batch: int, n_components: int) -> Floats:
    """Return each series' long-run variance over its variance, in batches of three lengths.

    A swing cancels out in long batches, but would sway the labels over short ones.
    """
    squares = np.einsum("ij,ij->j", series, series)
    varying = squares > 1e-9 * len(series)
    lengths = np.maximum(batch // np.array([1, 3, 9]), 1)
    ratios, evident = np.empty((len(lengths), varying.sum())), False
    for i, length in enumerate(lengths if varying.any() else ()):
        firsts = np.concatenate([np.arange(*ends, length) for ends in pairwise(cuts)])
        sums = np.add.reduceat(series, firsts)
        ratios[i] = np.einsum("ij,ij->j", sums, sums)[varying] / squares[varying]
        # Independent rows should get the exact chain, so chance alone does not count.
        evident |= ratios[i].mean() > 1.05 + 3 * math.sqrt(2 / (len(firsts) * varying.sum()))
        # Each cluster's mean has taken up about one batch.
        ratios[i] /= max(1 - n_components / len(firsts), 0.5)
    return ratios if evident else np.ones((len(lengths), 1))
