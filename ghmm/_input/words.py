"""Known labels that are words or categories, and the names that they give the clusters."""

from collections.abc import Sequence
from itertools import count
from numbers import Real
from typing import Any, cast

import numpy as np

from ghmm._common.errors import listing
from ghmm._input.ids import distinct
from ghmm._input.per_row import as_column
from ghmm._input.table import is_dask

# What NumPy and spreadsheets make of an unknown label among words.
_UNKNOWN = (-1, "-1", "nan", "")
# The name of a cluster that no label names.
_UNNAMED = "cluster {}"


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
