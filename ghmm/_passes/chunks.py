"""The source for Dask arrays and frames: each chunk is a `Table` or a `Series` on some worker."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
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
from ghmm._input.frames import index_of
from ghmm._input.partitions import Chunk, column_names, compute, count_rows, cut
from ghmm._input.per_row import read_times
from ghmm._input.reading import read_chunk
from ghmm._input.recordings import read_lengths
from ghmm._input.time_order import check_time_index
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes.segment import empty_result
from ghmm._passes.series import Series
from ghmm._passes.table import Table

_FAN_IN = 8
_IN_PARTITION = "In partition {}, counting rows from its start: {}"
# What a worker does with its chunk's rows, an argument, and its threads.
_Action: TypeAlias = Callable[[Table | Series, Any, Workers], Any]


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
        times = [(chunk.per_row["diffusion_time"], chunk.first_row or 0) for chunk in self.chunks]
        tasks = [dask.delayed(_distinct)(*own) for own in times]
        return np.unique(np.concatenate(compute(tasks)))

    def summarise(self, workers: Workers) -> tuple[DaskTable, Summary]:
        tasks = self._each(lambda rows, _, own: (rows.summarise(own)[1], len(rows)))
        summaries, lengths = zip(*self._compute(tasks), strict=True)
        summary, firsts = _add(*summaries), np.cumsum([0, *lengths[:-1]]).tolist()
        chunks = [replace(c, first_row=i) for c, i in zip(self.chunks, firsts, strict=True)]
        weights = [part.weight for part in summaries]
        known = replace(self, chunks=chunks, incomplete=summary.incomplete, chunk_weights=weights)
        return known, summary

    @property
    def cuts(self) -> Ints:
        lengths = self.chunk_weights or count_rows([chunk.values for chunk in self.chunks])
        return np.unique(np.cumsum([0, *lengths])).astype(np.intp)

    def with_memory(self, memory: float) -> DaskTable:
        if self.shuffled:
            raise ValueError(
                "X comes from a Dask merge, shuffle or sample, which loses the order of the rows. "
                "Sort it by time, and persist() it."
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
                "X comes from a Dask merge, shuffle or sample, so the order of its rows varies, "
                "and these results may not line up with them by position. Call X = X.persist() "
                "first."
            )
        meta = empty_result(mixture, output, 0)
        tasks = self._each(lambda rows, sent, own: rows.evaluate(sent, output, own), mixture)
        if self.memory is not None:
            tasks = [
                dask.delayed(_with_notes)(*own) for own in zip(tasks, self._notes(), strict=True)
            ]
        return da.concatenate(
            [
                da.from_delayed(task, (chunk.length, *meta.shape[1:]), meta=meta)
                for task, chunk in zip(tasks, self.chunks, strict=True)
            ]
        )

    def collect(self, results: da.Array) -> tuple[Any, Ints, Any]:
        """Compute lazy results. Also return where they are cut, and the index of their rows."""
        labels = [dask.delayed(index_of)(chunk.values) for chunk in self.chunks]
        found = compute([*results.to_delayed(optimize_graph=False).ravel(), *labels])
        parts, indexes = found[: -len(labels)], found[-len(labels) :]
        # An empty partition's index may be of another type.
        used = [index for index in indexes if index is not None and len(index)]
        cuts = np.unique(np.cumsum([0, *map(len, parts)]))
        return np.concatenate(parts), cuts, used[0].append(used[1:]) if used else None

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        tasks = self._each(lambda rows, sent, own: rows.score(sent, own), mixture)
        log_likelihood, weight = np.sum(self._compute(tasks), axis=0)
        return float(log_likelihood), float(weight)

    def _notes(self) -> list[Any]:
        """Return the tasks that check each recording's time index."""
        chunks = () if self.memory is None else self.chunks
        return [dask.delayed(_check_times)(chunk.values, i) for i, chunk in enumerate(chunks)]

    def _compute(self, tasks: list[Any]) -> Any:
        """Compute a first pass, and warn of the first recording whose time index is odd."""
        found = compute([*tasks, *self._notes()])
        return _with_notes(found[: len(tasks)], next(filter(None, found[len(tasks) :]), []))

    def _each(self, action: _Action, mixture: Mixture | None = None) -> list[Any]:
        shared = None
        if mixture is not None:
            # One node for all tasks, so that the mixture travels to each worker once.
            shared = _opaque(mixture._replace(clusters=mixture.clusters.bare()))
        return [self._task(i, action, shared) for i in range(len(self.chunks))]

    def _task(self, i: int, action: _Action, argument: Any) -> Any:
        chunk, facts = self.chunks[i], _opaque(replace(self, chunks=(), chunk_weights=()))
        rows = chunk.values, chunk.per_row, chunk.first_row
        return dask.delayed(_on_chunk)(facts, action, argument, *rows, i)


def open_dask(X: Any, per_row: Mapping[str, Any], shuffled: bool) -> DaskTable:
    """Describe the chunks. Nothing is computed, unless per-row values need their lengths."""
    names = column_names(X)
    return DaskTable(cut(X, per_row, shuffled), shuffled, int(X.shape[1]), names)


def _on_chunk(
    whole: DaskTable,
    action: _Action,
    argument: Any,
    block: Any,
    per_row: Mapping[str, Any],
    first_row: int | None,
    number: int,
) -> Any:
    with _naming(number) if first_row is None else nullcontext():
        read = read_chunk(block, per_row, first_row or 0, whole.n_nodes, whole.names)
        table = replace(Table(**vars(read)), incomplete=whole.incomplete)
        rows: Table | Series = table
        if whole.memory is not None:
            rows = Series(table, read_lengths(None, len(table)), whole.memory)
        # Dask provides the parallelism.
        with working(1) as workers:
            return action(rows, _aligned(argument), workers)


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(_IN_PARTITION.format(number, error)) from None


def _check_times(block: Any, number: int) -> list[str]:
    with _naming(number):
        notes = check_time_index(index_of(block), read_lengths(None, len(block)), lazy=True)
    return [_IN_PARTITION.format(number, note) for note in notes]


def _with_notes(result: Any, notes: Sequence[str]) -> Any:
    for note in notes:
        warn(note)
    return result


def _opaque(value: Any) -> Any:
    return dask.delayed(value, traverse=False)


def _aligned(message: Any) -> Any:
    """Dask's messages leave arrays at odd addresses, which the kernels refuse."""
    return deepcopy(message)


def _take(rows: Table | Series, positions: Floats | None, _: Workers) -> Table:
    return rows.take(positions)


def _distinct(times: Any, first_row: int) -> Any:
    return np.unique(np.asarray(read_times(times, np.size(times), first_row)))


def _add(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)
