"""The rows that starts are made from and that the search runs on."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ghmm._common.rows import Summary
from ghmm._common.types import Floats
from ghmm._passes.excerpt import Excerpt, TimeScales
from ghmm._passes.past import Past
from ghmm._passes.series import ages
from ghmm._passes.source import Recordings, Source
from ghmm._passes.table import Table

# A series is sampled in runs of this many rows, when the search cannot have them all.
_RUN = 50


def sample_size(n_components: int, n_nodes: int) -> int:
    return max(3000, 20 * n_components * n_nodes)


def draw_sample(source: Source, summary: Summary, size: int, rng: np.random.Generator) -> Table:
    """Return all the rows, or `size` drawn evenly along the table."""
    positions = None
    if summary.n_rows > size:
        positions = (np.arange(size) + rng.random(size)) * (summary.weight / size)
    table = source.take(positions)
    if table.incomplete:
        informative = ~np.isnan(table.values).all(axis=1)
        if informative.any():
            table = table[informative]
    if positions is not None and summary.weight < size:
        # A sample must not claim more evidence than the table holds.
        table = replace(table, weights=np.full(len(table), summary.weight / size))
    return table


def draw_stretches(source: Source, summary: Summary, size: int) -> Table:
    """Return `size` rows in six runs of neighbours, spread along a longer table."""
    firsts = np.linspace(0, 1 - size // 6 / summary.n_rows, 6)
    steps = (np.arange(size // 6) + 0.5) / summary.n_rows
    rows = source.take(summary.weight * np.ravel(firsts[:, None] + steps))
    # A heavy row is hit more than once.
    return rows[np.r_[True, np.diff(rows.numbers) != 0]]


def excerpt(source: Recordings, n_rows: int, run: int, stride: int, scales: TimeScales) -> Excerpt:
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
    past = Past(context.values, ends, context.incomplete)
    return Excerpt(table, cuts, scales.memory, stride, scales=scales, lagged=past)


def series_sample(source: Recordings, size: int, scales: TimeScales) -> Excerpt:
    """Rows that repeat their neighbours are the first to be left out."""
    memory = scales.innovation_memory if scales.n_lags else scales.memory
    stride = max(1, min(int(memory), math.ceil(source.cuts[-1] / size)))
    return excerpt(source, size, _RUN, stride, scales)


def oriented(table: Table, signs: Floats) -> Table:
    """Return `canonical` rows in the order that they would have with columns of these signs."""
    if (signs > 0).all():
        return table
    ordered = canonical(replace(table, values=table.values * signs))
    return replace(ordered, values=ordered.values * signs)


def canonical(table: Table) -> Table:
    """Sort the rows, and merge repeats into weights.

    The search then sees the same table whatever the rows' order, and whether frequencies came as
    weights or as repeats.
    """
    columns = [table.values] if table.times is None else [table.values, table.times]
    keys = _as_bytes(np.column_stack(columns))
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    if len(firsts) == len(table):
        return table[order]
    return replace(table[order[firsts]], weights=np.add.reduceat(table.frequencies[order], firsts))


def _as_bytes(values: Floats) -> NDArray[np.void]:
    """Return for each row a string that sorts as its numbers do, with NaN last. They are lost.

    That takes one sort, where `lexsort` takes one for each column.
    """
    values[np.isnan(values)] = np.inf
    # Adding zero clears the sign of -0.0. Negative numbers' bits then run the wrong way.
    bits = np.add(values, 0.0, out=values).view(np.int64)
    bits ^= (bits >> 63) | np.iinfo(np.int64).min
    return bits.astype(">i8", order="C").view(f"V{8 * bits.shape[1]}").ravel()


def interpolated(sample: Table) -> Table:
    """Return rows in order with their gaps bridged, in the columns that have a cell."""
    if not sample.incomplete:
        return sample
    values = sample.values.copy()
    for column in values.T:
        if not (missing := np.isnan(column)).all():
            seen = np.flatnonzero(~missing)
            column[missing] = np.interp(np.flatnonzero(missing), seen, column[seen])
    return replace(sample, values=values)


def fill_gaps(sample: Table, summary: Summary) -> Table:
    """Return the sample with each missing cell set to its column's mean, to make starts from."""
    if not sample.incomplete:
        return sample
    missing = np.isnan(sample.values)
    seen = sample.frequencies @ ~missing
    # Offsets from the minimum keep a constant column exactly constant.
    offsets: Floats = sample.frequencies @ np.where(missing, 0, sample.values - summary.low)
    means = summary.low + np.divide(offsets, seen, out=np.zeros_like(seen), where=seen > 0)
    return replace(sample, values=np.where(missing, means, sample.values), incomplete=False)
