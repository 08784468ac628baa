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
        raise TypeError("X is a mapping: pass one of its arrays, or pandas.DataFrame(X) for all.")
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a lazy frame: call X.collect() first.")
    try:
        values = as_array(X)
    except ValueError as error:
        raise ValueError(
            f"X must be a table whose rows have one length: {error} If it is a list of "
            "recordings, pass np.concatenate(X)."
        ) from None
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    check_dimensions(values.shape)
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


def check_dimensions(shape: tuple[Any, ...]) -> None:
    if len(shape) == 2:
        return
    remedy = (
        "If the first axes are trials or subjects and the last is the nodes, stack the rows with "
        "X.reshape(-1, X.shape[-1]); if the nodes are another axis, np.moveaxis it to the end "
        "first. If each row is an image, use X.reshape(len(X), -1)."
        if len(shape) > 2
        else "Reshape your data with X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if "
        "one row."
    )
    raise ValueError(f"X must be a 2D table of rows by columns, got shape {shape}. {remedy}")


def check_shape(shape: tuple[Any, ...]) -> None:
    for size, what in zip(shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"X is empty: found 0 {what}(s) (shape={shape}) while a minimum of 1 is required. "
                "Check how it was read, and any filter or dropna on the way."
            )
