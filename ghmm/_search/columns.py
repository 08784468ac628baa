"""What the sample shows of the columns: their signs and their resolution."""

import math
from collections.abc import Iterator

import numpy as np

from ghmm._common.rows import Summary
from ghmm._common.spread import main_direction, standardised
from ghmm._common.types import Floats
from ghmm._models.floors import Floors
from ghmm._passes.table import Table
from ghmm._search.relations import find_relations

# A value with this share of the rows, and this many, can be a spike. A column has a few at most.
_SPIKE_SHARE, _SPIKE_ROWS, _N_SPIKES = 0.02, 5, 3
# The nats per row that clusters may still gain from a spike: less than real clusters usually do.
_SPIKE_GAIN = 0.15
# The median of a standard normal's square.
_MEDIAN_SQUARE = 0.455
# Values this close, relative to their size, differ by rounding alone.
_ROUNDING = 3 * np.finfo(float).eps


def find_orientation(filled: Table) -> Floats:
    """Return a sign for each column, which makes the table the same however they were negated."""
    points = standardised(filled.values, filled.frequencies)
    direction = main_direction(points.T * (filled.frequencies / filled.frequencies.sum()) @ points)
    skew = filled.frequencies @ (points @ direction) ** 3
    return np.where(direction * skew < 0, -1.0, 1.0)


def find_floors(sample: Table, summary: Summary) -> Floors:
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
    return Floors(np.vstack([rounding, spread, *spikes[binding]]), *find_relations(sample))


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
