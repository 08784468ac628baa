"""Drawing series whose coefficients change from row to row."""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ghmm._common.types import Floats

_LARGEST_ROOT = 0.999


def autoregress(shocks: Floats, coefficients: Floats) -> Floats:
    """Return x, where x[t] = shocks[t] + sum_l coefficients[t, l] x[t - l - 1], from zeros."""
    n_rows, n_lags = coefficients.shape
    bands = np.zeros((n_lags + 1, n_rows))
    bands[0] = 1
    for lag in range(1, min(n_lags + 1, n_rows)):
        bands[lag, :-lag] = -coefficients[lag:, lag - 1]
    return dtbtrs(bands, shocks.reshape(n_rows, -1), uplo="L")[0].reshape(shocks.shape)


def damped(coefficients: Floats) -> Floats:
    """Damp the autoregressions that would explode. Each has its lags along the last axis."""
    n_lags = coefficients.shape[-1]
    companions = np.tile(np.eye(n_lags, k=-1), (*coefficients.shape[:-1], 1, 1))
    companions[..., 0, :] = coefficients
    largest = np.abs(np.linalg.eigvals(companions)).max(axis=-1, keepdims=True)
    return coefficients / np.maximum(largest / _LARGEST_ROOT, 1) ** np.arange(1, n_lags + 1)
