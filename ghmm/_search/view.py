"""The view of a table that the search looks at.

The likelihood pays more for one column's odd shape than for real clusters, so the view has no such
shapes. It is no part of the fitted model.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ghmm._common import Bools, Floats, Ints, Rows
from ghmm._common.matrices import deviations, ranked, robust_spread
from ghmm._search.columns import find_counters
from ghmm._search.sample import DataSummary

# A skewed column is straightened if that gains this many nats a row, as real clusters might.
_SKEW_GAIN = 0.2
# A far minority also skews a column, but leaves its quartiles more even than this.
UNEVEN = 0.15
# So many of its quantiles stand for a column.
_N_CELLS = 400
# A column is coarse if two rows have the same value this often, as they do with ten values.
_COARSE, _FEW_VALUES = 0.09, 10
# A heap has this share of the rows, and this many times the rows of any value near it.
_HEAP_SHARE, _HEAP_RATIO = 0.02, 8
# Between other values it was filled in, and so is missing, unless it has this share and is no mean.
_RESTING = 0.25
# A row with this many times the usual copies could become a cluster.
_HEAVY = 3
_N_DRAWS = 4099


class Arcsinh(NamedTuple):
    """It is nearly linear at `origin`, and logarithmic a few widths from there."""

    origin: float
    width: float
    # This keeps the column's unit.
    gain: float

    def __call__(self, values: Floats) -> Floats:
        return self.gain * np.arcsinh((values - self.origin) / self.width)


def find_bend(ordered: Floats, pairs: Floats) -> Arcsinh | None:
    """Return the arcsinh about the short end that makes the cells likeliest, if it gains much.

    `ordered` has the sample's cells by size, and `pairs` has neighbouring ones, (M, 2).
    """
    ranks = np.linspace(0, 1, len(ordered))
    low, first, middle, third, high = np.interp([0.01, 0.25, 0.5, 0.75, 0.99], ranks, ordered)
    end, side = (low, 1) if high - middle > middle - low else (high, -1)
    if not side * (first + third - 2 * middle) > UNEVEN * (third - first):
        return None
    body = np.interp(np.linspace(0, 1, min(len(ranks), _N_CELLS)), ranks, ordered).clip(low, high)
    widths = max(abs(middle - end), (high - low) / 100) * 2.0 ** np.arange(-2, 4)[:, None]
    points = np.arcsinh((body - end) / widths + side)

    def gain(at: Any, i: Any) -> Any:
        slopes = np.log(widths[i] * np.cosh(points[i, at])).mean(axis=-1)
        return np.log(body[at].std() / points[i, at].std(axis=-1)) - slopes

    if not (gains := gain(slice(None), slice(None)))[best := gains.argmax()] > _SKEW_GAIN:
        return None
    # Clusters of unequal size also skew a column, but within each the bend gains nothing.
    parts = np.split(np.arange(len(body)), _cuts(points[best]))
    # A part's ends may be strays from the next.
    parts = [at[1 + len(at) // 100 : -1 - len(at) // 100] for at in parts]
    if not sum(len(at) * gain(at, best) for at in parts if np.ptp(body[at])) > 0:
        return None
    origin = end - side * (width := widths[best, 0])
    bend = Arcsinh(origin, width, np.hypot(width, middle - origin))
    # So does a slow drift, but its steps are no larger in the tail.
    pairs = pairs[~np.isnan(pairs).any(axis=1)].clip(low, high)
    steps, bent = (np.linalg.norm(np.diff(own)) for own in (pairs, bend(pairs)))
    log_slope = np.log(bend.gain / np.hypot(width, pairs - origin)).sum() / max(pairs.size, 1)
    return bend if bent <= steps * np.exp(log_slope - 0.75 * _SKEW_GAIN) else None


def _cuts(ordered: Floats) -> list[int]:
    """Return where to cut the cells, so that a Gaussian for each part is clearly likelier."""
    size, margin = len(ordered), max(len(ordered) // 10, 5)
    scores, counts = (ordered - ordered.mean()) / ordered.std(), np.arange(1, size)
    gains = np.zeros(size - 1)
    for side in 1, -1:
        means, squares = (np.cumsum(scores[::side] ** p)[:-1] / counts for p in (1, 2))
        variances = np.where(squares - means**2 > 1e-12, squares - means**2, 1e12)
        gains += (counts * np.log(counts / size / np.sqrt(variances)))[::side]
    if not gains[margin:-margin].max(initial=0) > 5 + 0.1 * size:
        return []
    cut = margin + 1 + int(gains[margin:-margin].argmax())
    return [*_cuts(ordered[:cut]), cut, *(cut + i for i in _cuts(ordered[cut:]))]


class Heap(NamedTuple):
    """A value that many rows have, and the part of a Gaussian that the view has in its place."""

    value: float
    centre: float = np.nan
    deviation: float = 0.0
    # The share of the Gaussian, from the side that the deviation points away from.
    share: float = 1.0


class Column(NamedTuple):
    position: int
    # The deviation of the noise that fills the steps between its values.
    blur: float
    bend: Arcsinh | None
    heaps: list[Heap]

    def tamed(self, values: Floats, noise: Floats) -> Floats:
        found = values + self.blur * noise
        found = self.bend(found) if self.bend else found
        for value, centre, deviation, share in self.heaps:
            at = values == value
            found[at] = centre + deviation * ndtri(share * ndtr(noise[at]))
        return found


@dataclass(frozen=True)
class View:
    """A lens. Each row's noise depends on that row alone, so any pass over any rows agrees."""

    columns: list[Column]
    # The columns that follow from others, or only number the rows. They are made constant.
    dropped: Bools
    # The copies that a row usually has. They are no evidence for clusters.
    copies: float
    # The keys of rows that have far more, in order, and their copies.
    heavy: tuple[Ints, Floats]
    # Whether rows are equal by chance, and so need their own noise.
    crowded: bool
    spread: tuple[Floats, Floats]
    draws: Floats

    def __call__(self, rows: Rows) -> Rows:
        values = np.where(self.dropped, 0.0, rows.values)
        keys, copies = _keys(rows.values, self.spread), np.full(len(rows), self.copies)
        heavy = np.isin(keys, self.heavy[0])
        copies[heavy] = self.heavy[1][np.searchsorted(self.heavy[0], keys[heavy])]
        keys += self.crowded * rows.numbers_of(np.arange(len(rows)))
        for i, own in enumerate(self.columns):
            noise = self.draws[(keys + i * (keys // 7 + 1)) % len(self.draws)]
            values[:, own.position] = own.tamed(values[:, own.position], noise)
        weights = rows.weights if (copies == 1).all() else rows.frequencies / copies
        return replace(rows, values=values, weights=weights)


def _keys(values: Floats, spread: tuple[Floats, Floats]) -> Ints:
    sizes = np.abs(deviations(values, *spread)).clip(max=100)
    return (sizes @ np.linspace(1e6, 2e6, values.shape[1])).astype(np.int64)


def find_view(summary: DataSummary) -> View | None:
    """Return the view of a table, unless that is the table itself."""
    if len(rows := summary.distinct) <= _FEW_VALUES:
        return None
    values, series = rows.values, summary.stretches
    gaps = np.diff(series.numbers, append=np.inf)
    firsts = np.flatnonzero(gaps < 10 * np.median(gaps))
    dropped, determined = find_counters(summary.sample), summary.relations[1]
    # Where most columns rise, those are the readings.
    dropped &= 2 * dropped.sum() <= len(dropped)
    dropped |= determined is not None and determined
    ordered = np.sort(values, axis=0)
    n_values = 1 + (ordered[1:] > ordered[:-1]).sum(axis=0)
    first, middle, third = ranked(ordered, [0.25, 0.5, 0.75])
    odd = np.abs(first + third - 2 * middle) > UNEVEN * (third - first)
    reach = max(int(_HEAP_SHARE * (values == values).sum(axis=0).min()) - 1, 1)
    odd |= (ordered[reach:] == ordered[:-reach]).any(axis=0)
    odd &= ~dropped & (n_values > 1)
    pairs = np.add.outer(firsts[:: len(firsts) // 1000 + 1], [0, 1])
    found = (_column(j, ordered[:, j], series.values[pairs, j]) for j in odd.nonzero()[0].tolist())
    columns = [own for own in found if own.blur or own.bend or own.heaps]
    # With a column or two, even fine values often meet.
    crowded = np.log(n_values).sum() < np.log(100.0 * len(rows) ** (1 + (rows.n_nodes > 2)))
    counts, spread = np.ones(len(rows)) if crowded else rows.frequencies, robust_spread(values)
    copies = max(float(np.quantile(counts, 0.75, method="lower")), 1.0)
    # Rows of zeros may be a real regime.
    heavy = np.flatnonzero((counts > _HEAVY * copies) & (np.abs(values) > 0).any(axis=1))
    if not (columns or dropped.any() or copies > 1 or len(heavy)):
        return None
    keys, at = np.unique(_keys(values[heavy], spread), return_index=True)
    draws = np.random.default_rng(0).standard_normal(_N_DRAWS)
    return View(columns, dropped, copies, (keys, counts[heavy[at]]), bool(crowded), spread, draws)


def _column(position: int, cells: Floats, pairs: Floats) -> Column:
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    total, padded = counts.sum(), np.concatenate([[0] * 3, counts, [0] * 3])
    around = np.max([padded[i : i + len(counts)] for i in (0, 1, 2, 4, 5, 6)], axis=0)
    heaped = (counts >= _HEAP_SHARE * total) & (counts > _HEAP_RATIO * around)
    heaped &= len(values) > _FEW_VALUES
    # Several are the steps of a sensor at rest.
    heaped[1:-1] &= heaped[1:-1].sum() == 1
    own, rest = counts * ~heaped, np.repeat(values, counts * ~heaped)
    blur = 0.0
    if own @ (own - 1) > _COARSE * len(rest) * (len(rest) - 1):
        blur = np.partition(np.abs(values - values[own.argmax()]), 1)[1] / 2
    bend = find_bend(rest, pairs) if len(values) > _FEW_VALUES else None
    heaps = zip(values[heaped], counts[heaped] / total, strict=True)
    return Column(position, blur, bend, [_heap(*own, rest, bend or np.copy) for own in heaps])


def _heap(value: float, share: float, rest: Floats, bend: Any) -> Heap:
    """`rest` has the column's other cells, in order."""
    points = bend(rest)
    if not rest[0] < value < rest[-1]:
        # A limit of detection stands for the tail that goes on from the nearer half of the rest.
        edge = points[0 if value < rest[0] else -1]
        deviation = (np.median(points) - edge) / (ndtri((1 + share) / 2) - ndtri(share))
        return Heap(value, edge - deviation * ndtri(share), deviation, share)
    typical = min(abs(value - rest.mean()), abs(value - np.median(rest))) < 0.05 * rest.std()
    if typical or share < _RESTING:
        return Heap(value)
    # A set point is spread until it is no denser than the cells around it.
    width = np.quantile(np.abs(points - bend(value)), min(share / (1 - share), 0.75))
    return Heap(value, bend(value), width / 2)
