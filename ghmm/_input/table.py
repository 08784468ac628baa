"""A table, or one row of a stream, as numbers: narwhals reads the frames, and NumPy the rest."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from ghmm._common import Array, Floats, Rows
from ghmm._common.checks import ParameterError, listing, name_columns
from ghmm._input.limits import check_same_columns

_CSV = (
    "If X is from a CSV file, check read_csv's sep, decimal, thousands, header, na_values for "
    "marks of missing cells, and index_col for labels of the rows."
)


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and type(X).__module__.startswith("dask")


def is_pandas(X: Any) -> bool:
    return bool(nw.dependencies.is_pandas_like_dataframe(native(X)))


def is_frame(X: Any) -> bool:
    return bool(nw.dependencies.is_into_dataframe(native(X)))


def native(X: Any) -> Any:
    """Unwrap narwhals' own objects. Rows that are pandas series are aligned by their labels."""
    if isinstance(X, list | tuple) and X and all(map(nw.dependencies.is_pandas_series, X)):
        return nw.dependencies.get_pandas().DataFrame(list(X))
    return nw.to_native(X, pass_through=True)


def read_table(X: Any, first_row: int = 0) -> tuple[Array, list[str] | None]:
    """Return the cells, with NaN for those missing, and any names. Numbers are not copied."""
    if is_frame(X):
        return _read_frame(native(X), first_row)
    if scipy.sparse.issparse(X):
        raise TypeError("X is sparse, but dense data is required: use X.toarray().")
    try:
        values = as_array(X)
    except ValueError as error:
        raise ValueError(
            f"X must be a table whose rows have one length: {error} If it is a list of "
            "recordings, each must be a table: reshape(-1, 1) those of one column."
        ) from None
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    if values.dtype.kind in "mMV":
        raise ParameterError(f"X must hold numbers, but its type is {values.dtype}.")
    check_dimensions(X, values.shape)
    numeric = values.dtype.kind in "biuf"
    return values if numeric else read_objects(values.astype(object), None, first_row), None


def _read_frame(X: Any, first_row: int) -> tuple[Array, list[str] | None]:
    if is_pandas(X):
        names = column_names(list(X.columns))
        if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in X.dtypes):
            return X.to_numpy(), names
    frame = as_narwhals(X)
    names = names if is_pandas(X) else column_names(frame.columns)
    values = np.empty(frame.shape, order="F")
    for j, column in enumerate(frame.iter_columns()):
        if column.dtype.is_integer() and column.dtype not in (nw.Int128, nw.UInt128):
            # Arrow refuses to cast integers that a float would round. NumPy has none of 128 bits.
            values[:, j] = column.fill_null(0).to_numpy()
            values[column.is_null().to_numpy().astype(bool), j] = np.nan
        elif column.dtype.is_numeric() or column.dtype == nw.Boolean:
            values[:, j] = column.cast(nw.Float64).to_numpy()
        elif column.dtype in (nw.Object, nw.String, nw.Unknown):
            cells = np.fromiter(column.to_list(), object, len(column))[:, None]
            values[:, j] = read_objects(cells, [names[j] if names else j], first_row)[:, 0]
        else:
            raise ParameterError(
                f"X must hold numbers, but {name_columns([j], names)} has type {column.dtype}. If "
                "it labels the rows, make it the index, or drop it."
            )
    return values, names


def read_objects(cells: Array, names: Sequence[Any] | None, first_row: int) -> Floats:
    """Text is refused even if it reads as a number, since "1.000" is ambiguous."""
    values, odd = np.full(cells.shape, np.nan), None
    for (i, j), cell in np.ndenumerate(cells):
        if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
            with suppress(OverflowError, ValueError):
                values[i, j] = cell
                continue
        if not is_missing(cell):
            # One stray cell makes read_csv leave its whole column as text, so look for that one.
            if not (isinstance(cell, str) and is_number(cell)):
                odd = i, j
                break
            odd = odd or (i, j)
    if odd:
        raise ParameterError(
            f"X has {cells[odd]!r:.60} in row {first_row + odd[0]}, "
            f"{name_columns(odd[1:], names)}. Each cell of this argument must be neither a string "
            f"nor a date, but a number that a float can hold. {_CSV}"
        )
    return values


