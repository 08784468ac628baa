"""What the columns' correlations over the whole sample show."""

import math
from contextlib import suppress

import numpy as np

from ghmm import _core
from ghmm._common.spread import main_direction, robust_spread, standardised
from ghmm._common.types import Floats
from ghmm._passes.table import Table

# A combination of standardised columns with less variance than this has none, but for rounding.
_NO_VARIANCE = 1e-3


def _correlations(filled: Table) -> tuple[Floats, Floats]:
    """Return the standardised rows, and their correlations."""
    points = standardised(filled.values, filled.frequencies)
    return points, points.T * (filled.frequencies / filled.frequencies.sum()) @ points


def find_orientation(filled: Table) -> Floats:
    """Return a sign for each column, which makes the table the same however they were negated."""
    points, correlations = _correlations(filled)
    direction = main_direction(correlations)
    skew = filled.frequencies @ (points @ direction) ** 3
    return np.where(direction * skew < 0, -1.0, 1.0)


def find_level(sample: Table, signed: bool) -> Floats | None:
    """Return the weights under which the rows sum to a constant, if all columns take part.

    That is what removing each row's mean leaves, whatever units the columns were given since.
    """
    n_nodes, values = sample.n_nodes, sample.values
    if n_nodes < 3 or len(sample) < 5:
        return None
    # A mean that was taken over the observed cells leaves them a sum of zero.
    totals = np.nansum(values, axis=1)
    spread = robust_spread(values)[1]
    if spread.all() and np.ptp(totals) ** 2 < _NO_VARIANCE * (spread @ spread):
        return np.ones(n_nodes)
    complete = sample[~np.isnan(values).any(axis=1)] if sample.incomplete else sample
    if len(complete) < 2 * n_nodes or not spread.all():
        return None
    complete = complete[:: max(1, len(complete) // (4 * n_nodes + 100))]
    correlations = _correlations(complete)[1]
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlations - _NO_VARIANCE * np.eye(n_nodes))
        return None
    spectrum, vectors = _core.decompose(correlations)
    null = vectors[0] * np.sign(vectors[0].sum() or 1)
    alone = spectrum[1] > 1e3 * max(spectrum[0], 1e-15)
    if not alone or (np.abs(null) if signed else null).min() < 0.1 / math.sqrt(n_nodes):
        return None
    mean = np.average(complete.values, 0, complete.frequencies)
    return null / np.sqrt(np.average((complete.values - mean) ** 2, 0, complete.frequencies))
