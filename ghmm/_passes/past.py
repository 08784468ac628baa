"""A pass over rows and their lags, which are read where they lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ghmm import _core
from ghmm._common.types import Floats, Ints
from ghmm._models.lags import Lags, Regressions
from ghmm._models.mixture import Mixture


class Past(NamedTuple):
    # Rows in order, as contiguous float64, among which are these rows and their lags.
    context: Floats
    # Each row's position there, or -1 if its recording began too lately for it to have all lags.
    ends: Ints
    incomplete: bool

    def of(self, rows: slice | Ints) -> Past:
        return self._replace(ends=np.ascontiguousarray(self.ends[rows]))

    def values(self, lag: int) -> Floats:
        """Return a copy of the rows so many steps earlier, which is NaN where they have no past."""
        return np.where(
            self.ends[:, None] < 0, np.nan, self.context[np.maximum(self.ends - lag, 0)]
        )

    def innovations(self, lags: Lags, means: Floats, labels: Ints) -> Floats:
        """Return what the lags leave unexplained, or NaN for a row with a lag in another stay."""
        found = self.values(0) - means[labels]
        for lag in range(1, lags.n_lags + 1):
            found -= lags.coefficients[labels, lag - 1] * (self.values(lag) - means[labels])
            found[lag:][labels[lag:] != labels[:-lag]] = np.nan
        return found

    def weigh(
        self, mixture: Mixture, memory: float, values: Floats, entries: Floats, far: Floats | None
    ) -> None:
        """Turn the levels' log densities into evidence in place, and write the entries.

        `far` gets the innovations' squared distances.
        """
        lags = mixture.lags
        assert isinstance(lags, Lags)
        levels = mixture.clusters.density(mixture.tails.freedoms)
        memories = memory, lags.memory
        _core.weigh_lags(
            self, lags.coefficients, levels, lags.density, *memories, values, entries, far
        )

    def tally(self, lags: Lags, means: Floats, shares: Floats, far: Floats | None) -> Regressions:
        """Return the statistics of the rows in these shares, given what `weigh` wrote to `far`."""
        found = lags.zeros(means, self.incomplete)
        model = lags.coefficients, means, lags.density
        buffers = found.moments.buffers(0) | found.tails.buffers(0)
        _core.tally_lags(self, *model, shares, far, found.products, **buffers)
        found.tails.complete(found.moments)
        return found
