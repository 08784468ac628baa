"""What a series looks like around each row, for k-means to start from."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ghmm import _core
from ghmm._common.spread import standardised
from ghmm._common.types import Floats
from ghmm._search.bimodal import rank_by_bimodality

# Up to this many rows are judged for bimodality.
_N_ROWS = 500


def window_features(view: str, points: Floats, steps: Floats, window: int, size: int) -> Floats:
    """Return features for `size` clusters, from standardised rows and their latest changes.

    Rolling means show levels, spreads show volatility, and the size of the changes shows rhythm.
    """
    if view == "slowest":
        directions = _slowest_first(points, steps)
        points, steps = _standardised(points @ directions), steps @ directions
        if window == 1:
            # A step that is small beside a column's spread can still be all that is slow.
            return np.ascontiguousarray(points[:, : size - 1])
    means, changes = uniform_filter1d(points, window, axis=0), np.abs(steps)
    changes = uniform_filter1d(changes, window, axis=0) + 0.02 * changes.mean(axis=0)
    changes = np.log(np.maximum(changes, 1e-100))
    if view == "bimodal":
        features = _standardised(np.hstack([means, changes]))
        best, scores = rank_by_bimodality(features[:: len(features) // _N_ROWS + 1].T, size - 1)
        return np.ascontiguousarray(features[:, best] * scores)
    variances = np.maximum(uniform_filter1d(points**2, window, axis=0) - means**2, 0)
    return np.hstack([means / 2, np.log(variances + 0.01) / 4, changes])


def _slowest_first(points: Floats, steps: Floats) -> Floats:
    """Return the generalised eigenvectors of the rows' scatter against that of their changes."""
    values, vectors = _core.decompose(steps.T @ steps / len(steps))
    whitener = vectors.T / np.sqrt(np.maximum(values, 1e-9 * max(values[-1], 1)))
    white = points @ whitener
    return whitener @ _core.decompose(white.T @ white)[1][::-1].T


def _standardised(values: Floats) -> Floats:
    return standardised(values, np.ones(len(values)))
