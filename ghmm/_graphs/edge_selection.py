"""From the clusters' scores for each pair to edge probabilities, by empirical Bayes.

Each pair has a common weight. A cluster follows it with the probability of its tie, and otherwise
draws a weight of its own. The ties and the distributions, on one grid, are fitted to the scores.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform

from ghmm import _core
from ghmm._common import Floats, Ints
from ghmm._common.matrices import by_pair, main_direction
from ghmm._em import Totals

# Neighbours on the grid are in this ratio, and a weight varies about its point by this share.
_RATIO, _SPREAD = math.sqrt(2), 0.1
# Weights near zero can hardly be told from no edge, so the faintest allowed is two errors, unless
# lowering it a step gains the given log-likelihood, as it does for a dense, faint graph.
_FAINTEST, _PRICE_OF_A_STEP = np.array([2, 1, 0.5]), 3.0
# A score as large as the first shows a sign, and one as large as the second is as sure as any.
_CLEAR, _SURE = 2.5, 30
# Two estimates of one weight differ by this many times their error, as real clusters' do.
_APART = 1.5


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


class Support(NamedTuple):
    """The pairs that may have weight."""

    ends: Ints  # (E, 2)
    signs: Floats  # (E,)
    # (2, E): the mean and inverse variance of each weight, going by the other clusters.
    pull: Floats

    @staticmethod
    def of(graph: Floats) -> "Support":
        ends = np.argwhere(np.triu(graph))
        return Support(ends, np.sign(graph[*ends.T]), np.zeros((2, len(ends))))


def negative_width(scores: Floats) -> float:
    """No edge makes a score negative, so those show the width of the scores that are no edge.

    Ten imagined scores of width one steady the estimate.
    """
    negative = np.maximum(scores[scores < 0], -8)
    return math.sqrt((negative @ negative + 10) / (len(negative) + 10))


class Evidence(NamedTuple):
    """One cluster's estimates of the weights, `by_pair`."""

    scores: Floats
    # One over the standard errors, or zero for a pair that cannot be an edge.
    precisions: Floats
    # Whether scores that are all a little high may be read as faint edges.
    faint: bool


class Verdict(NamedTuple):
    # By pair, negated for a negative edge.
    probabilities: Floats
    # The pairs that are more likely edges than not, and the other clusters' pull on those.
    edges: Ints
    pull: Floats

    def support(self) -> Support:
        n_nodes = math.isqrt(2 * len(self.probabilities)) + 1
        lasts = np.cumsum(np.arange(n_nodes - 1, 0, -1))
        first = np.searchsorted(lasts, self.edges, side="right")
        ends = np.column_stack([first, self.edges - lasts[first] + n_nodes])
        return Support(ends, np.sign(self.probabilities[self.edges]), self.pull.copy())


