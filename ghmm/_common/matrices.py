"""Small operations on graphs, and quick summaries of rows and of symmetric matrices."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ghmm._common.types import Bools, Floats


def laplacian(adjacency: Floats) -> Floats:
    """Return diag(|W| 1) - W, for one graph or a stack of them."""
    result = 0.0 - adjacency
    nodes = np.arange(adjacency.shape[-1])
    result[..., nodes, nodes] += np.abs(adjacency).sum(axis=-1)
    return result


def n_edges(adjacency: Floats) -> int:
    return int(np.count_nonzero(adjacency)) // 2


def by_pair(matrix: Any) -> Any:
    """Return the entries above the diagonal, row by row. SciPy's `squareform` puts them back."""
    return matrix[~np.tri(len(matrix), dtype=bool)]


def mean_over_pairs(matrix: Floats) -> float:
    return float((matrix.sum() - matrix.trace()) / (matrix.size - len(matrix)))


def random_graph(n_nodes: int, mask: Bools | None, rng: np.random.Generator) -> Floats:
    """Return uniform random weights on all allowed pairs, with degrees of about one at most."""
    weights = np.triu(rng.uniform(0, 2 / n_nodes, (n_nodes, n_nodes)), 1)
    weights += weights.T
    return weights if mask is None else weights * mask


def robust_spread(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's median, and its deviation as the 10th and 90th percentiles show it.

    They come from a few hundred of the rows. The deviation is zero if most values are one.
    """
    low, middle, high = quantiles(values[:: len(values) // 400 + 1], [0.1, 0.5, 0.9])
    return middle, (high - low) / 2.56


def deviations(values: Floats, centre: Floats, spread: Floats) -> Floats:
    """Return robust z-scores, which are zero for missing cells and columns without a spread."""
    scores = (values - centre) / np.where(spread > 0, spread, np.inf)
    scores[np.isnan(scores)] = 0
    return scores


def column_means(values: Floats, weights: Floats | None = None) -> Floats:
    """Missing cells are left out, and a column that has no others gets zero."""
    shares = ~np.isnan(values) * (1.0 if weights is None else weights[:, None])
    return np.nansum(values * shares, axis=0) / np.maximum(shares.sum(axis=0), 1e-300)


def centred(values: Floats) -> Floats:
    # Offsets from the minimum keep a constant column exactly constant.
    offsets = values - np.fmin.reduce(values, initial=np.inf)
    return offsets - column_means(offsets)


def standardised(values: Floats, weights: Floats | None = None) -> Floats:
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    points = values - values[0]
    points -= shares @ points
    spread = np.sqrt(shares @ points**2)
    points /= np.where(spread > 0, spread, 1)
    return points


def main_direction(matrix: Floats) -> Floats:
    """Return the leading eigenvector times its eigenvalue, roughly, for a semidefinite matrix.

    Power steps cost next to nothing. Negating a node negates its entry, or all the others.
    """
    peak = float(matrix.diagonal().max())
    if not peak > 0:
        return np.zeros(len(matrix))
    matrix = matrix / peak
    image = matrix[np.round((matrix**2).sum(axis=1), 9).argmax()]
    # The eigenvalue is now between 1 and N, so its powers stay in range.
    for _ in range(29):
        image = matrix.dot(image)
    return peak * (matrix @ (image / math.sqrt(image @ image)))


def main_variance(covariance: Floats) -> float:
    return math.hypot(*main_direction(covariance))


def quantiles(values: Floats, shares: Sequence[float]) -> Floats:
    """Return those of each column's observed cells. Negating a column mirrors them."""
    return ranked(np.sort(values, axis=0), shares)


def ranked(ordered: Floats, shares: Sequence[float]) -> Floats:
    """Return the quantiles of sorted columns, in which NaN comes last."""
    last = np.full(ordered.shape[1], len(ordered) - 1)
    if np.isnan(ordered[-1]).any():
        last = np.maximum(last - np.isnan(ordered).sum(axis=0), 0)
    places = np.outer(shares, last).round(6)
    ends = ordered[np.array([np.floor(places), np.ceil(places)], np.intp), np.arange(len(last))]
    return ends[0] / 2 + ends[1] / 2
