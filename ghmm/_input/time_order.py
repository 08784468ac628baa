"""Where recordings begin, and putting their rows in time order, by groups and a pandas index."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common import Array, Floats, Ints, Rows, checked, refuse
from ghmm._input.ids import number_groups
from ghmm._input.table import as_numbers, index_of

AnyRows = TypeVar("AnyRows", bound=Rows)
# Ids that last for fewer rows than this on average take turns.
_LONG_RUN = 4
# A step of more than this many usual ones begins a recording.
_GAP = 20
# If more than this share of the steps do so, and some go back, the times are shuffled.
_RARE = 0.1
_DAY = 86_400
_DATES, _DURATIONS = ("datetime64", "datetime", "date", "period"), ("timedelta64", "timedelta")
_DAY_FIRST = "If days were read as months, pass dayfirst=True to read_csv."
_TEXT = (
    "The index of X is text, so the order of its rows cannot be checked. If it holds dates, pass "
    "parse_dates=True to read_csv, and dayfirst=True if the day comes first, or convert it with "
    "pandas.to_datetime. Otherwise use X.reset_index(drop=True)."
)


class Layout(NamedTuple):
    """Where the user's rows go, among those in time order, which include the lost steps."""

    # Each recording's first row, and then the number of rows.
    cuts: Ints
    # None if every row stays where it is.
    places: Ints | None = None
    notes: Sequence[str] = ()

    def arranged(self, rows: AnyRows) -> AnyRows:
        if self.places is None:
            return rows
        # A lost step is a blank copy of the row before it.
        order, size = np.argsort(self.places), int(self.cuts[-1])
        # Any refusal is to name the user's row.
        rows = replace(rows, incomplete=checked(rows).incomplete or size > len(rows))
        found = rows[np.repeat(order, np.diff(self.places[order], append=size))]
        lost = np.bincount(self.places, minlength=size) == 0
        found.values[lost] = np.nan
        if found.labels is not None:
            found.labels[lost] = -1
        return replace(found, numbers=range(rows.numbers[0], rows.numbers[0] + size))

    def restored(self, results: Array) -> Array:
        return results if self.places is None else results[self.places]


def find_recordings(X: Any, lengths: Any, n_rows: int) -> tuple[Ints, Any, list[Any] | None]:
    """Return where they are cut, and if there are any, each row's recording and their ids."""
    if lengths is not None:
        sizes = _read_lengths(lengths, n_rows)
        ids = list(range(len(sizes)))
        return np.unique(np.r_[0, np.cumsum(sizes)]), np.repeat(ids, sizes), ids
    # The first level of a MultiIndex names recordings, if its labels last and are no times.
    index = index_of(X)
    if index is not None and index.nlevels > 1 and index.codes[0].min() >= 0:
        n_runs, level = 1 + np.count_nonzero(np.diff(index.codes[0])), index.get_level_values(0)
        if n_rows >= _LONG_RUN * n_runs and not _holds_times(level.unique()):
            codes, ids = number_groups(level)
            return cut_at_changes([0, n_rows], codes), codes, ids
    return np.array([0, n_rows], np.intp), None, None


def _read_lengths(lengths: Any, n_rows: int) -> Ints:
    try:
        sizes = as_numbers(lengths, "lengths")
    except ValueError:
        sizes = np.array(np.nan)
    if sizes.ndim != 1 or not ((sizes >= 0) & (np.floor(sizes) == sizes)).all():
        raise refuse("lengths", "a list with each recording's number of rows", lengths)
    if sizes.sum() != n_rows:
        raise ValueError(
            f"lengths adds up to {sizes.sum():.0f}, but X has {n_rows} rows. Give each "
            "recording's number of rows, in the order in which they are stacked."
        )
    return sizes.astype(np.intp)