def is_missing(cell: object) -> bool:
    """Whether it is a mark for that, other than NaN."""
    pandas = nw.dependencies.get_pandas()
    return cell is None or cell is np.ma.masked or cell is getattr(pandas, "NA", None)


def is_number(text: str) -> bool:
    with suppress(ValueError):
        return float(text) is not None
    return False


def check_dimensions(X: Any, shape: tuple[Any, ...]) -> None:
    if len(shape) != 2:
        remedies = (
            "Read it into an array or a frame first, as pandas.DataFrame or read_csv does.",
            "Reshape your data with np.reshape(X, (-1, 1)) if it is one column, or (1, -1) if one "
            "row. A pandas series is one row if its index has the columns of the fit.",
            "If its axes are recordings, rows and nodes, pass list(X). If each row is an image, "
            "use X.reshape(len(X), -1).",
        )
        found = f"a {type(X).__name__} of shape {shape}. {remedies[min(len(shape), 2)]}"
        raise ValueError(f"X must be a 2D table of rows by columns, got {found}")


def check_shape(shape: tuple[Any, ...]) -> None:
    for size, what in zip(shape, ("sample", "feature"), strict=True):
        if size == 0:
            found = f"found 0 {what}(s) (shape={shape}) while a minimum of 1 is required"
            raise ValueError(f"X is empty: {found}. {_CSV}")


def as_array(given: Any) -> Array:
    """Like `np.asarray`, but masked cells become NaN, or None among text and objects.

    NumPy drops the masks of rows in a list, and of objects that only hand out masked arrays.
    """
    array = np.asanyarray(given)
    nested = isinstance(given, list | tuple | deque) and array.ndim > 1
    if nested and set(map(type, given)) - {list, tuple, np.ndarray}:
        array = np.ma.stack([np.asanyarray(row) for row in given])
    if array.dtype.kind in "US" and isinstance(given, list | tuple):
        # NumPy turns every cell into text if one is, even NaN.
        return np.array(given, dtype=object)
    if array.dtype.names or not np.ma.is_masked(array):
        return np.asarray(array)
    filler: Any = np.nan if array.dtype.kind in "biufc" else None
    return np.where(np.ma.getmask(array), filler, np.asarray(array))


def as_numbers(given: Any, rule: str) -> Floats:
    """Return contiguous float64, or an error that begins with the rule that was broken."""
    try:
        array = as_array(given)
        text = array.dtype.kind == "O" and any(isinstance(cell, str | bytes) for cell in array.flat)
        if text or array.dtype.kind not in "biufO":
            raise TypeError("it has text" if text else f"its type is {array.dtype}")
        return np.require(array, np.float64, ["C", "A"])
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{rule}, but {error}.") from None


def column_names(columns: Sequence[Any]) -> list[str] | None:
    """Return the labels as text, or None for pandas' default labels, 0 to N - 1."""
    if all(isinstance(label, int | np.integer) and label == j for j, label in enumerate(columns)):
        return None
    names = [str(label) for label in columns]
    if repeated := [repr(name) for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"X has more than one column named {listing(repeated)}. Rename them, or if they are "
            "copies, keep the first: X.loc[:, ~X.columns.duplicated()] in pandas."
        )
    return names


def as_narwhals(X: Any) -> nw.DataFrame[Any]:
    if is_pandas(X):
        # narwhals needs labels that are distinct strings.
        X = X.set_axis([str(j) for j in range(X.shape[1])], axis=1)
    return nw.from_native(X, eager_only=True)


def index_of(X: Any) -> Any:
    return native(X).index if is_pandas(X) else None


