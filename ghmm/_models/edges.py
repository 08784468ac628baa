"""From z-scores to edge probabilities, by empirical Bayes."""

import numpy as np

from ghmm import _core
from ghmm._common.types import Bools, Floats, Totals

# A pair's z-score is N(0, 1) if it is no edge, and otherwise N(mean, 1) for one of these means.
_MEANS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5, 9, 11, 14])
# Means near zero can hardly be told from no edge, so the smallest allowed is 2, unless lowering
# it a step gains the given log-likelihood, as it does for a dense, faint graph.
_SMALLEST_MEANS = np.array([2, 1, 0.5])
_PRICE_OF_A_STEP = 3.0
# The scores are binned, so that the fit costs the same for any number of pairs.
_GRID = np.linspace(-8, 14, 177)
_DENSITIES = np.exp(-0.5 * (_GRID - _MEANS[:, None]) ** 2)


def edge_probabilities(scores: Floats, mask: Bools | None, *, faint: bool = True) -> Floats:
    """Return each pair's probability of being an edge, from a symmetric matrix of z-scores."""
    pairs = np.triu(np.ones(scores.shape, dtype=bool) if mask is None else mask, 1)
    probabilities = np.zeros(scores.shape)
    if pairs.any():
        probabilities[pairs] = _posterior(scores[pairs], _SMALLEST_MEANS[: None if faint else 1])
    return probabilities + probabilities.T


def z_scores(estimate: Floats, errors: Floats, totals: Totals, filler: Floats) -> Floats:
    """Score estimates of the weights, whose standard errors assume complete rows.

    `filler` is the graph of the model that filled in any missing cells.
    """
    if totals.unseen is None:
        return estimate / errors
    lost = np.diag(totals.unseen)
    seen = np.clip(1 - (lost + lost[:, None] - totals.unseen) / totals.n_rows, 0, 1)
    # Filled-in cells carry no information, and pull the estimate towards the filler. Where few
    # rows see a pair, undoing that pull in full would only amplify noise.
    return (filler + (estimate - filler) / np.maximum(seen, 0.25)) * np.sqrt(seen) / errors


def consistent(probabilities: Floats, graph: Floats) -> Floats:
    """Cap at one half the probability of a pair to which the likelihood gave no weight."""
    return np.where(graph > 0, probabilities, np.minimum(probabilities, 0.5))


def _posterior(scores: Floats, smallest_means: Floats) -> Floats:
    # No edge makes a score negative, so those show the null's true width; ten imagined scores
    # of width one steady the estimate.
    negative = np.maximum(scores[scores < 0], _GRID[0])
    width = max(1.0, np.sqrt((negative @ negative + 10) / (len(negative) + 10)))
    scores = np.clip(scores / width, _GRID[0], _GRID[-1])

    position = (scores - _GRID[0]) / (_GRID[1] - _GRID[0])
    below = np.minimum(position.astype(np.intp), len(_GRID) - 2)
    counts = np.zeros(len(_GRID))
    counts += np.bincount(below, below + 1 - position, len(_GRID))
    counts += np.bincount(below + 1, position - below, len(_GRID))

    # One row of mixing proportions per choice of smallest mean. Two imagined pairs, one an edge
    # and one not, keep tiny graphs from certainty.
    imagined = (smallest_means[:, None] <= _MEANS).astype(float)
    imagined /= imagined.sum(axis=1, keepdims=True)
    imagined[:, 0] = 1
    shares = _core.proportions(_DENSITIES, counts, imagined, 100)
    densities = shares @ _DENSITIES
    best = (np.log(densities) @ counts - _PRICE_OF_A_STEP * np.arange(len(shares))).argmax()
    curve = 1 - shares[best, 0] * _DENSITIES[0] / densities[best]
    return np.clip(np.interp(scores, _GRID, curve), 0, 1)
