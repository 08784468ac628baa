"""Dates and times of day that are written as text, in seconds."""

import re
from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.types import Floats, Ints

DAY = 86_400
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CLOCK = re.compile(
    r"""
    (?: (?<=\d)[t:] | (?<![a-z\d]) )
    (
        (?: ^\d{1,9} | \d\d? ) :\d\d              # elapsed hours can be many
        (?: :\d\d (?: [.,]\d+ | :\d{3} )? )?      # seconds, and their fraction
        (?! :?\d ) \s* (?: [ap]\.?m\b )?
    ) \.?
    \s* (?: (?!MONTH) [a-z]{1,4}\b )?             # a time zone's name
    \s* (?: [-+]\d\d:?\d\d | -[^:]*\d:\d\d.* )?   # its offset, or the end of an interval
    """.replace("MONTH", _MONTH),
    re.VERBOSE,
)
# After a whole date, a time of day needs no colons.
_STAMP = re.compile(
    r"""
    ( \d{8} | \d+[-/._][a-z\d]+[-/._]\d+ ) [ t_-]+
    ( [01]\d | 2[0-4] | \d(?=[.h]) )              # hours
    (?: [-._h]? ([0-5]\d) )?                      # minutes
    (?: [-._]? ([0-5]\d) )?                       # seconds
    (?!\d) (.*)
    """,
    re.VERBOSE,
)
# These take a date's spelling to numbers and three-letter months, with spaces between.
_PLAINER = (
    # This is more often a subject, a run and a trial.
    (r"^\d\d?_\d\d?_\d\d?\b", "id"),
    (r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(at|of)\b", ""),
    (rf"({_MONTH})[a-z]*", r" \1 "),
    # A week stands for its Monday.
    (r"(?<=\d{4})[- ]?w(\d\d?)\s*$", r" w \1 1"),
    # Quarters then pass for the first four months, which keeps their order.
    (r"(?<![a-z])[qm](?=\d)|[-/.,_年月日년월일]", " "),
)
# By the parts of a date, which are numbers or words. The commoner spellings come first.
_SPELLINGS = {
    "nnn": ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%y %m %d"),
    "nwn": ("%d %b %Y", "%Y %b %d", "%d %b %y"),
    "nwnn": ("%Y w %W %w",),
    "wnn": ("%b %d %Y", "%b %d %y"),
    "nn": ("%Y %m", "%m %Y"),
    "nw": ("%Y %b", "%d %b"),
    "wn": ("%b %Y", "%b %y", "%b %d"),
}
# One number, by its digits.
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def seconds(moments: Any) -> Floats:
    """Return dates or durations as seconds from the earliest, with NaN if missing."""
    values = np.asarray(moments.tz_localize(None) if getattr(moments, "tz", None) else moments)
    known = values[~np.isnat(values)]
    return (values - (known.min() if len(known) else values)) / np.timedelta64(1, "s")


def read_dates(labels: Any) -> dict[str, Floats]:
    """Return a pandas index's times under each spelling that fits best, or none if it has none.

    The spelling of a time of day without a date is empty.
    """
    pandas, first = nw.dependencies.get_pandas(), str(labels.dropna()[0]).strip()
    if re.match(r"-?\d+ days", first):
        return {"days": seconds(pandas.to_timedelta(labels, errors="coerce"))}
    if re.match(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d[:.\d]*(Z|[-+][\d:]+)?$", first):
        found = seconds(pandas.to_datetime(labels, format="ISO8601", utc=True, errors="coerce"))
        if np.isnan(found).sum() == labels.isna().sum():
            return {"%Y %m %d": found}
    # A few labels rule out most text.
    if len(labels) > 100 and not _read(labels.dropna()[:: len(labels) // 20]):
        return {}
    return _read(labels)


def _read(labels: Any) -> dict[str, Floats]:
    """Rows share their dates and their times of day, so each distinct one is read once."""
    texts = np.where(labels.isna(), "", np.asarray(labels, dtype=object))
    dates: dict[str, int] = {}
    clocks: dict[str, int] = {}
    on, at = np.empty((2, len(texts)), np.intp)
    for i, label in enumerate(texts):
        text = str(label).lower().strip()
        if ":" not in text and (stamp := _STAMP.match(text)):
            text = "{} {}:{}:{}{}".format(*stamp.groups("00"))
        before, clock, after, *_ = *_CLOCK.split(text, 1), "", ""
        on[i] = dates.setdefault(f"{before} {after}", len(dates))
        at[i] = clocks.setdefault(clock, len(clocks))
    plain, of_day = list(map(_plain, dates)), np.array(list(map(_time_of_day, clocks)))[at]
    found = {spelling: days + np.nan_to_num(of_day) for spelling, days in _days(plain, on)}
    undated = np.array([not date for date in plain])[on]
    found[""] = np.where(undated, of_day, np.nan)
    counts = {spelling: np.count_nonzero(~np.isnan(times)) for spelling, times in found.items()}
    # A footer or a repeated header may be among the labels, but most must be times.
    enough = max(*counts.values(), (np.count_nonzero(~undated) + counts[""]) // 2 + 1)
    return {spelling: times for spelling, times in found.items() if counts[spelling] >= enough}


def _time_of_day(clock: str) -> float:
    if not clock:
        return np.nan
    parts = clock.rstrip("apm. ").split(":", 2)
    hours, minutes, rest, *_ = *(float(re.sub("[,:]", ".", part)) for part in parts), 0
    if clock.endswith("m"):
        hours = hours % 12 + 12 * ("p" in clock)
    return 3600 * hours + 60 * minutes + rest


def _plain(date: str) -> str:
    for pattern, plainer in _PLAINER:
        date = re.sub(pattern, plainer, date)
    return " ".join(date.split())


def _days(dates: list[str], codes: Ints) -> Iterator[tuple[str, Floats]]:
    """Yield each spelling that the dates may have, and under it the date of each code."""
    kinds = dict.fromkeys(map(_spellings, dates[:: len(dates) // 20 + 1]))
    for spelling in (spelling for spellings in kinds for spelling in spellings):
        text, pattern = dates, spelling
        if "%y" not in spelling.lower():
            text, pattern = [f"{date} 2000" for date in dates], spelling + " %Y"
        moments = nw.dependencies.get_pandas().to_datetime(text, format=pattern, errors="coerce")
        days = seconds(moments.where((moments.year >= 1700) & (moments.year < 2200)))[codes]
        if "%Y" not in spelling:
            # Without its century, or its year, a date starts over.
            known, period = ~np.isnan(days), 36_525 if "%y" in spelling else 366
            days[known] = np.unwrap(days[known], period=period * DAY)
        yield spelling, days


def _spellings(date: str) -> tuple[str, ...]:
    if date.isdigit() and len(date) in _PACKED:
        return (_PACKED[len(date)],)
    return _SPELLINGS.get("".join("n" if part.isdigit() else "w" for part in date.split()), ())
