"""The values that come one to a row: weights, diffusion times, known labels and groups."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common import Array, Floats, Ints, Rows
from ghmm._input.table import as_array, as_numbers, is_missing, is_pandas, native

_MOST_LABELS = 10_000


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
