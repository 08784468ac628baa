"""Bad cells, such as glitches and codes for no reading, which count as missing.

A cell is bad if it lies far beyond every cluster, in a row that is otherwise ordinary. In a crash
all of a row's cells are large, so none is bad. In a series, nor is one near its last reading.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ghmm import _core
from ghmm._common import LARGEST, Arrays, Bools, Floats, Ints, Rows, RowSummary, Workers

# What a fit records: each cluster's deviations on either side of its mean, as multiples of
# `scales_`. Zeros mark a model, or a column, that takes every cell as it is.
SCREEN_ARRAYS = {"_spreads_below": "KN", "_spreads_above": "KN"}
# A bad cell is this many deviations out, and this many times as far as the rest of its row.
REACH, _ALONE = 6.0, 4.0


@dataclass(frozen=True)
class Screen:
    centres: Floats  # (K, N)
    spreads: Floats  # (2, K, N): the deviations below and above, which may be infinite

    @cached_property
    def bounds(self) -> Floats:
        """Each column's lowest and highest values that are sound in any row."""
        below, above = REACH * self.spreads
        return np.array([(self.centres - below).min(axis=0), (self.centres + above).max(axis=0)])

    def passes(self, summary: RowSummary) -> bool:
        return not ((summary.low < self.bounds[0]) | (summary.high > self.bounds[1])).any()

    def find(self, values: Floats, beside: Callable[[Ints, int], Floats]) -> tuple[Ints, Bools]:
        """Return the rows that may have bad cells, and those. `beside` gives rows' neighbours."""
        suspects = np.flatnonzero(_core.out_of_bounds(values, self.bounds))
        values = values[suspects]
        far = (values < self.bounds[0]) | (values > self.bounds[1])
        if not len(suspects):
            return suspects, far
        seen = ~np.isnan(values)
        # A code is one fault, in however many cells. Zeros may be a state of the whole row.
        codes = np.sort(np.where(far & (values != 0), values, np.nan))
        n_faults = far.sum(axis=1) - (np.diff(codes) == 0).sum(axis=1)
        lone, bad = far & (n_faults <= (seen.sum(axis=1) + 1) // 3)[:, None], far.copy()
        steps, least = np.abs(values - beside(suspects, -1)), np.full(len(values), np.inf)
        rest = seen & ~far & (self.spreads < np.inf).all(axis=(0, 1))
        # Each row is judged in the cluster that fits its other cells best.
        for k, centre in enumerate(self.centres):
            scores = np.abs(self.scores(values, k))
            sizes = np.sqrt((np.where(rest, scores, 0) ** 2).sum(1) / rest.sum(axis=1).clip(1))
            continued = (steps > 0) & (steps < np.abs(values - centre) / 2)
            found, best = lone & ~continued & (scores > _ALONE * sizes[:, None]), sizes < least
            bad[best], least[best] = found[best], sizes[best]
        return suspects, bad

    def scores(self, values: Floats, k: int) -> Floats:
        offsets = values.clip(-LARGEST, LARGEST) - self.centres[k]
        return offsets / np.where(offsets < 0, *self.spreads[:, k])

    def arrays(self, means: Floats, scales: Floats) -> Arrays:
        """Return the record of a model whose screen reaches as far as this one."""
        shifts = np.array([means - self.centres, self.centres - means]) / REACH
        spreads = np.maximum(self.spreads + shifts, self.spreads / 2) / scales
        return dict(zip(SCREEN_ARRAYS, np.where(spreads < np.inf, spreads, 0), strict=True))


def read_screen(arrays: Arrays) -> Screen:
    spreads = np.array([arrays[name] for name in SCREEN_ARRAYS]) * arrays["scales_"]
    spreads[spreads == 0] = np.inf
    return Screen(arrays["means_"], spreads)


class LostCells(NamedTuple):
    """A lens that shows some cells as missing, so that the table need not be copied."""

    numbers: Ints  # ascending
    cells: Bools

    def __call__(self, rows: Rows) -> Rows:
        numbers = rows.numbers_of(np.arange(len(rows)))
        at = np.minimum(np.searchsorted(self.numbers, numbers), len(self.numbers) - 1)
        values, hit = rows.values.copy(), self.numbers[at] == numbers
        values[hit] = np.where(self.cells[at[hit]], np.nan, values[hit])
        return replace(rows, values=values, incomplete=True)


def set_aside(find: Any, source: Any, workers: Workers) -> Any:
    """Return the source's table without the cells that are found, as by `Screen.find`."""

    def search(at: slice) -> tuple[Ints, Bools]:
        rows = source.table[at]
        some, cells = find(rows.values, lambda i, step: source.beside((at.start or 0) + i, step))
        # Infinite cells are left to be refused.
        cells &= ~(np.abs(rows.values[some]) > LARGEST)
        return rows.numbers_of(some[cells.any(axis=1)]), cells[cells.any(axis=1)]

    found = workers.map(search, *source.table.plan(1, False))
    lost = LostCells(*map(np.concatenate, zip(*found, strict=True)))
    return source.table.through(lost) if len(lost.numbers) else source.table
