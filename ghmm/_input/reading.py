"""From a table in memory, or one chunk of a Dask collection, to plain rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from ghmm._common.errors import listing
from ghmm._common.rows import Rows
from ghmm._input.arrays import check_shape, read_array
from ghmm._input.frames import is_frame, read_frame
from ghmm._input.per_row import READERS


def read_rows(X: Any, per_row: Mapping[str, Any]) -> Rows:
    values, names = read_frame(X) if is_frame(X) else (read_array(X), None)
    check_shape(values.shape)
    return _rows(values, per_row, 0, names)


def read_chunk(
    block: Any,
    per_row: Mapping[str, Any],
    first_row: int,
    n_nodes: int,
    names: Sequence[str] | None,
) -> Rows:
    """Put the cells in the order of the whole frame's columns, which Dask does not enforce."""
    if not is_frame(block):
        return _rows(read_array(block, first_row), per_row, first_row, names)
    values, found = read_frame(block, first_row)
    if found != names or values.shape[1] != n_nodes:
        own = {name: j for j, name in enumerate(found or map(str, range(values.shape[1])))}
        wanted = names or [str(j) for j in range(n_nodes)]
        if set(own) != set(wanted):
            odd = listing(map(repr, sorted(set(own) ^ set(wanted))))
            raise ValueError(
                f"The partitions of X differ in the column(s) {odd}. "
                "Give all the files the same columns, or select those that they share."
            )
        values = values[:, [own[name] for name in wanted]]
    return _rows(values, per_row, first_row, names)


def _rows(
    values: NDArray[Any], per_row: Mapping[str, Any], first_row: int, names: Sequence[str] | None
) -> Rows:
    found = (read(per_row.get(name), len(values), first_row) for name, read in READERS.items())
    numbers = range(first_row, first_row + len(values))
    return Rows(values, *found, numbers=numbers, names=names)  # type: ignore[misc]
