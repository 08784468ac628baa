"""Values that only name something, a row's group or its known cluster, as numbers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import count
from numbers import Real
from typing import Any, TypeAlias, cast

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common import Ints, listing
from ghmm._input.per_row import as_column
from ghmm._input.table import is_dask, is_missing

Encode: TypeAlias = Callable[[Mapping[Any, int]], Any]
# What NumPy and spreadsheets make of an unknown label among words.
_UNKNOWN = (-1, "-1", "nan", "")
# The name of a cluster that no label names.
_UNNAMED = "cluster {}"


def distinct(name: str, given: Any) -> tuple[list[Any], Encode]:
    """Return the values that are not missing, and a function that codes the rows.

    That takes a code for each value, and gives -1 to the rest. A Dask collection stays lazy.
    """
    if is_dask(given):
        from ghmm._input.dask import of_each_partition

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
        found, index = distinct(name, part)[1](codes), getattr(part, "index", part)
        return found if blocks else nw.dependencies.get_pandas().Series(found, index)

    if blocks := hasattr(given, "map_blocks"):
        return given.map_blocks(each, meta=np.empty(0, np.intp))
    return given.map_partitions(each, meta=(None, np.intp))


def number_labels(given: Any, earlier: Sequence[str]) -> tuple[Any, list[str] | None]:
    """Return words as cluster numbers, and the word for each number. Numbers stay as they are.

    The `earlier` names, of a fit that goes on, keep their numbers.
    """
    column = given if is_dask(given) else as_column("labels", given)
    if column.ndim != 1 or column.dtype.kind not in "OUT":
        return given, None
    cells, encode = distinct("labels", column)
    cells = [cell for cell in cells if cell not in _UNKNOWN]
    categories = getattr(getattr(given, "dtype", None), "categories", None)
    if all(isinstance(cell, Real | np.bool_) for cell in cells):
        return given, None
    if categories is None and not all(isinstance(cell, str) for cell in cells):
        odd = listing(repr(cell) for cell in cells if not isinstance(cell, str))
        raise ValueError(
            f"labels must be all words or all cluster numbers, but it has {odd} among "
            f"{listing(map(repr, cells), 4)}. Give None for a row whose cluster is unknown."
        )
    # Categories have an order of their own.
    ranks = {cell: i for i, cell in enumerate(() if categories is None else categories)}
    cells.sort(key=lambda cell: (ranks.get(cell, len(ranks)), str(cell)))
    names = _placed([*map(str, cells)], earlier) if earlier else [*map(str, cells)]
    places = {name: k for k, name in enumerate(names)}
    return encode({cell: places[str(cell)] for cell in cells}), names


def complete_names(names: Sequence[str | None]) -> list[str]:
    """Return the names, with a new one for each cluster that has none."""
    found = list(names)
    for k in (k for k, name in enumerate(names) if name is None):
        found[k] = next(name for i in count(k) if (name := _UNNAMED.format(i)) not in found)
    return cast(list[str], found)


def _placed(words: list[str], earlier: Sequence[str]) -> list[str]:
    """New words take the places of the clusters that had no name."""
    names, new = list(earlier), [word for word in words if word not in earlier]
    unnamed = {_UNNAMED.format(k) for k in range(len(names))} - set(words)
    free = [k for k, name in enumerate(names) if name in unnamed]
    if len(new) > len(free):
        raise ValueError(
            f"labels has {listing(map(repr, new))}, but warm_start continues a fit whose clusters "
            f"are {listing(map(repr, earlier))}. Correct the labels, or set warm_start=False."
        )
    for k, word in zip(free, new, strict=False):
        names[k] = word
    return names
