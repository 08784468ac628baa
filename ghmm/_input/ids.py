"""Values that only name something, such as a row's group or its known cluster, as numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.types import Ints
from ghmm._input.per_row import as_column
from ghmm._input.table import is_dask, is_missing

Encode: TypeAlias = Callable[[Mapping[Any, int]], Any]


@dataclass(frozen=True)
class Groups:
    """The subjects, sites or machines of one call. A row has its group's position in `ids`."""

    ids: Sequence[Any]
    # Whether the user gave them. Otherwise they are the recordings.
    given: bool


def distinct(name: str, given: Any) -> tuple[list[Any], Encode]:
    """Return the values that are not missing, and a function that codes the rows.

    That takes a code for each value, and gives -1 to the rest. A Dask collection stays lazy.
    """
    if is_dask(given):
        from ghmm._input.partitions import of_each_partition

        parts = of_each_partition(lambda part: distinct(name, part)[0], given)
        cells = list(dict.fromkeys(cell for own in parts for cell in own))
        return cells, partial(_encode_lazily, name, given)
    try:
        cells, positions = _factorise(name, given)
    except TypeError as error:
        raise ValueError(f"{name} must have one number or word for each row: {error}.") from None

    def encode(codes: Mapping[Any, int]) -> Any:
        return np.array([*(codes.get(cell, -1) for cell in cells), -1], np.intp)[positions]

    return [c for c in cells if not is_missing(c) and c == c], encode


def number_groups(given: Any) -> tuple[Any, list[Any]]:
    """Return each row's position among the sorted ids, and those."""
    ids, encode = distinct("groups", given)
    try:
        ids = sorted(ids)
    except TypeError:
        ids = sorted(ids, key=repr)
    return encode({cell: i for i, cell in enumerate(ids)}), ids


def _factorise(name: str, given: Any) -> tuple[list[Any], Ints]:
    """Return the distinct values, and each row's position among them, or -1 if it has none."""
    if hasattr(given, "factorize"):
        positions, values = given.factorize()
        return list(values), positions
    column = as_column(name, given)
    if column.ndim != 1:
        raise ValueError(
            f"{name} must have one value for each row, got shape {column.shape}. If that is a "
            "column of the table, pass the column itself, and leave it out of X."
        )
    if column.dtype.kind in "OT" or len(column) == 0:
        # These may be neither ordered nor comparable.
        cells = column.tolist()
        places = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
        return list(places), np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))
    firsts = np.r_[0, np.flatnonzero(column[1:] != column[:-1]) + 1]
    values = np.unique(heads := column[firsts])
    positions = np.repeat(np.searchsorted(values, heads), np.diff(firsts, append=len(column)))
    return list(values) if column.dtype.kind in "mM" else values.tolist(), positions


def _encode_lazily(name: str, given: Any, codes: Mapping[Any, int]) -> Any:
    def each(part: Any) -> Any:
        found = distinct(name, part)[1](codes)
        if isinstance(part, np.ndarray):
            return found
        return nw.dependencies.get_pandas().Series(found, getattr(part, "index", part))

    if hasattr(given, "map_blocks"):
        return given.map_blocks(each, meta=np.empty(0, np.intp))
    return given.map_partitions(each, meta=(None, np.intp))
