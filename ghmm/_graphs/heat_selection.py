"""Which edges a heat kernel has, and how far to shrink its covariance."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtri

from ghmm import _core
from ghmm._common.matrices import laplacian
from ghmm._common.threads import Workers, update_cost
from ghmm._common.types import Floats
from ghmm._em.gaussians import Totals
from ghmm._graphs.edge_selection import (
    negative_width,
    precisions_of,
    support_of,
    unfilled,
    upper_pairs,
)
from ghmm._graphs.full import PooledPrior
from ghmm._graphs.heat_step import ROUNDING, HeatComponent, HeatProblem
from ghmm._graphs.sharing import Evidence, Verdict, judge_edges

T = TypeVar("T")

# Multiples of the evidence's shrinkage. Edges are found best with almost none; the final weights
# take the one that predicts held-out rows best.
_STRENGTHS = (0.02, 0.1, 0.3, 0.7, 1.5)
_SELECTION_ROUNDS = 3
# A refit that only informs a choice may stop this many times sooner.
_ROUGH = 20
# With this many rows for each neighbour of a node, a graph is too sure to gain by shrinkage.
_ROWS_PER_NEIGHBOUR = 100
# For each so many rows of all the clusters, a node may gain one more edge in a round.
_ROWS_PER_NEW_EDGE = 64


def select_supports(
    problems: Sequence[HeatProblem], lasts: Sequence[HeatComponent], final: bool, workers: Workers
) -> tuple[list[HeatComponent], list[Verdict]]:
    """Alternate a refit on the edges kept with fresh scores for all pairs; return the last of each.

    The clusters pool their evidence once they are refitted, if the fit is `final`.
    """
    signed, cost = problems[0].family.signed, 2 * update_cost(len(problems[0].mean))
    most = int(sum(own.totals.n_rows for own in problems) / _ROWS_PER_NEW_EDGE) + 1

    def each(function: Callable[..., T], *columns: Sequence[Any]) -> list[T]:
        return workers.map(lambda own: function(*own), [*zip(*columns, strict=True)], cost)

    def judge(refitted: bool) -> list[Verdict]:
        pooled = final and refitted and len(problems) > 1
        evidence = each(partial(_evidence, refitted, final, pooled), problems, fits, fillers)
        if pooled:
            found = judge_edges(evidence, signed)
        else:
            found = each(lambda own: judge_edges([own], signed)[0], evidence)
        return each(partial(_rationed, most), found, evidence, fits)

    def thin(problem: HeatProblem, fit: HeatComponent, verdict: Verdict) -> HeatComponent:
        """Most false edges go after a second convex step, which costs far less than a refit.

        But that step copes badly with a lost edge, so it may cost little more than the noise on
        all pairs is worth, all of which a signed fit has gained.
        """
        kept = problem._replace(mask=support_of(verdict.probabilities) != 0)
        thinned, worth = kept.project(_STRENGTHS[0], fit, workers), math.comb(len(fit.graph), 2)
        return thinned if thinned.loss - fit.loss < 1.1 * worth / kept.totals.n_rows else fit

    def refit(problem: HeatProblem, fit: HeatComponent, verdict: Verdict) -> HeatComponent:
        settings = support_of(verdict.probabilities), _STRENGTHS[0], workers, _ROUGH
        return problem._replace(pull=verdict.pull).refit(fit, *settings)

    fits = each(lambda own, last: own.project(_STRENGTHS[0], last, workers), problems, lasts)
    # A cluster that has no graph yet filled in its missing cells from the dense one.
    fillers = [own.graph for own in (fits if signed else lasts)]
    fits = each(thin, problems, fits, judge(refitted=False))
    verdicts = judge(refitted=False)
    for _ in range(_SELECTION_ROUNDS):
        fits, before = each(refit, problems, fits, verdicts), verdicts
        verdicts = judge(refitted=True)
        old, new = (np.array([support_of(v.probabilities) for v in x]) for x in (before, verdicts))
        if np.count_nonzero(old != new) <= 0.02 * np.count_nonzero(old):
            break
    return fits, verdicts


def _evidence(
    refitted: bool,
    final: bool,
    pooled: bool,
    problem: HeatProblem,
    fit: HeatComponent,
    filler: Floats,
) -> Evidence:
    totals, pairs = problem.totals, upper_pairs(len(filler), problem.mask)
    scoring, wide = Scoring(fit, totals.counts, problem.family.ratios), totals.n_rows <= len(filler)
    # A fitted weight varies as Fisher's z does, like a score from three rows fewer.
    spare = np.where(refitted & (fit.graph != 0), max(1 - 3 / totals.n_rows, 0.2), 1)
    precisions = precisions_of(scoring.errors() / np.sqrt(spare), totals)
    scores = unfilled(scoring.estimate(problem), totals, filler) * precisions
    # Edges that other clusters vouch for use up so many of few rows that the rest score narrow.
    least = 0.5 if pooled and wide else 1
    if problem.family.signed:
        width = _null_width(scores, fit, totals.n_rows, refitted, least)
    else:
        width = max(negative_width(scores[pairs]), least)
    # Around a dense fit every score is biased upwards, which would pass for faint edges. So would
    # what shrinkage and the edges not yet found add, with fewer rows than nodes.
    return Evidence(scores / width, pairs * precisions / width, final and refitted and not wide)


def _rationed(most: int, verdict: Verdict, evidence: Evidence, fit: HeatComponent) -> Verdict:
    """Admit a new edge only among the `most` likeliest of one of its ends.

    Around a sparse graph, all pairs of a tight group score high. Taken together, none of them
    would stand out, and the next round would drop them all.
    """
    new = (np.abs(verdict.probabilities) > 0.5) & (fit.graph == 0)
    if new.sum(axis=1).max() > most:
        means, gains = (0, 0) if verdict.pull is None else verdict.pull
        pooled = evidence.scores * evidence.precisions + means * gains
        ranks = np.triu(new * np.abs(pooled) / np.sqrt(evidence.precisions**2 + gains + 1e-300))
        ranks += ranks.T
        bars = np.partition(ranks, -most, axis=1)[:, -most]
        verdict.probabilities[new & (ranks < np.minimum(bars, bars[:, None]))] = 0.5
    return verdict


def needs_signs(problems: Sequence[HeatProblem], workers: Workers) -> bool:
    """Whether the clusters show negative edges, given their problems without any."""

    def scores(problem: HeatProblem, fit: HeatComponent, refit: bool) -> Floats:
        if refit:
            fit = problem.refit(fit, np.sign(fit.graph), _STRENGTHS[0], workers, _ROUGH)
        scoring = Scoring(fit, problem.totals.counts, problem.family.ratios)
        # Any missing cells were filled in by a fit with all pairs free, so nothing is undone.
        found = scoring.estimate(problem) * precisions_of(scoring.errors(), problem.totals)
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


def _null_width(
    scores: Floats, fit: HeatComponent, n_rows: float, refitted: bool, least: float
) -> float:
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
        return width if n_rows > len(scores) else min(width, max(median / 0.67, least))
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
