"""The data source for Dask arrays and frames: each chunk is a `Table` on some worker."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from ghmm._common.threads import Workers, working
from ghmm._common.types import Floats, Gaussians, Output, Statistics, Summary
from ghmm._data.arrays import check_shape, is_dask, read_array
from ghmm._data.frames import is_frame, read_frame
from ghmm._data.per_row import read_times, read_weights
from ghmm._data.table import Table, empty_result

_FAN_IN = 8


@dataclass(frozen=True)
class _Chunk:
    """Delayed values, weights and times. `first_row` is None if the chunks' lengths are unknown."""

    parts: tuple[Any, ...]
    length: float
    first_row: int | None


@dataclass(frozen=True)
class DaskTable:
    chunks: Sequence[_Chunk]
    n_nodes: int
    names: list[str] | None
    # The distinct times, still lazy.
    times: Any
    # Known after `summarise`.
    incomplete: bool = False
    chunk_weights: Sequence[float] = ()

    def distinct_times(self) -> Floats | None:
        return None if self.times is None else np.unique(np.concatenate(dask.compute(*self.times)))

    def summarise(self, workers: Workers) -> tuple[DaskTable, Summary]:
        summaries = dask.compute(*self._each(_summarise, None))
        summary = _add(*summaries)
        weights = [part.weight for part in summaries]
        return replace(self, incomplete=summary.incomplete, chunk_weights=weights), summary

    def take(self, positions: Floats | None) -> Table:
        if positions is None:
            tasks = self._each(_take, None)
        else:
            weights = np.array(self.chunk_weights)
            used = np.flatnonzero(weights)
            starts = (np.cumsum(weights) - weights)[used]
            groups = np.split(positions, np.searchsorted(positions, starts[1:]))
            tasks = [
                self._task(i, _take, group - start)
                for i, start, group in zip(used.tolist(), starts, groups, strict=True)
                if len(group)
            ]
        parts = dask.compute(*tasks)

        def joined(field: str) -> Any:
            arrays = [getattr(part, field) for part in parts]
            return None if arrays[0] is None else np.concatenate(arrays)

        return Table(joined("values"), joined("weights"), joined("times"), self.incomplete)

    def sweep(self, gaussians: Gaussians, workers: Workers) -> Statistics:
        # A fixed tree, so that the sum does not depend on which worker finishes first.
        tasks = self._each(Table.sweep, gaussians)
        while len(tasks) > 1:
            tasks = [
                dask.delayed(_add)(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)
            ]
        return tasks[0].compute()

    def evaluate(self, gaussians: Gaussians, output: Output, workers: Workers) -> Any:
        meta = empty_result(gaussians, output, 0)
        tasks = self._each(functools.partial(_evaluate, output), gaussians)
        return da.concatenate(
            [
                da.from_delayed(task, (chunk.length, *meta.shape[1:]), meta=meta)
                for task, chunk in zip(tasks, self.chunks, strict=True)
            ]
        )

    def score(self, gaussians: Gaussians, workers: Workers) -> tuple[float, float]:
        log_likelihood, weight = np.sum(dask.compute(*self._each(Table.score, gaussians)), axis=0)
        return float(log_likelihood), float(weight)

    def _each(self, action: Callable[..., Any], argument: Any) -> list[Any]:
        # One node for all tasks, so that the Gaussians travel to each worker once.
        shared = None if argument is None else dask.delayed(argument, traverse=False)
        return [self._task(i, action, shared) for i in range(len(self.chunks))]

    def _task(self, i: int, action: Callable[..., Any], argument: Any) -> Any:
        chunk = self.chunks[i]
        return dask.delayed(_on_chunk)(
            action, argument, *chunk.parts, self.incomplete, i, chunk.first_row
        )


