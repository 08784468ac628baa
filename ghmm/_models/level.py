"""Totals without the exact relations between columns, which no heat kernel has.

Rows get back the common level that an average reference took from them. A heat kernel has most of
its variance along the constant vector. Without it the logarithm of the covariance is known up to
one number, which is added to every weight alike.
"""

import math

import numpy as np

from ghmm import _core
from ghmm._common.spread import main_variance
from ghmm._common.types import Bools, Floats
from ghmm._models.clusters import Totals


def detach(totals: Totals, columns: Bools) -> Totals:
    """Return the totals of rows in which these columns are unrelated to any other."""
    cut = (columns | columns[:, None]) & ~np.eye(len(columns), dtype=bool)
    means = totals.sums / np.maximum(totals.counts, 1e-290)[:, None]
    unrelated = means[:, :, None] * totals.sums[:, None]
    return totals._replace(scatters=np.where(cut, unrelated, totals.scatters))


def restore_level(totals: Totals, weights: Floats) -> Totals:
    """Return the totals of rows with a level, where `weights` times a row sums to a constant."""
    scatters, units = totals.scatters.copy(), np.outer(weights, weights)
    for t in np.flatnonzero(totals.counts > 1):
        count = totals.counts[t]
        offset = np.outer(totals.sums[t], totals.sums[t]) / count
        covariance = (scatters[t] - offset) * units / count
        # Filling in missing cells brings back part of the level.
        covariance -= covariance.mean(axis=0)
        covariance -= covariance.mean(axis=1, keepdims=True)
        covariance += _level_variance(covariance, count) / len(weights)
        scatters[t] = count * covariance / units + offset
    return totals._replace(scatters=scatters)


def _level_variance(contrasts: Floats, n_rows: float) -> float:
    """Return the variance at which the weakest group of pairs has weights around zero."""
    n_nodes = len(contrasts)
    largest = main_variance(contrasts)
    if n_rows < n_nodes + 2 or not largest > 0:
        return largest
    values, vectors = _core.decompose(contrasts / largest + 1 / n_nodes)
    logs = np.log(np.maximum(values, 1e-16))
    pairs = np.triu_indices(n_nodes, 1)
    weights = (vectors.T * logs @ vectors)[pairs]
    halves = np.maximum(np.abs(logs - logs[:, None]) / 2, 1e-10)
    variances = (vectors.T**2 @ (halves / np.sinh(halves)) ** 2 @ vectors**2)[pairs] / n_rows
    # Climb to the lowest mode of the weights, by mean shift.
    mode = float(np.quantile(weights, 0.05))
    for _ in range(20):
        pulls = np.exp(-((weights - mode) ** 2) / (2 * variances)) / variances + 1e-300
        mode = float(pulls @ weights / pulls.sum())
    # No other direction of a heat kernel has more variance than the level, but for sampling noise.
    least = -2 * math.log1p(math.sqrt(n_nodes / n_rows))
    return largest * math.exp(min(max(-n_nodes * mode, least), 30))
