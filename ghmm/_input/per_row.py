"""The values that come one to a row: weights, diffusion times, known labels and groups."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from numbers import Real
from typing import Any, TypeAlias, cast

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common import Array, Floats, Ints, Rows, listing
from ghmm._input.table import as_array, as_numbers, is_dask, is_missing, is_pandas, native

_MOST_LABELS = 10_000
Encode: TypeAlias = Callable[[Mapping[Any, int]], Any]
# What NumPy and spreadsheets make of an unknown label among words.
_UNKNOWN = (-1, "-1", "nan", "")
# The name of a cluster that no label names.
_UNNAMED = "cluster {}"


def read_times(given: Any, n_rows: int, first_row: int = 0) -> Any:
    return _read_numbers("diffusion_time", 1e-100, given, n_rows, first_row)


def read_labels(given: Any, n_rows: int, first_row: int = 0) -> Floats | None:
    """Return cluster numbers, with -1 for those that are unknown."""
    if given is None:
        return None
    array = as_column("labels", given)
    _check_length("labels", array, n_rows, " Give -1 for a row whose cluster is unknown.")
    advice = "Number the clusters from 0, with -1 for unknown, or name them, as astype(str) does."
    if array.dtype.kind not in "biuf":
        cells = [-1 if is_missing(cell) else cell for cell in array.tolist()]
        for row, cell in enumerate(cells):
            if array.dtype.kind != "O" or not isinstance(cell, Real | np.bool_):
                raise ValueError(f"labels has {cell!r} in row {first_row + row}. {advice}")
        array = np.array(cells)
    values = as_numbers(array, "labels must hold cluster numbers").copy()
    values[np.isnan(values)] = -1
    wrong = (values < -1) | (values > _MOST_LABELS) | (np.floor(values) < values)
    for row in np.flatnonzero(wrong)[:1]:
        raise ValueError(f"labels has {values[row]:g} in row {first_row + row}. {advice}")
    return values


def read_groups(codes: Any, n_rows: int, first_row: int = 0) -> Ints | None:
    """The ids have been numbered by now, with -1 for any that is missing."""
    if codes is None:
        return None
    values = np.full(n_rows, codes, np.intp) if np.ndim(codes) == 0 else np.asarray(codes, np.intp)
    _check_length("groups", values, n_rows)
    for row in np.flatnonzero(values < 0)[:1] + first_row:
        raise ValueError(f"groups has no id in row {row}. Give it one, or leave the row out.")
    return values


def _check_length(name: str, values: Array, n_rows: int, advice: str = "") -> None:
    if values.shape != (n_rows,):
        got = len(values) if values.ndim == 1 else f"shape {values.shape}"
        wanted = f"one value for each of the {n_rows} rows"
        raise ValueError(f"{name} must have {wanted}, got {got}.{advice}")


def as_column(name: str, given: Any) -> np.ndarray:
    try:
        return as_array(given)
    except ValueError as error:
        raise ValueError(
            f"{name} must have one value for each row: {error} If it has an array for each "
            f"recording, pass X as a list too, or np.concatenate({name})."
        ) from None


def _read_numbers(name: str, least: float, given: Any, n_rows: int, first_row: int = 0) -> Any:
    if given is None:
        return None
    values = as_numbers(as_column(name, given), f"{name} must hold numbers")
    _check_length(name, values := values if values.ndim else np.full(n_rows, values), n_rows)
    for row in np.flatnonzero(~((values >= least) & (values <= 1e100)))[:1]:
        raise ValueError(
            f"{name} must be finite and {'positive' if least else 'not negative'}, but it is "
            f"{values[row]} in row {first_row + row}. Correct that value, or leave the row out."
        )
    return values


# By the name of the argument, in the order of the fields of `Rows`.
READERS: dict[str, Any] = {"sample_weight": partial(_read_numbers, "sample_weight", 0)}
READERS |= {"diffusion_time": read_times, "labels": read_labels, "groups": read_groups}


def by_index(name: str, given: Any, X: Any) -> Any:
    """Put a pandas series that has the labels of X's rows in their order. Leave all else alone."""
    if not (nw.dependencies.is_pandas_series(given) and is_pandas(X)):
        return given
    own, rows, reordered = given.index, native(X).index, False
    # Labels of some types cannot be compared, and then are not the same ones.
    with suppress(TypeError, ValueError, NotImplementedError, OverflowError):
        differs = len(own) == len(rows) and not own.equals(rows)
        reordered = differs and own.isin(rows).all() and rows.isin(own).all()
    if reordered and not own.is_unique:
        raise ValueError(
            f"{name} has the index of X in another order, but its labels repeat, so it cannot be "
            f"aligned. Put it in the order of X, and pass {name}.to_numpy()."
        )
    return given.reindex(rows) if reordered else given


def read_rows(values: Array, names: Any, per_row: Mapping[str, Any], first_row: int) -> Rows:
    found = (read(per_row.get(name), len(values), first_row) for name, read in READERS.items())
    numbers = range(first_row, first_row + len(values))
    return Rows(values, *found, numbers=numbers, names=names)  # type: ignore[misc]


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
        found = distinct(name, part)[1](codes)
        if isinstance(part, np.ndarray):
            return found
        return nw.dependencies.get_pandas().Series(found, getattr(part, "index", part))

    if hasattr(given, "map_blocks"):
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
    numbers = [cell for cell in cells if isinstance(cell, Real | np.bool_)]
    categories = getattr(getattr(given, "dtype", None), "categories", None)
    if len(numbers) == len(cells):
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
    names = _placed([str(cell) for cell in cells], earlier)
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
    if not earlier:
        return words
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
