"""From what the user passes to a source of rows."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ghmm._common.errors import import_extra, warn
from ghmm._input.arrays import is_dask
from ghmm._input.frames import as_frame, is_pandas
from ghmm._input.limits import check_times
from ghmm._input.per_row import as_column
from ghmm._input.reading import read_rows
from ghmm._input.recordings import read_lengths, refuse_lengths_as_y
from ghmm._input.time_order import check_time_index
from ghmm._passes.series import Series
from ghmm._passes.source import Input, Recordings, Source
from ghmm._passes.table import Table

# A table with fewer cells than this is converted once, rather than in every pass.
_SMALL = 2**19


def open_input(
    X: Any, sample_weight: Any = None, diffusion_time: Any = None, labels: Any = None
) -> Input:
    given = {"sample_weight": sample_weight, "diffusion_time": diffusion_time, "labels": labels}
    per_row = {name: v for name, v in given.items() if v is not None}
    if any(map(is_dask, [X, *per_row.values()])):
        import_extra("dask.array", "Dask input")
        from ghmm._input.partitions import check_same_order
        from ghmm._passes.chunks import open_dask

        columns = {name: v if is_dask(v) else as_column(name, v) for name, v in per_row.items()}
        shuffled = check_same_order(X, columns)
    source: Source
    if is_dask(X):
        source = open_dask(X, columns, shuffled)
        names, times = source.names, None if diffusion_time is None else source.distinct_times()
    else:
        X = as_frame(X)
        table = Table(**vars(read_rows(X, per_row)))
        source = table[:] if table.values.size < _SMALL else table
        names, times = table.names, None if table.times is None else np.unique(table.times)
    check_times(times)
    return Input(source, X, names, times, sample_weight is not None)


def open_series(
    X: Any, lengths: Any, memory: float = 1.0, labels: Any = None, y: Any = None
) -> Input:
    if is_dask(X) and lengths is not None:
        raise ValueError(
            "lengths does not apply to Dask input, where each chunk is a recording. Cut X at the "
            "recordings' ends instead, with rechunk or repartition."
        )
    data = open_input(X, labels=labels)
    source: Recordings
    if isinstance(data.source, Table):
        source = Series(data.source, read_lengths(lengths, len(data.source)), memory)
    else:
        source = cast(Recordings, data.source).with_memory(memory)
    if y is not None:
        refuse_lengths_as_y(y, source.cuts[-1])
    if is_pandas(data.given):
        for note in check_time_index(data.given.index, source.cuts):
            warn(note)
    return replace(data, source=source)
