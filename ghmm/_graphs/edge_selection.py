"""From z-scores to edge probabilities, by empirical Bayes."""

import math
from typing import NamedTuple

import numpy as np

from ghmm import _core
from ghmm._common.matrices import main_direction
from ghmm._common.types import Bools, Floats
from ghmm._em.gaussians import Totals

# A pair's z-score is N(0, 1) if it is no edge, and otherwise N(mean, 1) for one of these means.
_MEANS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5, 9, 11, 14])
# Means near zero can hardly be told from no edge, so the smallest allowed is 2, unless lowering
# it a step gains the given log-likelihood, as it does for a dense, faint graph.
_SMALLEST_MEANS = np.array([2, 1, 0.5])
_PRICE_OF_A_STEP = 3.0
# The scores are binned, so that the fit costs the same for any number of pairs.
_GRID = np.linspace(-14, 14, 225)
_DENSITIES = np.exp(-0.5 * (_GRID - _MEANS[:, None]) ** 2)
_MIRRORED = _DENSITIES[:, ::-1]


class Dependence(NamedTuple):
    """What a cluster's rows are worth as evidence for edges, given what ties them."""

    # Each pair's rows for one independent row, or None if they are independent.
    memory: Floats | None = None
    # The totals of their changes or log-ratios, if trends or a common whole would pass for edges.
    transformed: Totals | None = None

    def evidence(self, totals: Totals) -> Totals:
        """Return the totals that edges are scored on."""
        own = totals if self.memory is None else totals.discounted(self.memory)
        return self.transformed or own


def edge_probabilities(
    scores: Floats, mask: Bools | None, *, signed: bool = False, faint: bool = True
) -> Floats:
    """Return each pair's probability of being an edge, from a symmetric matrix of z-scores.

    If edges may be negative, such an edge's probability is negated.
    """
    pairs = upper_pairs(len(scores), mask)
    probabilities, smallest_means = np.zeros(scores.shape), _SMALLEST_MEANS[: None if faint else 1]
    if pairs.any():
        probabilities[pairs] = (_two_sided if signed else _one_sided)(scores, pairs, smallest_means)
    return probabilities + probabilities.T


def upper_pairs(n_nodes: int, mask: Bools | None) -> Bools:
    return np.triu(np.ones((n_nodes, n_nodes), dtype=bool) if mask is None else mask, 1)


def support_of(probabilities: Floats) -> Floats:
    """Return the sign of each pair that is more likely an edge than not, and zero for the rest."""
    return np.where(np.abs(probabilities) > 0.5, np.sign(probabilities), 0.0)


def z_scores(estimate: Floats, errors: Floats, totals: Totals, filler: Floats) -> Floats:
    """Score estimates of the weights, whose standard errors assume complete rows.

    `filler` is the graph of the model that filled in any missing cells.
    """
    return unfilled(estimate, totals, filler) * np.sqrt(totals.seen / totals.memory) / errors


def unfilled(estimate: Floats, totals: Totals, filler: Floats) -> Floats:
    """Filled-in cells carry no information, and pull the estimate towards the filler."""
    if totals.unseen is None:
        return estimate
    return filler + (estimate - filler) / attenuation(totals)


def attenuation(totals: Totals) -> Floats:
    """Where few rows see a pair, undoing the filler's pull in full would only amplify noise."""
    return np.maximum(totals.seen, 0.25)


def _one_sided(scores: Floats, pairs: Bools, smallest_means: Floats) -> Floats:
    # No edge makes a score negative, so those show the null's true width; ten imagined scores
    # of width one steady the estimate.
    negative = np.maximum(scores[pairs & (scores < 0)], -8)
    width = max(1.0, np.sqrt((negative @ negative + 10) / (len(negative) + 10)))
    bins = _Bins(np.maximum(scores[pairs] / width, -8))
    shares = _fit_shares(bins.counts(), _DENSITIES, _imagined(smallest_means))[1]
    return bins.read(np.maximum(1 - shares[0] * _DENSITIES[0] / (shares @ _DENSITIES), 0))


