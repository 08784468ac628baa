"""The source of independent rows in memory or in a memory map."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ghmm._common.rows import Rows, Summary
from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Ints, Output
from ghmm._models.base import ComponentModel, GraphModel
from ghmm._models.clusters import Moments
from ghmm._models.free import FreeModel
from ghmm._models.independent import Counts
from ghmm._models.lags import NO_LAGS, NoLags
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes import segment
from ghmm._passes.anomalies import examine_rows
from ghmm._passes.groups import Occupancy, count_occupancy, pooled_moments

# From this many nodes, a row's pattern of large and small deviations can tell its cluster.
_SPREAD_SHOWS = 100


class Table(Rows):
    """Its rows are read a segment at a time, and never copied whole."""

    def plan(self, n_components: int, scatters: bool) -> tuple[list[slice], float]:
        return segment.plan(self.values.shape, n_components * self.row_cost, scatters)

    def summarise(self, workers: Workers) -> tuple[Table, Summary]:
        summary = workers.sum(lambda rows: segment.summarise(self[rows]), *self.plan(1, False))
        return replace(self, incomplete=summary.incomplete), summary

    def take(self, positions: Floats | None) -> Table:
        if positions is None:
            return self[slice(None) if self.weights is None else self.weights > 0]
        if self.weights is None:
            return self[np.minimum(positions.astype(np.intp), len(self) - 1)]
        ends = np.cumsum(self.weights)
        # Rounding must not carry a position past the last row of positive weight.
        inside = np.minimum(positions, np.nextafter(ends[-1:], 0))
        return replace(self[np.searchsorted(ends, inside, side="right")], weights=None)

    def take_known(self, limit: int) -> Table:
        labels = np.full(len(self), -1) if self.labels is None else self.labels
        known = np.flatnonzero((labels >= 0) & (self.frequencies > 0))
        groups = [known[labels[known] == label] for label in np.unique(labels[known])]
        picks = [known[:0], *(rows[:: math.ceil(len(rows) / limit)] for rows in groups)]
        return self[np.concatenate(picks)]

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics:
        segments, cost = self.plan(mixture.n_components, True)
        if len(segments) == 1 and self.values.dtype == np.float64 and self.values.flags.carray:
            return segment.e_step(self, mixture, outliers)
        return workers.sum(
            lambda rows: segment.e_step(self[rows], _for(mixture, rows), outliers), segments, cost
        )

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> NDArray[Any]:
        def results(rows: Rows, at: slice) -> NDArray[Any]:
            if output == "anomalies":
                return examine_rows(rows, mixture, segment.evaluate(rows, mixture, "labels"))
            return segment.evaluate(rows, _for(mixture, at), output)

        return self.gather(results, mixture, output, workers)

    def gather(
        self,
        results: Callable[[Rows, slice], NDArray[Any]],
        mixture: Mixture,
        output: Output,
        workers: Workers,
    ) -> NDArray[Any]:
        """Check each segment, and put together what `results` gives for it and its positions."""
        found = segment.empty_result(mixture, output, len(self))

        def fill(at: slice) -> None:
            found[at] = results(segment.checked(self[at]), at)

        workers.map(fill, *self.plan(mixture.n_components, False))
        return found

    def moments_by_group(
        self, mixture: Mixture, pools: Ints, workers: Workers
    ) -> Iterator[Moments]:
        return pooled_moments(self, mixture, pools, workers)

    def occupancy(self, mixture: Mixture, n_groups: int, workers: Workers) -> Occupancy:
        labels = self.evaluate(mixture, "labels", workers)
        return count_occupancy(labels, self.groups, None, n_groups, mixture.n_components)

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        weights = self.frequencies
        densities = self.evaluate(mixture, "log_densities", workers)
        return float(densities @ weights), float(weights.sum())

    # What a search needs of its sample.

    n_starts = 7

    def surrogate(self, model: GraphModel[Any]) -> ComponentModel:
        """Return the model that stands in for graphs in the many runs that are discarded."""
        return FreeModel(model.floors) if model.general else model

    def start_kinds(self) -> tuple[str, ...]:
        """k-means cannot see clusters that share a mean, and tends to split along the level.

        Random labels find those, unless nodes are so many that each cluster learns its own rows.
        """
        if self.n_nodes < _SPREAD_SHOWS:
            return "kmeans", "kmeans_centred", "random", "bimodal"
        return "kmeans", "kmeans_spread", "random", "bimodal", "kmeans_centred"

    def split_kinds(self) -> tuple[str, ...]:
        """Return the starts for splitting one cluster, in which the level is no distraction."""
        return tuple(kind for kind in self.start_kinds() if kind != "kmeans_centred")

    def earlier_rows(self) -> list[Floats]:
        """Return the rows' values at each lag, which are NaN where they have none."""
        return []

    def as_table(self) -> Table:
        """Return the rows out of their order, each weighted by the evidence that it holds."""
        return self

    def unlabelled(self) -> Table:
        return replace(self, labels=None)

    def fold(self, i: int, n_folds: int) -> Table:
        return self[i::n_folds]

    def count_labels(self, labels: Ints, sizes: list[float]) -> Counts:
        """Return the statistics of the labels' law, for rows of known clusters."""
        return Counts(sizes)

    def regress(self, *_: Any) -> NoLags:
        """Return the lags' statistics, for rows of known clusters."""
        return NO_LAGS

    def label_log_likelihood(self) -> float:
        """Return what the rows add as one cluster of a larger mixture, up to a constant each."""
        n_rows = float(self.frequencies.sum())
        return n_rows * math.log(n_rows)


def _for(mixture: Mixture, rows: slice) -> Mixture:
    return mixture._replace(clusters=mixture.clusters.for_rows(rows))