def as_row(X: Any, names: Sequence[str] | None, n_nodes: int) -> Any:
    """Return a pandas series that is indexed by the model's columns as a frame of one row."""
    series = nw.to_native(X, pass_through=True)
    if not nw.dependencies.is_pandas_series(series) or len(series) != n_nodes:
        return X
    places = {str(label): j for j, label in enumerate(series.index)}
    order = [places.get(name) for name in names or map(str, range(n_nodes))]
    return X if None in order else series.iloc[order].to_frame().T


def like(table: Any, values: Array, index: Any) -> Any:
    """Return `values` as a frame of its kind and columns, if it is one. pandas takes the index."""
    if is_pandas(table):
        return type(table)(values, index=index, columns=table.columns)
    if not is_frame(table):
        return values
    own = as_narwhals(table)
    return nw.from_numpy(values, own.columns, backend=own.implementation).to_native()


class RowReader:
    def __init__(self, names: Sequence[str] | None, n_nodes: int) -> None:
        self._names, self._n_nodes = names, n_nodes
        self._places = {name: j for j, name in enumerate(names or map(str, range(n_nodes)))}
        # The last row's labels, and the columns that they name. Rows mostly share them.
        self._last: tuple[Any, Any] = None, None

    def __call__(self, row: Any, number: int) -> Floats:
        """Return shape (1, N). Labelled cells go by name, and a column that has none is missing."""
        if type(row) is np.ndarray and row.dtype == np.float64 and row.shape == (self._n_nodes,):
            return row[None].copy()
        if isinstance(row, Mapping):
            return self._cells(list(row.values()), self._columns(list(row)), number)
        if nw.dependencies.is_pandas_series(row):
            return self._cells(row.values, self._columns(row.index), number)
        if is_frame(row):
            values, names = read_table(row, number)
            return self._cells(values, names and self._columns(tuple(names)), number)
        return self._cells(row, None, number)

    def _columns(self, labels: Any) -> Any:
        """Return each label's column, or None if they go by position."""
        last, columns = self._last
        alike = type(labels) is type(last)
        if labels is last or (alike and getattr(labels, "equals", labels.__eq__)(last)):
            return columns
        words, size = [str(label) for label in labels], self._n_nodes
        # Only a series or a frame has an order of its own, or pandas' default labels.
        ordered = type(labels) is not list and len(words) == size
        if words == list(self._places) or (ordered and column_names(labels) is None):
            columns = None
        elif ordered and self._names is None and self._places.keys().isdisjoint(words):
            check_same_columns(Rows(np.empty((0, size)), names=words), "GraphHeatHMM", size, None)
            columns = None
        elif unknown := [repr(word) for word in words if word not in self._places]:
            raise ValueError(
                f"The row has {listing(unknown)}, but the model's columns are "
                f"{listing(map(repr, self._places))}. Leave out or rename the others."
            )
        elif len(set(words)) < len(words):
            raise ValueError(f"The row names a column twice, among {listing(map(repr, words))}.")
        else:
            columns = [self._places[word] for word in words]
        self._last = labels, columns
        return columns

    def _cells(self, given: Any, columns: Any, number: int) -> Floats:
        size = self._n_nodes if columns is None else len(columns)
        # A ragged list is kept as objects, so that the message can name the cell.
        try:
            cells = as_array(given)
        except ValueError:
            cells = np.array(given, dtype=object)
        if cells.shape not in ((size,), (1, size)):
            raise ValueError(
                f"update takes one row of {size} cells, got shape {cells.shape}. Pass rows one at "
                "a time, with NaN for a cell that is missing."
            )
        if cells.dtype.kind not in "biuf":
            names = [self._names[j] if self._names else j for j in columns or range(size)]
            cells = read_objects(cells.reshape(1, size), names, number)
        if columns is None:
            return np.array(cells, np.float64).reshape(1, size)
        values = np.full((1, self._n_nodes), np.nan)
        values[0, columns] = cells.ravel()
        return values
