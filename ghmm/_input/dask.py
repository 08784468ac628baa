"""Cutting a Dask collection into chunks, each with the values that come with its own rows.

A chunk is one of the user's partitions. Whatever belongs to its rows, from weights to the index, is
a task in the same graph, so that one computation of the rows gives them all.
"""

import re
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import dask
import dask.array as da
import dask.system
import dask.threaded
import numpy as np

from ghmm._common import Arrays, Floats, Ints, Rows, column_labels, listing
from ghmm._common.blas import most_callers
from ghmm._input.per_row import READERS, read_rows, read_times
from ghmm._input.table import as_array, check_dimensions, check_shape, is_dask, read_table

# The tasks of Dask's disk and peer-to-peer shuffles, which deliver rows as they happen to arrive.
_SHUFFLE = "diskshuffle|shuffle-transfer|hash-join-transfer"
# These go by the partitions. So if X.compute() merges some, it has other rows or another order.
_BY_PARTITION = "broadcastjoin|'sample-"


@dataclass(frozen=True)
class Chunk:
    """Delayed values, and what comes with them. `first_row` is None if the lengths are unknown."""

    values: Any
    per_row: Mapping[str, Any]
    length: float
    first_row: int | None


@dataclass(frozen=True)
class Partitions:
    chunks: Sequence[Chunk]
    # Whether computing the rows twice may give them in two orders.
    shuffled: bool
    n_nodes: int
    names: Sequence[str] | None
    # From a chunk's computed values, those that come with them, and its first row.
    read: Callable[[Any, Arrays, int], Rows]

    def __len__(self) -> int:
        return sum(_count_rows([chunk.values for chunk in self.chunks]))

    def take_columns(self, picks: Ints) -> Self:
        names, read = column_labels(self.names, picks), self.read
        narrow = replace(self, n_nodes=len(picks), names=names)
        return replace(narrow, read=lambda *chunk: read(*chunk).take_columns(picks))

    def distinct_times(self) -> Floats:
        def distinct(times: Any, first_row: int) -> Any:
            return np.unique(np.asarray(read_times(times, np.size(times), first_row)))

        times = [(chunk.per_row["diffusion_time"], chunk.first_row or 0) for chunk in self.chunks]
        return np.unique(np.concatenate(compute([dask.delayed(distinct)(*own) for own in times])))


def open_partitions(X: Any, per_row: Arrays, shuffled: bool, recordings: bool) -> Partitions:
    """Describe the chunks. Nothing is computed, unless per-row values need their lengths.

    Chunks that are `recordings` are also the groups, unless there are others.
    """
    names, chunks, n_nodes = lazy_names(X), _cut(X, per_row, shuffled), int(X.shape[1])
    if recordings:
        chunks = [replace(c, per_row={"groups": i, **c.per_row}) for i, c in enumerate(chunks)]
    return Partitions(chunks, shuffled, n_nodes, names, partial(_read_chunk, n_nodes, names))


def compute(tasks: Sequence[Any]) -> tuple[Any, ...]:
    """Compute on the current scheduler, as if from the main thread."""
    options: dict[str, Any] = {}
    if dask.base.get_scheduler(collections=tasks) is dask.threaded.get:
        if not threading.main_thread().is_alive():
            # Python's thread pools take no work once the main thread has ended.
            options["scheduler"] = "synchronous"
        elif not dask.config.get("num_workers", None):
            # Left alone, any thread but the main one gets four more workers than there are cores.
            options["num_workers"] = min(dask.system.CPU_COUNT, most_callers())
    return dask.compute(*tasks, **options)


def of_each_partition(function: Callable[[Any], Any], collection: Any) -> tuple[Any, ...]:
    pieces = _partitions({"own": collection}, optimise=True)["own"]
    return compute([dask.delayed(function)(piece) for piece in pieces])


def _count_rows(pieces: Sequence[Any]) -> tuple[int, ...]:
    return compute([dask.delayed(len)(piece) for piece in pieces])


def lazy_names(X: Any) -> list[str] | None:
    """Check the collection's shape and types, and return its names. Nothing is computed."""
    check_dimensions(X, tuple(n if isinstance(n, int) else np.nan for n in X.shape))
    if not isinstance(X, da.Array):
        from dask.dataframe.utils import make_meta

        names = read_table(make_meta(X))[1]
        check_shape((np.nan, len(X.columns)))
        return names
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns: call X.compute_chunk_sizes().")
    check_shape(X.shape)
    read_table(np.empty((0, X.shape[1]), X.dtype))
    return None


def check_same_order(X: Any, per_row: Mapping[str, Any]) -> bool:
    """Refuse values that may come in another order than the rows; return whether that varies."""
    unsteady = _SHUFFLE
    frame = is_dask(X) and not isinstance(X, da.Array)
    if frame and _tasks(X, _BY_PARTITION) and X.optimize().npartitions != X.npartitions:
        unsteady += f"|{_BY_PARTITION}"
    shuffles = _tasks(X, unsteady)
    for name, values in per_row.items():
        if not _is_scalar(values) and _tasks(values, unsteady) != shuffles:
            raise ValueError(
                f"{name} cannot be matched to the rows of X by position, because the order of the "
                "rows varies after a Dask merge, shuffle or sample. Take both from one frame, as "
                f"in fit(frame[columns], {name}=frame[column]), or persist() that frame first."
            )
    return bool(shuffles)


