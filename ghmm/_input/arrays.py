"""Arrays, and whatever NumPy can make one of, as numbers."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ghmm._common.masked import as_array
from ghmm._input.text import NotNumericError, read_objects


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and type(X).__module__.startswith("dask")


def read_array(X: Any, first_row: int = 0) -> NDArray[Any]:
    """Return X as a real array, without copying it if it is one."""
    if scipy.sparse.issparse(X):
        raise TypeError("X is sparse, but dense data is required: use X.toarray().")
    if isinstance(X, str | os.PathLike):
        raise TypeError("X is a path, not a table: read it first, as with pandas.read_csv.")
    if isinstance(X, Mapping):
        raise TypeError(
            "X is a mapping: pass one of its arrays, pandas.DataFrame(X) if they are the columns, "
            "pandas.concat(X) if they are frames of recordings, or pandas.DataFrame([X]) if it is "
            "one row."
        )
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a lazy frame: call X.collect() first.")
    try:
        values = as_array(X)
    except ValueError as error:
        raise ValueError(
            f"X must be a table whose rows have one length: {error} If it is a list of "
            "recordings, each must be a table: reshape(-1, 1) those of one column."
        ) from None
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    if values.dtype.names:
        raise NotNumericError("X is a structured array: pass pandas.DataFrame(X).")
    check_dimensions(X, values.shape)
    if values.dtype.kind in "OUST":
        # NumPy turns every cell of a list into text if one is, which would hide the culprit.
        cells = values if values.dtype.kind == "O" else np.array(X, dtype=object)
        columns = {f"column {j}": column.tolist() for j, column in enumerate(cells.T)}
        values = np.empty(cells.shape)
        for j, column in enumerate(read_objects(columns, first_row)):
            values[:, j] = column
    elif values.dtype.kind not in "biuf":
        raise NotNumericError(f"X must hold numbers, but its type is {values.dtype}: convert it.")
    return values


def check_dimensions(X: Any, shape: tuple[Any, ...]) -> None:
    if len(shape) == 2:
        return
    array = "X" if hasattr(X, "reshape") else "np.asarray(X)"
    if len(shape) > 2:
        remedy = (
            "If its axes are recordings, rows and nodes, pass list(X); if the nodes are another "
            "axis, np.moveaxis it to the end first. If each row is an image, use "
            f"{array}.reshape(len(X), -1)."
        )
    elif not shape:
        remedy = f"It is a {type(X).__name__}. If it yields the rows, pass list(X)."
    elif hasattr(X, "to_frame"):
        remedy = (
            "Pass X.to_frame() if it is one column. To predict one row, pass a frame of that row, "
            "or a pandas series whose index has the columns of the fit and no others."
        )
    else:
        remedy = (
            f"Reshape your data with {array}.reshape(-1, 1) if it is one column, or "
            f"{array}.reshape(1, -1) if one row."
        )
    raise ValueError(f"X must be a 2D table of rows by columns, got shape {shape}. {remedy}")


def check_shape(shape: tuple[Any, ...]) -> None:
    for size, what in zip(shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"X is empty: found 0 {what}(s) (shape={shape}) while a minimum of 1 is required. "
                "Check how it was read, and any filter or dropna on the way."
            )
