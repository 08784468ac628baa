"""Exact relations between columns: rows that were centred, and totals, shares or copies."""

from contextlib import suppress

import numpy as np
from scipy.linalg import qr

from ghmm import _core
from ghmm._common.spread import robust_spread, standardised
from ghmm._common.types import Bools, Floats
from ghmm._passes.table import Table

# A combination of standardised columns with more variance than this is no relation, however
# coarsely they were rounded. Nor is one that lies less than this factor below all the rest.
_NO_VARIANCE = 1e-3
# The rows' sum is constant, but for rounding, below this share of what unrelated columns give it.
_STEADY_SUM = 1e-3
# What single precision leaves of a standardised column's variance, at a mean of 30 deviations.
_PRECISION = 1e-11


def find_relations(sample: Table) -> tuple[Floats | None, Bools | None, bool]:
    """Return the `level`, `determined` and `shares` of `Floors`. One at most holds.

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
    points = standardised(complete[:, varying], np.ones(len(complete)))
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
