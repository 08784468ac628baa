"""Which edges a heat kernel has, and how far to shrink its covariance."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ghmm import _core
from ghmm._common.matrices import laplacian
from ghmm._common.threads import Workers, update_cost
from ghmm._common.types import Floats
from ghmm._em.gaussians import Totals
from ghmm._graphs.edge_selection import edge_probabilities, support_of, upper_pairs, z_scores
from ghmm._graphs.full import PooledPrior
from ghmm._graphs.heat_step import ROUNDING, HeatComponent, HeatProblem

# Multiples of the evidence's shrinkage. Edges are found best with almost none; the final weights
# take the one that predicts held-out rows best.
_STRENGTHS = (0.02, 0.1, 0.3, 0.7, 1.5)
_SELECTION_ROUNDS = 3
# A refit that only informs a choice may stop this many times sooner.
_ROUGH = 20
# With this many rows for each neighbour of a node, a graph is too sure to gain by shrinkage.
_ROWS_PER_NEIGHBOUR = 100


def select_support(
    problem: HeatProblem, last: HeatComponent, faint: bool, workers: Workers
) -> tuple[HeatComponent, Floats]:
    """Alternate a refit on the edges kept with fresh scores for all pairs.

    Return the last refit and each pair's probability of being an edge, with that edge's sign.
    """
    n_rows = problem.totals.n_rows

    def judge(fit: HeatComponent, refitted: bool) -> Floats:
        scoring = Scoring(fit, problem.totals.counts, problem.family.ratios)
        scores = z_scores(scoring.estimate(problem), scoring.errors(), problem.totals, filler)
        # With fewer rows than nodes, shrinkage and the edges not yet found raise every score a
        # little, just as faint edges on all pairs would.
        bulk = faint and refitted and n_rows > len(scores)
        if problem.family.signed:
            scores /= _null_width(scores, fit, n_rows, refitted)
        return edge_probabilities(scores, problem.mask, signed=problem.family.signed, faint=bulk)

    fit = problem.project(_STRENGTHS[0], last, workers)
    # A cluster that has no graph yet filled in its missing cells from the dense one.
    filler = fit.graph if problem.family.signed else last.graph
    # Around a dense fit every score is biased upwards, which would pass for faint edges.
    probabilities = judge(fit, refitted=False)
    # Most false edges go after a second convex step, which costs far less than a refit. But
    # that step copes badly with a lost edge, so it may cost little more than the noise on all
    # pairs is worth, all of which a signed fit has gained.
    kept = problem._replace(mask=support_of(probabilities) != 0)
    thinned = kept.project(_STRENGTHS[0], fit, workers)
    if thinned.loss - fit.loss < 1.1 * math.comb(len(fit.graph), 2) / n_rows:
        fit, probabilities = thinned, judge(thinned, refitted=False)
    for _ in range(_SELECTION_ROUNDS):
        support = support_of(probabilities)
        fit = problem.refit(fit, support, _STRENGTHS[0], workers, _ROUGH)
        probabilities = judge(fit, refitted=True)
        if np.count_nonzero(support_of(probabilities) != support) <= 0.02 * np.abs(support).sum():
            break
    return fit, probabilities


def needs_signs(problems: Sequence[HeatProblem], workers: Workers) -> bool:
    """Whether the clusters show negative edges, given their problems without any."""

    def scores(problem: HeatProblem, fit: HeatComponent, refit: bool) -> Floats:
        if refit:
            fit = problem.refit(fit, np.sign(fit.graph), _STRENGTHS[0], workers, _ROUGH)
        scoring = Scoring(fit, problem.totals.counts, problem.family.ratios)
        estimate = scoring.estimate(problem)
        # Any missing cells were filled in by a fit with all pairs free.
        found = z_scores(estimate, scoring.errors(), problem.totals, estimate)
        return found[upper_pairs(len(found), problem.mask)]

    def shown(refit: bool) -> bool:
        found = workers.map(lambda k: scores(problems[k], fits[k], refit), range(len(fits)), cost)
        return _beat_chance_below_zero(np.concatenate(found))

    cost = 2 * update_cost(len(problems[0].mean))
    fits = workers.map(lambda own: own.project(_STRENGTHS[0], None, workers), problems, cost)
    # After long diffusion, or with few rows, the convex step's own error can pass for such edges.
    return shown(refit=False) and shown(refit=True)


def _beat_chance_below_zero(scores: Floats) -> bool:
    """Whether one score is too low for so many pairs, or the negative ones are too wide together.

    Scores around an estimated graph, in estimated clusters, have a variance of up to about 1.2.
    """
    negative = scores[scores < 0]
    if len(negative) == 0:
        return False
    excess = (negative @ negative / 1.2 - len(negative)) / math.sqrt(2 * len(negative))
    return bool(excess > 4 or negative.min() < ndtri(1e-3 / len(scores)))


def _null_width(scores: Floats, fit: HeatComponent, n_rows: float, refitted: bool) -> float:
    """Return how wide the scores of absent edges are, where negative ones cannot show it."""
    # A node's edges fit that many of its rows, which understates the errors.
    degree = np.count_nonzero(fit.graph) / len(scores)
    most = max(1 - degree / n_rows, 0.2) ** -0.5
    # On a sparse graph, the median tells by how much. It is 0.67 for noise alone, and edges raise
    # it; a cut that is too lenient is mended later more easily than one that is too strict.
    sizes = np.sort(np.abs(scores), axis=None)
    median, high = sizes[len(sizes) // 2], sizes[int(0.9 * len(sizes))]
    width = min(max(median / 0.85, 1), most)
    if refitted:
        return width
    # Until some pairs are ruled out the scales are loosely held, and their error leaks from the
    # strong edges to the rest. A true edge that is dropped now scores high after the refit.
    return max(width, 0.15 * high)


class Scoring:
    """The log-likelihood's slope and information at a fit, in the eigenbasis of its graph."""

    def __init__(self, fit: HeatComponent, counts: Floats, ratios: Floats) -> None:
        values, self._vectors = _core.decompose(laplacian(fit.graph))
        halves = np.minimum(ratios[:, None] * values / 2, 150)
        distances = np.maximum(np.abs(halves[:, None] - halves[..., None]), 1e-10)
        gains = ratios[:, None, None] * np.sinh(distances) / distances
        self._whiteners = np.exp(halves)[..., None] * (self._vectors * fit.inverse_scales)
        self._gains = counts[:, None, None] * gains
        self._information = np.maximum((counts[:, None, None] * gains**2).sum(axis=0), 1e-300)
        self._graph = fit.graph

    def estimate(self, problem: HeatProblem) -> Floats:
        """Return the weights one Fisher scoring step from the fit, all free.

        This is log S made linear around the fit: it has the same variance, but it exists for
        singular S and owes nothing to the ridge.
        """
        return self._graph + self.step(problem.cluster.covariances, 1.0)

    def step(self, covariances: Floats, expected: float) -> Floats:
        """For covariances of shape (..., T, N, N), which whitened should be `expected` times I."""
        residuals = self._whiteners @ covariances @ self._whiteners.swapaxes(1, 2)
        residuals -= expected * np.eye(len(self._vectors))
        gradient = (self._gains * residuals).sum(axis=-3)
        return self._vectors.T @ (gradient / self._information) @ self._vectors

    def errors(self) -> Floats:
        squares = self._vectors**2
        return np.sqrt(squares.T @ (1 / self._information) @ squares)


