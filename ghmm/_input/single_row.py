"""One row of a stream as numbers: an array, a pandas series or a mapping."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.checks import listing
from ghmm._common.rows import Rows
from ghmm._common.types import Floats
from ghmm._input.limits import check_same_columns
from ghmm._input.table import as_array, column_names, is_frame, read_objects, read_table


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
