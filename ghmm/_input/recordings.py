"""Several recordings as one table."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ghmm._common import Arrays, listing
from ghmm._input.per_row import as_column, by_index
from ghmm._input.table import as_array, is_dask, is_frame, is_pandas, like, native, read_table


def is_list_of_tables(X: Any) -> bool:
    ragged = isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1
    if not (ragged or isinstance(X, list | tuple)) or len(X) == 0:
        return False
    return is_frame(X[0]) or _n_axes(X[0]) == 2


def stack(X: Any, per_row: Arrays, cubes: bool) -> tuple[Any, list[int] | None, Arrays]:
    """Return one table, any lengths, and the rows' values. With `cubes`, 3-D is several tables."""
    table, lengths = _stack_tables(X, cubes)
    per_row = {name: values for name, values in per_row.items() if values is not None}
    if lengths is not None:
        per_row = {name: _stack_values(name, own, X, lengths) for name, own in per_row.items()}
    return table, lengths, per_row


def _stack_tables(X: Any, cubes: bool) -> tuple[Any, list[int] | None]:
    if cubes and getattr(X, "ndim", 0) == 3:
        if is_dask(X):
            return _stack_lazily(list(X))
        cube = as_array(X)
        size, length, n_nodes = cube.shape
        return cube.reshape(size * length, n_nodes), [length] * size
    if not is_list_of_tables(X):
        return X, None
    if all(map(is_dask, X)):
        return _stack_lazily(X)
    items = [native(item) for item in X]
    tables, names = zip(*(_read(item, i) for i, item in enumerate(items)), strict=True)
    orders = _column_orders(names, [table.shape[1] for table in tables])
    values = np.concatenate([table[:, order] for table, order in zip(tables, orders, strict=True)])
    lengths, index = [len(table) for table in tables], None
    if all(map(is_pandas, items)):
        # An empty frame's index may be of another type.
        first, *others = [item.index for item in items if len(item)] or [items[0].index]
        index = first.append(others)
    return values if names[0] is None and index is None else like(items[0], values, index), lengths


def _stack_values(name: str, given: Any, X: Any, lengths: Sequence[int]) -> Any:
    """Return a value for each row, given a value or an array for each recording, or that."""
    if is_dask(given) or not hasattr(given, "__len__") or isinstance(given, str):
        return given
    if getattr(given, "ndim", 1) == 0 or len(given) != len(lengths):
        return given
    parts = list(given)
    if not any(map(_n_axes, parts)):
        positions = np.repeat(np.arange(len(lengths)), lengths)
        # Categories keep their order only in a container of their own kind.
        own = given if hasattr(given, "take") else as_column(name, given)
        return getattr(own, "array", own).take(positions)
    for i, (part, length) in enumerate(zip(parts, lengths, strict=True)):
        if _n_axes(part) != 1 or len(part) != length:
            raise ValueError(
                f"{name} must have one value for each of the {length} rows of recording {i}, got "
                f"{len(part) if _n_axes(part) else 1}."
            )
        parts[i] = by_index(name, part, X[i])
    if all(map(is_dask, parts)):
        return _join_lazily(parts)
    columns = [as_column(name, part) for part in parts]
    # NumPy would turn numbers among words into text.
    mixed = len({column.dtype.kind in "UT" for column in columns}) > 1
    return np.concatenate(columns, dtype=object if mixed else None)


def _n_axes(item: Any) -> int:
    with suppress(ValueError):
        return len(item.shape) if hasattr(item, "shape") else np.ndim(item)
    return 0


def _read(item: Any, i: int) -> tuple[np.ndarray, list[str] | None]:
    try:
        return read_table(item)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In recording {i}: {error}") from None


def _column_orders(names: Sequence[Sequence[str] | None], widths: Sequence[int]) -> list[Any]:
    """Return where each recording has the first one's columns."""
    orders: list[Any] = []
    for i, (own, width) in enumerate(zip(names, widths, strict=True)):
        if own and names[0] and (odd := set(own) ^ set(names[0])):
            raise ValueError(
                f"Recordings 0 and {i} differ in the column(s) {listing(map(repr, sorted(odd)))}. "
                "Give them all the same columns, with NaN where one has no readings."
            )
        if width != widths[0]:
            raise ValueError(
                f"Recording {i} has {width} columns, but recording 0 has {widths[0]}. Rows are "
                "moments and columns are nodes, so they may need transposing."
            )
        if (own is None) != (names[0] is None):
            raise ValueError(
                f"Only one of recordings 0 and {i} has column names. Give them to all, or to none."
            )
        places = {name: j for j, name in enumerate(own or ())}
        orders.append(slice(None) if own == names[0] else [places[n] for n in names[0] or ()])
    return orders


def _stack_lazily(items: Sequence[Any]) -> tuple[Any, list[int]]:
    """Each recording becomes one chunk."""
    from ghmm._input.dask import lazy_names, of_each_partition

    _column_orders([lazy_names(item) for item in items], [item.shape[1] for item in items])
    X = _join_lazily(items)
    known = hasattr(X, "chunks") and not np.isnan(X.shape[0])
    return X, list(X.chunks[0] if known else of_each_partition(len, X))


def _join_lazily(items: Sequence[Any]) -> Any:
    if hasattr(items[0], "rechunk"):
        import dask.array as da

        return da.concatenate([item.rechunk(-1) for item in items])
    import dask.dataframe as dd

    whole = [item.repartition(npartitions=1) for item in items]
    return dd.concat(whole, ignore_unknown_divisions=True)
