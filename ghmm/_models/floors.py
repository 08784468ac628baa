"""The least variance that a column may have within a cluster."""

import math
from dataclasses import dataclass

import numpy as np

from ghmm._common.types import Bools, Floats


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
