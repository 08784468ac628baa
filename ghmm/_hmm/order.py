"""How many lags pay, given the labels of a pilot fit that had the usual number."""

import math

import numpy as np

from ghmm._common.types import Floats, Ints
from ghmm._em.rows import first_rows
from ghmm._hmm.lags import USUAL_LAGS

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


def choose_order(values: Floats, cuts: Ints, labels: Ints) -> int:
    """Return the least order that has most of the best one's gain, if that is worth having."""
    firsts, values = first_rows(labels, cuts), values[:, :: values.shape[1] // _N_COLUMNS + 1]
    ages = np.arange(len(labels)) - np.repeat(firsts, np.diff(firsts, append=len(labels)))
    rows, orders = np.arange(0, len(labels), len(labels) // _N_ROWS + 1), (USUAL_LAGS, *_ORDERS)
    gains = np.zeros(len(orders))
    for k in np.unique(labels[rows]):
        for i, order in enumerate(orders):
            own = rows[(labels[rows] == k) & (ages[rows] >= order)]
            if len(own) >= _ROWS_PER_LAG * order:
                windows = values.T[:, own[:, None] - np.r_[1 : order + 1, 0]]
                gains[i] += _gain(windows, USUAL_LAGS * (i > 0)) / (len(rows) * values.shape[1])
    if gains[1:].max() < _LEAST_GAIN + _SHARE * gains[0] * (np.ptp(labels) > 0):
        return USUAL_LAGS
    return _ORDERS[np.argmax(gains[1:] >= 0.9 * gains[1:].max())]


def _gain(windows: Floats, first: int) -> float:
    """Return what the lags after the `first` gain in BIC, given (N, rows, lags and the cell)."""
    whole = ~np.isnan(windows).any(axis=2, keepdims=True)
    counts, size = np.maximum(whole.sum(axis=(1, 2)), 1), windows.shape[2]
    centres = np.where(whole, windows, 0).sum(axis=1, keepdims=True) / counts[:, None, None]
    offsets = np.where(whole, windows - centres, 0)
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True) + 1e-300
    # The last line of the factor has what each further lag explains, and what is left.
    parts = np.linalg.cholesky(offsets.swapaxes(1, 2) @ offsets + 1e-8 * np.eye(size))[:, -1] ** 2
    gains = counts * np.log(parts[:, first:].sum(axis=1) / parts[:, -1]).clip(0, 10)
    gains -= (size - 1 - first) * math.log(windows.shape[1])
    return float(gains.clip(0) @ (counts >= _ROWS_PER_LAG * (size - 1)))
