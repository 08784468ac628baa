"""What the sample shows of the columns: their signs, their resolution and any exact relations."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import qr

from ghmm import _core
from ghmm._common.matrices import main_direction, robust_spread, standardised
from ghmm._common.rows import RowSummary
from ghmm._common.types import Bools, Floats
from ghmm._em.gaussians import VarianceFloors
from ghmm._em.rows import IndependentRows

# A value with this share of the rows, and this many, can be a spike. A column has a few at most.
_SPIKE_SHARE, _SPIKE_ROWS, _N_SPIKES = 0.02, 5, 3
# The nats per row that clusters may still gain from a spike: less than real clusters usually do.
_SPIKE_GAIN = 0.15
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


def find_floors(sample: IndependentRows, summary: RowSummary) -> VarianceFloors:
    rounding, spread = np.zeros((2, sample.n_nodes))
    spikes = np.zeros((_N_SPIKES, 2, sample.n_nodes))
    ranges = summary.high - summary.low
    weights = sample.frequencies
    alike = weights.min() == weights.max()
    for j in np.flatnonzero(ranges > 0):
        column = sample.values[:, j]
        # NaN sorts last.
        n_seen = len(column) - (np.count_nonzero(np.isnan(column)) if sample.incomplete else 0)
        if alike:
            ordered = np.sort(column)[:n_seen], weights[:n_seen]
        else:
            order = np.argsort(column)[:n_seen]
            ordered = column[order], weights[order]
        rounding[j], spread[j], found = _column_floors(*ordered)
        for i, spike in enumerate(found):
            spikes[i, :, j] = spike
        if rounding[j] == 0:
            # Only rows outside the sample differ.
            rounding[j] = ranges[j] ** 2 / max(summary.n_rows, 12)
    # A constant column has no unit of its own, and any value serves all clusters alike.
    known = spread[spread > 0]
    rounding[ranges == 0] = np.median(known) if len(known) else 1.0
    binding = (spikes[:, 1] > rounding).any(axis=1)
    return VarianceFloors(np.vstack([rounding, spread, *spikes[binding]]), *find_relations(sample))


def _column_floors(
    ordered: Floats, weights: Floats
) -> tuple[float, float, list[tuple[float, float]]]:
    steps = ordered[1:] - ordered[:-1]
    gaps = steps[steps > _ROUNDING * np.abs(ordered[1:])]
    if len(gaps) == 0:
        return 0.0, 0.0, []
    # Many ties show values on a grid. Otherwise all that is known is that the grid is finer
    # than the least gap.
    gaps.sort()
    n_rows, middle, total = len(ordered), len(gaps) // 2, weights.sum()
    resolution = (gaps[middle] + gaps[~middle]) / 2 if len(gaps) < 0.95 * (n_rows - 1) else gaps[0]
    centred = ordered - weights @ ordered / total
    variance = weights @ (centred * centred) / total
    quartiles = ordered[-1 - n_rows // 4] - ordered[n_rows // 4]
    spikes = []
    if len(gaps) < (1 - _SPIKE_SHARE) * n_rows or weights.max() >= _SPIKE_ROWS:
        firsts = np.concatenate([[0], steps.nonzero()[0] + 1])
        spikes = list(_spikes(ordered[firsts], np.add.reduceat(weights, firsts), variance))
    return min(resolution**2 / 12, variance), min(quartiles**2 or variance, variance), spikes


def _spikes(values: Floats, masses: Floats, variance: float) -> Iterator[tuple[float, float]]:
    """Yield the values that stand out from their neighbours, each with a floor.

    A cluster could gain without limit by taking just those rows. So the value stands for an
    interval, as wide as it takes to hold about as many of the other rows, at which they would gain
    nothing. The floor is a little below that.
    """
    total, padded = masses.sum(), np.concatenate([[0], masses, [0]])
    least = max(_SPIKE_SHARE * total, _SPIKE_ROWS)
    found = ((masses >= least) & (masses > 3 * np.maximum(padded[:-2], padded[2:]))).nonzero()[0]
    for i in found[np.argsort(-masses[found], kind="stable")[:_N_SPIKES]]:
        distances = np.abs(values - values[i])
        nearest = np.argsort(distances)[1:]
        wanted = min(masses[i], 0.75 * (total - masses[i]))
        width = distances[nearest[np.searchsorted(np.cumsum(masses[nearest]), wanted)]]
        allowed = math.exp(-2 * _SPIKE_GAIN * total / masses[i])
        yield values[i], allowed * min(width**2 / 12, variance / 4)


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
    rounding = (_last_digit(complete[:200]) / deviations)[varying] ** 2 / 12
    exact = spectrum < np.minimum(4 * vectors**2 @ rounding + _PRECISION, _NO_VARIANCE)
    # Long diffusion also gives tiny eigenvalues, but most of them, or with no gap above.
    gaps = np.maximum(spectrum[:-1], 1e-15) < _NO_VARIANCE * spectrum[1:]
    last = (np.logical_and.accumulate(exact)[:-1] & gaps)[: len(spectrum) // 2].nonzero()[0]
    relations = np.zeros((last.max(initial=-1) + 1, n_nodes))
    relations[:, varying] = vectors[: len(relations)]
    return relations, deviations


def _last_digit(values: Floats) -> Floats:
    """Return the power of ten that each column was rounded to, or zero."""
    units = 10.0 ** -np.arange(9)[:, None]
    multiples = values / units[:, None]
    return (units * (np.abs(multiples - multiples.round()) < 0.01).all(axis=1)).max(axis=0)
