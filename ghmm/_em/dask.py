"""Passes over Dask arrays and frames: each chunk is read as rows in memory on some worker.

Dask's messages leave arrays at odd addresses, which the kernels refuse, so they are copied.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, Self, TypeAlias, cast

import dask
import dask.array as da
import numpy as np

from ghmm._common import Floats, Ints, Output, RowSummary, Workers, warn, working
from ghmm._em.e_step import Change, IndependentRows, Source, empty_result
from ghmm._em.gaussians import Moments
from ghmm._em.mixture import Mixture, Statistics
from ghmm._input import Layout, index_of, read_groups
from ghmm._input.dask import Partitions, compute

_FAN_IN = 8
# The most numbers that the groups' moments of one pass may have.
_BATCH = 2**19
IN_PARTITION = "In partition {}, counting rows from its start: {}"
# What a worker does with its chunk's rows, an argument, and its threads.
Action: TypeAlias = Callable[[Any, Any, Workers], Any]


@dataclass(frozen=True)
class ForEachRow:
    """An action that calls a method of the rows, whose results go back in the user's order."""

    method: str
    option: Any

    def __call__(self, rows: Any, mixture: Mixture, workers: Workers) -> Any:
        return getattr(rows, self.method)(mixture, deepcopy(self.option), workers)


