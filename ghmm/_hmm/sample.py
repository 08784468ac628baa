"""The rows of a series that a search runs on. They keep their true lags, whatever is left out."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ghmm._common.types import Floats
from ghmm._em.mixture import MixingWeights
from ghmm._em.rows import IndependentRows
from ghmm._hmm.e_step import OrderedRows, ages
from ghmm._hmm.lags import LaggedRows
from ghmm._hmm.markov import Markov

# The chance that a forbidden move seems to happen, since the rows between were left out.
_SKIPPED = 1e-6
# A series is sampled in runs of this many rows, when the search cannot have them all.
_RUN = 50


class TimeScales(NamedTuple):
    """What all the runs of a chain's fit share."""

    memory: float
    n_lags: int = 0
    innovation_memory: float = 1.0
    mean_stay: float | None = None
    # The least variance of innovations, in the columns that hold their readings.
    held: Floats | float = 0.0


@dataclass(frozen=True)
class SeriesSample(OrderedRows):
    _: KW_ONLY
    scales: TimeScales
    lagged: LaggedRows

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        """Return some rows, which must stay in order, as if they followed each other."""
        positions = np.arange(len(self))[rows]
        cuts = np.unique(np.searchsorted(positions, self.cuts))
        return replace(self, table=self.table[rows], cuts=cuts, lagged=self.lagged.of(positions))

    def past(self, at: slice, n_lags: int) -> LaggedRows:
        return self.lagged.of(at)

    def chain(self, prior: MixingWeights) -> Markov:
        """Rows were left out, so it may begin anywhere, and seem to make a forbidden move."""
        prior = super().chain(prior)
        if prior.startprob.all() and prior.transmat.all():
            return prior
        starts = np.full(len(prior.weights), 1 / len(prior.weights))
        return replace(prior, startprob=starts, transmat=prior.transmat + _SKIPPED * starts)

    def earlier_rows(self) -> list[Floats]:
        """Return the rows' values at each lag, which are NaN where they have none."""
        return [self.lagged.values(lag + 1) for lag in range(self.scales.n_lags)]

    def as_table(self) -> IndependentRows:
        return self.weighted(self.table)

    def unlabelled(self) -> Self:
        return replace(self, table=self.table.unlabelled())

    def fold(self, i: int, n_folds: int) -> Self:
        # Neighbouring rows would give each other away.
        length = min(max(10, 4 * self.memory / self.stride), len(self) / (2 * n_folds))
        return self[np.arange(len(self)) // max(length, 1) % n_folds == i]


def draw_runs(source: Any, n_rows: int, run: int, stride: int, scales: TimeScales) -> SeriesSample:
    """Return one row in each `stride`; or if that is more than `n_rows`, runs of them."""
    steps = np.arange(source.cuts[-1] // stride)
    if len(steps) > n_rows:
        firsts = np.linspace(0, len(steps) - run, max(n_rows // run, 1)).astype(np.intp)
        steps = np.unique(firsts[:, None] + np.arange(run))
    # The golden ratio keeps the rows out of step with any cycle, such as the day's.
    numbers = stride * steps + (stride * (steps * (math.sqrt(5) - 1) / 2 % 1)).astype(np.intp)
    recordings = np.searchsorted(source.cuts, numbers, side="right")
    breaks = (np.diff(steps) != 1) | (np.diff(recordings) != 0)
    cuts = np.r_[0, np.flatnonzero(breaks) + 1, len(numbers)]
    needed = np.unique(np.maximum(numbers[:, None] - np.arange(scales.n_lags + 1), 0))
    context, ends = source.take(needed + 0.5), np.searchsorted(needed, numbers)
    table = context if len(needed) == len(numbers) else context[ends]
    ends[ages(numbers, source.cuts) < scales.n_lags] = -1
    past = LaggedRows(context.values, ends, context.incomplete)
    return SeriesSample(table, cuts, scales.memory, stride, scales=scales, lagged=past)


def series_sample(source: Any, size: int, scales: TimeScales) -> SeriesSample:
    """Rows that repeat their neighbours are the first to be left out."""
    memory = scales.innovation_memory if scales.n_lags else scales.memory
    stride = max(1, min(int(memory), math.ceil(source.cuts[-1] / size)))
    return draw_runs(source, size, _RUN, stride, scales)


def interpolated(sample: IndependentRows) -> IndependentRows:
    """Return rows in order with their gaps bridged, in the columns that have a cell."""
    if not sample.incomplete:
        return sample
    values = sample.values.copy()
    for column in values.T:
        if not (missing := np.isnan(column)).all():
            seen = np.flatnonzero(~missing)
            column[missing] = np.interp(np.flatnonzero(missing), seen, column[seen])
    return replace(sample, values=values)
