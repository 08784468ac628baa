"""The source for Dask arrays and frames: each chunk is a `Table` or a `Series` on some worker."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np

from ghmm._common.errors import warn
from ghmm._common.rows import Summary
from ghmm._common.threads import Workers, working
from ghmm._common.types import Floats, Ints, Output
from ghmm._input.partitions import Chunk, column_names, compute, cut
from ghmm._input.per_row import read_times
from ghmm._input.reading import read_chunk
from ghmm._input.recordings import check_time_order, read_lengths
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes.segment import empty_result
from ghmm._passes.series import Series
from ghmm._passes.source import Sample
from ghmm._passes.table import Table

_FAN_IN = 8
# What a worker does with its chunk's rows, an argument, and its threads.
_Action: TypeAlias = Callable[[Sample, Any, Workers], Any]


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
    # If there is one, each chunk is a recording.
    memory: float | None = None

    def distinct_times(self) -> Floats:
        tasks = [dask.delayed(_distinct)(c.times, c.first_row or 0) for c in self.chunks]
        return np.unique(np.concatenate(compute(tasks)))

    def summarise(self, workers: Workers) -> tuple[DaskTable, Summary]:
        tasks = self._each(lambda rows, _, own: (rows.summarise(own)[1], len(rows)))
        summaries, lengths = zip(*compute(tasks), strict=True)
        summary, firsts = _add(*summaries), np.cumsum([0, *lengths[:-1]]).tolist()
        chunks = [replace(c, first_row=i) for c, i in zip(self.chunks, firsts, strict=True)]
        weights = [part.weight for part in summaries]
        known = replace(self, chunks=chunks, incomplete=summary.incomplete, chunk_weights=weights)
        return known, summary

    @property
    def cuts(self) -> Ints:
        return np.unique(np.cumsum([0, *self.chunk_weights])).astype(np.intp)

    def with_memory(self, memory: float) -> DaskTable:
        if self.shuffled:
            raise ValueError(
                "X comes from a Dask merge or shuffle, which loses the order of the rows. Sort it "
                "by time, and persist() it."
            )
        return replace(self, memory=memory)

    def take(self, positions: Floats | None) -> Table:
        if positions is None:
            return Table.concatenate(compute(self._each(_take)))
        weights = np.array(self.chunk_weights)
        used = np.flatnonzero(weights)
        starts = (np.cumsum(weights) - weights)[used]
        groups = np.split(positions, np.searchsorted(positions, starts[1:]))
        tasks = [
            self._task(i, _take, group - start)
            for i, start, group in zip(used.tolist(), starts, groups, strict=True)
            if len(group)
        ]
        return Table.concatenate(compute(tasks))

    def take_known(self, limit: int) -> Table:
        each = math.ceil(limit / len(self.chunks))
        return Table.concatenate(compute(self._each(lambda rows, *_: rows.take_known(each))))

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics:
        # A fixed tree, so that the sum does not depend on which worker finishes first.
        tasks = self._each(lambda rows, sent, own: rows.e_step(sent, own, outliers), mixture)
        while len(tasks) > 1:
            tasks = [
                dask.delayed(_add)(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)
            ]
        return _aligned(compute(tasks)[0])

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> Any:
        if self.shuffled:
            warn(
                "X comes from a Dask merge or shuffle, so its rows change order each time it is "
                "computed, and these results may not line up with them. Call X = X.persist() first."
            )
        meta = empty_result(mixture, output, 0)
        tasks = self._each(lambda rows, sent, own: rows.evaluate(sent, output, own), mixture)
        return da.concatenate(
            [
                da.from_delayed(task, (chunk.length, *meta.shape[1:]), meta=meta)
                for task, chunk in zip(tasks, self.chunks, strict=True)
            ]
        )

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        tasks = self._each(lambda rows, sent, own: rows.score(sent, own), mixture)
        log_likelihood, weight = np.sum(compute(tasks), axis=0)
        return float(log_likelihood), float(weight)

    def _each(self, action: _Action, mixture: Mixture | None = None) -> list[Any]:
        shared = None
        if mixture is not None:
            # One node for all tasks, so that the mixture travels to each worker once.
            shared = _opaque(mixture._replace(clusters=mixture.clusters.bare()))
        return [self._task(i, action, shared) for i in range(len(self.chunks))]

    def _task(self, i: int, action: _Action, argument: Any) -> Any:
        chunk, facts = self.chunks[i], _opaque(replace(self, chunks=(), chunk_weights=()))
        rows = chunk.values, (chunk.weights, chunk.times, chunk.labels), chunk.first_row
        return dask.delayed(_on_chunk)(facts, action, argument, *rows, i)


def open_dask(X: Any, sample_weight: Any, diffusion_time: Any, labels: Any) -> DaskTable:
    """Describe the chunks. Nothing is computed, unless per-row values need their lengths."""
    names = column_names(X)
    return DaskTable(*cut(X, sample_weight, diffusion_time, labels), int(X.shape[1]), names)


def _on_chunk(
    whole: DaskTable,
    action: _Action,
    argument: Any,
    block: Any,
    per_row: Sequence[Any],
    first_row: int | None,
    number: int,
) -> Any:
    try:
        read = read_chunk(block, per_row, first_row or 0, whole.n_nodes, whole.names)
        table = replace(Table(**vars(read)), incomplete=whole.incomplete)
        rows: Sample = table
        if whole.memory is not None:
            rows = Series(table, read_lengths(None, len(table)), whole.memory)
            check_time_order(block, rows.cuts)
        # Dask provides the parallelism.
        with working(1) as workers:
            return action(rows, _aligned(argument), workers)
    except ValueError as error:
        if first_row is not None:
            raise
        where = f"In partition {number}, counting rows from its start"
        raise type(error)(f"{where}: {error}") from None


def _opaque(value: Any) -> Any:
    return dask.delayed(value, traverse=False)


def _aligned(message: Any) -> Any:
    """Dask's messages leave arrays at odd addresses, which the kernels refuse."""
    return deepcopy(message)


def _take(rows: Sample, positions: Floats | None, _: Workers) -> Table:
    return rows.take(positions)


def _distinct(times: Any, first_row: int) -> Any:
    return np.unique(np.asarray(read_times(times, np.size(times), first_row)))


def _add(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)