def _is_scalar(values: Any) -> bool:
    return not is_dask(values) and values.ndim == 0


def _tasks(values: Any, pattern: str) -> set[Any]:
    tasks = values.__dask_graph__() if is_dask(values) else ()
    return {key for key in tasks if re.search(pattern, str(key))}


def _cut(X: Any, per_row: Mapping[str, Any], shuffled: bool) -> list[Chunk]:
    if isinstance(X, da.Array) and X.numblocks[1] > 1:
        X = X.rechunk({1: -1})
    lazy = {name: values for name, values in per_row.items() if is_dask(values)}
    for name, values in lazy.items():
        if values.ndim != 1:
            raise ValueError(f"{name} must have one value for each row, got {values.ndim} axes.")
    # Optimised, the rows and their values could each get a shuffle of their own.
    pieces = _partitions({"X": X, **lazy}, optimise=not (shuffled and lazy))
    blocks = pieces["X"]
    arrays = {name: own for name, own in {"X": X, **lazy}.items() if isinstance(own, da.Array)}
    sizes = {n: arrays[n].chunks[0] if n in arrays else [np.nan] * len(pieces[n]) for n in pieces}
    if not all(map(_is_scalar, per_row.values())):
        unknown = [name for name in sizes if np.isnan(sum(sizes[name]))]
        found = iter(_count_rows([piece for name in unknown for piece in pieces[name]]))
        sizes |= {name: [next(found) for _ in pieces[name]] for name in unknown}

    cuts, parts = np.cumsum([np.intp(0), *sizes["X"]]), dict[str, list[Any]]()
    for name, values in per_row.items():
        if name in lazy:
            parts[name] = _recut(name, pieces[name], np.cumsum([np.intp(0), *sizes[name]]), cuts)
        elif _is_scalar(values):
            parts[name] = [float(READERS[name](values, 1)[0])] * len(blocks)
        else:
            parts[name] = np.split(READERS[name](values, int(cuts[-1])), cuts[1:-1])
    firsts = [None if np.isnan(row) else int(row) for row in cuts]
    each = [{name: own[i] for name, own in parts.items()} for i in range(len(blocks))]
    return [*map(Chunk, blocks, each, sizes["X"], firsts)]


def _partitions(collections: Mapping[str, Any], optimise: bool) -> dict[str, list[Any]]:
    """Return each collection's own partitions, delayed.

    Dask's full optimiser would merge small Parquet files. Frames are only simplified, so that they
    read no more columns than they need, and together, so that they read each file once.
    """
    pieces, frames = {}, dict[int, dict[str, Any]]()
    for name, collection in collections.items():
        if isinstance(collection, da.Array):
            pieces[name] = list(collection.to_delayed(optimize_graph=optimise).ravel())
        else:
            frames.setdefault(collection.npartitions, {})[name] = collection
    for alike in frames.values():
        import dask.dataframe as dd

        options = {"meta": (None, object), "enforce_metadata": False, "clear_divisions": True}
        together = dd.map_partitions(_pack, *alike.values(), **options)
        packs = (_simplified(together) if optimise else together).to_delayed(optimize_graph=False)
        for key, task in packs[0].dask.items():
            # The aliases that .loc makes bear their targets' keys, on which Dask fails or hangs.
            if type(task).__name__ == "Alias":
                task.key = key
        pieces |= {name: [pack[i] for pack in packs] for i, name in enumerate(alike)}
    return pieces


def _simplified(frame: Any) -> Any:
    # Dask's rules fail on some frames, such as resampled ones. A real fault shows on computing.
    with suppress(Exception):
        simple = frame.simplify()
        # A filter that moves into the reader can drop whole files.
        if all(source.npartitions == frame.npartitions for source in simple.expr.dependencies()):
            return simple
    return frame


def _pack(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _recut(name: str, pieces: Sequence[Any], own: Any, cuts: Any) -> list[Any]:
    """Return values that are cut at the rows `own`, as they are when cut at `cuts`."""
    if own[-1] != cuts[-1]:
        raise ValueError(
            f"{name} must have one value for each of the {cuts[-1]} rows, got {own[-1]}. Values go "
            "by position, so drop any rows from the whole frame before taking its columns."
        )
    found = []
    for start, stop in pairwise(cuts):
        first, last = np.searchsorted(own, start, "right") - 1, np.searchsorted(own, stop)
        rows = slice(int(start - own[first]), int(stop - own[first]))
        found.append(dask.delayed(_join)(rows, *pieces[first:last]))
    return found


def _join(rows: slice, *pieces: Any) -> Any:
    return np.concatenate([np.empty(0), *map(as_array, pieces)])[rows]


def _read_chunk(n_nodes: int, names: Any, block: Any, per_row: Arrays, first_row: int) -> Rows:
    """Put the cells in the order of the whole frame's columns, which Dask does not enforce."""
    values, found = read_table(block, first_row)
    if found != names or values.shape[1] != n_nodes:
        own = found or [str(j) for j in range(values.shape[1])]
        wanted = names or [str(j) for j in range(n_nodes)]
        if odd := set(own) ^ set(wanted):
            raise ValueError(
                f"The partitions of X differ in the column(s) {listing(map(repr, sorted(odd)))}. "
                "Give all the files the same columns, or select those that they share."
            )
        values = values[:, [own.index(name) for name in wanted]]
    return read_rows(values, names, per_row, first_row)
