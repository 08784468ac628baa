"""The least variance that a column may have within a cluster."""

import math
from dataclasses import dataclass

import numpy as np

from ghmm._common.types import Bools, Floats, Totals


@dataclass(frozen=True)
class Floors:
    """Without a floor, a cluster in which some column is constant has unbounded likelihood."""

    # The variance of rounding to the column's resolution: 1/12 for counts.
    rounding: Floats
    # The column's variance over the table, disregarding outliers.
    spread: Floats
    # Values that far more rows have than their neighbours, a few to a column, and the least mean
    # square that a cluster may have about each.
    spikes: tuple[Floats, Floats] | None = None
    # If the rows lack their common level: the weights under which they sum to a constant.
    level: Floats | None = None

    def at(self, totals: Totals) -> Floats:
        """Return the floors for a cluster. With a row or two it has no spread of its own."""
        floors = self.rounding
        if self.spikes is not None:
            values, squares = self.spikes
            mean = totals.origin + totals.sums.sum(axis=0) / totals.n_rows
            floors = np.maximum(floors, (squares - (values - mean) ** 2).max(axis=0))
        if totals.n_rows > 8:
            return floors
        return np.maximum(floors, self.spread * math.exp(-(totals.n_rows**2)))


def allowed_pairs(mask: Bools | None, varying: Bools | None) -> Bools | None:
    """Remove from `mask` the nodes that do not vary, since nothing is known of their edges."""
    if varying is None:
        return mask
    pairs = np.outer(varying, varying)
    return pairs if mask is None else pairs & mask
