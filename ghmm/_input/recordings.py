"""Where one recording ends and the next begins."""

from typing import Any

import numpy as np
import scipy.sparse

from ghmm._common.checks import refuse
from ghmm._common.masked import as_numbers
from ghmm._common.types import Ints
from ghmm._input.arrays import is_dask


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


def refuse_lengths_as_y(y: Any, n_rows: int) -> None:
    """hmmlearn takes the lengths in second place. A true y has an entry for each row."""
    try:
        size = len(y if is_dask(y) else np.atleast_1d(y))
    except (TypeError, ValueError):
        # It is ragged, or lazy and of unknown length.
        return
    if size < n_rows and not scipy.sparse.issparse(y):
        raise TypeError("The second argument is y, which is ignored. Pass lengths=... by name.")
