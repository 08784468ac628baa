"""What the sample shows of the columns: their signs, their resolution and any exact relations."""

from contextlib import suppress

import numpy as np
from scipy.linalg import qr

from ghmm import _core
from ghmm._common import Bools, Floats, RowSummary, centred, quantiles, robust_spread, standardised
from ghmm._common.matrices import column_means, main_direction, ranked
from ghmm._em import IndependentRows

# Fewer rows than this can rise steadily by chance.
ENOUGH_ROWS = 12
# Values this close, relative to their size, differ by rounding alone.
_ROUNDING = 3 * np.finfo(float).eps
# A combination of standardised columns with more variance than this is no relation, however
# coarsely they were rounded. Nor is one that lies less than this factor below all the rest.
_NO_VARIANCE = 1e-3
# The rows' sum is constant, but for rounding, below this share of what unrelated columns give it.
_STEADY_SUM = 1e-3
# What single precision leaves of a standardised column's variance, at a mean of 30 deviations.
_PRECISION = 1e-11


def find_orientation(filled: IndependentRows) -> Floats:
    """Return a sign for each column, which makes the table the same however they were negated."""
    points = standardised(filled.values, filled.frequencies)
    direction = main_direction(points.T * (filled.frequencies / filled.frequencies.sum()) @ points)
    skew = filled.frequencies @ (points @ direction) ** 3
    return np.where(direction * skew < 0, -1.0, 1.0)


def find_limits(sample: IndependentRows, summary: RowSummary) -> Floats:
    """Return the `limits` of `VarianceFloors`."""
    ordered, seen = np.sort(sample.values, axis=0), sample.values == sample.values
    gaps = np.diff(ordered, axis=0, append=np.nan)
    gaps[gaps <= _ROUNDING * np.abs(ordered)] = np.nan
    # Many ties show values on a grid. Otherwise all that is known is that the grid is finer
    # than the least gap.
    resolution, tied = np.fmin.reduce(gaps), (gaps > 0).sum(axis=0) < 0.95 * (seen.sum(axis=0) - 1)
    resolution[tied] = quantiles(gaps[:, tied], [0.5])[0]
    first, third = ranked(ordered, [0.25, 0.75])
    offsets = centred(sample.values)
    means, squares = (column_means(own, sample.weights) for own in (offsets, offsets**2))
    spreads, variances = np.where(third > first, (third - first) ** 2, np.inf), squares - means**2
    limits = np.where(resolution > 0, np.minimum([resolution**2 / 12, spreads], variances), 0)
    (rounding, spread), ranges = limits, summary.high - summary.low
    # Where only rows outside the sample differ.
    rounding += (rounding == 0) * ranges**2 / max(summary.n_rows, 12)
    # A constant column has no unit of its own, and any value serves all clusters alike.
    if not ranges.all():
        rounding[ranges == 0] = np.median(spread[spread > 0]) if spread.any() else 1.0
    return limits


def find_relations(sample: IndependentRows) -> tuple[Floats | None, Bools | None, bool]:
    """Return the `level`, `determined` and `shares` of `VarianceFloors`. One at most holds.

    Removing each row's mean leaves one relation, in which all the columns have positive weights,
    whatever units they were given since. So do shares of a whole, but those are never negative.
    """
    values, n_nodes = sample.values, sample.n_nodes
    if n_nodes < 2 or len(sample) < 5:
        return None, None, False
    complete, spread = values[~np.isnan(values).any(axis=1)], robust_spread(values)[1]
    # A mean that was taken over the observed cells leaves them a sum of zero.
    sums = [np.nansum(rows, axis=1) for rows in (values, complete) if len(rows) >= 5]
    if n_nodes > 2 and min(map(np.var, sums)) < _STEADY_SUM * (spread @ spread):
        return (np.ones(n_nodes), None, False) if (values < 0).any() else (None, None, True)
    relations, deviations = _exact_combinations(complete)
    if len(relations) == 0:
        return None, None, False
    first = relations[0] * np.sign(relations[0].sum())
    # Some columns may have been negated since. A total has just one sign of its own.
    weights = first if (first < 0).sum() in (1, n_nodes - 1) else np.abs(first)
    if len(relations) == 1 and n_nodes > 2 and weights.min() > 1e-3 / n_nodes:
        return first / deviations, None, False
    # A total varies more than its parts do. Of equals, such as copies, the later column goes.
    pivots = qr(relations * np.linspace(1, 1.01, n_nodes), mode="r", pivoting=True)[1]
    return None, np.isin(np.arange(n_nodes), pivots[: len(relations)]), False


def _exact_combinations(complete: Floats) -> tuple[Floats, Floats]:
    """Return the combinations of standardised columns that are constant, and the deviations."""
    n_nodes = complete.shape[1]
    none = np.zeros((0, n_nodes)), np.ones(n_nodes)
    if len(complete) < n_nodes + 10:
        return none
    varying = np.ptp(complete, axis=0) > 0
    points = standardised(complete[:, varying])
    correlations = points.T @ points / len(points)
    # A factorisation, which is far quicker than a decomposition, clears most tables.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlations - _NO_VARIANCE * np.eye(len(correlations)))
        return none
    spectrum, vectors = _core.decompose(correlations)
    deviations = np.where(varying, complete.std(axis=0), 1)
    rounding = (last_digit(complete[:200]) / deviations)[varying] ** 2 / 12
    exact = spectrum < np.minimum(4 * vectors**2 @ rounding + _PRECISION, _NO_VARIANCE)
    # Long diffusion also gives tiny eigenvalues, but most of them, or with no gap above.
    gaps = np.maximum(spectrum[:-1], 1e-15) < _NO_VARIANCE * spectrum[1:]
    last = (np.logical_and.accumulate(exact)[:-1] & gaps)[: len(spectrum) // 2].nonzero()[0]
    relations = np.zeros((last.max(initial=-1) + 1, n_nodes))
    relations[:, varying] = vectors[: len(relations)]
    return relations, deviations


def last_digit(values: Floats) -> Floats:
    """Return the power of ten that each column was rounded to, or zero."""
    units = 10.0 ** -np.arange(9)[:, None]
    multiples = values / units[:, None]
    return (units * ~(np.abs(multiples - multiples.round()) >= 0.01).any(axis=1)).max(axis=0)


def find_counters(sample: IndependentRows) -> Bools:
    """A clock is a straight line. A count rises, or has too few repeats for chance."""
    rows = sample.values
    if len(rows) < ENOUGH_ROWS:
        return np.zeros(sample.n_nodes, bool)
    some = slice(None, None, len(rows) // 200 + 1)
    rises, ramp = rows[-1] - rows[0], np.linspace(0, 1, len(rows))[some, None]
    # To within the unevenness of a draw, which can also hit one row twice.
    found = np.ptp(rows[some] - ramp * rises, axis=0) < np.abs(rises) * min(1e-3, 3 / len(rows))
    once = np.r_[True, np.diff(sample.numbers) != 0]
    for j in np.flatnonzero(~(np.floor(rows[some]) < rows[some]).any(axis=0)):
        steps = np.diff(column := rows[once & ~np.isnan(rows[:, j]), j])
        if len(column) >= ENOUGH_ROWS:
            size = len(column)
            dense = size - 1 <= np.ptp(column) < size**2 / 25 and len(np.unique(column)) == size
            found[j] |= dense or max((steps > 0).mean(), (steps < 0).mean()) > 0.95
    return found
