"""The rows that starts are made from and that the search runs on."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ghmm._common.matrices import deviations
from ghmm._common.rows import RowSummary
from ghmm._common.types import Bools, Floats
from ghmm._em.rows import IndependentRows, Source

# A cell is wild this many robust deviations from its column's median.
_WILD = 10


def sample_size(n_components: int, n_nodes: int) -> int:
    return max(3000, 20 * n_components * n_nodes)


def draw_sample(
    source: Source, summary: RowSummary, size: int, rng: np.random.Generator
) -> IndependentRows:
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


def draw_stretches(source: Source, summary: RowSummary, size: int) -> IndependentRows:
    """Return `size` rows in six runs of neighbours, spread along a longer table."""
    firsts = np.linspace(0, 1 - size // 6 / summary.n_rows, 6)
    steps = (np.arange(size // 6) + 0.5) / summary.n_rows
    rows = source.take(summary.weight * np.ravel(firsts[:, None] + steps))
    # A heavy row is hit more than once.
    return rows[np.r_[True, np.diff(rows.numbers) != 0]]


def oriented(table: IndependentRows, signs: Floats) -> IndependentRows:
    """Return `canonical` rows in the order that they would have with columns of these signs."""
    if (signs > 0).all():
        return table
    ordered = canonical(replace(table, values=table.values * signs))
    return replace(ordered, values=ordered.values * signs)


def canonical(table: IndependentRows) -> IndependentRows:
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


def fill_gaps(sample: IndependentRows, summary: RowSummary) -> IndependentRows:
    """Return the sample with each missing cell set to its column's mean, to make starts from."""
    if not sample.incomplete:
        return sample
    missing = np.isnan(sample.values)
    seen = sample.frequencies @ ~missing
    # Offsets from the minimum keep a constant column exactly constant.
    offsets: Floats = sample.frequencies @ np.where(missing, 0, sample.values - summary.low)
    means = summary.low + np.divide(offsets, seen, out=np.zeros_like(seen), where=seen > 0)
    return replace(sample, values=np.where(missing, means, sample.values), incomplete=False)


def find_sentinels(
    values: Floats, summary: RowSummary, centre: Floats, spread: Floats
) -> dict[float, list[int]]:
    """Return each repeated value that lies far beyond the rest, with the columns that have it."""
    found: dict[float, list[int]] = {}
    for ends in summary.low, summary.high:
        counts = np.count_nonzero(values == ends, axis=0)
        # Either it is far out, or so common that it hides that.
        suspect = (np.abs(ends - centre) > 8 * spread) | (counts >= 0.05 * len(values))
        for j in np.flatnonzero(suspect & (counts > 0) & (counts < 0.9 * len(values))).tolist():
            rest = np.unique(values[:, j])
            rest = rest[(rest != ends[j]) & ~np.isnan(rest)]
            if len(rest) >= 5 and np.abs(rest - ends[j]).min() > 2 * np.ptp(rest):
                found.setdefault(float(ends[j]), []).append(j)
    return {value: js for value, js in found.items() if (values[:, js] == value).sum() >= 3}


def inliers(values: Floats, summary: RowSummary, centre: Floats, spread: Floats) -> Bools:
    """Return the rows that a robust search should go by.

    Left in, sentinels or a handful of wild rows can gain more as a cluster than a real one.
    """
    marked = np.zeros(len(values), dtype=bool)
    for value, columns in find_sentinels(values, summary, centre, spread).items():
        marked |= (values[:, columns] == value).any(axis=1)
    if marked.mean() > 0.3:
        marked[:] = False
    wild = ~marked & (np.abs(deviations(values, centre, spread)) > _WILD).any(axis=1)
    few = wild.sum() <= min(2 * values.shape[1] + 5, 0.05 * len(values))
    return ~(marked | wild) if few else ~marked
