"""How many lags and regimes a chain needs, where BIC on the whole model would misjudge that."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ghmm._common import Floats, Ints, Workers
from ghmm._em import Run, first_rows
from ghmm._hmm.e_step import ages
from ghmm._hmm.lags import USUAL_LAGS
from ghmm._hmm.markov import lags_of

# The last takes in a day of hourly rows.
_ORDERS = (4, 8, 16, 26)
_ROWS_PER_LAG = 10
# The regressions are on about this many rows and columns.
_N_ROWS, _N_COLUMNS = 3000, 16
# More lags must lower the innovations' log variance by this much.
_LEAST_GAIN = 0.05
# Among several regimes they blur the switches, so there they must also add this share of what the
# usual lags gain.
_SHARE = 0.5
# The last so many regimes are taken for spare ones, if there are as many before them.
_N_SPARE = 4
# A regime must earn this multiple of what a spare one does, or this share of the whole gain.
_MULTIPLE, _OF_ALL = 3, 0.05


def choose_order(values: Floats, cuts: Ints, labels: Ints, asked: int | None) -> int:
    """Return the least order that has most of the best one's gain, if that is worth having.

    Up to an order that was `asked` for, any gain is.
    """
    values = values if asked else values[:, :: values.shape[1] // _N_COLUMNS + 1]
    rows = np.arange(0, len(labels), len(labels) // _N_ROWS + 1)
    n_before = ages(rows, first_rows(labels, cuts))
    orders = sorted({min(n, asked or n) for n in (USUAL_LAGS, *_ORDERS, asked or USUAL_LAGS)})
    gains = np.zeros(len(orders))
    for k in np.unique(labels[rows]):
        for i, order in enumerate(orders):
            own = rows[(labels[rows] == k) & (n_before >= order)]
            if len(own) >= _ROWS_PER_LAG * order:
                windows = values.T[:, own[:, None] - np.r_[1 : order + 1, 0]]
                gains[i] += _gain(windows, USUAL_LAGS * (i > 0)) / (len(rows) * values.shape[1])
    if asked:
        return orders[np.r_[0, gains[1:]].argmax()]
    if gains[1:].max() < _LEAST_GAIN + _SHARE * gains[0] * (np.ptp(labels) > 0):
        return USUAL_LAGS
    return _ORDERS[np.argmax(gains[1:] >= 0.9 * gains[1:].max())]


def evidence_for_two(windows: Floats, labels: Ints) -> float:
    """Return what two regimes gain over one in BIC, if they need differ only in one column."""
    deviances, sizes, size = [], [], len(labels)
    if np.bincount(labels, minlength=2).min() < _ROWS_PER_LAG * USUAL_LAGS:
        return -math.inf
    for own in windows, windows[:, labels == 0], windows[:, labels == 1]:
        counts, offsets, scales, factors = _regress(own)
        errors = np.abs(offsets @ np.linalg.inv(factors)[:, -1, :, None] * scales)[..., 0]
        # Laplace's deviance of errors that are capped, so that heavy tails pass for no regime.
        errors = np.minimum(errors, 4 * (errors.sum(axis=1) / counts)[:, None])
        sizes.append(factors[:, -1, -1] * errors.sum(axis=1) / counts + 1e-300)
        deviances.append(2 * counts * np.log(sizes[-1]))
    n_switches = int(np.count_nonzero(np.diff(labels)))
    price = (USUAL_LAGS + 2) * math.log(size) + 2 * math.log(len(windows))
    price += 2 * n_switches * math.log(math.e * size / n_switches)
    # A column that rests on one value in a regime, or has no cell there, has nothing to weigh.
    sound = np.min(sizes, axis=0) > 1e-6 * sizes[0]
    return float((deviances[0] - deviances[1] - deviances[2]).max(initial=0, where=sound) - price)


def _regress(windows: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Given (N, rows, lags and then the cell), return each column's number of whole rows.

    Then come those about their mean, what they were divided by, and their scatter's factor.
    """
    whole = ~np.isnan(windows).any(axis=2, keepdims=True)
    counts = np.maximum(whole.sum(axis=(1, 2)), 1.0)
    centres = np.where(whole, windows, 0).sum(axis=1, keepdims=True) / counts[:, None, None]
    offsets = np.where(whole, windows - centres, 0)
    offsets /= (scales := np.abs(offsets).max(axis=(1, 2), keepdims=True) + 1e-300)
    scatters = offsets.swapaxes(1, 2) @ offsets + 1e-8 * np.eye(windows.shape[2])
    return counts, offsets, scales, np.linalg.cholesky(scatters)


def _gain(windows: Floats, first: int) -> float:
    """Return what the lags after the `first` gain in BIC, over all the columns."""
    (counts, *_, factors), n_lags = _regress(windows), windows.shape[2] - 1
    # The last line of a factor has what each further lag explains, and what is left.
    parts = factors[:, -1] ** 2
    gains = counts * np.log(parts[:, first:].sum(axis=1) / parts[:, -1]).clip(0, 10)
    gains -= (n_lags - first) * math.log(windows.shape[1])
    return float(gains.clip(0) @ (counts >= _ROWS_PER_LAG * n_lags))


def revised_bics(rows: Any, runs: Sequence[Run], bics: Floats, workers: Workers) -> Floats:
    """Return the criterion for fits of ascending K, given their sample. The best keeps its BIC."""
    found, sizes = bics.copy(), np.array([run.n_components for run in runs])
    for i, run in enumerate(runs[1:], 1):
        prior: Any = run.mixture.prior
        # By switching at most rows, a chain only dodges the price of its lags.
        if lags_of(run.mixture) and prior.weights @ prior.transmat.diagonal() < 0.5:
            found[i] = np.inf
    # The slope heuristic: no model fits a real series, so spare regimes gain more than chance. But
    # if the last ones are the best, and the lags leave nothing unexplained, they may be real.
    misfit = (lags := lags_of(runs[0].mixture)) and lags.memory > 1
    if len(runs) >= 2 * _N_SPARE and (misfit or found.argmin() <= len(runs) - _N_SPARE):
        deviances = -2 * np.array([run.statistics.log_likelihood for run in runs])
        spare = np.sort(-np.diff(deviances[-_N_SPARE - 1 :]))[(_N_SPARE - 1) // 2]
        paid = np.ptp(bics - deviances) / np.ptp(sizes)
        found += sizes * np.clip(_MULTIPLE * spare - paid, 0, _OF_ALL * (found[0] - found.min()))
    if found.argmin() == 0 and sizes[:2].tolist() == [1, 2]:
        earlier = rows.earlier_rows()[:USUAL_LAGS]
        windows = np.dstack([*earlier, rows.table.values]).swapaxes(0, 1)
        labels = rows.evaluate(runs[1].mixture, "labels", workers)
        # Without lags, slow noise would pass this test.
        if (earlier or rows.memory == 1) and (gain := evidence_for_two(windows, labels)) > 0:
            found[0] = found[1:].min() + gain
    return found + (bics - found)[found.argmin()]
