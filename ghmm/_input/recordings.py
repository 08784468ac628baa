"""Where one recording ends and the next begins."""

from typing import Any

import numpy as np
import scipy.sparse

from ghmm._common.checks import refuse
from ghmm._common.types import Ints
from ghmm._input.table import as_numbers, index_of, is_dask
from ghmm._input.time_order import holds_times

# Ids that last for fewer rows than this on average are interleaved, and mark no recordings.
_LONG_RUN = 4


def read_lengths(lengths: Any, n_rows: int) -> Ints:
    """Return each recording's first row, and then the number of rows."""
    if lengths is None:
        return np.array([0, n_rows], np.intp)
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
    return np.unique(np.r_[0, np.cumsum(sizes.astype(np.intp))])


def index_ids(X: Any) -> Any:
    """Return the first level of a MultiIndex if that names recordings, or else None."""
    index = index_of(X)
    if index is None or index.nlevels == 1 or (codes := index.codes[0]).min(initial=0) < 0:
        return None
    n_runs = 1 + np.count_nonzero(np.diff(codes))
    if len(codes) < _LONG_RUN * n_runs or holds_times(index.get_level_values(0).unique()):
        return None
    return index.get_level_values(0)


def cut_at_changes(cuts: Ints, groups: Ints | None) -> Ints:
    """Return the cuts, with one more wherever the group changes."""
    if groups is None:
        return cuts
    return np.union1d(cuts, np.flatnonzero(groups[1:] != groups[:-1]) + 1)


def check_runs(groups: Ints | None) -> list[str]:
    """Return a warning if the groups take turns, which leaves a chain no rows to join."""
    if groups is None:
        return []
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    if len(groups) >= _LONG_RUN * len(firsts) or len(firsts) <= 2 * len(np.unique(groups[firsts])):
        return []
    return [
        f"The groups are interleaved: their id changes {len(firsts) - 1} times in {len(groups)} "
        "rows, and each change starts a recording. Put each group's rows together, oldest first, "
        'as np.argsort(groups, kind="stable") orders them.'
    ]


def refuse_lengths_as_y(y: Any, n_rows: int) -> None:
    """hmmlearn takes the lengths in second place. A true y has an entry for each row."""
    try:
        size = len(y if is_dask(y) else np.atleast_1d(y))
    except (TypeError, ValueError):
        # It is ragged, or lazy and of unknown length.
        return
    if size < n_rows and not scipy.sparse.issparse(y):
        raise TypeError("The second argument is y, which is ignored. Pass lengths=... by name.")
