"""From what the user passes to plain rows, and what came with them. X is opened here alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse

from ghmm._common import Arrays, Floats, Rows, import_extra, warn
from ghmm._input.ids import number_groups, number_labels
from ghmm._input.limits import MAX_TIMES
from ghmm._input.per_row import as_column, by_index, read_rows
from ghmm._input.recordings import stack
from ghmm._input.table import check_shape, index_of, is_dask, native, read_table
from ghmm._input.time_order import Layout, find_layout, find_recordings, id_levels

if TYPE_CHECKING:
    from ghmm._input.dask import Partitions


@dataclass(frozen=True)
class Input:
    """The rows of one call, and what came with them."""

    rows: "Rows | Partitions"
    # The user's table, whose index the results may need.
    given: Any
    # The distinct diffusion times.
    times: Floats | None
    weighted: bool
    # The ids of the subjects, sites or machines. A row has its group's position among them.
    groups: Sequence[Any] | None
    # Whether the user gave those. Otherwise they are the recordings.
    grouped: bool
    # The word for each cluster number, if the labels were words.
    cluster_names: Sequence[str] | None
    # For rows in memory: each recording's first row, and then the number of rows.
    cuts: Any
    # For a series in memory, whose `rows` are in time order.
    layout: Layout | None = None

    def without_blank_rows(self) -> Self:
        """Leave out the rows in memory that have no cell, but not a recording's lost steps."""
        if not isinstance(self.rows, Rows) or isinstance(self.given, np.memmap):
            return self
        kept, cuts = ~np.isnan(np.fmax.reduce(self.rows.values, axis=1)), self.cuts
        if self.layout:
            seen = np.r_[0, np.cumsum(kept)]
            before, by_the_end = np.repeat([seen[cuts[:-1]], seen[cuts[1:]]], np.diff(cuts), axis=1)
            kept = (before < seen[1:]) & (seen[:-1] < by_the_end)
        if kept.all() or not kept.any():
            return self
        return replace(self, rows=self.rows[kept], cuts=np.unique(np.r_[0, np.cumsum(kept)][cuts]))


def open_table(X: Any, cluster_names: Sequence[str] = (), **per_row: Any) -> Input:
    """`per_row` has the user's arguments, by name. Words among the labels keep to any names."""
    X, lengths, per_row = stack(X, per_row, cubes=False)
    return _open(X, lengths, cluster_names, per_row, lengths is not None)


def open_series(
    X: Any, lengths: Any, y: Any, cluster_names: Sequence[str], **per_row: Any
) -> Input:
    if is_dask(X) and lengths is not None:
        raise ValueError(
            "lengths does not apply to Dask input, where each chunk is a recording. Pass groups, "
            "or cut X at the recordings' ends, with rechunk or repartition."
        )
    X, sizes, per_row = stack(X, per_row, cubes=True)
    if sizes is not None and lengths is not None and not np.array_equal(sizes, lengths):
        raise ValueError("X is a list of recordings, or a 3-D array, so it needs no lengths.")
    data = _open(X, lengths if sizes is None else sizes, cluster_names, per_row, True)
    # A search over a list of recordings passes a y that has an entry for each.
    if y is not None and sizes is None:
        _refuse_lengths_as_y(y, len(data.rows))
    if not isinstance(rows := data.rows, Rows):
        return data
    index, whole = index_of(data.given), lengths is None and sizes is None
    keys = [number_groups(level) for level in id_levels(index)] if whole else []
    if keys and not data.grouped:
        data, rows = replace(data, groups=keys[0][1]), replace(rows, groups=keys[0][0])
    cuts = data.cuts[[0, -1]] if keys else data.cuts
    layout = find_layout(index, cuts, [rows.groups, *(codes for codes, _ in keys)])
    for note in layout.notes:
        warn(note)
    return replace(data, rows=layout.arranged(rows), cuts=layout.cuts, layout=layout)


def _open(X: Any, lengths: Any, earlier: Sequence[str], per_row: Arrays, recordings: bool) -> Input:
    """With `recordings`, each chunk of a Dask collection is one."""
    X, ids, words, cuts = native(X), None, None, None
    per_row = {name: by_index(name, given, X) for name, given in per_row.items()}
    if grouped := "groups" in per_row:
        per_row["groups"], ids = number_groups(per_row["groups"])
    if "labels" in per_row:
        per_row["labels"], words = number_labels(per_row["labels"], earlier)
    if any(map(is_dask, [X, *per_row.values()])):
        import_extra("dask.array", "Dask input")
        from ghmm._input.dask import check_same_order, open_partitions

        columns = {name: v if is_dask(v) else as_column(name, v) for name, v in per_row.items()}
        shuffled = check_same_order(X, columns)
    rows: Rows | Partitions
    if is_dask(X):
        rows = open_partitions(X, columns, shuffled, recordings)
        times = rows.distinct_times() if "diffusion_time" in per_row else None
        ids = list(range(len(rows.chunks))) if recordings and not grouped else ids
    else:
        values, names = read_table(X)
        check_shape(values.shape)
        cuts, codes, own = find_recordings(X, lengths, len(values))
        if not grouped:
            per_row["groups"], ids = codes, own
        rows = read_rows(values, names, per_row, 0).converted()
        times = None if rows.times is None else np.unique(rows.times)
    if times is not None and len(times) > MAX_TIMES:
        raise ValueError(
            f"diffusion_time has {len(times)} distinct values, and at most {MAX_TIMES} are "
            "supported, since each has its own statistics. Round the times to a few values."
        )
    return Input(rows, X, times, "sample_weight" in per_row, ids, grouped, words, cuts)


def _refuse_lengths_as_y(y: Any, n_rows: int) -> None:
    """hmmlearn takes the lengths in second place. A true y has an entry for each row."""
    try:
        size = len(y if is_dask(y) else np.atleast_1d(y))
    except (TypeError, ValueError):
        # It is ragged, or lazy and of unknown length.
        return
    if size < n_rows and not scipy.sparse.issparse(y):
        raise TypeError("The second argument is y, which is ignored. Pass lengths=... by name.")
