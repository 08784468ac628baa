"""The E-step and the other passes over rows in order, whose labels follow a Markov chain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np

from ghmm import _core
from ghmm._common import Array, Floats, Ints, Output, RowSummary, Workers, checked, find_outliers
from ghmm._em import IndependentRows, MixingWeights, Mixture, Moments, Statistics, Tails
from ghmm._em.e_step import TOO_FAR, Change, count_occupancy, e_step, plan, run_kernel
from ghmm._hmm.alarms import Alarm, Monitor
from ghmm._hmm.lags import LaggedRows
from ghmm._hmm.markov import Markov, Process, Transitions, lags_of

# Where a mixture has no chain yet, a cluster lasts for this many rows that are independent.
_FIRST_STAY = 20
# What the chain and the lags add to `Rows.row_cost`, which on few nodes is most of it.
_STEP_COST = 4000
# Missing cells are found in overlapping stretches, whose equations have about this many entries.
_BRIDGE = 2**24


@dataclass(frozen=True)
class OrderedRows:
    """A pass takes the rows' densities, runs the chain on them, and goes over the rows again."""

    table: IndependentRows
    # Each recording's first row, and then the number of rows.
    cuts: Ints
    # The chain's steps for each independent row. A step's evidence is divided by it.
    memory: float = 1.0
    # The chain's steps from one row to the next: more than one if rows were skipped.
    stride: int = 1

    @property
    def n_nodes(self) -> int:
        return self.table.n_nodes

    @property
    def groups(self) -> Ints | None:
        return self.table.groups

    @property
    def row_cost(self) -> float:
        return self.table.row_cost + _STEP_COST

    def plan(self, n_components: int, scatters: bool) -> tuple[list[slice], float]:
        return plan(self.table.values.shape, n_components * self.row_cost, scatters)

    def __len__(self) -> int:
        return len(self.table)

    def summarise(self, workers: Workers) -> tuple[Self, RowSummary]:
        table, summary = self.table.summarise(workers)
        return replace(self, table=table), summary

    def beside(self, rows: Ints, step: int) -> Floats:
        """Return the rows before (-1) or after (1), which are NaN beyond a recording's ends."""
        beyond = np.isin(rows + (step > 0), self.cuts)
        return np.where(beyond[:, None], np.nan, self.table[rows + step * ~beyond].values)

    def changed(self, change: Change, workers: Workers) -> Self:
        return replace(self, table=change(self, workers))

    def labelled_as(self, other: Any, mixture: Mixture | None, workers: Workers) -> Self:
        found = other.evaluate(mixture, "labels", workers) if mixture else other.table.labels
        labels = None if found is None else found.astype(float)
        return replace(self, table=replace(self.table, labels=labels))

    def take(self, positions: Floats | None) -> IndependentRows:
        return self.table.take(positions)

    def take_known(self, limit: int) -> IndependentRows:
        return self.table.take_known(limit)

    def weighted(self, rows: IndependentRows) -> IndependentRows:
        """Return some of its rows, each weighted by the evidence that it holds."""
        return replace(rows, weights=np.full(len(rows), self.stride / self.memory))

    def chain(self, prior: MixingWeights) -> Markov:
        """A prior that has no moves of its own draws a new label now and then."""
        if isinstance(prior, Markov):
            return prior
        leaving = 1 / (_FIRST_STAY * self.memory)
        moves = (1 - leaving) * np.eye(len(prior.weights)) + leaving * prior.weights
        return Markov(prior.weights, prior.weights, moves)

    def past(self, at: slice, n_lags: int) -> LaggedRows:
        """Return where a segment's rows find their lags."""
        numbers = np.arange(*at.indices(len(self)))
        first = max((at.start or 0) - n_lags, 0)
        context = self.table[first : at.stop].values
        ends = np.where(ages(numbers, self.cuts) < n_lags, -1, numbers - first)
        return LaggedRows(context, ends, math.isnan(context.min(initial=0)))

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics:
        size, lags = mixture.n_components, lags_of(mixture)
        moves, distances = np.zeros((size, size)), self._room(mixture.tails, size)
        far = self._room(lags.tails, size) if lags else None
        shares = self._densities(mixture, workers, distances)
        densities = shares.max(axis=1) if outliers else None
        entries = self._weigh_lags(mixture, workers, shares, far)
        log_likelihood = _core.infer_chain(shares, *self._moves(mixture, entries), counts=moves)
        if self.table.labels is not None and not math.isfinite(log_likelihood):
            raise self._impossible(mixture, workers)

        def add_up(at: slice) -> Statistics:
            rows, own = self.weighted(self.table[at]), _at(distances, at)
            found = e_step(rows, mixture, False, shares=shares[at], distances=own)
            found.prior = counts = Transitions(found.prior.sizes, np.zeros(size), 0 * moves)
            if lags and entries is not None:
                settled = shares[at] * _continuing(entries, at, lags.orders.max(axis=1))
                settled *= self.stride / lags.memory
                past, means = self.past(at, lags.n_lags), mixture.clusters.means
                counts.lags = past.tally(lags, means, settled, _at(far, at))
            if densities is not None:
                found.outliers = find_outliers(rows, densities[at])
            return found

        statistics = workers.sum(add_up, *self.plan(size, True))
        firsts = shares[self.cuts[:-1][np.diff(self.cuts) > 0]].sum(axis=0)
        # The chain's zeros and any fixed stay are to last.
        chain, moves = self.chain(mixture.prior), self.with_skipped(moves)
        kept = np.vstack([chain.transmat, chain.startprob]) > 0, chain.mean_stay
        summed = cast(Transitions, statistics.prior)
        prior = Transitions(summed.sizes, firsts, moves, summed.lags, *kept)
        return replace(statistics, prior=prior, log_likelihood=log_likelihood)

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> Array:
        """The log densities are each row's evidence given the past, times the memory."""
        if output == "scores":
            return self._scores(mixture, workers)
        values = self._densities(mixture, workers, check=True)
        chain = self._moves(mixture, entries := self._weigh_lags(mixture, workers, values))
        if output == "labels":
            return _core.decode_chain(values, *chain)
        if output == "log_densities":
            _core.infer_chain(values, *chain, surprises=(surprises := np.empty(len(self))))
            return surprises * (self.memory / self.stride)
        counts = None if output == "filtered" else np.zeros((mixture.n_components,) * 2)
        _core.infer_chain(values, *chain, counts=counts)
        return self._imputed(mixture, values, entries, workers) if output == "imputed" else values

    def _scores(self, mixture: Mixture, workers: Workers) -> Floats:
        """Return each row's log density given the earlier ones, under the sampled process."""
        if (lags := lags_of(mixture)) is None:
            return replace(self, memory=1.0).evaluate(mixture, "log_densities", workers)
        process, found = Process(mixture, lags), np.empty(len(self))
        for first, last in pairwise(self.cuts.tolist()):
            process.score(self.table, first, blocks(first, last, self.n_nodes), found)
        if not np.isfinite(found).all():
            raise ValueError(TOO_FAR)
        return found

    def _imputed(self, mixture: Mixture, states: Floats, continued: Any, workers: Workers) -> Any:
        filled, lags = np.empty(self.table.values.shape), lags_of(mixture)

        def fill(at: slice) -> None:
            run_kernel(checked(self.table[at]), mixture, 0, shares=states[at], imputed=filled[at])

        if lags is None:
            workers.map(fill, *self.table.plan(mixture.n_components, False))
            return filled
        continued[self.cuts[:-1][np.diff(self.cuts) > 0]], process = 0, Process(mixture, lags)
        size = int(np.clip(_BRIDGE // ((lags.n_lags + 1) * self.n_nodes**2), 2**8, 2**14))

        def bridge(first: int) -> None:
            at = slice(max(first - size // 4, 0), first + size + size // 4)
            rows = process.bridge(self.table[at].values, states[at], continued[at])
            filled[first : first + size] = rows[first - at.start :][:size]

        workers.map(bridge, range(0, len(self), size), size * self.row_cost)
        return filled

    def alarms(self, mixture: Mixture, alarm: Alarm, workers: Workers) -> Floats:
        """Return the columns of "anomalies", with each row judged by those before it."""
        found = np.empty((len(self), 4))
        found[:, 0] = self.evaluate(mixture, "labels", workers)
        monitor, given = Monitor(mixture, self.memory, alarm), replace(self.table, lenses=())
        for first, last in pairwise(self.cuts.tolist()):
            for array in monitor.state:
                array.fill(0)
            for at in blocks(first, last, self.n_nodes):
                found[at, 1:] = [*map(monitor.read, monitor.judge(given[at]).tolist())]
        return found

    def longest_runs(self) -> Floats:
        """Return each column's longest run of one value within a recording."""
        runs, longest = np.zeros((2, self.n_nodes)), np.zeros(self.n_nodes)
        for at in blocks(0, len(self), self.n_nodes):
            fresh = ages(np.arange(at.start, at.stop), self.cuts) == 0
            _core.longest_runs(self.table[at].values, fresh, runs, longest)
        return longest

    def by_group(self, mixture: Mixture, pools: Ints, workers: Workers) -> Iterator[Moments]:
        distances = self._room(mixture.tails, size := mixture.n_components)
        shares = self._densities(mixture, workers, distances)
        chain = self._moves(mixture, self._weigh_lags(mixture, workers, shares))
        _core.infer_chain(shares, *chain, counts=np.zeros((size, size)))
        rows = self.weighted(self.table)
        return rows.by_group(mixture, pools, workers, shares=shares, distances=distances)

    occupancy = count_occupancy

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        values = self._densities(mixture, workers, check=True)
        chain = self._moves(mixture, self._weigh_lags(mixture, workers, values))
        return _core.infer_chain(values, *chain), len(self) * self.stride / self.memory

    def _room(self, tails: Tails, size: int) -> Any:
        """Return an array for the rows' distances, if the tails need them."""
        return np.empty((len(self), size)) if tails.heavy else None

    def with_skipped(self, moves: Floats) -> Floats:
        """Add the stays in the rows that were skipped."""
        return moves + np.diag((self.stride - 1) * moves.sum(axis=1))

    def _densities(
        self, mixture: Mixture, workers: Workers, distances: Any = None, check: bool = False
    ) -> Floats:
        """Return each row's log density in each cluster."""
        size = mixture.n_components
        even = mixture._replace(prior=MixingWeights(np.ones(size)))
        values = np.empty((len(self), size))

        def fill(at: slice) -> None:
            rows = checked(self.table[at]) if check else self.table[at]
            run_kernel(rows, even, 0, joints=values[at], distances=_at(distances, at))

        workers.map(fill, *self.plan(size, False))
        return values

    def _weigh_lags(self, mixture: Mixture, workers: Workers, values: Any, far: Any = None) -> Any:
        """Any lags change the log densities in place, and write their distances to `far`.

        Return what each row gains by being the first of a stay. Smoothing overwrites that.
        """
        if (lags := lags_of(mixture)) is None:
            return None
        entries, levels = np.empty(values.shape), mixture.clusters.density(mixture.tails.freedoms)
        model = lags.coefficients, levels, lags.density, self.memory, lags.memory

        def weigh(at: slice) -> None:
            outputs = values[at], entries[at], _at(far, at)
            _core.weigh_lags(self.past(at, lags.n_lags), *model, *outputs)

        workers.map(weigh, *self.plan(mixture.n_components, False))
        return entries

    def _impossible(self, mixture: Mixture, workers: Workers) -> ValueError:
        """Only a known label gives a row no density in a cluster, and so can leave it no path."""
        surprises = self.evaluate(mixture, "log_densities", workers)
        row = self.table.numbers[np.isfinite(surprises).argmin()]
        return ValueError(
            f"labels puts row {row} in a cluster that the chain cannot be in by then, because of "
            "zeros in startprob_ or transmat_. Correct the label, give that start or move a small "
            "probability, or set warm_start=False."
        )

    def _moves(self, mixture: Mixture, entries: Any) -> tuple[Ints, Floats, Floats, float, Any]:
        """Return the kernels' arguments. Lags have divided the evidence by its memories already."""
        prior, memory = self.chain(mixture.prior), self.memory if entries is None else 1
        moves = np.linalg.matrix_power(prior.transmat, self.stride)
        return self.cuts, prior.startprob, moves, self.stride / memory, entries


def blocks(first: int, last: int, n_nodes: int) -> Iterator[slice]:
    """Cut rows into blocks that are short enough to convert in cache, and to wait for on Ctrl-C."""
    size = max(2**16 // n_nodes, 1)
    return (slice(start, min(start + size, last)) for start in range(first, last, size))


def ages(numbers: Ints, cuts: Ints) -> Ints:
    """Return how many rows of its recording come before each of these."""
    return numbers - cuts[np.searchsorted(cuts, numbers, side="right") - 1]


def imputed_in(mixture: Mixture, labels: Ints, values: Floats, workers: Workers) -> Floats:
    """Return the rows completed one by one, each by the level of its own cluster."""
    even = mixture._replace(prior=MixingWeights(np.ones(mixture.n_components)))
    return IndependentRows(values, labels=labels.astype(float)).evaluate(even, "imputed", workers)


def _at(array: Floats | None, rows: slice) -> Floats | None:
    return None if array is None else array[rows]


def _continuing(chances: Floats, at: slice, orders: Ints) -> Floats:
    """Return the chance that a row's lags all lie in its stay, given that for the first lag."""
    first = max((at.start or 0) - orders.max(), 0)
    chances = chances[first : at.stop]
    found = chances.copy()
    for lag in range(1, orders.max()):
        np.multiply(found[lag:], chances[:-lag], found[lag:], where=lag < orders)
    return found[(at.start or 0) - first :]
