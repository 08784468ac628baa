"""Arrays, and whatever NumPy can make one of, as numbers."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ghmm._data.frames import NotNumericError, read_objects


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and type(X).__module__.startswith("dask")


def read_array(X: Any, first_row: int = 0) -> NDArray[Any]:
    """Return X as a real array, without copying it if it is one."""
    if scipy.sparse.issparse(X):
        raise TypeError("X is sparse, but dense data is required: use X.toarray().")
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a lazy frame: call X.collect() first.")
    try:
        values = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X must be a table whose rows have one length: {error}") from None
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    if values.ndim != 2:
        raise ValueError(
            f"X must be a 2D table of rows by columns, got {values.ndim} dimension(s). Reshape "
            "your data with X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if one row."
        )
    if values.dtype.kind in "OUST":
        # NumPy turns every cell of a list into text if one is, which would hide the culprit.
        cells = np.array(X, dtype=object)
        values = np.empty(cells.shape)
        for j in range(cells.shape[1]):
            values[:, j] = read_objects(cells[:, j].tolist(), f"column {j}", first_row)
    elif values.dtype.kind not in "biuf":
        raise NotNumericError(f"X must hold numbers, but its type is {values.dtype}.")
    return np.where(np.ma.getmask(X), np.nan, values) if np.ma.is_masked(X) else values


def check_shape(shape: tuple[Any, ...]) -> None:
    for size, what in zip(shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"X is empty: found 0 {what}(s) (shape={shape}) while a minimum of 1 is required."
            )
