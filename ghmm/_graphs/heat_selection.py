"""Which edges a heat kernel has, and whether any is negative."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ghmm import _core
from ghmm._common import Floats, T, Workers, by_pair, laplacian, update_cost
from ghmm._graphs.edge_selection import Evidence, Support, Verdict, judge_edges, negative_width
from ghmm._graphs.heat_step import HeatComponent, HeatProblem

# The multiple of the evidence's ridge. Edges are found best with almost none.
LEAST_STRENGTH = 0.02
# The rounds end once one changes no more than the first share of the edges, or no less than the
# second of what the one before did, as around the dense graphs of real tables.
_ROUNDS, _STILL, _STALLED = 6, 0.02, 0.8
# A refit that only informs a choice may stop this many times sooner.
_ROUGH = 20
# For each so many rows of all the clusters, a node may gain one more edge in a round.
_ROWS_PER_NEW_EDGE = 64
# From so many nodes, scores are found in single precision, which halves their time and memory. It
# leaves three digits while the logarithm of the kernel's condition number is below the second.
_SINGLE_FROM, _WIDEST = 256, 9


class Scored(NamedTuple):
    """One cluster's fit, and the scores around it, `by_pair`."""

    problem: HeatProblem
    # The graph that filled in any missing cells, unless a free covariance did.
    filler: Floats | None
    fit: HeatComponent
    scores: Floats
    precisions: Floats

    @staticmethod
    def of(problem: HeatProblem, filler: Floats | None, fit: HeatComponent) -> "Scored":
        scoring = Scoring(fit, problem.totals.counts, problem.family.ratios)
        precisions = by_pair(problem.totals.precisions(scoring.errors()))
        precisions *= 1 if problem.mask is None else by_pair(problem.mask)
        scores = by_pair(problem.totals.unfilled(scoring.estimate(problem), filler)) * precisions
        return Scored(problem, filler, fit, scores.astype(precisions.dtype), precisions)

    def allowed(self, scores: Floats) -> Floats:
        return scores if self.problem.mask is None else scores[by_pair(self.problem.mask)]

    def refitted(self, workers: Workers, support: Support) -> "Scored":
        fit = self.problem.refit(self.fit, support, LEAST_STRENGTH, workers, _ROUGH)
        return Scored.of(self.problem, self.filler, fit)

    def evidence(self, refitted: bool, final: bool, pooled: bool) -> Evidence:
        n_rows, graph, gains = self.problem.totals.n_rows, self.fit.graph, np.ones_like(self.scores)
        # A fitted weight varies as Fisher's z does, like a score from three rows fewer.
        gains[refitted & by_pair(graph != 0)] = max(1 - 3 / n_rows, 0.2) ** 0.5
        scores, wide = self.allowed(gains * self.scores), n_rows <= len(graph)
        # Edges that other clusters vouch for use up so many of few rows that the rest score narrow.
        least = 0.5 if pooled and wide else 1
        if self.problem.family.signed and len(scores):
            gains /= _null_width(scores, graph, n_rows, refitted, least)
        else:
            gains /= max(negative_width(scores), least)
        # Around a dense fit every score is biased upwards, which would pass for faint edges. So
        # would what shrinkage and the edges not yet found add, with fewer rows than nodes.
        faint = final and refitted and not wide
        return Evidence(gains * self.scores, gains * self.precisions, faint)


def _each(workers: Workers, n_nodes: int, function: Callable[..., T], *columns: Any) -> list[T]:
    rows = [*zip(*columns, strict=True)]
    return workers.map(lambda own: function(*own), rows, 2 * update_cost(n_nodes))


def first_fits(
    problems: Sequence[HeatProblem], lasts: Sequence[HeatComponent], ask: bool, workers: Workers
) -> list[Scored]:
    """Take the convex step. If they `ask`, signed problems keep only the signs that they need."""
    each = partial(_each, workers, len(problems[0].mean))

    def project(signed: bool, problem: HeatProblem, last: HeatComponent) -> Scored:
        problem = problem._replace(family=replace(problem.family, signed=signed))
        fit = problem.project(LEAST_STRENGTH, None if ask and not signed else last, workers)
        # Selection has no use for its factors, which are large.
        fit.factors = last.factors
        return Scored.of(problem, last.graph if last.graph.any() else None, fit)

    if ask:
        found = each(partial(project, False), problems, lasts)
        # After long diffusion, or with few rows, the convex step's own error can pass for signs.
        if not _shows_signs(found) or not _shows_signs(
            each(lambda own: own.refitted(workers, Support.of(own.fit.graph)), found)
        ):
            return found
        del found
    return each(partial(project, problems[0].family.signed), problems, lasts)


def select_supports(found: list[Scored], final: bool, workers: Workers) -> list[Verdict]:
    """Alternate a refit on the edges kept, in place, with fresh scores for all pairs.

    The clusters pool their evidence once they are refitted, if the fit is `final`.
    """
    signed, each = found[0].problem.family.signed, partial(_each, workers, len(found[0].fit.graph))
    most = int(sum(own.problem.totals.n_rows for own in found) / _ROWS_PER_NEW_EDGE) + 1

    def judge(refitted: bool) -> list[Verdict]:
        pooled = final and refitted and len(found) > 1
        evidence = each(lambda own: own.evidence(refitted, final, pooled), found)
        if pooled:
            verdicts = judge_edges(evidence, signed)
        else:
            verdicts = each(lambda own: judge_edges([own], signed)[0], evidence)
        return each(partial(_rationed, most), verdicts, evidence, [own.fit for own in found])

    verdicts, most_changed = judge(refitted=False), math.inf
    for _ in range(_ROUNDS):
        before, supports = [own.edges for own in verdicts], [own.support() for own in verdicts]
        del verdicts
        found[:] = each(lambda own, support: own.refitted(workers, support), found, supports)
        verdicts = judge(refitted=True)
        changes = map(partial(np.setxor1d, assume_unique=True), before, [v.edges for v in verdicts])
        n_changed, n_before = sum(map(len, changes)), sum(map(len, before))
        if not _STILL * n_before < n_changed < most_changed:
            break
        most_changed = _STALLED * n_changed if n_before else math.inf
    return verdicts


