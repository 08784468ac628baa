"""Whether a pandas index runs forward in time, in even steps, through each recording."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.types import Bools, Floats, Ints

# A step of more than this many usual ones is a gap.
_GAP = 20
_HOUR, _DAY = 3600, 86_400
_DIVIDE = (
    "If a new recording begins there, pass lengths or groups. If days were read as months, pass "
    "dayfirst=True to read_csv."
)
_DATES, _DURATIONS = ("datetime64", "datetime", "date", "period"), ("timedelta64", "timedelta")


def holds_times(level: Any) -> bool:
    return _kind(level) in _DATES + _DURATIONS


def check_time_index(index: Any, cuts: Ints) -> list[str]:
    """Refuse times that run backwards within a recording, and return any warnings."""
    if index is None or len(index) < 2:
        return []
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    if not any(map(holds_times, levels)):
        note = (
            "The index of X is text, so the order of its rows cannot be checked. If it holds "
            "dates, pass parse_dates=True to read_csv, and dayfirst=True if the day comes first, "
            "or convert it with pandas.to_datetime. Otherwise use X.reset_index(drop=True)."
        )
        return [note] if _kind(levels[-1]) in ("string", "mixed") else []
    # A date may come with a time of day, and with a coarser date.
    dates = sorted((own for own in levels if _kind(own) in _DATES), key=lambda own: own.nunique())
    durations = [own for own in levels if _kind(own) in _DURATIONS]
    times = np.sum([_seconds(level) for level in dates[-1:] + durations], axis=0)
    rows = np.flatnonzero(~np.isnan(times))
    within = np.diff(np.searchsorted(cuts, rows, "right")) == 0
    before, after = rows[:-1][within], rows[1:][within]
    # Rows without a time may stand for those that were lost.
    steps = (times[after] - times[before]) / (after - before)
    usual = np.median(np.abs(steps[steps != 0])) if steps.any() else 0

    def first(which: Bools) -> str:
        row, earlier = after[which][0], before[which][0]
        more = f" (and {which.sum() - 1} more like it)" if which.sum() > 1 else ""
        return f"row {row} is at {index[row]}, after {index[earlier]}{more}"

    # Local time goes back by an hour once a year.
    clock = (steps < 0) & (np.abs(steps + _HOUR - usual) <= usual / 2)
    clock &= bool(dates) and clock.sum() <= 1 + steps.sum() / (360 * _DAY)
    if (back := (steps < 0) & ~clock).any():
        raise ValueError(
            f"The time index of X is not sorted: {first(back)}. If it runs backwards, use "
            f"X.iloc[::-1], and if it is one series out of order, X.sort_index(). {_DIVIDE}"
        )
    notes, same = [], steps == 0
    if (np.r_[same, False] | np.r_[False, same]).mean() > 0.5:
        notes.append(
            f"Most times in the index of X repeat: {first(same)}. If the rows of several machines "
            "or subjects are interleaved, put each one's rows together, and pass groups. If the "
            "index is only coarser than the rows, all is well."
        )
    if (jumps := clock | (steps > _GAP * usual)).any():
        notes.append(
            f"The time index of X jumps: {first(jumps)}. The rows are taken to be evenly spaced, "
            "which is right for a clock change. If rows were lost, put them back as rows of "
            f"missing cells. {_DIVIDE}"
        )
    return notes


def _kind(level: Any) -> str:
    return str(nw.dependencies.get_pandas().api.types.infer_dtype(level))


def _seconds(level: Any) -> Floats:
    """Return NaN for a missing time. A period counts as a day, whatever its length."""
    pandas = nw.dependencies.get_pandas()
    if _kind(level) == "period":
        return np.where(level.isna(), np.nan, float(_DAY) * pandas.PeriodIndex(level).asi8)
    if _kind(level) in _DATES:
        level = pandas.to_datetime(level, utc=True, cache=False)
        level = level - level.min()
    return np.asarray(pandas.to_timedelta(level) / pandas.Timedelta(seconds=1), np.float64)
