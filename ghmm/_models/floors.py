"""What a fit takes from the columns: their least variances, and any exact relations."""

from dataclasses import dataclass

import numpy as np

from ghmm import _core
from ghmm._common.types import Bools, Floats
from ghmm._models.clusters import Totals


@dataclass(frozen=True)
class Floors:
    """Without a floor, a cluster in which some column is constant has unbounded likelihood."""

    # A line for `rounding` and one for `spread`. Then two for each spike, a value that far more
    # rows have than its neighbours: the values, and the least mean squares about them.
    limits: Floats
    # If the rows lack their common level: the weights under which they sum to a constant.
    level: Floats | None = None
    # If others determine some columns, as they do a total: which those are.
    determined: Bools | None = None
    # Whether the rows are shares of a whole.
    shares: bool = False
    # For rows in order: the least variance of innovations, in columns that hold their readings.
    held: Floats | float = 0.0

    @property
    def rounding(self) -> Floats:
        """The variance of rounding to each column's resolution: 1/12 for counts."""
        return self.limits[0]

    @property
    def spread(self) -> Floats:
        """Each column's variance over the table, disregarding outliers."""
        return self.limits[1]

    @property
    def of_innovations(self) -> Floats:
        return np.maximum(self.rounding, self.held)

    def at(self, totals: Totals) -> Floats:
        if len(self.limits) == 2 and totals.n_rows > 8:
            return self.limits[0]
        shift = totals.sums.sum(axis=0) / totals.n_rows
        return _core.floors(self.limits, totals.origin, shift, totals.n_rows)

    def allowed_pairs(self, mask: Bools | None, varying: Bools | None) -> Bools | None:
        """Remove from `mask` the nodes that have no variation of their own."""
        for nodes in varying, None if self.determined is None else ~self.determined:
            if nodes is not None:
                mask = np.outer(nodes, nodes) & (True if mask is None else mask)
        return mask
