"""The least variance that a column may have within a cluster."""

import math
from dataclasses import dataclass

import numpy as np

from ghmm._table import Summary, Table
from ghmm._types import Bools, Floats


@dataclass(frozen=True)
class Floors:
    """Without a floor, a cluster in which some column is constant has unbounded likelihood."""

    # The variance of rounding to the column's resolution: 1/12 for counts.
    rounding: Floats
    # The column's variance over the table, disregarding outliers.
    spread: Floats

    def at(self, n_rows: float) -> Floats:
        """Return the floors for a cluster. With a row or two it has no spread of its own."""
        if n_rows > 8:
            return self.rounding
        return np.maximum(self.rounding, self.spread * math.exp(-(n_rows**2)))


def allowed_pairs(mask: Bools | None, varying: Bools | None) -> Bools | None:
    """Remove from `mask` the nodes that do not vary, since nothing is known of their edges."""
    if varying is None:
        return mask
    pairs = np.outer(varying, varying)
    return pairs if mask is None else pairs & mask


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
