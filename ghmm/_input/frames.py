"""Data frames, and other tables with named columns, as numbers."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from ghmm._common.errors import import_extra, listing, name_columns
from ghmm._common.types import Floats
from ghmm._input.text import INDEX_ADVICE, NotNumericError, read_objects, separator_advice


def is_pandas(X: Any) -> bool:
    return not _is_narwhals(X) and bool(nw.dependencies.is_pandas_like_dataframe(X))


def is_frame(X: Any) -> bool:
    known = _is_narwhals(X) or hasattr(type(X), "__narwhals_dataframe__")
    return known or bool(nw.dependencies.is_into_dataframe(X))


def _is_narwhals(X: Any, kind: str = "DataFrame") -> bool:
    """Whether X is from any version of narwhals' API."""
    return type(X).__module__.startswith("narwhals") and type(X).__name__ == kind


def as_frame(X: Any) -> Any:
    """Return a table with named columns as a frame that can be read twice; leave others alone."""
    if isinstance(X, list | tuple) and X and all(map(nw.dependencies.is_pandas_series, X)):
        return nw.dependencies.get_pandas().DataFrame(list(X))
    if _is_narwhals(X):
        return X.to_native()
    exports = any(hasattr(type(X), f"__arrow_c_{form}__") for form in ("stream", "array"))
    if not exports or is_frame(X) or nw.dependencies.is_into_series(X):
        return X
    try:
        return import_extra("pyarrow", "Arrow input").table(X)
    except (TypeError, ValueError):
        # It is a single column.
        return X


def column_names(columns: Sequence[Any]) -> list[str] | None:
    """Return the labels as text, or None for pandas' default labels, 0 to N - 1."""
    if all(isinstance(label, int | np.integer) and label == j for j, label in enumerate(columns)):
        return None
    names = [str(label) for label in columns]
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(
            f"X has more than one column named {listing(repeated)}. Rename them, or if they are "
            "copies, keep the first: X.loc[:, ~X.columns.duplicated()] in pandas."
        )
    return names


def frame_names(X: Any) -> list[str] | None:
    # narwhals would refuse repeated labels in its own words.
    labels = X.column_names if hasattr(type(X), "column_names") else None
    return column_names(labels or list(X.columns if is_pandas(X) else _narwhals(X).columns))


def frame_columns(X: Any) -> list[list[Any]]:
    """Return each column's cells as Python objects."""
    return [column.to_list() for column in _narwhals(X).iter_columns()]


def read_frame(X: Any, first_row: int = 0) -> tuple[NDArray[Any], list[str] | None]:
    """Return a frame's cells, with NaN for those missing, and its column names."""
    names = frame_names(X)
    if is_pandas(X):
        if X.shape[1] == 0:
            _refuse_unsplit(X.index)
        if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in X.dtypes):
            return X.to_numpy(), names  # a view, if the columns share one type
    frame = _narwhals(X)
    values, objects = np.empty(frame.shape, order="F"), {}
    for j, column in enumerate(frame.iter_columns()):
        dtype, where = column.dtype, name_columns([j], names)
        if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
            # Arrow refuses to cast integers that a float would round. NumPy has none of 128 bits.
            values[:, j] = column.fill_null(0).to_numpy()
            values[column.is_null().to_numpy().astype(bool), j] = np.nan
        elif dtype.is_numeric() or dtype == nw.Boolean:
            values[:, j] = column.cast(nw.Float64).to_numpy()
        elif dtype in (nw.Object, nw.String, nw.Unknown):
            objects[j] = column.to_list()
        else:
            raise NotNumericError(
                f"X must hold numbers, but {where} has type {dtype}. {INDEX_ADVICE}"
            )
    converted = read_objects({name_columns([j], names): objects[j] for j in objects}, first_row)
    for j, cells in zip(objects, converted, strict=True):
        values[:, j] = cells
    return values, names


def _narwhals(X: Any) -> nw.DataFrame[Any]:
    if is_pandas(X):
        # narwhals needs labels that are distinct strings.
        X = X.set_axis([str(j) for j in range(X.shape[1])], axis=1)
    return nw.from_native(X, eager_only=True)


def _refuse_unsplit(index: Any) -> None:
    """With the wrong separator, index_col makes each whole line a row's label."""
    for line in [*index.names, *index[:1]]:
        if isinstance(line, str) and (advice := separator_advice(line)):
            raise ValueError(f"X is empty, and its index has {line[:60]!r}. {advice}")


def read_square(X: Any) -> tuple[Any, list[str] | None]:
    """Return a matrix with its rows in the order of its columns, and any names that those have."""
    X = as_frame(X)
    names = frame_names(X) if is_frame(X) else None
    labelled = is_pandas(X) and names and set(X.index) == set(X.columns)
    return X.loc[X.columns] if labelled else X, names


def index_of(X: Any) -> Any:
    return X.index if is_pandas(X) else None


def as_row(X: Any, names: Sequence[str] | None, n_nodes: int) -> Any:
    """Return a pandas series that is indexed by the model's columns as a frame of one row."""
    series = X.to_native() if _is_narwhals(X, "Series") else X
    if not nw.dependencies.is_pandas_series(series) or len(series) != n_nodes:
        return X
    places = {str(label): j for j, label in enumerate(series.index)}
    order = [places.get(name) for name in names or map(str, range(n_nodes))]
    return X if None in order else series.iloc[order].to_frame().T


def like(X: Any, frame: Any, values: Floats) -> Any:
    """Return `values` in the form of X, if that is a frame or a row, and was read as `frame`."""
    if is_pandas(frame) and not isinstance(X, list | tuple):
        filled = frame_like(frame, values, frame.index)
        row = nw.dependencies.is_pandas_series(X)
        return filled.iloc[0].reindex(X.index).rename(X.name) if row else filled
    return frame_like(frame, values, None) if is_frame(X) else values


def frame_like(frame: Any, values: NDArray[Any], index: Any) -> Any:
    """Return `values` as a frame of the same kind and columns. Only pandas takes the index."""
    if is_pandas(frame):
        return type(frame)(values, index=index, columns=frame.columns)
    own = _narwhals(frame)
    return nw.from_numpy(values, own.columns, backend=own.implementation).to_native()