def _two_sided(scores: Floats, pairs: Bools, smallest_means: Floats) -> Floats:
    flips = _orientation(np.where(pairs | pairs.T, scores, 0))
    turns = np.outer(flips, flips)[pairs]
    bins = _Bins(turns * scores[pairs])
    counts = bins.counts()
    even = _fit_sides(counts, smallest_means[:2], even=True)
    uneven = _fit_sides(counts, smallest_means, even=False)
    # If negating some nodes leaves most edges positive, faint ones are easier to tell. But the
    # choice of those nodes, a bit each, makes even noise look positive.
    _, null, rising, falling = uneven if uneven[0] - len(scores) * math.log(2) > even[0] else even
    total = null + rising + falling
    return turns * np.copysign(bins.read(1 - null / total), bins.read((rising - falling) / total))


class _Bins:
    """Scores, each shared between the two points of the grid around it."""

    def __init__(self, scores: Floats) -> None:
        position = (scores.clip(_GRID[0], _GRID[-1]) - _GRID[0]) / (_GRID[1] - _GRID[0])
        self._below = np.minimum(position.astype(np.intp), len(_GRID) - 2)
        self._upper = position - self._below

    def counts(self) -> Floats:
        counts = np.zeros(len(_GRID))
        counts += np.bincount(self._below, 1 - self._upper, len(_GRID))
        counts += np.bincount(self._below + 1, self._upper, len(_GRID))
        return counts

    def read(self, curve: Floats) -> Floats:
        """Return the value at each score of a curve that is given on the grid."""
        return curve[self._below] + self._upper * (curve[1:] - curve[:-1])[self._below]


def _imagined(smallest_means: Floats) -> Floats:
    """Two imagined pairs, one an edge and one not, keep tiny graphs from certainty.

    There is a row for each choice of the smallest mean.
    """
    imagined = (smallest_means[:, None] <= _MEANS).astype(float)
    imagined /= imagined.sum(axis=1, keepdims=True)
    imagined[:, 0] = 1
    return imagined


def _fit_shares(counts: Floats, densities: Floats, imagined: Floats) -> tuple[float, Floats]:
    """Return the log-likelihood and the proportions for the best row of `imagined`."""
    used = counts > 0
    counts, densities = counts[used], np.ascontiguousarray(densities[:, used])
    shares = _core.proportions(densities, counts, imagined, 100)
    values = np.log(shares @ densities) @ counts - _PRICE_OF_A_STEP * np.arange(len(shares))
    return float(values.max()), shares[values.argmax()]


def _fit_sides(
    counts: Floats, smallest_means: Floats, even: bool
) -> tuple[float, Floats, Floats, Floats]:
    """Return the log-likelihood, and the densities of no edge, a positive and a negative one."""
    imagined = _imagined(smallest_means)
    if even:
        value, shares = _fit_shares(counts, (_DENSITIES + _MIRRORED) / 2, imagined)
        rising = shares[1:] @ _DENSITIES[1:] / 2
        return value, shares[0] * _DENSITIES[0], rising, rising[::-1]
    imagined = np.hstack([imagined, np.tile(0.1 * imagined[0, 1:], (len(imagined), 1))])
    value, shares = _fit_shares(counts, np.vstack([_DENSITIES, _MIRRORED[1:]]), imagined)
    rising, falling = shares[1:].reshape(2, -1)
    return value, shares[0] * _DENSITIES[0], rising @ _DENSITIES[1:], falling @ _MIRRORED[1:]


def _orientation(scores: Floats) -> Floats:
    """Return the signs of the nodes that make the clear edges positive, as far as they can be."""
    evidence = scores.clip(-4, 4)
    evidence *= evidence * evidence
    degrees = np.sqrt(np.abs(evidence).sum(axis=1)) + 1e-150
    # Normalised, so that no hub draws the eigenvector to itself; and shifted to be semidefinite.
    walk = evidence / np.outer(degrees, degrees) + np.eye(len(scores))
    flips = np.where(main_direction(walk) < 0, -1.0, 1.0)
    for _ in range(3):
        for i in np.flatnonzero(flips * (evidence @ flips) < 0).tolist():
            flips[i] = math.copysign(1, evidence[i] @ flips)
    return flips
