"""The tasks that a Dask worker runs on one chunk, and on their results."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ghmm._common.errors import warn
from ghmm._common.threads import Workers, working
from ghmm._common.types import Floats, Ints
from ghmm._input.partitions import read_chunk
from ghmm._input.per_row import read_groups, read_times
from ghmm._input.recordings import check_runs, cut_at_changes, read_lengths
from ghmm._input.table import index_of
from ghmm._input.time_order import check_time_index
from ghmm._models.alarm import Alarm
from ghmm._models.clusters import Moments
from ghmm._models.mixture import Mixture
from ghmm._passes.series import Series
from ghmm._passes.table import Table

_IN_PARTITION = "In partition {}, counting rows from its start: {}"
# What a worker does with its chunk's rows, an argument, and its threads.
Action: TypeAlias = Callable[[Table | Series, Any, Workers], Any]


class Facts(NamedTuple):
    """What a chunk must know of the whole table."""

    n_nodes: int
    names: Sequence[str] | None
    incomplete: bool
    memory: float | None


def run(
    whole: Facts,
    action: Action,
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
            cuts = cut_at_changes(read_lengths(None, len(table)), table.groups)
            rows = Series(table, cuts, whole.memory)
        # Dask provides the parallelism.
        with working(1) as workers:
            return action(rows, aligned(argument), workers)


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(_IN_PARTITION.format(number, error)) from None


def check_order(block: Any, codes: Any, number: int) -> list[str]:
    with _naming(number):
        groups = read_groups(codes, len(block))
        cuts = cut_at_changes(read_lengths(None, len(block)), groups)
        notes = check_runs(groups) + check_time_index(index_of(block), cuts)
    return [_IN_PARTITION.format(number, note) for note in notes]


def beside(results: Any, block: Any, codes: Any) -> tuple[Any, Any, Ints | None]:
    return results, index_of(block), read_groups(codes, len(results))


def with_notes(result: Any, notes: Sequence[str]) -> Any:
    for note in notes:
        warn(note)
    return result


def aligned(message: Any) -> Any:
    """Dask's messages leave arrays at odd addresses, which the kernels refuse."""
    return deepcopy(message)


def take(rows: Table | Series, positions: Floats | None, _: Workers) -> Table:
    return rows.take(positions)


def alarms(alarm: Alarm, rows: Any, mixture: Mixture, workers: Workers) -> Any:
    return rows.alarms(mixture, aligned(alarm), workers)


def longest_runs(rows: Any, _: None, workers: Workers) -> Any:
    return rows.longest_runs(workers)


def distinct_times(times: Any, first_row: int) -> Any:
    return np.unique(np.asarray(read_times(times, np.size(times), first_row)))


def layout(rows: Table | Series) -> tuple[Ints, Ints]:
    """Return the cuts between any recordings, and the groups that have rows here."""
    cuts, table = (rows.cuts, rows.table) if isinstance(rows, Series) else (np.arange(0), rows)
    return cuts, np.arange(0) if table.groups is None else np.flatnonzero(np.bincount(table.groups))


class _Pools(dict[int, Moments]):
    def __add__(self, other: _Pools) -> _Pools:
        both = {pool: self[pool] + other[pool] for pool in self.keys() & other.keys()}
        return _Pools(self | other | both)


def pooled_moments(pools: Ints, rows: Table | Series, mixture: Mixture, own: Workers) -> _Pools:
    present = np.setdiff1d(pools[layout(rows)[1]], -1).tolist()
    return _Pools(zip(present, rows.moments_by_group(mixture, pools, own), strict=True))


def add(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)
