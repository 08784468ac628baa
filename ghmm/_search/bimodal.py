"""The columns and directions along which the rows fall most clearly into two groups.

k-means weighs all columns alike, so it cannot see one telling column among many.
"""

import math

import numpy as np
from scipy.special import ndtri

from ghmm import _core
from ghmm._common.types import Floats, Ints

# Up to this many rows are judged, at cuts that divide them into this many parts.
_N_ROWS, _N_PARTS = 500, 50


def most_bimodal(points: Floats, n_features: int) -> Floats:
    """Return so many features of the standardised rows, each as large as it is bimodal.

    They are picked from the columns, the principal components, and what the other columns leave
    unexplained of each.
    """
    some = points[:: math.ceil(len(points) / _N_ROWS)]
    directions = np.eye(points.shape[1])
    if len(some) > 2 * points.shape[1]:
        values, vectors = _core.decompose(some.T @ some / len(some))
        varying = values > 1e-9 * values[-1]
        values, vectors = values[varying], vectors[varying]
        directions = np.vstack([directions, vectors, vectors.T / values @ vectors])
    lines = directions @ some.T
    best, scores = rank_by_bimodality(lines, n_features)
    spreads = lines[best].std(axis=1)
    return points @ directions[best].T * (scores / np.where(spreads > 0, spreads, 1))


def rank_by_bimodality(lines: Floats, n_best: int) -> tuple[Ints, Floats]:
    """Return the positions and scores of the best lines. Ties within rounding keep their order."""
    scores = bimodality(lines)
    best = np.argsort(-scores.round(6), kind="stable")[:n_best]
    return best, scores[best]


def bimodality(lines: Floats) -> Floats:
    """Return how much more of each line's variance a cut can explain than of a Gaussian's.

    It is the logarithm of the ratio of the variances that are left, at the best cut.
    """
    n_rows = lines.shape[1]
    # The cuts lie alike from either end, so that negating a line changes nothing.
    lower = np.arange(1, _N_PARTS // 2 + 1) * n_rows // _N_PARTS
    cuts = np.union1d(lower[lower > 0], n_rows - lower[lower > 0])
    shares, ordered = cuts / n_rows, lines - lines.mean(axis=1, keepdims=True)
    ordered.sort()
    variances = np.einsum("ij,ij->i", ordered, ordered)[:, None] / n_rows
    sums = np.add.reduceat(ordered, [0, *cuts], axis=1).cumsum(axis=1)[:, :-1] / n_rows
    explained = sums**2 / (shares * (1 - shares)) / np.maximum(variances, 1e-20)
    usual = np.exp(-(ndtri(shares) ** 2)) / (2 * np.pi * shares * (1 - shares))
    return np.log(((1 - usual) / np.maximum(1 - explained, 1e-3)).max(axis=1, initial=1))
