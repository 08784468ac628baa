"""A list of recordings, or a 3-D array, as one table and the recordings' lengths."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ghmm._common.errors import listing
from ghmm._input.per_row import as_column, check_row_order
from ghmm._input.table import as_array, frame_like, is_dask, is_frame, is_pandas, native, read_table


def is_list_of_tables(X: Any) -> bool:
    ragged = isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1
    if not (ragged or isinstance(X, list | tuple)) or len(X) == 0:
        return False
    return is_frame(X[0]) or _n_axes(X[0]) == 2


def stack(X: Any, cubes: bool) -> tuple[Any, list[int] | None]:
    """Return one table, and the lengths if X was several. A 3-D array is that only with `cubes`."""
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
    lengths = [len(table) for table in tables]
    if names[0] is None and not all(map(is_pandas, items)):
        return values, lengths
    index = None
    if all(map(is_pandas, items)):
        # An empty frame's index may be of another type.
        first, *others = [item.index for item in items if len(item)] or [items[0].index]
        index = first.append(others)
    return frame_like(items[0], values, index), lengths


def stack_values(name: str, given: Any, X: Any, lengths: Sequence[int]) -> Any:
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
        check_row_order(name, part, X[i])
    if all(map(is_dask, parts)):
        return _join_lazily(parts)
    columns = [as_column(name, part) for part in parts]
    # NumPy would turn numbers among words into text.
    mixed = len({column.dtype.kind in "UT" for column in columns}) > 1
    return np.concatenate(columns, dtype=object if mixed else None)


def _n_axes(item: Any) -> int:
    if hasattr(item, "shape"):
        return len(item.shape)
    with suppress(ValueError):
        return np.ndim(item)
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
    from ghmm._input.partitions import lazy_names, of_each_partition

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