def find_layout(index: Any, cuts: Ints, keys: Sequence[Ints | None]) -> Layout:
    """No recording goes beyond the `cuts`, or has two values of one of the `keys`."""
    ids, levels, given = [own for own in keys if own is not None], time_levels(index), cuts
    for own in ids:
        cuts = cut_at_changes(cuts, own)
    n_rows, order, text = int(cuts[-1]), None, index is not None and not levels and len(index) > 1
    notes = [_TEXT] if text and _kind(index.get_level_values(-1)) in ("string", "mixed") else []
    owners = np.searchsorted(given, cuts[:-1], "right")
    for own in ids:
        owners = np.unique(owners * (own.max(initial=0) + 1) + own[cuts[:-1]], False, True)[1]
    # Each owner's last run of rows, so that a stream goes on from the table's end.
    _, lasts, codes = np.unique(owners[::-1], True, True)
    turns = n_rows < _LONG_RUN * codes.size and codes.size > 2 * len(lasts)
    if turns or (levels and codes.size > len(lasts)):
        ranks = np.repeat(-lasts[codes][::-1], np.diff(cuts))
        order = np.argsort(ranks, kind="stable")
        cuts = cut_at_changes([0, n_rows], ranks[order])
    if not levels or n_rows < 2:
        return Layout(cuts, None if order is None else np.argsort(order), notes)
    order = np.arange(n_rows) if order is None else order
    return _follow_times(index, levels, cuts, order, turns)


