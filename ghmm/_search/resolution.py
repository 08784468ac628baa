"""Each column's resolution and spread, which set the floors of its variance."""

import numpy as np

from ghmm._common.types import Floats, Summary
from ghmm._data.table import Table
from ghmm._models.floors import Floors


def find_floors(sample: Table, summary: Summary) -> Floors:
    rounding, spread = np.zeros((2, sample.n_nodes))
    ranges = summary.high - summary.low
    weights = sample.frequencies
    for j in np.flatnonzero(ranges > 0):
        column = sample.values[:, j]
        seen = ~np.isnan(column)
        rounding[j], spread[j] = _column_floors(column[seen], weights[seen])
        if rounding[j] == 0:
            # Only rows outside the sample differ.
            rounding[j] = ranges[j] ** 2 / max(summary.n_rows, 12)
    # A constant column has no unit of its own, and any value serves all clusters alike.
    known = spread[spread > 0]
    rounding[ranges == 0] = np.median(known) if len(known) else 1.0
    return Floors(rounding, spread)


def _column_floors(column: Floats, weights: Floats) -> tuple[float, float]:
    ordered = np.sort(column)
    gaps = np.diff(ordered)
    gaps = gaps[gaps > 4 * np.spacing(np.abs(ordered[1:]))]
    if len(gaps) == 0:
        return 0.0, 0.0
    # Many ties show values on a grid. Otherwise all that is known is that the grid is finer
    # than the least gap.
    resolution = np.median(gaps) if len(gaps) < 0.95 * (len(column) - 1) else gaps.min()
    centred = column - weights @ column / weights.sum()
    variance = weights @ centred**2 / weights.sum()
    quartiles = ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4]
    return min(resolution**2 / 12, variance), min(quartiles**2 or variance, variance)
