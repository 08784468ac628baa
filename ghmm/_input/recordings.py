"""Where one recording ends and the next begins, and whether time runs forward in each."""

import re
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.checks import refuse
from ghmm._common.masked import as_array
from ghmm._common.types import Ints
from ghmm._input.frames import is_pandas

_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period")


def read_lengths(lengths: Any, n_rows: int) -> Ints:
    """Return each recording's first row, and then the number of rows."""
    if lengths is None:
        return np.array([0, n_rows], np.intp)
    sizes = as_array(lengths)
    if (
        sizes.ndim != 1
        or sizes.dtype.kind not in "iuf"
        or not ((sizes >= 0) & (np.floor(sizes) == sizes)).all()
    ):
        raise refuse("lengths", "a list with each recording's number of rows", lengths)
    if sizes.sum(dtype=float) != n_rows:
        raise ValueError(
            f"lengths adds up to {sizes.sum(dtype=float):.0f}, but X has {n_rows} rows. Give each "
            "recording's number of rows, in the order in which they are stacked."
        )
    return np.unique(np.r_[0, np.cumsum(sizes.astype(np.intp))])


def check_time_order(X: Any, cuts: Ints) -> None:
    """Refuse a frame whose index, or a level of it, holds times that ever run backwards."""
    if not is_pandas(X):
        return
    for level in range(X.index.nlevels):
        times = _as_times(X.index.get_level_values(level))
        if times is None:
            continue
        wrong = ~np.asarray(times[1:] >= times[:-1], dtype=bool)
        wrong[cuts[1:-1] - 1] = False
        for row in np.flatnonzero(wrong)[:1] + 1:
            raise ValueError(
                f"The time index of X is not sorted: row {row} is at {times[row]}, after "
                f"{times[row - 1]}. Use X.sort_index(), or if a new recording begins there, pass "
                "lengths."
            )


def _as_times(index: Any) -> Any:
    """Return an index of dates, of ISO 8601 text, or of numbers named as times; or else None."""
    if index.inferred_type in _TIMES:
        return index
    if index.inferred_type == "string" and len(index) and re.match(r"\d{4}-\d\d", str(index[0])):
        with suppress(ValueError):
            return nw.dependencies.get_pandas().to_datetime(index, format="ISO8601", utc=True)
    named = str(index.name).lower() in ("t", "time", "timestamp", "date")
    return index if named and index.inferred_type in ("integer", "floating") else None
