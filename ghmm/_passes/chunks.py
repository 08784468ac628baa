"""The source for Dask arrays and frames: each chunk is a `Table` or a `Series` on some worker."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from ghmm._common.errors import warn
from ghmm._common.rows import Summary
from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Ints, Output
from ghmm._input.partitions import Chunk, compute, count_rows, cut, lazy_names
from ghmm._input.recordings import cut_at_changes
from ghmm._models.alarm import Alarm
from ghmm._models.clusters import Moments
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes import on_chunk
from ghmm._passes.groups import Occupancy
from ghmm._passes.segment import empty_result
from ghmm._passes.source import Collected
from ghmm._passes.table import Table

_FAN_IN = 8
# The most numbers that the groups' moments of one pass may have.
_BATCH = 2**19


@dataclass(frozen=True)
class DaskTable:
    chunks: Sequence[Chunk]
    # Whether computing the rows twice may give them in two orders.
    shuffled: bool
    n_nodes: int
    names: Sequence[str] | None
    # Known after `summarise`.
    incomplete: bool = False
    chunk_weights: Sequence[float] = ()
    chunk_layouts: Sequence[tuple[Ints, Ints]] = ()
    # If there is one, each chunk is a recording, or several if its group changes.
    memory: float | None = None

    def distinct_times(self) -> Floats:
        times = [(chunk.per_row["diffusion_time"], chunk.first_row or 0) for chunk in self.chunks]
        tasks = [dask.delayed(on_chunk.distinct_times)(*own) for own in times]
        return np.unique(np.concatenate(compute(tasks)))

    def summarise(self, workers: Workers) -> tuple[DaskTable, Summary]:
        tasks = self._each(
            lambda rows, _, own: (rows.summarise(own)[1], len(rows), on_chunk.layout(rows))
        )
        summaries, lengths, layouts = zip(*self._compute(tasks), strict=True)
        summary, firsts = on_chunk.add(*summaries), np.cumsum([0, *lengths[:-1]]).tolist()
        chunks = [replace(c, first_row=i) for c, i in zip(self.chunks, firsts, strict=True)]
        weights = [part.weight for part in summaries]
        known = replace(self, chunks=chunks, incomplete=summary.incomplete, chunk_weights=weights)
        return replace(known, chunk_layouts=layouts), summary

    @property
    def cuts(self) -> Ints:
        lengths = self.chunk_weights or count_rows([chunk.values for chunk in self.chunks])
        ends = np.cumsum([0, *lengths]).astype(np.intp)
        inner = (first + own for first, (own, _) in zip(ends, self.chunk_layouts, strict=False))
        return np.unique(np.concatenate([ends, *inner]))

    def with_memory(self, memory: float) -> DaskTable:
        if self.shuffled:
            raise ValueError(
                "X comes from a Dask merge, shuffle or sample, which loses the order of the rows. "
                "Sort it by time, and persist() it."
            )
        return replace(self, memory=memory)

    def take(self, positions: Floats | None) -> Table:
        if positions is None:
            return Table.concatenate(compute(self._each(on_chunk.take)))
        weights = np.array(self.chunk_weights)
        used = np.flatnonzero(weights)
        starts = (np.cumsum(weights) - weights)[used]
        groups = np.split(positions, np.searchsorted(positions, starts[1:]))
        tasks = [
            self._task(i, on_chunk.take, group - start)
            for i, start, group in zip(used.tolist(), starts, groups, strict=True)
            if len(group)
        ]
        return Table.concatenate(compute(tasks))

    def take_known(self, limit: int) -> Table:
        each = math.ceil(limit / len(self.chunks))
        return Table.concatenate(compute(self._each(lambda rows, *_: rows.take_known(each))))

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics:
        tasks = self._each(lambda rows, sent, own: rows.e_step(sent, own, outliers), mixture)
        return on_chunk.aligned(compute([_total(tasks)])[0])

    def moments_by_group(
        self, mixture: Mixture, pools: Ints, workers: Workers
    ) -> Iterator[Moments]:
        """A group may span chunks, so a few pools at a time are summed over those that have any."""
        shared, size = _shared(mixture), max(_BATCH // mixture.clusters.factors.size, 1)
        for first in range(0, pools.max() + 1, size):
            own = np.where((pools >= first) & (pools < first + size), pools, -1)
            action = functools.partial(on_chunk.pooled_moments, own)
            used = [
                i for i, (_, groups) in enumerate(self.chunk_layouts) if (own[groups] >= 0).any()
            ]
            tasks = [self._task(i, action, shared) for i in used]
            for found in compute([_total(tasks)]) if tasks else ():
                yield from (found[pool] for pool in sorted(found))

    def occupancy(self, mixture: Mixture, n_groups: int, workers: Workers) -> Occupancy:
        tasks = self._each(lambda rows, sent, own: rows.occupancy(sent, n_groups, own), mixture)
        # In a fit, the first pass has already warned of the time index.
        return (compute if self.chunk_weights else self._compute)([_total(tasks)])[0]

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> Any:
        meta = empty_result(mixture, output, 0)
        return self._lazily(lambda rows, sent, own: rows.evaluate(sent, output, own), mixture, meta)

    def alarms(self, mixture: Mixture, alarm: Alarm, workers: Workers) -> Any:
        action = functools.partial(on_chunk.alarms, alarm)
        return self._lazily(action, mixture, empty_result(mixture, "anomalies", 0))

    def longest_runs(self, workers: Workers) -> Floats:
        return np.max(compute(self._each(on_chunk.longest_runs)), axis=0)

    def _lazily(self, action: on_chunk.Action, mixture: Mixture, meta: Any) -> Any:
        """Return what the action gives for each row, as a lazy array like `meta`."""
        if self.shuffled:
            warn(
                "X comes from a Dask merge, shuffle or sample, so the order of its rows varies, "
                "and these results may not line up with them by position. Call X = X.persist() "
                "first."
            )
        tasks = self._each(action, mixture)
        if self.memory is not None:
            tasks = [
                dask.delayed(on_chunk.with_notes)(*own)
                for own in zip(tasks, self._notes(), strict=True)
            ]
        return da.concatenate(
            [
                da.from_delayed(task, (chunk.length, *meta.shape[1:]), meta=meta)
                for task, chunk in zip(tasks, self.chunks, strict=True)
            ]
        )

    def collect(self, results: da.Array) -> Collected:
        """Compute lazy results, together with what belongs to their rows."""
        # Results leave out the chunks that are known to be empty.
        chunks = [chunk for chunk in self.chunks if chunk.length != 0]
        pairs = zip(results.to_delayed(optimize_graph=False).ravel(), chunks, strict=True)
        tasks = [
            dask.delayed(on_chunk.beside)(own, c.values, c.per_row.get("groups"))
            for own, c in pairs
        ]
        parts, indexes, groups = zip(*compute(tasks), strict=True)
        # An empty partition's index may be of another type.
        used = [index for index in indexes if index is not None and len(index)]
        cuts = np.unique(np.cumsum([0, *map(len, parts)]))
        index = used[0].append(used[1:]) if used else None
        codes = None if groups[0] is None else np.concatenate(groups)
        return Collected(np.concatenate(parts), cut_at_changes(cuts, codes), codes, index)

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        tasks = self._each(lambda rows, sent, own: rows.score(sent, own), mixture)
        log_likelihood, weight = np.sum(self._compute(tasks), axis=0)
        return float(log_likelihood), float(weight)

    def _notes(self) -> list[Any]:
        """Return the tasks that check the order of each chunk's rows."""
        chunks, check = (
            () if self.memory is None else self.chunks,
            dask.delayed(on_chunk.check_order),
        )
        return [check(chunk.values, chunk.per_row["groups"], i) for i, chunk in enumerate(chunks)]

    def _compute(self, tasks: list[Any]) -> Any:
        """Compute a first pass, and warn of the first recording whose time index is odd."""
        found = compute([*tasks, *self._notes()])
        return on_chunk.with_notes(found[: len(tasks)], next(filter(None, found[len(tasks) :]), []))

    def _each(self, action: on_chunk.Action, mixture: Mixture | None = None) -> list[Any]:
        shared = None if mixture is None else _shared(mixture)
        return [self._task(i, action, shared) for i in range(len(self.chunks))]

    def _task(self, i: int, action: on_chunk.Action, argument: Any) -> Any:
        chunk = self.chunks[i]
        facts = _opaque(on_chunk.Facts(self.n_nodes, self.names, self.incomplete, self.memory))
        rows = chunk.values, chunk.per_row, chunk.first_row
        return dask.delayed(on_chunk.run)(facts, action, argument, *rows, i)


def open_dask(X: Any, per_row: Mapping[str, Any], shuffled: bool, recordings: bool) -> DaskTable:
    """Describe the chunks. Nothing is computed, unless per-row values need their lengths.

    Chunks that are `recordings` are also the groups, unless there are others.
    """
    names, chunks = lazy_names(X), cut(X, per_row, shuffled)
    if recordings:
        chunks = [replace(c, per_row={"groups": i, **c.per_row}) for i, c in enumerate(chunks)]
    return DaskTable(chunks, shuffled, int(X.shape[1]), names)


def _opaque(value: Any) -> Any:
    return dask.delayed(value, traverse=False)


def _shared(mixture: Mixture) -> Any:
    """One node for all tasks, so that the mixture travels to each worker once."""
    return _opaque(mixture._replace(clusters=mixture.clusters.bare()))


def _total(tasks: list[Any]) -> Any:
    """A fixed tree, so that the sum does not depend on which worker finishes first."""
    while len(tasks) > 1:
        tasks = [
            dask.delayed(on_chunk.add)(*tasks[i : i + _FAN_IN])
            for i in range(0, len(tasks), _FAN_IN)
        ]
    return tasks[0]
