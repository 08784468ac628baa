"""Where one recording ends and the next begins, and whether time runs forward in each."""

from typing import Any

import numpy as np

from ghmm._common.checks import refuse
from ghmm._common.masked import as_array
from ghmm._common.types import Ints
from ghmm._data.frames import is_pandas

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
        times = X.index.get_level_values(level)
        if times.inferred_type not in _TIMES:
            continue
        wrong = ~np.asarray(times[1:] >= times[:-1], dtype=bool)
        wrong[cuts[1:-1] - 1] = False
        for row in np.flatnonzero(wrong)[:1] + 1:
            raise ValueError(
                f"The time index of X is not sorted: row {row} is at {times[row]}, after "
                f"{times[row - 1]}. Use X.sort_index(), or if a new recording begins there, pass "
                "lengths."
            )
