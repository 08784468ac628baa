"""Cutting a Dask collection into chunks, each with the values that come with its own rows."""

import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import dask.system
import dask.threaded
import numpy as np

from ghmm._common.blas import most_callers
from ghmm._common.masked import as_array
from ghmm._common.types import Ints
from ghmm._input.arrays import check_dimensions, check_shape, is_dask, read_array
from ghmm._input.frames import read_frame
from ghmm._input.per_row import read_labels, read_times, read_weights

# The tasks of Dask's disk and peer-to-peer shuffles, which deliver rows as they happen to arrive.
_SHUFFLE = re.compile(r"diskshuffle|zpartd|shuffle-transfer|hash-join-transfer")
_READERS = {"sample_weight": read_weights, "diffusion_time": read_times, "labels": read_labels}


@dataclass(frozen=True)
class Chunk:
    """Delayed values, and what comes with them. `first_row` is None if the lengths are unknown."""

    values: Any
    weights: Any
    times: Any
    labels: Any
    length: float
    first_row: int | None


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


def _shuffles(lazy: Any) -> set[Any]:
    """Return the tasks that make the order of the rows differ from one computation to the next."""
    return {key for key in lazy.__dask_graph__() if _SHUFFLE.search(str(key))}


def column_names(X: Any) -> list[str] | None:
    """Check the collection's shape and types, and return its names. Nothing is computed."""
    check_dimensions(X.shape)
    if not isinstance(X, da.Array):
        from dask.dataframe.utils import make_meta

        names = read_frame(make_meta(X))[1]
        check_shape((np.nan, len(X.columns)))
        return names
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns: call X.compute_chunk_sizes().")
    check_shape(X.shape)
    read_array(np.empty((0, X.shape[1]), X.dtype))
    return None


def cut(X: Any, sample_weight: Any, diffusion_time: Any, labels: Any) -> tuple[list[Chunk], bool]:
    """Return the chunks, and whether computing their rows twice may give them in two orders."""
    given = dict(zip(_READERS, (sample_weight, diffusion_time, labels), strict=True))
    if isinstance(X, da.Array):
        X = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
        shuffled = _shuffles(X)
        blocks, lengths = list(X.to_delayed(optimize_graph=not shuffled).ravel()), X.chunks[0]
        parts = {
            name: list(values.to_delayed(optimize_graph=False))
            for name, values in given.items()
            if shuffled and _is_cut_alike(values, X) and _shuffles(values) == shuffled
        }
    else:
        blocks, parts = _carry(X, {name: v for name, v in given.items() if _is_column(v, X)})
        shuffled, lengths = _shuffles(blocks[0]), (np.nan,) * len(blocks)

    for name, values in given.items():
        if name in parts:
            continue
        if not is_dask(values) and np.ndim(values) == 0:
            number = None if values is None else _READERS[name](values, 1)
            parts[name] = [None if number is None else float(number[0])] * len(blocks)
            continue
        if shuffled or (is_dask(values) and _shuffles(_pieces(values)[0])):
            raise ValueError(
                f"{name} cannot be matched to the rows of X by position, because a Dask merge or "
                "shuffle gives rows in a new order each time. Take both from one frame, as in "
                f"fit(frame[columns], {name}=frame[column]), or persist() that frame first."
            )
        if np.isnan(sum(lengths)):
            lengths = compute([dask.delayed(len)(block) for block in blocks])
        parts[name] = _by_position(name, values, lengths)

    firsts = [None if np.isnan(row) else int(row) for row in np.cumsum([0, *lengths[:-1]])]
    columns = blocks, *(parts[name] for name in given), lengths, firsts
    return [Chunk(*fields) for fields in zip(*columns, strict=True)], bool(shuffled)


def collect(results: da.Array, X: Any) -> tuple[Any, Ints, Any]:
    """Return lazy results, the rows at which their chunks are cut, and X's index if it has one."""
    parts = compute(_pieces(results))
    cuts = np.unique(np.cumsum([0, *map(len, parts)]))
    return np.concatenate(parts), cuts, None if isinstance(X, da.Array) else X.index.compute()


def _is_cut_alike(values: Any, X: da.Array) -> bool:
    return isinstance(values, da.Array) and values.numblocks == X.numblocks[:1]


def _is_column(values: Any, X: Any) -> bool:
    """Whether a series comes from the same frame as X, partition by partition."""
    import dask.dataframe as dd

    if not isinstance(values, dd.Series):
        return False
    # Dask has to realign any other series, and does so with an expression of another kind.
    return type(X.assign(own=values).expr) is type(X.assign(own=0).expr)


def _carry(X: Any, columns: dict[str, Any]) -> tuple[list[Any], dict[str, list[Any]]]:
    """Compute the series as columns of X, and take them off again in each partition."""
    if not columns:
        return X.to_delayed(), {}
    labels = {name: f"ghmm {name}" for name in columns}
    joined = X.assign(**{labels[name]: values for name, values in columns.items()}).to_delayed()
    blocks = [part.drop(columns=list(labels.values())) for part in joined]
    return blocks, {name: [part[label] for part in joined] for name, label in labels.items()}


def _pieces(values: Any) -> list[Any]:
    return list(
        values.to_delayed().ravel() if isinstance(values, da.Array) else values.to_delayed()
    )


def _by_position(name: str, values: Any, lengths: Sequence[Any]) -> list[Any]:
    """Cut per-row values where the rows are cut."""
    cuts = np.cumsum([0, *lengths])
    if not is_dask(values):
        checked: Any = _READERS[name](values, int(cuts[-1]))
        return [checked[start:stop] for start, stop in pairwise(cuts)]
    if values.ndim != 1:
        raise ValueError(f"{name} must have one value for each row, got {values.ndim} dimensions.")
    if not isinstance(values, da.Array) or np.isnan(values.size):
        # Dask may fuse partitions, so only the delayed pieces themselves tell their lengths.
        pieces = [dask.delayed(as_array)(piece) for piece in _pieces(values)]
        sizes = compute([dask.delayed(len)(piece) for piece in pieces])
        values = da.concatenate(
            [da.from_delayed(p, (n,), float) for p, n in zip(pieces, sizes, strict=True)]
        )
    if values.shape != (cuts[-1],):
        raise ValueError(
            f"{name} must have one value for each of the {cuts[-1]} rows, got shape {values.shape}."
        )
    recut = iter(values.rechunk((tuple(n for n in lengths if n),)).to_delayed())
    return [next(recut) if length else np.empty(0) for length in lengths]