@dataclass(frozen=True)
class DaskRows(Partitions):
    # Known after `summarise`. A chunk's layout is its cuts, and the groups that have rows in it.
    incomplete: bool = False
    chunk_weights: Sequence[float] = ()
    chunk_layouts: Sequence[tuple[Ints, Ints]] = ()
    # What is done to each chunk once it has been read.
    changes: tuple[Change, ...] = ()

    def summarise(self, workers: Workers) -> tuple[Self, RowSummary]:
        tasks = self._each(lambda rows, _, own: (rows.summarise(own)[1], rows.cuts, _groups(rows)))
        summaries, cuts, groups = zip(*self._first_pass(tasks), strict=True)
        summary, firsts = _add(*summaries), accumulate((int(c[-1]) for c in cuts[:-1]), initial=0)
        chunks = [replace(c, first_row=i) for c, i in zip(self.chunks, firsts, strict=True)]
        weights, layouts = [part.weight for part in summaries], [*zip(cuts, groups, strict=True)]
        known = replace(self, chunks=chunks, incomplete=summary.incomplete, chunk_weights=weights)
        return replace(known, chunk_layouts=layouts, n_nodes=len(summary.low)), summary

    def changed(self, change: Change, workers: Workers) -> Self:
        return replace(self, changes=(*self.changes, change))

    def labelled_as(self, other: Any, mixture: Mixture | None, workers: Workers) -> Self:
        if mixture is None:
            return replace(self, chunks=other.chunks)
        tasks = other._each(ForEachRow("evaluate", "labels"), mixture)
        pairs = zip(self.chunks, tasks, strict=True)
        chunks = [replace(c, per_row={**c.per_row, "labels": labels}) for c, labels in pairs]
        return replace(self, chunks=chunks)

    def take(self, positions: Floats | None) -> IndependentRows:
        if positions is None:
            return IndependentRows.concatenate(compute(self._each(_take)))
        weights = np.array(self.chunk_weights)
        used, starts = np.flatnonzero(weights).tolist(), np.cumsum(weights) - weights
        parts = np.split(positions, np.searchsorted(positions, starts[used[1:]]))
        pairs = zip(used, parts, strict=True)
        tasks = [self._task(i, _take, own - starts[i]) for i, own in pairs if len(own)]
        return IndependentRows.concatenate(compute(tasks))

    def take_known(self, limit: int) -> IndependentRows:
        each = math.ceil(limit / len(self.chunks))
        tasks = self._each(lambda rows, *_: rows.take_known(each))
        return IndependentRows.concatenate(compute(tasks))

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics:
        tasks = self._each(lambda rows, sent, own: rows.e_step(sent, own, outliers), mixture)
        return cast(Statistics, deepcopy(compute([_total(tasks)])[0]))

    def by_group(self, mixture: Mixture, pools: Ints, workers: Workers) -> Iterator[Moments]:
        """A group may span chunks, so a few pools at a time are summed over those that have any."""
        shared, size = _shared(mixture), max(_BATCH // mixture.clusters.factors.size, 1)
        for first in range(0, pools.max() + 1, size):
            own = np.where((pools >= first) & (pools < first + size), pools, -1)
            used = [i for i, (_, ids) in enumerate(self.chunk_layouts) if (own[ids] >= 0).any()]
            tasks = [self._task(i, partial(_pooled_moments, own), shared) for i in used]
            for found in compute([_total(tasks)]) if tasks else ():
                yield from (found[pool] for pool in sorted(found))

    def occupancy(self, mixture: Mixture, n_groups: int, workers: Workers) -> Ints:
        tasks = self._each(lambda rows, sent, own: rows.occupancy(sent, n_groups, own), mixture)
        return cast(Ints, self._first_pass([_total(tasks)])[0])

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> Any:
        tasks = self._each(ForEachRow("evaluate", output), mixture)
        return self._lazily(tasks, empty_result(mixture, output, 0))

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        tasks = self._each(lambda rows, sent, own: rows.score(sent, own), mixture)
        log_likelihood, weight = np.sum(self._first_pass(tasks), axis=0)
        return float(log_likelihood), float(weight)

    def collect(self, results: da.Array) -> tuple[Any, Any, Ints, Any]:
        """Compute lazy results; return them, and their rows' index, cuts and groups."""

        def beside(results: Any, block: Any, codes: Any) -> tuple[Any, Any, Ints | None]:
            return results, index_of(block), read_groups(codes, len(results))

        # Results leave out the chunks that are known to be empty.
        chunks = [chunk for chunk in self.chunks if chunk.length != 0]
        pairs = zip(results.to_delayed(optimize_graph=False).ravel(), chunks, strict=True)
        tasks = [dask.delayed(beside)(own, c.values, c.per_row.get("groups")) for own, c in pairs]
        parts, indexes, groups = zip(*compute(tasks), strict=True)
        # An empty partition's index may be of another type.
        used = [index for index in indexes if index is not None and len(index)]
        codes = None if groups[0] is None else np.concatenate(groups)
        cuts = np.unique(np.cumsum([0, *map(len, parts)]))
        return np.concatenate(parts), used[0].append(used[1:]) if used else None, cuts, codes

    def _lazily(self, tasks: list[Any], meta: Any) -> Any:
        """Return what the tasks give for each row, as a lazy array like `meta`."""
        if self.shuffled:
            warn(
                "X comes from a Dask merge, shuffle or sample, so the order of its rows varies, "
                "and these results may not line up with them by position. Call X = X.persist() "
                "first."
            )
        pairs = zip(tasks, [(chunk.length, *meta.shape[1:]) for chunk in self.chunks], strict=True)
        return da.concatenate([da.from_delayed(task, shape, meta=meta) for task, shape in pairs])

    def _first_pass(self, tasks: list[Any]) -> Sequence[Any]:
        return compute(tasks)

    def _wrap(self, rows: IndependentRows, index: Any) -> tuple[Source, Layout]:
        return rows, Layout(rows.cuts)

    def _each(self, action: Action, mixture: Mixture | None = None) -> list[Any]:
        shared = None if mixture is None else _shared(mixture)
        return [self._task(i, action, shared) for i in range(len(self.chunks))]

    def _task(self, i: int, action: Action, argument: Any) -> Any:
        chunk, bare = self.chunks[i], replace(self, chunks=(), chunk_weights=(), chunk_layouts=())
        given = chunk.values, chunk.per_row, chunk.first_row
        return dask.delayed(_run)(dask.delayed(bare, traverse=False), action, argument, i, *given)


def _run(whole: DaskRows, action: Action, argument: Any, number: int, *given: Any) -> Any:
    block, per_row, first_row = given
    # Dask provides the parallelism.
    with naming(number) if first_row is None else nullcontext(), working(1) as workers:
        read = replace(whole.read(block, per_row, first_row or 0), incomplete=whole.incomplete)
        rows, layout = whole._wrap(IndependentRows(**vars(read)), index_of(block))
        for change in whole.changes:
            rows = rows.changed(change, workers)
        found = action(rows, deepcopy(argument), workers)
        return layout.restored(found) if isinstance(action, ForEachRow) else found


@contextmanager
def naming(number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(IN_PARTITION.format(number, error)) from None


def _shared(mixture: Mixture) -> Any:
    """One node for all tasks, so that the mixture travels to each worker once."""
    return dask.delayed(mixture._replace(clusters=mixture.clusters.bare()), traverse=False)


def _take(rows: Source, positions: Floats | None, _: Workers) -> IndependentRows:
    return rows.take(positions)


def _groups(rows: IndependentRows) -> Ints:
    return np.arange(0) if rows.groups is None else np.flatnonzero(np.bincount(rows.groups))


class _Pools(dict[int, Moments]):
    def __add__(self, other: Self) -> dict[int, Moments]:
        both = {pool: self[pool] + other[pool] for pool in self.keys() & other.keys()}
        return _Pools(self | other | both)


def _pooled_moments(pools: Ints, rows: Any, mixture: Mixture, workers: Workers) -> _Pools:
    present = np.setdiff1d(pools[_groups(rows)], -1).tolist()
    return _Pools(zip(present, rows.by_group(mixture, pools, workers), strict=True))


def _add(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def _total(tasks: list[Any]) -> Any:
    """A fixed tree, so that the sum does not depend on which worker finishes first."""
    while len(tasks) > 1:
        tasks = [dask.delayed(_add)(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    return tasks[0]