def open_dask(X: Any, sample_weight: Any, diffusion_time: Any) -> DaskTable:
    """Describe the chunks. Nothing is computed, unless per-row values need their lengths."""
    if len(X.shape) != 2:
        raise ValueError(
            f"X must be a 2D table of rows by columns, got {len(X.shape)} dimension(s)."
        )
    per_row = any(_is_per_row(given) for given in (sample_weight, diffusion_time))
    if isinstance(X, da.Array):
        if np.isnan(X.shape[1]):
            raise ValueError("X has an unknown number of columns: call X.compute_chunk_sizes().")
        check_shape(X.shape)
        read_array(np.empty((0, X.shape[1]), X.dtype))
        X = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
        blocks, lengths, names = list(X.to_delayed().ravel()), X.chunks[0], None
    else:
        from dask.dataframe.utils import make_meta

        check_shape((np.nan, len(X.columns)))
        blocks, names = X.to_delayed(), read_frame(make_meta(X))[1]
        lengths = (np.nan,) * len(blocks)
    if per_row and np.isnan(sum(lengths)):
        lengths = dask.compute(*map(dask.delayed(len), blocks))

    weights = _split("sample_weight", read_weights, sample_weight, lengths)
    times = _split("diffusion_time", read_times, diffusion_time, lengths)
    firsts = [None if np.isnan(row) else int(row) for row in np.cumsum([0, *lengths[:-1]])]
    chunks = [
        _Chunk(tuple(parts), length, first)
        for *parts, length, first in zip(blocks, weights, times, lengths, firsts, strict=True)
    ]
    distinct = None
    if diffusion_time is not None:
        distinct = [dask.delayed(_distinct)(c.parts[2], c.first_row or 0) for c in chunks]
    return DaskTable(chunks, int(X.shape[1]), names, distinct)


def _is_per_row(given: Any) -> bool:
    return is_dask(given) or np.ndim(given) > 0


def _split(name: str, read: Callable[..., Any], given: Any, lengths: Sequence[Any]) -> list[Any]:
    """Cut per-row values where the rows are cut."""
    if not _is_per_row(given):
        return [None if given is None else float(read(given, 1)[0])] * len(lengths)
    cuts = np.cumsum([0, *lengths])
    if not is_dask(given):
        values = read(given, int(cuts[-1]))
        return [values[start:stop] for start, stop in pairwise(cuts)]
    array = given if isinstance(given, da.Array) else given.to_dask_array(lengths=True)
    if np.isnan(array.size):
        array = array.copy().compute_chunk_sizes()
    if array.shape != (cuts[-1],):
        raise ValueError(
            f"{name} must have one value for each of the {cuts[-1]} rows, got shape {array.shape}."
        )
    pieces = iter(array.rechunk((tuple(n for n in lengths if n),)).to_delayed())
    return [next(pieces) if length else np.empty(0) for length in lengths]


def _on_chunk(
    action: Callable[..., Any],
    argument: Any,
    block: Any,
    weights: Any,
    times: Any,
    incomplete: bool,
    number: int,
    first_row: int | None,
) -> Any:
    first = first_row or 0
    try:
        values, names = (
            read_frame(block, first) if is_frame(block) else (read_array(block, first), None)
        )
        weights, times = (
            read_weights(weights, len(values), first),
            read_times(times, len(values), first),
        )
        # Dask provides the parallelism.
        with working(1) as workers:
            return action(
                Table(values, weights, times, incomplete, names, first), argument, workers
            )
    except ValueError as error:
        if first_row is not None:
            raise
        raise type(error)(f"In partition {number}, counting rows from its start: {error}") from None


def _summarise(table: Table, _: None, workers: Workers) -> Summary:
    return table.summarise(workers)[1]


def _take(table: Table, positions: Floats | None, _: Workers) -> Table:
    return table.take(positions)


def _evaluate(output: Output, table: Table, gaussians: Gaussians, workers: Workers) -> Any:
    return table.evaluate(gaussians, output, workers)


def _distinct(times: Any, first_row: int) -> Any:
    return np.unique(np.asarray(read_times(times, np.size(times), first_row)))


def _add(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)
