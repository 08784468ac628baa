"""From what the user passes to a source of rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ghmm._common.errors import import_extra, warn
from ghmm._common.types import Ints
from ghmm._input.ids import Groups, number_groups
from ghmm._input.limits import check_times
from ghmm._input.per_row import as_column, check_row_order, read_rows
from ghmm._input.recordings import (
    check_runs,
    cut_at_changes,
    index_ids,
    read_lengths,
    refuse_lengths_as_y,
)
from ghmm._input.stacking import stack, stack_values
from ghmm._input.table import check_shape, index_of, is_dask, native, read_table
from ghmm._input.time_order import check_time_index
from ghmm._input.words import number_labels
from ghmm._passes.series import Series
from ghmm._passes.source import Input, Recordings
from ghmm._passes.table import Table

# A table with fewer cells than this is converted once, rather than in every pass.
_SMALL = 2**19


def open_input(X: Any, cluster_names: Sequence[str] = (), **per_row: Any) -> Input:
    """`per_row` has the user's arguments, by name. Words among the labels keep to any names."""
    X, lengths, per_row = _stacked(X, per_row, cubes=False)
    data = _open(X, cluster_names, per_row, lengths is not None)
    if data.groups is None and isinstance(data.source, Table):
        return _by_recording(data, data.source, lengths)[0]
    return data


def open_series(
    X: Any,
    lengths: Any,
    memory: float = 1.0,
    y: Any = None,
    cluster_names: Sequence[str] = (),
    **per_row: Any,
) -> Input:
    if is_dask(X) and lengths is not None:
        raise ValueError(
            "lengths does not apply to Dask input, where each chunk is a recording. Pass groups, "
            "or cut X at the recordings' ends, with rechunk or repartition."
        )
    X, sizes, per_row = _stacked(X, per_row, cubes=True)
    if sizes is not None and lengths is not None and not np.array_equal(sizes, lengths):
        raise ValueError("X is a list of recordings, or a 3-D array, so it needs no lengths.")
    data = _open(X, cluster_names, per_row, True)
    source: Recordings
    if isinstance(data.source, Table):
        data, cuts = _by_recording(data, data.source, lengths if sizes is None else sizes)
        table = cast(Table, data.source)
        source = Series(table, cut_at_changes(cuts, table.groups), memory)
    else:
        source = cast(Recordings, data.source).with_memory(memory)
    # A search over a list of recordings passes a y that has an entry for each.
    if y is not None and sizes is None:
        refuse_lengths_as_y(y, source.cuts[-1])
    if isinstance(source, Series):
        index = index_of(data.given)
        for note in check_runs(source.table.groups) + check_time_index(index, source.cuts):
            warn(note)
    return replace(data, source=source)


def _stacked(
    X: Any, per_row: dict[str, Any], cubes: bool
) -> tuple[Any, list[int] | None, dict[str, Any]]:
    per_row = {name: values for name, values in per_row.items() if values is not None}
    table, lengths = stack(X, cubes)
    if lengths is not None:
        per_row = {name: stack_values(name, own, X, lengths) for name, own in per_row.items()}
    return table, lengths, per_row


def _open(X: Any, earlier: Sequence[str], per_row: dict[str, Any], recordings: bool) -> Input:
    """With `recordings`, each chunk of a Dask collection is one."""
    X, groups, words = native(X), None, None
    for name, given in per_row.items():
        check_row_order(name, given, X)
    if lazy := any(map(is_dask, [X, *per_row.values()])):
        import_extra("dask.array", "Dask input")
    if "groups" in per_row:
        per_row["groups"], ids = number_groups(per_row["groups"])
        groups = Groups(ids, given=True)
    if "labels" in per_row:
        per_row["labels"], words = number_labels(per_row["labels"], earlier)
    if lazy:
        from ghmm._input.partitions import check_same_order
        from ghmm._passes.chunks import DaskTable, open_dask

        columns = {name: v if is_dask(v) else as_column(name, v) for name, v in per_row.items()}
        shuffled = check_same_order(X, columns)
    source: Table | DaskTable
    if is_dask(X):
        source = open_dask(X, columns, shuffled, recordings)
        times = source.distinct_times() if "diffusion_time" in per_row else None
        if groups is None and recordings:
            groups = Groups(range(len(source.chunks)), given=False)
    else:
        values, names = read_table(X)
        check_shape(values.shape)
        table = Table(**vars(read_rows(values, names, per_row, 0)))
        source = table[:] if table.values.size < _SMALL else table
        times = None if table.times is None else np.unique(table.times)
    check_times(times)
    return Input(source, X, source.names, times, "sample_weight" in per_row, groups, words)


def _by_recording(data: Input, table: Table, lengths: Any) -> tuple[Input, Ints]:
    """Find the recordings, and where they are cut. They are the groups, unless there are others."""
    cuts, level = read_lengths(lengths, len(table)), None
    if lengths is None and (level := index_ids(data.given)) is not None:
        codes, ids = number_groups(level)
        cuts = cut_at_changes(cuts, codes)
    if data.groups is not None or (lengths is None and level is None):
        return data, cuts
    if level is None:
        ids = list(range(len(lengths)))
        codes = np.repeat(ids, np.asarray(lengths, np.intp))
    return replace(data, source=replace(table, groups=codes), groups=Groups(ids, False)), cuts
