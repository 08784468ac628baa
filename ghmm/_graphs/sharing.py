"""From the clusters' scores to edge probabilities, by empirical Bayes.

Each pair has a common weight. A cluster follows it with the probability of its tie, and otherwise
draws a weight of its own. The ties and the distributions, on one grid, are fitted to the scores.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ghmm import _core
from ghmm._common.matrices import main_direction
from ghmm._common.types import Floats, Ints

# Neighbours on the grid are in this ratio, and a weight varies about its point by this share.
_RATIO, _SPREAD = math.sqrt(2), 0.1
# Weights near zero can hardly be told from no edge, so the faintest allowed is two errors, unless
# lowering it a step gains the given log-likelihood, as it does for a dense, faint graph.
_FAINTEST, _PRICE_OF_A_STEP = np.array([2, 1, 0.5]), 3.0
# A score this large is as sure as any.
_SURE = 30
# So many pairs stand for all in fitting a cluster's own distribution, and the common one.
_OWN_PAIRS, _COMMON_PAIRS = 200, 800
# Two estimates of one weight differ by this many times their error, as real clusters' do.
_APART = 1.5


class Evidence(NamedTuple):
    """One cluster's estimates of the weights, as (N, N) matrices that are read above the diagonal.

    A pair that cannot be an edge has a precision of zero.
    """

    scores: Floats
    # One over the standard errors.
    precisions: Floats
    # Whether scores that are all a little high may be read as faint edges.
    faint: bool


class Verdict(NamedTuple):
    # (N, N), negated for a negative edge.
    probabilities: Floats
    # (2, N, N): the mean and inverse variance of each weight, going by the other clusters.
    pull: Floats | None = None


def judge_edges(evidence: Sequence[Evidence], signed: bool = False) -> list[Verdict]:
    """Pool the clusters' evidence as far as their graphs agree."""
    size, n_nodes = len(evidence), len(evidence[0].scores)
    pairs = np.triu(sum(own.precisions for own in evidence), 1) > 0
    if not pairs.any():
        return [Verdict(np.zeros(pairs.shape)) for _ in evidence]

    ends = np.array(pairs.nonzero())

    def square(values: Floats, at: Ints | slice = slice(None)) -> Floats:
        matrices, (first, second) = np.zeros((*values.shape[:-1], n_nodes, n_nodes)), ends[:, at]
        matrices[..., first, second] = matrices[..., second, first] = values
        return matrices

    precisions = np.array([own.precisions[pairs] for own in evidence])
    scores = np.array([own.scores[pairs] for own in evidence]) * (precisions > 0)
    flips = _orientation(square((scores.clip(-4, 4) ** 3).sum(axis=0))) if signed else None
    turns = 1 if flips is None else np.outer(flips, flips)[pairs]
    excess = np.maximum(np.abs(scores) / _SURE, 1)
    z, r = np.maximum(turns * scores / excess, -np.inf if signed else -8), precisions / excess
    grid, own, common, ties = _fit(z, r, [own.faint for own in evidence], n_nodes * signed)

    probabilities, step = np.empty(z.shape), 2**16 // (size * len(grid)) + 1
    for start in range(0, z.shape[1], step):
        block = slice(start, start + step)
        chances = _core.weight_posteriors(_densities(z, r, block, grid), own, common, ties)
        probabilities[:, block] = np.copysign((grid != 0) @ chances, np.sign(grid) @ chances)
    matrices = square(probabilities.clip(-1, 1) * turns * (r > 0))
    if size == 1:
        return [Verdict(matrices[0])]
    # Only edges have a weight to pull.
    at = np.flatnonzero((np.abs(probabilities) > 0.5).any(axis=0))
    pulls = _pulls((scores / excess)[:, at], r[:, at], ties[:, None], np.abs(probabilities[:, at]))
    return [Verdict(own, square(pull, at)) for own, pull in zip(matrices, pulls, strict=True)]


