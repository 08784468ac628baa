"""The E-step, and the other passes over independent rows in memory.

The functions take one segment of rows, which is contiguous float64.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, Protocol, Self, TypeAlias, cast

import numpy as np

from ghmm import _core
from ghmm._common import Rows, RowSummary, Workers, checked, find_outliers, rows_by_code
from ghmm._common.types import Array, Floats, Ints, Output
from ghmm._em.gaussians import Moments
from ghmm._em.mixture import LabelCounts, Mixture, Statistics
from ghmm._em.tails import p_values

TOO_FAR = "A row of X is so far from every cluster that its log-density overflows."
# Below this p-value, a row's cluster is in doubt too.
_SUSPECT = 0.01
# From a source in memory to its new table.
Change: TypeAlias = Callable[[Any, Workers], "IndependentRows"]


@functools.lru_cache(256)
def plan(shape: tuple[int, ...], row_cost: float, scatters: bool) -> tuple[list[slice], float]:
    """Cut the rows into segments, and give the cost of one. The cuts ignore the thread count."""
    n_rows, n_nodes = shape
    # Long enough to repay a task's K x N x N arrays, short enough to convert in cache
    # and to share among many threads.
    size = min(max(n_rows / 64, 2e8 / row_cost), 2**18 / n_nodes)
    size = max(size, 1024, 3 * n_nodes if scatters else 0, min(6 * n_nodes, 3e10 / row_cost))
    if n_rows <= size:
        return [slice(None)], n_rows * row_cost
    count = 2 ** math.ceil(math.log2(n_rows / size))
    cuts = [n_rows * i // count for i in range(count + 1)]
    return [slice(*ends) for ends in pairwise(cuts)], n_rows / count * row_cost


def summarise(rows: Rows) -> RowSummary:
    incomplete = checked(rows).incomplete
    kept = rows if rows.weights is None else rows[rows.weights > 0]
    low = np.fmin.reduce(kept.values, axis=0, initial=np.nan)
    high = np.fmax.reduce(kept.values, axis=0, initial=np.nan)
    labels = [weight := float(kept.frequencies.sum())]
    if kept.labels is not None:
        labels = np.bincount(kept.labels.astype(np.intp) + 1, kept.frequencies).tolist()
    counts = +Counter(dict(enumerate(labels, -1)))
    missing = np.isnan(kept.values).sum(axis=0) if incomplete else np.zeros(len(low), np.intp)
    return RowSummary(len(kept), weight, low, high, missing, incomplete, counts)


def run_kernel(rows: Rows, mixture: Mixture, t: int, **arrays: Any) -> float:
    """Fill in the arrays for rows of the t-th diffusion time. `_core.sweep_rows` names them."""
    clusters, cells = mixture.clusters, (rows.values, rows.weights, rows.incomplete)
    given: Any = *cells, mixture.prior.weights, *clusters.density(mixture.tails.freedoms, t)
    rules = clusters.ignores_level, clusters.left_out, rows.labels
    try:
        return _core.sweep_rows(*given + rules, **arrays)
    except _core.KernelError:
        for k in np.flatnonzero(mixture.prior.weights == 0):
            for row in np.flatnonzero(rows.labels == k)[:1]:
                raise ValueError(
                    f"labels puts row {rows.numbers[row]} in cluster {k}, which a zero in weights_ "
                    "rules out. Correct the label, give the cluster a small weight, or set "
                    "warm_start=False."
                ) from None
        raise ValueError(TOO_FAR) from None


def e_step(rows: Rows, mixture: Mixture, outliers: bool, **known: Floats | None) -> Statistics:
    """Return the totals of the rows, each weighted by its responsibilities.

    `known` may have those, and the rows' distances, if a chain has found them.
    """
    moments, tails = mixture.clusters.zeros(rows), mixture.tails.zeros(mixture.clusters)
    log_likelihood, densities = 0.0, np.empty(len(rows))
    for t, positions, own in rows.by_time(mixture.clusters.times):
        arrays = moments.buffers(t) | tails.buffers(t) | known
        found = np.empty(len(own)) if outliers else None
        log_likelihood += run_kernel(own, mixture, t, log_densities=found, **arrays)
        if outliers:
            densities[positions] = found
    tails.complete(moments)
    worst = find_outliers(rows, densities) if outliers else None
    return Statistics(moments, tails, LabelCounts(moments.sizes), log_likelihood, worst)


def evaluate(rows: Rows, mixture: Mixture, output: Output) -> Array:
    if output == "labels":
        return evaluate(rows, mixture, "responsibilities").argmax(axis=1)
    result = empty_result(mixture, output, len(rows))
    for t, positions, own in rows.by_time(mixture.clusters.times):
        found = empty_result(mixture, output, len(own))
        run_kernel(own, mixture, t, **{output: found})
        result[positions] = found
    return result


def empty_result(mixture: Mixture, output: Output, n_rows: int) -> Array:
    n_components, n_nodes = mixture.clusters.means.shape
    width = n_nodes if output == "imputed" else 4 if output == "anomalies" else n_components
    shape = (n_rows,) if output in ("labels", "log_densities", "scores") else (n_rows, width)
    return np.empty(shape, dtype=np.intp if output == "labels" else np.float64)


def examine_rows(rows: Rows, mixture: Mixture, labels: Ints) -> Floats:
    """Return four columns: the cluster, the p-value, the oddest cell and its expected value.

    The last three are NaN for a row with nothing to judge.
    """
    result = _examine(rows, mixture, labels)
    # A bad cell can put its row in the wrong cluster, which would then blame another cell.
    odd = np.flatnonzero(result[:, 1] < _SUSPECT)
    suspects, best = rows[odd], np.full(len(odd), -np.inf)
    for k in range(mixture.n_components if len(odd) else 0):
        found = _examine(suspects, mixture, np.full(len(odd), k))
        mended = replace(suspects, values=suspects.values.copy())
        mended.values[np.arange(len(odd)), found[:, 2].astype(np.intp)] = found[:, 3]
        densities = evaluate(mended, mixture, "log_densities")
        result[odd[densities > best], 2:] = found[densities > best, 2:]
        best = np.maximum(best, densities)
    return result


def _examine(rows: Rows, mixture: Mixture, labels: Ints) -> Floats:
    clusters, found = mixture.clusters, np.empty((len(rows), 4))
    for t, at, own in rows.by_time(clusters.times):
        found[at] = _core.blame_cells(own.values, labels[at], clusters.density(None, t))
    sizes = found[:, 1] - clusters.ignores_level
    for k in np.unique(labels):
        at = labels == k
        found[at, 1] = p_values(found[at, 0], np.maximum(sizes[at], 1), mixture.tails.freedom(k))
    found[:, 0], found[sizes < 1, 1:] = labels, np.nan
    return found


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
