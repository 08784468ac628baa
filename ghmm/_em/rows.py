"""What EM and the other layers ask of rows, and the answers for independent rows in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol, Self, TypeAlias, cast

import numpy as np

from ghmm._common.rows import Rows, RowSummary, checked, rows_by_code
from ghmm._common.threads import Workers
from ghmm._common.types import Array, Floats, Ints, Output
from ghmm._em.e_step import e_step, empty_result, evaluate, examine_rows, plan, summarise
from ghmm._em.gaussians import Moments
from ghmm._em.mixture import Mixture, Statistics

# From a source in memory to its new table.
Change: TypeAlias = Callable[[Any, Workers], "IndependentRows"]


class Source(Protocol):
    """Rows, wherever they are kept. `IndependentRows` says what each method does."""

    @property
    def n_nodes(self) -> int: ...
    def summarise(self, workers: Workers) -> tuple[Self, RowSummary]: ...
    def changed(self, change: Change, workers: Workers) -> Self: ...
    def labelled_as(self, other: Any, mixture: Mixture | None, workers: Workers) -> Self: ...
    def take(self, positions: Floats | None) -> IndependentRows: ...
    def take_known(self, limit: int) -> IndependentRows: ...
    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics: ...
    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> Any: ...
    def by_group(self, mixture: Mixture, pools: Ints, workers: Workers) -> Iterator[Moments]: ...
    def occupancy(self, mixture: Mixture, n_groups: int, workers: Workers) -> Ints: ...
    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]: ...


class Sample(Source, Protocol):
    """Rows in memory, which a search can run on."""

    @property
    def row_cost(self) -> float: ...
    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice | Array) -> Self: ...
    def as_table(self) -> IndependentRows: ...
    def unlabelled(self) -> Self: ...


def first_rows(labels: Ints, cuts: Ints) -> Ints:
    """Return where each stay begins."""
    return np.union1d(cuts[:-1], np.flatnonzero(np.diff(labels)) + 1)


def count_occupancy(rows: Any, mixture: Mixture, n_groups: int, workers: Workers) -> Ints:
    """Return each group's rows in each cluster, and then its stays there: shape (2, G, K)."""
    labels, size = rows.evaluate(mixture, "labels", workers), mixture.n_components
    cells = labels if rows.groups is None else rows.groups * size + labels
    counted = cells, cells[first_rows(labels, rows.cuts)]
    return np.array([np.bincount(c, minlength=n_groups * size).reshape(-1, size) for c in counted])