def _fit(z: Floats, r: Floats, faint: Sequence[bool], n_flips: int) -> tuple[Floats, ...]:
    """Return the grid, the clusters' own distributions, the common one and the ties.

    Weights may be negative if any nodes were free to flip their signs.
    """
    usual = np.array([np.median(own[own > 0] if own.any() else r[r > 0]) for own in r])
    joint = math.hypot(*usual)
    heaviest = max((np.abs(z) / np.maximum(r, usual[:, None] / _SURE)).max(), 3 / usual.min())
    low = _FAINTEST[-1] / joint
    sizes = low * _RATIO ** np.arange(int(math.log(heaviest / low, _RATIO)) + 2)
    grid = np.concatenate([-sizes[::-1] if n_flips else [], [0], sizes])

    def imagined(precision: float, n_steps: int, even: bool) -> Floats:
        """Two imagined pairs, one an edge and one not, keep tiny graphs from certainty."""
        allowed = np.abs(grid) * precision >= 0.9 * _FAINTEST[:n_steps, None]
        edges = allowed * np.where(even | (grid > 0), 1, 0.1)
        return edges / edges.sum(axis=1, keepdims=True) + (grid == 0)

    def fit_own(k: int, even: bool) -> tuple[float, Floats, int]:
        picks, counts = _representatives(z[k] ** 2, _OWN_PAIRS)
        densities = _densities(z[k, None], r[k, None], picks, grid)[0]
        densities = (densities + densities[::-1]) / 2 if even else densities
        priors = imagined(usual[k], 3 - even if faint[k] else 1, even)
        shares = _core.proportions(densities, counts, priors, 50)
        values = np.log(shares @ densities) @ counts - _PRICE_OF_A_STEP * np.arange(len(shares))
        return values.max(), shares[values.argmax()], int(values.argmax())

    # If negating some nodes leaves most edges positive, faint ones are easier to tell. But the
    # choice of those nodes, a bit each, makes even noise look positive.
    fits = [
        [fit_own(k, even) for k in range(len(z))] for even in (False, True)[: 1 + (n_flips > 0)]
    ]
    values = [sum(own[0] for own in found) for found in fits]
    even = bool(n_flips and values[1] > values[0] - n_flips * math.log(2))
    _, own, steps = zip(*fits[even], strict=True)
    prior = imagined(joint, 3, even)[min(steps)]
    model = np.array(own), prior / 2, np.full(len(z), 0.5 * (len(z) > 1))
    if len(z) > 1:
        picks, counts = _representatives((z * z).sum(axis=0), _COMMON_PAIRS)
        _core.fit_ties(_densities(z, r, picks, grid), *model, counts, prior, even=even, n_steps=12)
    return grid, *model


def _densities(z: Floats, r: Floats, pairs: Ints | slice, grid: Floats) -> Floats:
    return _core.weight_densities(z[:, pairs].copy(), r[:, pairs].copy(), grid, _SPREAD)


def _representatives(sizes: Floats, most: int) -> tuple[Ints, Floats]:
    """Return pairs, spaced by rank and closest among the largest, and how many each stands for."""
    ranks = np.arange(min(len(sizes), most) + 1)
    bounds = ranks + (len(sizes) - ranks[-1]) * ranks**3 // ranks[-1] ** 3
    return np.argsort(-sizes)[(bounds[:-1] + bounds[1:] - 1) // 2], np.diff(bounds).astype(float)


def _pulls(z: Floats, r: Floats, ties: Floats, probabilities: Floats) -> Iterator[Floats]:
    """Yield (2, pairs) means and gains: what the other clusters' estimates say of each's weights.

    Another cluster counts as far as both are tied, their estimates agree, and the others have the
    edge at all. So an edge that is a cluster's own keeps its weight.
    """
    trust = r / (1 + (_SPREAD * z) ** 2)
    gains, bonds = trust * r + 1e-100, ties / (1 - ties)
    means = trust * z / gains
    for k in range(len(z)):
        others = np.arange(len(z)) != k
        present = np.average(probabilities[others], 0, (ties * gains)[others])
        distances = (means[others] - means[k]) ** 2 / (1 / gains[others] + 1 / gains[k])
        odds = bonds[k] * bonds[others] * present * np.exp(-distances / (2 * _APART**2))
        shares = gains[others] * odds / (odds + np.maximum(1 - present, 1e-6)) + 1e-100
        mean = np.average(means[others], 0, shares)
        yield np.array([mean, 1 / (1 / shares.sum(axis=0) + (_SPREAD * mean) ** 2)])


def _orientation(evidence: Floats) -> Floats:
    """Return the signs of the nodes that make the clear edges positive, as far as they can be."""
    degrees = np.sqrt(np.abs(evidence).sum(axis=1)) + 1e-150
    # Normalised, so that no hub draws the eigenvector to itself; and shifted to be semidefinite.
    walk = evidence / np.outer(degrees, degrees) + np.eye(len(evidence))
    flips = np.where(main_direction(walk) < 0, -1.0, 1.0)
    for _ in range(3):
        for i in np.flatnonzero(flips * (evidence @ flips) < 0).tolist():
            flips[i] = math.copysign(1, evidence[i] @ flips)
    return flips
