"""A Dask collection of recordings: each chunk is one, or several by its groups and times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from ghmm._common import Floats, Ints, T, Workers, warn
from ghmm._em import Mixture
from ghmm._em.dask import IN_PARTITION, DaskRows, ForEachRow, naming
from ghmm._em.e_step import IndependentRows, Source, empty_result
from ghmm._hmm.alarms import Alarm
from ghmm._hmm.e_step import OrderedRows
from ghmm._input import Layout, find_layout, index_of, read_groups
from ghmm._input.dask import compute


@dataclass(frozen=True)
class DaskSeries(DaskRows):
    memory: float = 1.0

    def __post_init__(self) -> None:
        if self.shuffled:
            raise ValueError(
                "X comes from a Dask merge, shuffle or sample, which loses the order of the rows. "
                "Sort it by time, and persist() it."
            )

    @property
    def cuts(self) -> Ints:
        """Known after `summarise`."""
        pairs = zip(self.chunks, self.chunk_layouts, strict=True)
        return np.unique(np.concatenate([cuts + (c.first_row or 0) for c, (cuts, _) in pairs]))

    def alarms(self, mixture: Mixture, alarm: Alarm, workers: Workers) -> Any:
        tasks = self._each(ForEachRow("alarms", alarm), mixture)
        return self._lazily(tasks, empty_result(mixture, "anomalies", 0))

    def longest_runs(self) -> Floats:
        return np.max(compute(self._each(lambda rows, *_: rows.longest_runs())), axis=0)

    def _wrap(self, rows: IndependentRows, index: Any) -> tuple[Source, Layout]:
        layout = find_layout(index, rows.cuts, [rows.groups])
        return OrderedRows(layout.arranged(rows), layout.cuts, self.memory), layout

    def _lazily(self, tasks: list[Any], meta: Any) -> Any:
        pairs = zip(tasks, self._notes(), strict=True)
        return super()._lazily([dask.delayed(_with_notes)(*own) for own in pairs], meta)

    def _first_pass(self, tasks: list[Any]) -> Sequence[Any]:
        """Warn of the first recording whose time index is odd, unless `summarise` has."""
        found = compute([*tasks, *([] if self.chunk_weights else self._notes())])
        return _with_notes(found[: len(tasks)], next(filter(None, found[len(tasks) :]), []))

    def _notes(self) -> list[Any]:
        check = dask.delayed(_check_chunk)
        return [check(c.values, c.per_row["groups"], i) for i, c in enumerate(self.chunks)]


def _check_chunk(block: Any, codes: Any, number: int) -> list[str]:
    with naming(number):
        groups = read_groups(codes, len(block))
        notes = find_layout(index_of(block), np.unique([0, len(block)]), [groups]).notes
    return [IN_PARTITION.format(number, note) for note in notes]


def _with_notes(result: T, notes: Sequence[str]) -> T:
    for note in notes:
        warn(note)
    return result