def _rationed(most: int, verdict: Verdict, evidence: Evidence, fit: HeatComponent) -> Verdict:
    """Admit a new edge only among the `most` likeliest of one of its ends.

    Around a sparse graph, all pairs of a tight group score high. Taken together, none of them
    would stand out, and the next round would drop them all.
    """
    (probabilities, at, pull), ends = verdict, verdict.support().ends
    new = fit.graph[*ends.T] == 0
    if not (crowded := (counts := np.bincount(ends[new].ravel())) > most).any():
        return verdict
    scores, precisions = evidence.scores[at], evidence.precisions[at]
    ranks = np.abs(scores * precisions + pull[0] * pull[1]) / np.sqrt(precisions**2 + pull[1])
    twice, bars = ranks[new].repeat(2), np.zeros(len(counts))
    by_node = twice[np.lexsort((twice, ends[new].ravel()))]
    bars[crowded] = by_node[counts.cumsum()[crowded] - most]
    new[new] = ranks[new] < bars[ends[new]].min(axis=1)
    probabilities[at[new]] = 0.5
    return Verdict(probabilities, at[~new], pull[:, ~new])


def _shows_signs(found: Sequence[Scored]) -> bool:
    """Whether one score is too low for so many pairs, or the negative ones are too wide together.

    Scores around an estimated graph, in estimated clusters, have a variance of up to about 1.2.
    """
    scores = np.concatenate([own.allowed(own.scores) for own in found])
    negative = scores[scores < 0].astype(float)
    if len(negative) == 0:
        return False
    excess = (negative @ negative / 1.2 - len(negative)) / math.sqrt(2 * len(negative))
    return bool(excess > 4 or negative.min() < ndtri(1e-3 / len(scores)))


def _null_width(scores: Floats, graph: Floats, n_rows: float, refit: bool, least: float) -> float:
    """Return how wide the scores of absent edges are, where negative ones cannot show it."""
    # A node's edges fit that many of its rows, which understates the errors.
    degree = np.count_nonzero(graph) / len(graph)
    most = max(1 - degree / n_rows, 0.2) ** -0.5
    # On a sparse graph, the median tells by how much. It is 0.67 for noise alone, and edges raise
    # it; a cut that is too lenient is mended later more easily than one that is too strict.
    sizes = np.sort(np.abs(scores))
    median, high = sizes[len(sizes) // 2], sizes[int(0.9 * len(sizes))]
    width = min(max(median / 0.85, 1), most)
    if refit:
        return width if n_rows > len(graph) else min(width, max(median / 0.67, least))
    # Until some pairs are ruled out the scales are loosely held, and their error leaks from the
    # strong edges to the rest. A true edge that is dropped now scores high after the refit.
    return max(width, 0.15 * high)


class Scoring:
    """The log-likelihood's slope and information at a fit, in the eigenbasis of its graph."""

    def __init__(self, fit: HeatComponent, counts: Floats, ratios: Floats) -> None:
        values, vectors = _core.decompose(laplacian(fit.graph))
        kind: Any = np.float32 if len(values) >= _SINGLE_FROM and values[-1] < _WIDEST else float
        halves = np.minimum(ratios[:, None] * values / 2, 150).astype(kind)
        distances = np.abs(halves[:, None] - halves[..., None]) + 1e-10
        gains, self._vectors = np.sinh(distances) / distances, vectors.astype(kind, copy=False)
        weights = (counts * ratios).astype(kind)[:, None, None] * gains
        information = (ratios.astype(kind)[:, None, None] * weights * gains).sum(axis=0) + 1e-30
        self._fit, self._gains, self._variances = fit, weights / information, 1 / information
        self._whiteners = np.exp(halves)[..., None] * self._vectors

    def estimate(self, problem: HeatProblem) -> Floats:
        """Return the weights one Fisher scoring step from the fit, all free.

        This is log S made linear around the fit: it has the same variance, but it exists for
        singular S and owes nothing to the ridge.
        """
        return self._fit.graph + self.step(problem.cluster.covariances, 1.0)

    def step(self, covariances: Floats, expected: float) -> Floats:
        """For covariances of shape (..., T, N, N), which whitened should be `expected` times I."""
        u = self._fit.inverse_scales
        scaled = np.einsum("...ij,i,j->...ij", covariances, u, u).astype(self._vectors.dtype)
        residuals = self._whiteners @ scaled @ self._whiteners.swapaxes(1, 2)
        np.einsum("...ii->...i", residuals)[:] -= expected
        step = np.einsum("tab,...tab->...ab", self._gains, residuals)
        return self._vectors.T @ step @ self._vectors

    def errors(self) -> Floats:
        squares = self._vectors**2
        return np.sqrt(squares.T @ self._variances @ squares)
