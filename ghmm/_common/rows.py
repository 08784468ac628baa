"""Plain rows with the values that belong to each, and what a pass can tell of them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ghmm._common.checks import name_columns
from ghmm._common.types import Array, Floats, Ints

_PER_ROW = {"weights": float, "times": float, "labels": float, "groups": None}
# A table of fewer cells is copied, if that saves converting its rows in every pass.
_SMALL = 2**20
# Beyond this, sums of squares could overflow.
LARGEST = 1e100


@dataclass
class Rows:
    values: Array  # (M, N), of any real type and layout
    weights: Floats | None = None
    times: Floats | None = None
    # The cluster that each row must belong to, or -1.
    labels: Array | None = None
    # Each row's group or recording, numbered from 0.
    groups: Ints | None = None
    # Each row's position in the user's table.
    numbers: range | Ints = range(0)
    # Whether any cell may be NaN.
    incomplete: bool = False
    names: Sequence[str] | None = None
    # What is done to any rows that are taken, such as setting cells aside.
    lenses: tuple[Callable[[Any], Any], ...] = ()

    def __post_init__(self) -> None:
        if len(self.numbers) == 0:
            self.numbers = range(len(self.values))

    @property
    def n_nodes(self) -> int:
        return int(self.values.shape[1])

    @property
    def row_cost(self) -> float:
        """The floating-point operations that a pass is worth, for one row and one cluster."""
        return 2.0 * (self.n_nodes + 8) ** 2

    @property
    def frequencies(self) -> Floats:
        return np.ones(len(self.values)) if self.weights is None else self.weights

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> Self:
        """Return some rows, as contiguous float64."""
        if isinstance(rows, slice):
            numbers = self.numbers[rows]
        else:
            numbers = self.numbers_of(rows := rows.nonzero()[0] if rows.dtype == bool else rows)
        values = np.ascontiguousarray(self.values[rows], np.float64)
        values = values if values.flags.aligned else values.copy()
        found = type(self)(values, numbers=numbers, incomplete=self.incomplete, names=self.names)
        for name in _PER_ROW:
            if (own := getattr(self, name)) is not None:
                setattr(found, name, np.ascontiguousarray(own[rows], _PER_ROW[name]))
        for lens in self.lenses:
            found = lens(found)
        return found

    def once(self) -> Self:
        """Return rows that were drawn in order, without the repeats of any that was hit twice."""
        return self if (new := np.diff(self.numbers, prepend=-1) != 0).all() else self[new]

    def numbers_of(self, rows: Ints) -> Ints:
        own = self.numbers
        return own.start + own.step * rows if isinstance(own, range) else own[rows]

    def through(self, lens: Callable[[Any], Any]) -> Self:
        return replace(self, lenses=(*self.lenses, lens))

    def converted(self) -> Self:
        """Convert a small table once, rather than in every pass."""
        return self[:] if self.values.size < _SMALL else self

    @classmethod
    def concatenate(cls, pieces: Sequence[Rows]) -> Self:
        """Times, labels and groups are kept only if all the pieces have them."""

        def joined(name: str) -> Any:
            arrays = [getattr(piece, name) for piece in pieces]
            return None if any(array is None for array in arrays) else np.concatenate(arrays)

        found = {name: joined(name) for name in ("values", "numbers", *_PER_ROW)}
        if any(piece.weights is not None for piece in pieces):
            found["weights"] = joined("frequencies")
        found["numbers"] = found["numbers"].astype(np.intp)
        return cls(**found, incomplete=any(piece.incomplete for piece in pieces))

    def take_columns(self, picks: Ints) -> Self:
        """Return a copy with these columns, where -1 is one of missing cells."""
        values, names = self.values[:, picks], column_labels(self.names, picks)
        return replace(self, values=np.where(picks < 0, np.nan, values), names=names)

    def by_time(self, times: Floats | None) -> Iterator[tuple[int, slice | Ints, Self]]:
        """Yield each diffusion time's index, and the positions and values of its rows."""
        if times is None or self.times is None or len(times) == 1:
            yield 0, slice(None), self
            return
        for t, time in enumerate(times):
            rows = np.flatnonzero(self.times == time)
            yield t, rows, self[rows]


def checked(rows: Rows) -> Rows:
    """Refuse infinite and huge cells, and note whether any is missing."""
    # NaN fails both comparisons.
    if rows.values.min(initial=0) >= -LARGEST and rows.values.max(initial=0) <= LARGEST:
        return replace(rows, incomplete=False)
    for row, column in np.argwhere(np.abs(rows.values) > LARGEST)[:1]:
        value = rows.values[row, column]
        found = "infinity" if np.isinf(value) else f"{value:g}, too large to square safely,"
        raise ValueError(
            f"X contains {found} in row {rows.numbers[row]}, {name_columns([column], rows.names)}. "
            "Rescale the column, or mark the cell as missing with NaN."
        )
    return replace(rows, incomplete=True)


def column_labels(names: Sequence[str] | None, picks: Ints) -> list[str]:
    return [names[j] if names else str(j) for j in picks.tolist()]


def rows_by_code(codes: Array) -> list[Ints]:
    """Return the ascending positions of each code from 0 that occurs."""
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1)))
    return [rows for rows in parts[1:] if len(rows)]


@dataclass(frozen=True)
class RowSummary:
    """What one look at every row of positive weight shows."""

    n_rows: int
    weight: float
    low: Floats  # (N,), NaN for a column with no observed cell
    high: Floats
    n_missing: Ints  # (N,)
    incomplete: bool
    # The weight of the rows that have each label, where -1 is unknown.
    labels: Counter[int]

    def __add__(self, other: RowSummary) -> RowSummary:
        ends = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        gaps = self.n_missing + other.n_missing, self.incomplete or other.incomplete
        sizes = self.n_rows + other.n_rows, self.weight + other.weight
        return RowSummary(*sizes, *ends, *gaps, self.labels + other.labels)


@dataclass(frozen=True)
class Outliers:
    rows: Rows
    log_densities: Floats

    def __add__(self, other: Outliers) -> Outliers:
        rows = Rows.concatenate([self.rows, other.rows])
        return _worst(rows, np.r_[self.log_densities, other.log_densities], np.inf)


def find_outliers(rows: Rows, log_densities: Floats) -> Outliers | None:
    if rows.weights is not None:
        log_densities = np.where(rows.weights > 0, log_densities, np.inf)
    some = np.sort(log_densities[:: len(rows) // 64 + 1])
    some = some[some < np.inf]
    # A Gaussian's log density has a deviation of sqrt(N / 2), so this leaves few rows to sort.
    usual = some[len(some) // 2] if len(some) else np.inf
    limit = usual - 6 - 4 * math.sqrt(rows.n_nodes / 2)
    return _worst(rows, log_densities, limit) if (log_densities < limit).any() else None


def _worst(rows: Rows, log_densities: Floats, limit: float) -> Outliers:
    below = np.flatnonzero(log_densities < limit)
    kept = below[np.argsort(log_densities[below])[: max(100, 2 * rows.n_nodes)]]
    return Outliers(rows[kept], log_densities[kept])
