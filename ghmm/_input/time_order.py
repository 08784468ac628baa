"""Whether time runs forward, in even steps, through each recording; and if not, what would help."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.types import Bools, Floats, Ints
from ghmm._input.time_index import Times, gaps, read_time_index

_HOUR = 3600
_DAYFIRST = (
    "Its days and months seem to be swapped: read the dates with dayfirst=True, or if you did, "
    "without."
)
_SORT_EACH = "X.map_partitions(pd.DataFrame.sort_index)"
_BY_UNIT = (
    "If the rows of several units, such as machines or subjects, are interleaved, put each unit's "
    "rows together, oldest first, and"
)


@dataclass(frozen=True)
class _Steps:
    """From each row that has a time to the next such row of its recording."""

    index: Any
    times: Times
    cuts: Ints
    # Whether the rows are one partition of a Dask frame.
    lazy: bool
    before: Ints
    after: Ints
    sizes: Floats

    def first(self, which: Bools) -> str:
        row, earlier = self.after[which][0], self.before[which][0]
        more = f" (and {which.sum() - 1} more like it)" if which.sum() > 1 else ""
        return (
            f"row {row} is at {_label(self.index[row])}, after {_label(self.index[earlier])}{more}"
        )

    def divide(self, which: Bools | None = None) -> str:
        """Say how to begin a new recording at each of these steps."""
        if self.lazy:
            return "give each recording a partition of its own, or pass their ids as groups"
        if which is None or which.sum() + len(self.cuts) > 13:
            return "pass each recording's number of rows as lengths, or each row's id as groups"
        return f"pass lengths={np.diff(np.union1d(self.cuts, self.after[which])).tolist()}"


def check_time_index(index: Any, cuts: Ints, lazy: bool = False) -> list[str]:
    """Refuse times that run backwards within a recording, and return any warnings."""
    times = None if index is None or len(index) < 2 else read_time_index(index)
    if times is None:
        return []
    rows = np.flatnonzero(~np.isnan(times.values))
    within = np.diff(np.searchsorted(cuts, rows, "right")) == 0
    before, after = rows[:-1][within], rows[1:][within]
    sizes = times.values[after] - times.values[before]
    steps, back, notes = _Steps(index, times, cuts, lazy, before, after, sizes), sizes < 0, []
    # Times that start over can show only that a table is upside down.
    if times.cyclic and back.sum() <= 2 * np.count_nonzero(sizes > 0):
        return []
    if (sizes > 0).all() and not gaps(sizes).any():
        return []
    if back.any() and not _is_clock_change(steps):
        raise ValueError(
            f"The time index of X is not sorted: {steps.first(back)}. {_order_remedy(steps)}"
            + (" If its labels are no times, use X.reset_index(drop=True)." if times.text else "")
        )

    # Rows without a time may stand for those that were lost.
    wide = ~back & gaps(sizes / (after - before)) & (not times.ranks)
    spring = wide & times.dated & (np.abs(sizes - _HOUR) <= 2 * np.abs(np.median(sizes)))
    # A break of an hour that comes more than once a year is no clock change.
    changes = back | (spring & (spring.sum() <= 1 + sizes.sum() / 3e7))
    if changes.any():
        notes.append(
            f"The time index of X jumps by an hour or less: {steps.first(changes)}. The rows are "
            "taken as they come, which is right if that is a clock change for daylight saving. If "
            f"a new recording begins there, {steps.divide(changes)}."
        )
    if _mostly_repeats(sizes):
        notes.append(
            f"Most times in the index of X repeat: {steps.first(sizes == 0)}. {_BY_UNIT} "
            f"{steps.divide()}. If the index is only coarser than the rows, all is well."
        )
    if (wide := wide & ~changes).any():
        notes.append(
            f"The time index of X has a gap: {steps.first(wide)}, but the chain takes the rows to "
            f"be evenly spaced. {_DAYFIRST if times.swapped else _gap_remedy(steps, wide)}"
        )
    return notes


def _label(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _mostly_repeats(sizes: Floats) -> bool:
    """Whether most rows have the time of a neighbour."""
    same = sizes == 0
    return bool((np.r_[same, False] | np.r_[False, same]).mean() > 0.5)


def _is_clock_change(steps: _Steps) -> bool:
    """Short recordings that are stacked step back little too, but go over most times again."""
    sizes, elapsed = steps.sizes, np.cumsum(np.r_[0, steps.sizes])
    rare = np.count_nonzero(sizes < 0) <= 1 + 0.01 * len(sizes)
    again = np.mean(elapsed < np.maximum.accumulate(elapsed))
    return bool(steps.times.dated and sizes.min() >= -_HOUR and rare and again < 0.3)


def _gap_remedy(steps: _Steps, wide: Bools) -> str:
    step, plain = steps.sizes.min(), steps.index.dtype.kind == "M" and not steps.index.hasnans
    # Off a regular grid, asfreq would drop rows.
    on_grid = step >= 1 and step % 1 == 0 and not (steps.sizes % step).any()
    fills = plain and on_grid and len(steps.cuts) == 2 and not steps.lazy
    how = f', with X.asfreq("{step:.0f}s")' if fills and step == np.median(steps.sizes) else ""
    return (
        f"If a new recording begins there, {steps.divide(wide)}; if rows were lost, put them back "
        f"as rows of missing cells{how}."
    )


def _order_remedy(steps: _Steps) -> str:
    back, times, several = steps.sizes < 0, steps.times, len(steps.cuts) > 2
    if times.swapped:
        return _DAYFIRST
    rows = np.union1d(steps.before, steps.after)
    order = rows[np.lexsort((times.values[rows], np.searchsorted(steps.cuts, rows, "right")))]
    once_sorted = np.diff(times.values[order])
    repeats = _mostly_repeats(once_sorted)
    sorts = not several and not repeats and _sort_index_sorts(steps.index, times.values)
    if back.sum() > 2 * np.count_nonzero(steps.sizes > 0):
        if steps.lazy:
            return "It runs backwards: use X.map_partitions(lambda rows: rows.iloc[::-1])."
        also = ", and reverse lengths too" if several else " or X.sort_index()" if sorts else ""
        text = " To have dates for its text, read it with dayfirst=True." if times.dayfirst else ""
        return f"It runs backwards, newest first: use X.iloc[::-1]{also}.{text}"
    # Sorting would interleave long runs that cover the same times, unless they make up one series.
    runs = np.searchsorted(np.union1d(steps.cuts, steps.after[back]), order, "right")
    overlap = np.count_nonzero(np.diff(runs)) > 3 * (back.sum() + len(steps.cuts) - 1)
    if back.mean() < 0.3 and (repeats or (overlap and not _is_even(once_sorted))):
        return f"It seems to stack recordings that overlap in time: {steps.divide(back)}."
    if repeats:
        return f"Most times repeat. {_BY_UNIT} {steps.divide()}."
    remedy = "Sort each recording's rows by time"
    if sorts:
        remedy = f"Use {_SORT_EACH if steps.lazy else 'X.sort_index()'}"
    elif times.text and not steps.lazy and _to_datetime_sorts(steps.index, times):
        remedy = (
            'Make it dates, with X.index = pd.to_datetime(X.index, format="mixed", '
            f"dayfirst={times.dayfirst}), and then sort each recording's rows by it"
        )
    return f"{remedy}; or if a new recording begins there, {steps.divide(back)}."


def _is_even(sizes: Floats) -> bool:
    """Months and business days count as even."""
    usual = np.median(sizes)
    return bool(np.isclose(sizes, usual, 0.15, 0).mean() > 0.7 and sizes.mean() < 1.5 * usual)


def _sort_index_sorts(index: Any, values: Floats) -> bool:
    """It does not for most text, nor if another level comes before the time."""
    with suppress(TypeError, ValueError):
        ordered = values[index.sort_values(return_indexer=True)[1]]
        return bool((np.diff(ordered[~np.isnan(ordered)]) >= 0).all())
    return False


def _to_datetime_sorts(index: Any, times: Times) -> bool:
    """pandas refuses some spellings and misreads others, so try it on a few hundred labels."""
    some, pandas = slice(0, None, len(index) // 300 + 1), nw.dependencies.get_pandas()
    with suppress(TypeError, ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        dates = pandas.to_datetime(index[some], format="mixed", dayfirst=times.dayfirst)
        return index.nlevels == 1 and _sort_index_sorts(dates, times.values[some])
    return False
