"""Whether a column is skewed in itself, and the arcsinh that then straightens it."""

from typing import Any, NamedTuple

import numpy as np

from ghmm._common.types import Floats

# A skewed column is straightened if that gains this many nats a row, as real clusters might.
_SKEW_GAIN = 0.2
# A far minority also skews a column, but leaves its quartiles more even than this.
UNEVEN = 0.15
# So many of its quantiles stand for a column.
_N_CELLS = 400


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
