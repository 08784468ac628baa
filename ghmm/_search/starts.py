"""Starting points for EM: labels for a sample, and the statistics of such labels."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from ghmm import _core
from ghmm._common import Bools, Floats, Ints, Workers, deviations, robust_spread, standardised
from ghmm._em import EM, Distances, IndependentRows, Moments, Run, Sample, first_tails
from ghmm._em.mixture import ComponentModel, LabelCounts, Mixture, Statistics
from ghmm._graphs.full import FullCovariance
from ghmm._graphs.model import GraphModel

# In a robust start, rows count less from this many times their cluster's usual distance.
_REACH = 3
# The kinds that look for clusters of different shapes, where the rest look for different means.
BY_SHAPE = frozenset({"random", "kmeans_centred"})
# Up to this many rows are judged, at cuts that divide them into this many parts.
_N_ROWS, _N_PARTS = 500, 50


@dataclass(frozen=True)
class Starter:
    sample: Sample
    # The same rows, with their missing cells filled in.
    filled: IndependentRows
    # For a signed model, the columns' signs that the starts are made under.
    orientation: Floats | None
    robust: bool
    # For robust starts: one more than each row's squared distance from the middle.
    distances: Floats | None = None

    n_starts = 7

    @classmethod
    def of(cls, sample: Any, filled: IndependentRows, orientation: Any, robust: bool) -> Self:
        starter = cls(sample, filled, orientation, robust)
        if not robust:
            return starter
        spread, distances = robust_spread(filled.values), np.zeros(len(filled))
        for values in starter._in_sight():
            scores = np.clip(deviations(values, *spread), -1e140, 1e140)
            distances = np.maximum(distances, np.einsum("ij,ij->i", scores, scores))
        return replace(starter, distances=distances + 1)

    def restricted(self, rows: Bools) -> Self:
        sample = self.sample[rows]
        filled = self.filled[rows] if (table := sample.as_table()).incomplete else table
        distances = None if self.distances is None else self.distances[rows]
        return type(self)(sample, filled, self.orientation, self.robust, distances)

    def kinds(self, splitting: bool = False) -> tuple[str, ...]:
        """k-means cannot see clusters that share a mean, and tends to split along the level.

        Random labels find those. In `splitting` one cluster, the level is no distraction.
        """
        centred = () if splitting else ("kmeans_centred",)
        return "kmeans", *centred, "random", "bimodal"

    def surrogate(self, model: GraphModel[Any]) -> ComponentModel:
        """Return the model that stands in for graphs in the many runs that are discarded."""
        return FullCovariance(model.floors) if model.general else model

    def label_log_likelihood(self) -> float:
        """Return what the rows add as one cluster of a larger mixture, up to a constant each."""
        n_rows = float(self.filled.frequencies.sum())
        return n_rows * math.log(n_rows)

    def revised(self, runs: Sequence[Run], bics: Floats, workers: Workers) -> Floats:
        """Return the criterion that chooses among fits of several K."""
        return bics

    def adopt(self, mixture: Mixture, em: EM) -> Mixture:
        """Return a mixture from elsewhere, with the parts that this search has."""
        return mixture

    def labels(
        self, n_components: int, kinds: Sequence[str], rng: np.random.Generator, workers: Workers
    ) -> list[Ints]:
        """Return starting labels, one set for each of the kinds."""
        weights = self.filled.frequencies
        points = standardised(self.filled.values, weights)

        def plan(kind: str) -> Callable[[], Ints]:
            """Take the random numbers now, and leave the work to a task that any thread may run."""
            if kind == "random" or n_components == 1:
                # Whole rows rather than shares of them: even shares start EM on a saddle point,
                # where it barely moves and would be taken to have converged.
                run = self._run_length(n_components)
                labels = rng.permutation(np.arange(-(-len(points) // run), dtype=np.intp))
                return lambda: labels.repeat(run)[: len(points)] % n_components
            # scikit-learn's k-means runs on OpenMP, which can hang after a fork and makes the
            # result depend on the number of threads.
            draws = rng.random((n_components, 2 + int(math.log(n_components))))
            return lambda: _core.kmeans(self._features(points, n_components, kind), weights, draws)

        return workers.map(operator.call, [*map(plan, kinds)], 50.0 * n_components * points.size)

    def statistics(self, labels: Ints, n_components: int, model: ComponentModel) -> Statistics:
        """Return those of the clusters that the labels describe."""
        rows, merits = self.filled, None
        if self.distances is not None:
            # Rows that are far more remote than their cluster get little weight.
            ordered = (np.sort(self.distances[labels == k]) for k in range(n_components))
            usual = np.array([own[len(own) // 2] if len(own) else 1 for own in ordered])
            weights = rows.frequencies * np.minimum(1, _REACH**2 * usual[labels] / self.distances)
            rows, merits = replace(rows, weights=weights), -self.distances
        members = np.eye(n_components).take(labels, axis=0)
        moments = tally(rows, members, model.times, merits)
        shares = members if rows.weights is None else members * rows.weights[:, None]
        counts = self._count(labels, shares, moments, model.floors)
        tails = Distances(first_tails(self.robust, n_components))
        return Statistics(model.start(moments, np.minimum(shares, 1)), tails, counts)

    def _in_sight(self) -> list[Floats]:
        """Return the values that make a row remote."""
        return [self.filled.values]

    def _count(self, labels: Ints, shares: Floats, moments: Moments, floors: Any) -> LabelCounts:
        """Return the prior's statistics, given each row's weight in each cluster."""
        return LabelCounts(moments.sizes)

    def _run_length(self, n_components: int) -> int:
        """Return how many neighbouring rows share a random label."""
        return 1

    def _features(self, points: Floats, n_components: int, kind: str) -> Floats:
        n_nodes = points.shape[1]
        if kind == "kmeans_centred" and n_nodes > 1:
            points = points if self.orientation is None else points * self.orientation
            return points - (points @ np.full(n_nodes, 1 / n_nodes))[:, None]
        if kind == "bimodal":
            return most_bimodal(points, n_components - 1)
        return points


def distinct(labellings: Iterable[Ints]) -> list[Ints]:
    """Leave out those that group the rows as an earlier one does, whatever the groups' numbers."""
    kept: dict[bytes, Ints] = {}
    for labels in labellings:
        firsts = (labels == np.arange(labels.max() + 1)[:, None]).argmax(axis=1)
        kept.setdefault(firsts[labels].tobytes(), labels)
    return list(kept.values())


def tally(
    rows: IndependentRows, members: Floats, times: Floats | None, merits: Floats | None
) -> Moments:
    """Return the moments of the clusters that have these members, about their best rows."""
    # One of its own rows is an origin from which a cluster's constant columns are exactly zero.
    ranks = members if merits is None else np.where(members, merits[:, None], -np.inf)
    origins = rows.values.take(ranks.argmax(axis=0), axis=0)
    moments = Moments.zeros(origins, 1 if times is None else len(times), incomplete=False)
    for t, positions, own in rows.by_time(times):
        totals = moments.masses[t], moments.sums[t], moments.scatters[t]
        _core.tally_rows(own.values, own.frequencies, members[positions], origins, *totals)
    return moments


def most_bimodal(points: Floats, n_features: int) -> Floats:
    """Return so many features of the standardised rows, each as large as it is bimodal.

    k-means weighs all columns alike, so it cannot see one telling column among many. These are
    picked from the columns, the principal components, and what the others leave of each column.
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