def judge_edges(evidence: Sequence[Evidence], signed: bool = False) -> list[Verdict]:
    """Pool the clusters' evidence as far as their graphs agree."""
    size, pairs = len(evidence), np.any([own.precisions > 0 for own in evidence], axis=0)
    probabilities = np.zeros((size, len(pairs)))
    if not pairs.any():
        return [Verdict(own, np.arange(0), np.zeros((2, 0))) for own in probabilities]
    r = np.array([own.precisions for own in evidence])
    z = np.array([own.scores for own in evidence]) * (r > 0)
    r /= np.maximum(np.abs(z) / _SURE, 1)
    z, turns, n_flips = z.clip(-_SURE if signed else -8, _SURE), np.ones(len(pairs), z.dtype), 0
    if signed:
        flips = _orientation(squareform(sum(own.clip(-4, 4) ** 2 * own.clip(-4, 4) for own in z)))
        turns[:], n_flips = by_pair(np.outer(flips, flips)), len(flips)
    z *= turns
    allowed = np.flatnonzero(pairs)
    some = (z, r) if pairs.all() else (z[:, allowed], r[:, allowed])
    grid, own, common, ties = _fit(*some, [own.faint for own in evidence], n_flips)
    for block in np.array_split(allowed, len(allowed) * size * len(grid) // 2**16 + 1):
        chances = _core.weight_posteriors(_densities(z, r, block, grid), own, common, ties)
        found = np.copysign((grid != 0) @ chances, np.sign(grid) @ chances).clip(-1, 1)
        probabilities[:, block] = found * turns[block] * (r[:, block] > 0)

    def verdict(k: int) -> Verdict:
        at = np.flatnonzero(np.abs(probabilities[k]) > 0.5)
        given = (z[:, at] * turns[at]).astype(float), r[:, at].astype(float), probabilities[:, at]
        pull = _pull(k, *given, ties[:, None]) if size > 1 else np.zeros((2, len(at)))
        return Verdict(probabilities[k], at, pull)

    return [*map(verdict, range(size))]


def _fit(z: Floats, r: Floats, faint: Sequence[bool], n_flips: int) -> tuple[Floats, ...]:
    """Return the grid, the clusters' own distributions, the common one and the ties.

    Weights may be negative if any nodes were free to flip their signs.
    """
    usual = np.array([np.median(own[own > 0] if own.any() else r[r > 0]) for own in r], float)
    # So many pairs stand for all in a cluster's own distribution.
    joint, n_picks = math.hypot(*usual), 100 + 4 * math.isqrt(z.shape[1])
    weights = (np.abs(z[k]) / np.maximum(r[k], float(own) / _SURE) for k, own in enumerate(usual))
    heaviest = max(3 / usual.min(), *map(np.max, weights))
    low = _FAINTEST[-1] / joint
    sizes = low * _RATIO ** np.arange(int(math.log(heaviest / low, _RATIO)) + 2)
    grid = np.concatenate([-sizes[::-1] if n_flips else [], [0], sizes])

    # If negating some nodes leaves most edges positive, faint ones are easier to tell. But the
    # choice of those nodes, a bit each, makes even noise look positive.
    clear = np.array([np.count_nonzero(z > _CLEAR), np.count_nonzero(z < -_CLEAR)]) + 0.5
    even = bool(n_flips and clear @ np.log2(2 * clear / clear.sum()) < n_flips)

    def imagined(precision: float, n_steps: int) -> Floats:
        """Two imagined pairs, one an edge and one not, keep tiny graphs from certainty."""
        allowed = np.abs(grid) * precision >= 0.9 * _FAINTEST[:n_steps, None]
        edges = allowed * np.where(even | (grid > 0), 1, 0.1)
        return edges / edges.sum(axis=1, keepdims=True) + (grid == 0)

    def fit_own(k: int) -> tuple[Floats, int]:
        picks, counts = _representatives(z[k], n_picks)
        densities = _densities(z[k, None], r[k, None], picks, grid)[0]
        densities = (densities + densities[::-1]) / 2 if even else densities
        priors = imagined(usual[k], 3 - even if faint[k] else 1)
        shares = _core.proportions(densities, counts, priors, 50)
        values = np.log(shares @ densities) @ counts - _PRICE_OF_A_STEP * np.arange(len(shares))
        return shares[values.argmax()], int(values.argmax())

    own, steps = zip(*map(fit_own, range(len(z))), strict=True)
    prior = imagined(joint, 3)[min(steps)]
    model = np.array(own), prior / 2, np.full(len(z), 0.5 * (len(z) > 1))
    if len(z) > 1:
        picks, counts = _representatives(np.copysign((z * z).sum(0), z.sum(0)), 2 * n_picks)
        _core.fit_ties(_densities(z, r, picks, grid), *model, counts, prior, even=even, n_steps=20)
    return grid, *model


def _densities(z: Floats, r: Floats, pairs: Ints, grid: Floats) -> Floats:
    z, r = (np.asarray(own.take(pairs, axis=1), float) for own in (z, r))
    return _core.weight_densities(z, r, grid, _SPREAD)


def _representatives(sizes: Floats, most: int) -> tuple[Ints, Floats]:
    """Return pairs, spaced by rank and closest at both ends, and how many each stands for."""
    shares = np.linspace(0, 1, (n_picks := min(len(sizes), most)) + 1)
    spared = (len(sizes) - n_picks) * shares**3 / (shares**3 + (1 - shares) ** 3)
    bounds = np.arange(n_picks + 1) + spared.round().astype(np.intp)
    return np.argsort(-sizes)[(bounds[:-1] + bounds[1:] - 1) // 2], np.diff(bounds).astype(float)


def _pull(k: int, z: Floats, r: Floats, probabilities: Floats, ties: Floats) -> Floats:
    """Return (2, pairs) means and gains: what the other clusters' estimates say of k's weights.

    Another cluster counts as far as both are tied, their estimates agree, and the others have the
    edge at all. So an edge that is a cluster's own keeps its weight.
    """
    trust = r / (1 + (_SPREAD * z) ** 2)
    gains, bonds = trust * r + 1e-100, ties / (1 - ties)
    means, others = trust * z / gains, np.arange(len(z)) != k
    say = (ties * gains)[others]
    present = (say * np.abs(probabilities[others])).sum(axis=0) / say.sum(axis=0)
    distances = (means[others] - means[k]) ** 2 / (1 / gains[others] + 1 / gains[k])
    odds = bonds[k] * bonds[others] * present * np.exp(-distances / (2 * _APART**2))
    shares = gains[others] * odds / (odds + np.maximum(1 - present, 1e-6)) + 1e-100
    mean = (shares * means[others]).sum(axis=0) / shares.sum(axis=0)
    return np.array([mean, 1 / (1 / shares.sum(axis=0) + (_SPREAD * mean) ** 2)])


def _orientation(evidence: Floats) -> Floats:
    """Return the signs of the nodes that make the clear edges positive, as far as they can be."""
    degrees = np.sqrt(np.abs(evidence).sum(axis=1, dtype=float)) + 1e-150
    # Normalised, so that no hub draws the eigenvector to itself; and shifted to be semidefinite.
    walk = evidence / np.outer(degrees, degrees) + np.eye(len(evidence))
    flips = np.where(main_direction(walk) < 0, -1.0, 1.0)
    for _ in range(3):
        for i in np.flatnonzero(flips * (evidence @ flips) < 0).tolist():
            flips[i] = math.copysign(1, evidence[i] @ flips)
    return flips
