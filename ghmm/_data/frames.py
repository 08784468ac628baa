"""Data frames and arrays of Python objects, as numbers."""

from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from ghmm._common.errors import listing
from ghmm._common.types import Floats

_ADVICE = "If it labels the rows, make it the index (in polars, drop it)."


class NotNumericError(ValueError, TypeError):
    """A cell or column does not hold numbers."""


def is_frame(X: Any) -> bool:
    return bool(nw.dependencies.is_into_dataframe(X))


def column_names(columns: Sequence[Any]) -> list[str] | None:
    """Return the labels as text, or None for pandas' default labels, 0 to N - 1."""
    if all(isinstance(label, int | np.integer) and label == j for j, label in enumerate(columns)):
        return None
    names = [str(label) for label in columns]
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"X has more than one column named {listing(repeated)}.")
    return names


def read_frame(X: Any, first_row: int = 0) -> tuple[NDArray[Any], list[str] | None]:
    """Return a frame's cells, with NaN for those missing, and its column names."""
    if nw.dependencies.is_pandas_dataframe(X):
        names = column_names(list(X.columns))
        if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in X.dtypes):
            return X.to_numpy(), names  # a view, if the columns share one type
        frame = nw.from_native(X.set_axis([str(c) for c in X.columns], axis=1), eager_only=True)
    else:
        frame = nw.from_native(X, eager_only=True)
        names = column_names(frame.columns)
    values = np.empty(frame.shape, order="F")
    for j, column in enumerate(frame.iter_columns()):
        dtype, where = column.dtype, f"column {column.name!r}"
        if dtype.is_numeric() or dtype == nw.Boolean:
            values[:, j] = column.cast(nw.Float64).to_numpy()
        elif dtype in (nw.Object, nw.String, nw.Unknown):
            values[:, j] = read_objects(column.to_list(), where, first_row)
        else:
            raise NotNumericError(f"X must hold numbers, but {where} has type {dtype}. {_ADVICE}")
    return values, names


def read_objects(cells: Sequence[Any], where: str, first_row: int = 0) -> Floats:
    """Convert one column. Text is refused even if it reads as a number: "1.000" is ambiguous."""
    values = np.empty(len(cells))
    pandas = nw.dependencies.get_pandas()
    for i, cell in enumerate(cells):
        if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
            values[i] = cell
        elif cell is None or (pandas is not None and cell is pandas.NA):
            values[i] = np.nan
        else:
            found = "text" if isinstance(cell, str | bytes) else f"a {type(cell).__name__}"
            raise NotNumericError(
                f"X has {found} in row {first_row + i}, {where}: {cell!r}. Each cell of this "
                f"argument must be neither a string nor a date, but a number. {_ADVICE}"
            )
    return values


def like(X: Any, values: Floats) -> Any:
    """Return `values` with the columns and index of X, if that is a frame."""
    if nw.dependencies.is_pandas_dataframe(X):
        return type(X)(values, index=X.index, columns=X.columns)
    if not is_frame(X):
        return values
    frame = nw.from_native(X, eager_only=True)
    return nw.from_numpy(values, frame.columns, backend=frame.implementation).to_native()
