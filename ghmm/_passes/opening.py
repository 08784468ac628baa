"""From what the user passes to a source of rows."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ghmm._common.errors import import_extra
from ghmm._input.arrays import is_dask
from ghmm._input.frames import as_frame
from ghmm._input.limits import check_times
from ghmm._input.reading import read_rows
from ghmm._input.recordings import check_time_order, read_lengths
from ghmm._passes.series import Series
from ghmm._passes.source import Input, Recordings, Source
from ghmm._passes.table import Table

# A table with fewer cells than this is converted once, rather than in every pass.
_SMALL = 2**19


def open_input(
    X: Any, sample_weight: Any = None, diffusion_time: Any = None, labels: Any = None
) -> Input:
    source: Source
    if is_dask(X):
        import_extra("dask.array", "Dask input")
        from ghmm._passes.chunks import open_dask

        source = open_dask(X, sample_weight, diffusion_time, labels)
        names, times = source.names, None if diffusion_time is None else source.distinct_times()
    else:
        X = as_frame(X)
        table = Table(**vars(read_rows(X, sample_weight, diffusion_time, labels)))
        source = table[:] if table.values.size < _SMALL else table
        names, times = table.names, None if table.times is None else np.unique(table.times)
    check_times(times)
    return Input(source, X, names, times, sample_weight is not None)


def open_series(X: Any, lengths: Any, memory: float = 1.0, labels: Any = None) -> Input:
    if is_dask(X) and lengths is not None:
        raise ValueError(
            "lengths does not apply to Dask input, where each chunk is a recording. Cut X at the "
            "recordings' ends instead, with rechunk or repartition."
        )
    data = open_input(X, labels=labels)
    if not isinstance(data.source, Table):
        return replace(data, source=cast(Recordings, data.source).with_memory(memory))
    cuts = read_lengths(lengths, len(data.source))
    check_time_order(data.given, cuts)
    return replace(data, source=Series(data.source, cuts, memory))
