"""What the sample shows of the columns: their signs, a constant sum, and their resolution."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ghmm import _core
from ghmm._common.rows import Summary
from ghmm._common.spread import main_direction, robust_spread, standardised
from ghmm._common.types import Floats
from ghmm._models.floors import Floors
from ghmm._passes.table import Table

# A combination of standardised columns with less variance than this has none, but for rounding.
_NO_VARIANCE = 1e-3
# A value with this share of the rows, and this many, can be a spike. A column has a few at most.
_SPIKE_SHARE, _SPIKE_ROWS, _N_SPIKES = 0.02, 5, 3
# The nats per row that clusters may still gain from a spike: less than real clusters usually do.
_SPIKE_GAIN = 0.15
# The median of a standard normal's square.
_MEDIAN_SQUARE = 0.455
# Values this close, relative to their size, differ by rounding alone.
_ROUNDING = 3 * np.finfo(float).eps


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


def find_floors(sample: Table, summary: Summary, level: Floats | None) -> Floors:
    rounding, spread = np.zeros((2, sample.n_nodes))
    spikes = np.zeros((_N_SPIKES, 2, sample.n_nodes))
    ranges = summary.high - summary.low
    weights = sample.frequencies
    alike = weights.min() == weights.max()
    for j in np.flatnonzero(ranges > 0):
        column = sample.values[:, j]
        # NaN sorts last.
        n_seen = len(column) - (np.count_nonzero(np.isnan(column)) if sample.incomplete else 0)
        if alike:
            ordered = np.sort(column)[:n_seen], weights[:n_seen]
        else:
            order = np.argsort(column)[:n_seen]
            ordered = column[order], weights[order]
        rounding[j], spread[j], found = _column_floors(*ordered)
        for i, spike in enumerate(found):
            spikes[i, :, j] = spike
        if rounding[j] == 0:
            # Only rows outside the sample differ.
            rounding[j] = ranges[j] ** 2 / max(summary.n_rows, 12)
    # A constant column has no unit of its own, and any value serves all clusters alike.
    known = spread[spread > 0]
    rounding[ranges == 0] = np.median(known) if len(known) else 1.0
    binding = (spikes[:, 1] > rounding).any(axis=1)
    return Floors(np.vstack([rounding, spread, *spikes[binding]]), level)


def find_held(stretches: Table) -> Floats:
    """Return floors for the innovations of columns that hold each reading for a few rows.

    Those rows, and the ones that bring a new reading, would otherwise pass for two regimes. The
    floor is the variance of the jumps, spread over all rows.
    """
    steps = np.diff(stretches.values, axis=0)
    jumps = (steps[:-1] == 0) & (np.abs(steps[1:]) > 0)
    floors, shares = np.zeros(stretches.n_nodes), jumps.sum(axis=0) / max(len(jumps), 1)
    for j in np.flatnonzero(shares >= _SPIKE_SHARE):
        floors[j] = shares[j] * np.median(steps[1:, j][jumps[:, j]] ** 2) / _MEDIAN_SQUARE
    return floors


def _column_floors(
    ordered: Floats, weights: Floats
) -> tuple[float, float, list[tuple[float, float]]]:
    steps = ordered[1:] - ordered[:-1]
    gaps = steps[steps > _ROUNDING * np.abs(ordered[1:])]
    if len(gaps) == 0:
        return 0.0, 0.0, []
    # Many ties show values on a grid. Otherwise all that is known is that the grid is finer
    # than the least gap.
    gaps.sort()
    n_rows, middle, total = len(ordered), len(gaps) // 2, weights.sum()
    resolution = (gaps[middle] + gaps[~middle]) / 2 if len(gaps) < 0.95 * (n_rows - 1) else gaps[0]
    centred = ordered - weights @ ordered / total
    variance = weights @ (centred * centred) / total
    quartiles = ordered[-1 - n_rows // 4] - ordered[n_rows // 4]
    spikes = []
    if len(gaps) < (1 - _SPIKE_SHARE) * n_rows or weights.max() >= _SPIKE_ROWS:
        firsts = np.concatenate([[0], steps.nonzero()[0] + 1])
        spikes = list(_spikes(ordered[firsts], np.add.reduceat(weights, firsts), variance))
    return min(resolution**2 / 12, variance), min(quartiles**2 or variance, variance), spikes


def _spikes(values: Floats, masses: Floats, variance: float) -> Iterator[tuple[float, float]]:
    """Yield the values that stand out from their neighbours, each with a floor.

    A cluster could gain without limit by taking just those rows. So the value stands for an
    interval, as wide as it takes to hold about as many of the other rows, at which they would gain
    nothing. The floor is a little below that.
    """
    total, padded = masses.sum(), np.concatenate([[0], masses, [0]])
    least = max(_SPIKE_SHARE * total, _SPIKE_ROWS)
    found = ((masses >= least) & (masses > 3 * np.maximum(padded[:-2], padded[2:]))).nonzero()[0]
    for i in found[np.argsort(-masses[found], kind="stable")[:_N_SPIKES]]:
        distances = np.abs(values - values[i])
        nearest = np.argsort(distances)[1:]
        wanted = min(masses[i], 0.75 * (total - masses[i]))
        width = distances[nearest[np.searchsorted(np.cumsum(masses[nearest]), wanted)]]
        allowed = math.exp(-2 * _SPIKE_GAIN * total / masses[i])
        yield values[i], allowed * min(width**2 / 12, variance / 4)
