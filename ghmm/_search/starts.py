"""Starting points for EM: labels for a sample, and the statistics of such labels."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghmm import _core
from ghmm._common.spread import deviations, robust_spread, standardised
from ghmm._common.threads import Workers
from ghmm._common.types import Bools, Floats, Ints
from ghmm._models.base import ComponentModel
from ghmm._models.clusters import Moments
from ghmm._models.mixture import Statistics
from ghmm._models.tails import Fixed, first_tails
from ghmm._passes.source import Sample
from ghmm._passes.table import Table
from ghmm._search.bimodal import most_bimodal
from ghmm._search.windows import window_features

# In a robust start, rows count less from this many times their cluster's usual distance.
_REACH = 3
# The kinds that look for clusters of different shapes, where the rest look for different means.
BY_SHAPE = frozenset({"random", "runs", "kmeans_centred", "kmeans_spread"})
# For rows in order: how far each kind of window lies between the shortest and the longest.
_WINDOWS = {"short": 0.1, "medium": 0.5, "long": 0.9}


@dataclass(frozen=True)
class Starter:
    sample: Sample
    # The same rows, with their missing cells filled in.
    filled: Table
    # For a signed model, the columns' signs that the starts are made under.
    orientation: Floats | None
    # For robust starts: one more than each row's squared distance from the middle.
    distances: Floats | None

    @staticmethod
    def of(sample: Sample, filled: Table, orientation: Floats | None, robust: bool) -> Starter:
        if not robust:
            return Starter(sample, filled, orientation, None)
        spread, distances = robust_spread(filled.values), np.zeros(len(filled))
        # A wild lag would bend a regression as much as a wild row does.
        for values in filled.values, *sample.earlier_rows():
            scores = np.clip(deviations(values, *spread), -1e140, 1e140)
            distances = np.maximum(distances, np.einsum("ij,ij->i", scores, scores))
        return Starter(sample, filled, orientation, distances + 1)

    @property
    def robust(self) -> bool:
        return self.distances is not None

    def restricted(self, rows: Bools) -> Starter:
        sample = self.sample[rows]
        filled = self.filled[rows] if (table := sample.as_table()).incomplete else table
        distances = None if self.distances is None else self.distances[rows]
        return Starter(sample, filled, self.orientation, distances)

    def labels(
        self, n_components: int, kinds: Sequence[str], rng: np.random.Generator, workers: Workers
    ) -> list[Ints]:
        """Return starting labels, one set for each of the kinds."""
        points = standardised(self.filled.values, self.filled.frequencies)
        steps = self._steps() if any(" " in kind for kind in kinds) else None
        tasks = [self._plan(points, steps, n_components, kind, rng) for kind in kinds]
        return workers.map(operator.call, tasks, 50.0 * n_components * points.size)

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
        tails = first_tails(self.robust, n_components)
        lags = self.sample.regress(rows, members, moments.origins, tails, model.floors)
        if rows.weights is not None:
            members *= np.minimum(rows.weights, 1)[:, None]
        return Statistics(
            model.start(moments, members),
            Fixed(tails),
            self.sample.count_labels(labels, moments.sizes),
            lags,
        )

    def _plan(
        self,
        points: Floats,
        steps: Floats | None,
        n_components: int,
        kind: str,
        rng: np.random.Generator,
    ) -> Callable[[], Ints]:
        """Take the random numbers now, and leave the work to a task that any thread may run."""
        n_rows, weights = len(points), self.filled.frequencies
        if kind in ("random", "runs") or n_components == 1:
            # Whole rows rather than shares of them: even shares start EM on a saddle point, where
            # it barely moves and would be taken to have converged.
            run = self._window(n_components, "short") if kind == "runs" else 1
            labels = rng.permutation(np.arange(-(-n_rows // run), dtype=np.intp)) % n_components
            return lambda: labels.repeat(run)[:n_rows]
        # scikit-learn's k-means runs on OpenMP, which can hang after a fork and makes the result
        # depend on the number of threads.
        draws = rng.random((n_components, 2 + int(math.log(n_components))))
        features = partial(self._features, points, steps, n_components, kind)
        return lambda: _core.kmeans(features(), weights, draws)

    def _features(
        self, points: Floats, steps: Floats | None, n_components: int, kind: str
    ) -> Floats:
        n_nodes = points.shape[1]
        if kind == "kmeans_centred" and n_nodes > 1:
            points = points if self.orientation is None else points * self.orientation
            return points - (points @ np.full(n_nodes, 1 / n_nodes))[:, None]
        if kind == "bimodal":
            return most_bimodal(points, n_components - 1)
        if steps is not None and " " in kind:
            length, view = kind.split()
            window = 1 if length == "row" else self._window(n_components, length)
            return window_features(view, points, steps, window, n_components)
        return np.abs(points) if kind == "kmeans_spread" else points

    def _steps(self) -> Floats:
        """Return each row's change from the one before, in its column's deviations."""
        values = self.filled.values
        earlier = self.sample.earlier_rows() or [np.vstack([values[:1], values[:-1]])]
        # The row before may be a wild one that the sample leaves out.
        return np.clip(deviations(values, earlier[0], (values - values[0]).std(axis=0)), -10, 10)

    def _window(self, n_components: int, kind: str) -> int:
        """Return a length between a few independent rows and a fraction of a cluster's share."""
        longest = max(len(self.filled) / (4 * n_components), 1)
        shortest = min(max(5, 1 / self.filled.frequencies[0]), longest)
        return round(shortest * (longest / shortest) ** _WINDOWS[kind])


def distinct(labellings: Iterable[Ints]) -> list[Ints]:
    """Leave out those that group the rows as an earlier one does, whatever the groups' numbers."""
    kept: dict[bytes, Ints] = {}
    for labels in labellings:
        firsts = (labels == np.arange(labels.max() + 1)[:, None]).argmax(axis=1)
        kept.setdefault(firsts[labels].tobytes(), labels)
    return list(kept.values())


def tally(rows: Table, members: Floats, times: Floats | None, merits: Floats | None) -> Moments:
    """Return the moments of the clusters that have these members, about their best rows."""
    # One of its own rows is an origin from which a cluster's constant columns are exactly zero.
    ranks = members if merits is None else np.where(members, merits[:, None], -np.inf)
    origins = rows.values.take(ranks.argmax(axis=0), axis=0)
    moments = Moments.zeros(origins, 1 if times is None else len(times), incomplete=False)
    for t, positions, own in rows.by_time(times):
        totals = moments.masses[t], moments.sums[t], moments.scatters[t]
        _core.tally_rows(own.values, own.frequencies, members[positions], origins, *totals)
    return moments