class IndependentRows(Rows):
    """Its rows are read a segment at a time, and never copied whole."""

    @property
    def cuts(self) -> Ints:
        """Where each run of rows begins, and then their number."""
        return np.unique([0, len(self)])

    @property
    def table(self) -> Self:
        return self

    def beside(self, rows: Ints, step: int) -> Floats:
        """Return the values so many steps on in a recording, which these rows are not."""
        return np.full((len(rows), self.n_nodes), np.nan)

    def changed(self, change: Change, workers: Workers) -> Self:
        return cast(Self, change(self, workers))

    def labelled_as(self, other: Any, mixture: Mixture | None, workers: Workers) -> Self:
        """Return the rows with the labels that a mixture gives `other`, or else that it has."""
        if mixture is None:
            return replace(self, labels=other.table.labels)
        labels = np.empty(len(self), np.int16)

        def fill(at: slice) -> None:
            labels[at] = evaluate(checked(other[at]), _for(mixture, at), "labels")

        workers.map(fill, *self.plan(mixture.n_components, False))
        return replace(self, labels=labels)

    def plan(self, n_components: int, scatters: bool) -> tuple[list[slice], float]:
        # Missing cells take several times as long, and so repay more threads.
        cost = n_components * self.row_cost * (8 if self.incomplete else 1)
        return plan(self.values.shape, cost, scatters)

    def summarise(self, workers: Workers) -> tuple[Self, RowSummary]:
        """Check every cell; return the rows, now knowing if cells are missing, and a summary."""
        own = self.converted() if self.lenses else self
        summary = workers.sum(lambda rows: summarise(own[rows]), *own.plan(1, False))
        return replace(own, incomplete=summary.incomplete), summary

    def take(self, positions: Floats | None) -> IndependentRows:
        """Return the rows at ascending positions along the cumulative weight, with weight one.

        Given None, return all rows of positive weight, with their weights.
        """
        if positions is None:
            return self[slice(None) if self.weights is None else self.weights > 0]
        if self.weights is None:
            return self[np.minimum(positions.astype(np.intp), len(self) - 1)]
        ends = np.cumsum(self.weights)
        # Rounding must not carry a position past the last row of positive weight.
        inside = np.minimum(positions, np.nextafter(ends[-1:], 0))
        return replace(self[np.searchsorted(ends, inside, side="right")], weights=None)

    def take_known(self, limit: int) -> IndependentRows:
        """Return rows that have labels: all, or about `limit` of each."""
        labels = np.full(len(self), -1) if self.labels is None else self.labels
        picks, blocks = [np.arange(0)], range(0, len(self), 2**16)
        for label in range(int(labels.max(initial=-1)) + 1):
            own = (labels == label) & (self.weights is None or self.weights > 0)
            step = max(math.ceil(np.count_nonzero(own) / limit), 1)
            picks += [i + np.flatnonzero(own[i : i + 2**16])[::step] for i in blocks]
        return self[np.concatenate(picks)]

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics:
        segments, cost = self.plan(mixture.n_components, True)
        ready = self.values.dtype == np.float64 and self.values.flags.carray and not self.lenses
        if len(segments) == 1 and ready and (self.labels is None or self.labels.dtype == float):
            return e_step(self, mixture, outliers)
        return workers.sum(lambda at: e_step(self[at], _for(mixture, at), outliers), segments, cost)

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> Array:
        """Return one result for each row. Anomalies include the cells that were set aside."""
        found = empty_result(mixture, output, len(self))

        def fill(at: slice) -> None:
            if output == "anomalies":
                labels = evaluate(checked(self[at]), mixture, "labels")
                found[at] = examine_rows(checked(replace(self, lenses=())[at]), mixture, labels)
            else:
                found[at] = evaluate(checked(self[at]), _for(mixture, at), output)

        workers.map(fill, *self.plan(mixture.n_components, False))
        return found

    def by_group(
        self, mixture: Mixture, pools: Ints, workers: Workers, **known: Floats | None
    ) -> Iterator[Moments]:
        """Yield the E-step's moments for each pool that has rows. Group g is in `pools[g]`.

        Pool -1 is left out, and `known` is as for `e_step`.
        """
        row_cost = mixture.n_components * self.row_cost

        def add_up(at: Ints) -> Moments:
            # Neighbouring rows need no copy.
            where = slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at
            given = {name: array[where] for name, array in known.items() if array is not None}
            return e_step(self[where], mixture, False, **given).clusters

        def total(own: Ints) -> Moments:
            segments, cost = plan((len(own), self.n_nodes), row_cost, True)
            return cast(Moments, workers.sum(add_up, [own[at] for at in segments], cost))

        # Short integers are sorted in linear time.
        each = rows_by_code(pools.astype(np.int16)[self.groups])
        for first in range(0, len(each), 4 * workers.n_threads):
            some = each[first : first + 4 * workers.n_threads]
            cost = plan((max(map(len, some)), self.n_nodes), row_cost, True)[1]
            yield from workers.map(total, some, cost)

    occupancy = count_occupancy

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        """Return the total log-likelihood and the total weight."""
        weights, densities = self.frequencies, self.evaluate(mixture, "log_densities", workers)
        return float(densities @ weights), float(weights.sum())

    def as_table(self) -> IndependentRows:
        """Return the rows out of their order, each weighted by the evidence that it holds."""
        return self

    def unlabelled(self) -> Self:
        return replace(self, labels=None)


def _for(mixture: Mixture, rows: slice) -> Mixture:
    return mixture._replace(clusters=mixture.clusters.for_rows(rows))