def choose_strength(
    whole: HeatProblem,
    fit: HeatComponent,
    support: Floats,
    folds: Sequence[tuple[Totals, Totals]],
    pooled_prior: PooledPrior | None,
    workers: Workers,
) -> float:
    """Walk along the strengths, from the middle, for as long as held-out rows gain."""
    family, mean_degree = whole.family, np.count_nonzero(support) / len(support)
    usable = [(train, held) for train, held in folds if train.n_rows >= 2 and held.n_rows >= 0.5]
    if not usable or whole.totals.n_rows > _ROWS_PER_NEIGHBOUR * max(mean_degree, 1):
        return _STRENGTHS[0]
    problems = [family.problem(train, fit)._replace(mask=support != 0) for train, _ in usable]
    problems = [problem.shrink_by(problem.prior(pooled_prior)) for problem in problems]
    rests = [
        (held.n_rows, family.cluster(held, family.floors.rounding, problem.mean - held.origin))
        for problem, (_, held) in zip(problems, usable, strict=True)
    ]

    def refitted(fits: list[HeatComponent], position: int) -> tuple[float, list[HeatComponent]]:
        """Return the held-out loss, and the fits."""
        settings = support, _STRENGTHS[position], workers, _ROUGH
        fits = [problem.refit(fit, *settings) for problem, fit in zip(problems, fits, strict=True)]
        pairs = zip(rests, fits, strict=True)
        return sum(n * rest.loss(0.0, fit.factors, fit.log_dets) for (n, rest), fit in pairs), fits

    # The fit to all the rows has seen those held out, so it is only the convex step's first guess.
    best = middle = len(_STRENGTHS) // 2
    first = [p.project(_STRENGTHS[best], fit, workers) for p in problems]
    least, kept = refitted(first, best)
    for onward in (range(middle + 1, len(_STRENGTHS)), range(middle - 1, -1, -1)):
        for position in onward:
            loss, trial = refitted(kept, position)
            if not loss < least - ROUNDING:
                break
            best, least, kept = position, loss, trial
        if best != middle:
            break
    # The edges and responsibilities have seen the held-out rows, so the need is understated.
    return 2 * _STRENGTHS[best] if best else _STRENGTHS[0]