def _follow_times(index: Any, levels: list[Any], cuts: Ints, order: Ints, turns: bool) -> Layout:
    dates = _as_dates(levels[0]) if _kind(levels[0]) in _DATES else None
    spans = levels if dates is None else [dates - dates.min(), *levels[1:]]
    times = np.sum([*map(_seconds, spans)], axis=0)
    # Rows without a time may stand for those that were lost.
    at = np.flatnonzero(~np.isnan(times[order]))
    owners = np.searchsorted(cuts, at, "right") - 1
    signs = np.sign(np.diff(times[order[at]])) * (np.diff(owners) == 0)
    for own in np.flatnonzero(np.bincount(owners[1:], signs) < 0).tolist():
        order[cuts[own] : cuts[own + 1]] = order[cuts[own] : cuts[own + 1]][::-1]
    at, within = np.flatnonzero(~np.isnan(times[order])), np.diff(owners) == 0
    ends, n_between = at[1:][within], np.diff(at)[within]
    before, after = order[ends - n_between], order[ends]
    steps = times[after] - times[before]
    sizes = np.sort(np.abs(steps / n_between)[steps != 0])
    usual = sizes[(len(sizes) - 1) // 2] if len(sizes) else 1.0
    steps /= usual
    if dates is not None and abs(usual / _DAY - 1) < 0.05:
        steps = _working_days(dates, before, steps)

    def first(which: Array) -> str:
        row, earlier = after[which][0], before[which][0]
        more = f" (and {which.sum() - 1} more like it)" if which.sum() > 1 else ""
        return f"row {row} is at {index[row]}, next to {index[earlier]}{more}"

    breaks, notes = (steps < 0) | (steps > _GAP * n_between), []
    # Where a group comes back after others, its clock may well begin anew.
    odd = breaks & (turns | (np.abs(after - before) == n_between))
    if (back := odd & (steps < 0)).any() and odd.sum() > max(_RARE * len(steps), 1):
        raise ValueError(
            f"The time index of X is not sorted: {first(back)}. If it is one series out of order, "
            "use X.sort_index(). If a new recording begins there, pass lengths or groups. "
            + _DAY_FIRST
        )
    if (np.r_[same := steps == 0, False] | np.r_[False, same]).mean() > 0.5:
        notes.append(
            f"Most times in the index of X repeat: {first(same)}. If the rows are of several "
            "machines or subjects, pass their ids as groups. If the index is only coarser than the "
            "rows, all is well."
        )
    months = odd & (np.abs(steps) * usual > 27 * _DAY)
    if months.sum() > 1 and usual < 2 * _DAY and dates is not None and dates.day.max() <= 12:
        notes.append(f"X's index jumps, and has no day after 12: {first(months)}. {_DAY_FIRST}")
    lost, whole = np.zeros(len(order) + 1, np.intp), np.maximum(np.rint(steps), 1)
    # Rows that come at no fixed rate have none missing.
    if np.count_nonzero(~breaks & (np.abs(steps - whole) > 0.25)) <= _RARE * len(steps):
        lost[ends] = np.maximum(whole - n_between, 0) * ~breaks
    ranks, places = np.arange(len(lost)) + np.cumsum(lost), np.empty_like(order)
    places[order] = ranks[:-1]
    moved = not np.array_equal(places, np.arange(len(order)))
    return Layout(ranks[np.union1d(cuts, ends[breaks])], places if moved else None, notes)


def _working_days(dates: Any, before: Ints, steps: Floats) -> Floats:
    """Leave out any of Friday, Saturday and Sunday on which hardly a row falls."""
    days = np.nan_to_num(dates.day_of_week.to_numpy(float)).astype(np.intp)
    counts = np.bincount(days, minlength=7)
    working = (counts > _RARE * counts.max()) | (np.arange(7) < 4)
    firsts = np.datetime64("1970-01-05") + days[before].astype("m8[D]")
    found = np.busday_count(firsts, firsts + np.rint(steps).astype("m8[D]"), working.tolist())
    return np.where((steps > 1.5) & ~working.all(), np.maximum(found, 1), steps)


def cut_at_changes(cuts: Any, groups: Ints | None) -> Ints:
    """Return the cuts, with one more wherever the group changes."""
    changes = cuts if groups is None else np.flatnonzero(groups[1:] != groups[:-1]) + 1
    return np.union1d(cuts, changes).astype(np.intp)


def _holds_times(level: Any) -> bool:
    return _kind(level) in _DATES + _DURATIONS


def time_levels(index: Any) -> list[Any]:
    """Return the levels that add up to the time. A date may come with a coarser one."""
    levels = [index.get_level_values(i) for i in range(getattr(index, "nlevels", 0))]
    dates = [own for own in levels if _kind(own) in _DATES]
    dates = [max(dates, key=lambda own: own.nunique())] if len(dates) > 1 else dates
    return dates + [own for own in levels if _kind(own) in _DURATIONS]


def id_levels(index: Any) -> list[Any]:
    """Return the levels of a time index that tell its series apart.

    The first level may be numbers. After it, those or times of day could be a finer clock.
    """
    found, times = list[Any](), time_levels(index)
    for i in range(index.nlevels if times and index.nlevels > 1 else 0):
        level, values = index.get_level_values(i), index.levels[i]
        if _holds_times(level) or level.hasnans or len(level) < _LONG_RUN * level.nunique():
            continue
        words = _kind(values) == "string" and not values.str.match(r"\d+:\d\d").all()
        named = words or values.dtype == "category"
        if i == 0 or (named and index.from_arrays(found + times).duplicated().mean() > 0.25):
            found.append(level)
    return found


def _kind(level: Any) -> str:
    return str(nw.dependencies.get_pandas().api.types.infer_dtype(level))


def _as_dates(level: Any) -> Any:
    pandas = nw.dependencies.get_pandas()
    if _kind(level) == "period":
        # pandas 2 has no timestamps for periods before 1677.
        level = pandas.Index(pandas.PeriodIndex(level).asfreq("us", "start").asi8.view("M8[us]"))
    return level if hasattr(level, "tz") else pandas.to_datetime(level, utc=True, cache=False)


def _seconds(span: Any) -> Floats:
    """By NumPy, since pandas 2 divides in nanoseconds, which hold only 292 years."""
    return nw.dependencies.get_pandas().to_timedelta(span).to_numpy() / np.timedelta64(1, "s")


def wall_clock(index: Any) -> Floats | None:
    """Return the seconds since 1970 on the local clock, or the durations, if the index has them."""
    pandas, found = nw.dependencies.get_pandas(), []
    for level in time_levels(index):
        if _kind(level) in _DATES:
            level = _as_dates(level).tz_localize(None) - pandas.Timestamp("1970")
        found.append(_seconds(level))
    return np.sum(found, axis=0) if found else None
