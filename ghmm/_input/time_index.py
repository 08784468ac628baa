"""The times that a pandas index holds, as one number for each row."""

import re
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.types import Bools, Floats
from ghmm._input.dates import DAY, read_dates, seconds

# A step of more than this many usual ones is a gap.
_GAP = 20
# Numbers are times if they have such a name.
_TIME = re.compile(r"(t|time|timestamp|date|datetime|year)([\W_]+([num]?s|sec|min|h|utc)\W*)?")
# Or one of these, which start over. They come with their length in seconds, if that is fixed.
_CYCLES = {
    "quarter": 0, "month": 0, "week": 0, "day": 0,
    "hour": 3600, "hr": 3600, "minute": 60, "min": 60, "second": 1, "sec": 1,
}  # fmt: skip


@dataclass(frozen=True)
class Times:
    values: Floats  # NaN where a time is missing
    in_seconds: bool = True
    # Whether they have dates, and so may be local times.
    dated: bool = False
    # Whether they start over, as the hours of the day do.
    cyclic: bool = False
    # Whether only their order is known.
    ranks: bool = False
    # Whether they are text, and text that has the day before the month.
    text: bool = False
    dayfirst: bool = False
    # Whether they are dates whose days were read as months.
    swapped: bool = False


def gaps(steps: Floats) -> Bools:
    sizes = np.abs(steps)
    least = sizes.min(initial=np.inf, where=sizes > 0)
    # Most indexes need no median.
    return sizes > _GAP * (np.median(sizes[sizes > 0]) if (sizes > _GAP * least).any() else least)


def read_time_index(index: Any) -> Times | None:
    """Return the times of the levels that hold any, taken together."""
    found = (_read_level(index.get_level_values(i)) for i in range(index.nlevels))
    levels = [level for level in found if level is not None]
    if len(levels) < 2:
        return levels[0] if levels else None
    columns = np.array([level.values for level in levels])
    known = ~np.isnan(columns).any(axis=0)
    if not known.any():
        return None
    ranks, order = np.full(len(index), np.nan), np.flatnonzero(known)
    order = order[np.lexsort(columns[::-1, order])]
    ranks[order] = np.cumsum(np.r_[0, np.diff(columns[:, order]).any(axis=0)])
    for level in levels:
        # The others may only repeat a part of it.
        if not level.cyclic and len(np.unique(level.values[known])) > ranks[known].max():
            return level
    flags = {n: any(getattr(own, n) for own in levels) for n in ("dated", "text", "swapped")}
    added = Times(columns.sum(axis=0), cyclic=all(own.cyclic for own in levels), **flags)
    # A date and a time of day add up. Other levels can only be compared in turn.
    n_long = np.count_nonzero(np.ptp(columns[:, known], axis=1) > DAY)
    if n_long <= 1 and all(level.in_seconds for level in levels):
        return added
    return replace(added, values=ranks, in_seconds=False, dated=False, ranks=True)


def holds_times(level: Any) -> bool:
    return _read_level(level) is not None


def _read_level(index: Any) -> Times | None:
    pandas, name = nw.dependencies.get_pandas(), str(index.name).strip().lower()
    named = bool(_TIME.fullmatch(name)) or name in _CYCLES
    if isinstance(index, pandas.CategoricalIndex):
        index = pandas.Index(np.asarray(index))
    elif isinstance(index, pandas.IntervalIndex):
        index = index.left
    if (index.dtype.kind in "biufc" and not named) or index.isna().all():
        return None
    if isinstance(index, pandas.DatetimeIndex):
        return _read_moments(index.tz_convert(None) if index.tz else index)
    kind = pandas.api.types.infer_dtype(list(index.dropna()[:20]))
    if kind in ("datetime", "datetime64", "date"):
        moments = pandas.to_datetime(index, utc=True, errors="coerce", cache=False)
        return _read_moments(pandas.DatetimeIndex(moments).tz_localize(None))
    if kind in ("timedelta", "timedelta64"):
        return Times(seconds(pandas.to_timedelta(np.asarray(index), errors="coerce")))
    if isinstance(index, pandas.PeriodIndex):
        return Times(np.where(index.isna(), np.nan, index.asi8), in_seconds=False)
    if kind in ("string", "time", "period", "mixed"):
        return _read_text(index)
    if not named or kind not in ("integer", "floating", "mixed-integer-float", "decimal"):
        return None
    try:
        values = index.to_series().to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError, OverflowError):
        return None
    values[np.isinf(values)] = np.nan
    if name in _CYCLES:
        return Times(values * (_CYCLES[name] or 1), bool(_CYCLES[name]), cyclic=True)
    return _read_packed(values) or Times(values, in_seconds=False, ranks=_skips_to_100(values))


def _read_moments(moments: Any) -> Times:
    """Also see if the dates would be more regular with day and month swapped, where they can be."""
    times = Times(seconds(moments), dated=True)
    if (n_flaws := _n_flaws(times.values)) == 0:
        return times
    days, months = (np.nan_to_num(own, nan=13).astype(int) for own in (moments.day, moments.month))
    dates = np.asarray(moments).astype("M8[D]")
    swapped = (dates.astype("M8[M]") + (days - months)).astype("M8[D]") + (months - 1)
    shifts = np.where(days <= 12, (swapped - dates) / np.timedelta64(1, "s"), 0)
    return replace(times, swapped=2 * _n_flaws(times.values + shifts) < n_flaws)


def _read_text(labels: Any) -> Times | None:
    """Of the spellings that fit, the true one gives the most regular times."""
    readings = read_dates(labels)
    if not readings:
        return None
    # Rows in no order tell the spellings apart only by chance, and then the commoner counts.
    flaws = {spelling: _n_flaws(values) for spelling, values in readings.items()}
    best = next(spelling for spelling in flaws if flaws[spelling] <= 1.25 * min(flaws.values()))
    dated, dayfirst = "%" in best, best.startswith("%d %m")
    # Weeks are often written with the calendar's year, and then seem to jump around New Year.
    cyclic = not best or "%W" in best
    return Times(readings[best], dated=dated, cyclic=cyclic, dayfirst=dayfirst, text=True)


def _read_packed(numbers: Floats) -> Times | None:
    """Read numbers such as 20240131 as dates, if all are."""
    known = ~np.isnan(numbers)
    if not known.any() or (numbers[known] % 1).any() or not (numbers[known] > 170_000).all():
        return None
    labels = nw.dependencies.get_pandas().Index(numbers[known])
    found = _read_text(labels.astype(np.int64)) if labels.max() < 1e14 else None
    if found is None or np.isnan(found.values).any():
        return None
    values = numbers.copy()
    values[known] = found.values
    return Times(values, dated=True)


def _skips_to_100(numbers: Floats) -> bool:
    """Whether a pair of digits counts but never reaches 60, as in 93059, which precedes 93100."""
    known = numbers[~np.isnan(numbers)]
    pairs = known % 100 if (known % 100).any() else known / 100 % 100
    return bool(pairs.max(initial=0) < 60 and not (pairs % 1).any() and len(np.unique(pairs)) > 5)


def _n_flaws(values: Floats) -> int:
    """Count the steps that go against the usual direction, and the gaps that sorting leaves."""
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    n_turns = min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0))
    return int(n_turns + gaps(np.diff(np.sort(known)) if n_turns else steps).sum())
