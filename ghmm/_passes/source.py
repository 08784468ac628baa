"""What the other layers ask of rows, wherever those are kept."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

from ghmm._common.rows import Summary
from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Ints, Output
from ghmm._input.ids import Groups
from ghmm._models.alarm import Alarm
from ghmm._models.clusters import Moments
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes.excerpt import Excerpt
from ghmm._passes.groups import Occupancy
from ghmm._passes.table import Table

# Rows in memory that a search can run on. Both kinds have the methods that it needs.
Sample: TypeAlias = Table | Excerpt


class Source(Protocol):
    @property
    def n_nodes(self) -> int: ...

    def summarise(self, workers: Workers) -> tuple[Source, Summary]:
        """Check every cell; return the source, now knowing if cells are missing, and a summary."""

    def take(self, positions: Floats | None) -> Table:
        """Return the rows at ascending positions along the cumulative weight, with weight one.

        Given None, return all rows of positive weight, with their weights.
        """

    def take_known(self, limit: int) -> Table:
        """Return rows that have labels: all, or about `limit` of each."""

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics: ...

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> Any:
        """Return one result per row, as an array of the source's own kind."""

    def moments_by_group(
        self, mixture: Mixture, pools: Ints, workers: Workers
    ) -> Iterator[Moments]:
        """Yield the E-step's moments for one pool of groups at a time. Group g is in `pools[g]`."""

    def occupancy(self, mixture: Mixture, n_groups: int, workers: Workers) -> Occupancy: ...

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        """Return the total log-likelihood and the total weight."""


class Recordings(Source, Protocol):
    """A source whose rows are in order."""

    @property
    def cuts(self) -> Ints:
        """Each recording's first row, and then the number of rows. Dask may have to count."""

    def longest_runs(self, workers: Workers) -> Floats:
        """Return each column's longest run of one value within a recording."""

    def alarms(self, mixture: Mixture, alarm: Alarm, workers: Workers) -> Any:
        """Return the columns of `examine_rows`, with each row judged by those before it."""

    def with_memory(self, memory: float) -> Recordings:
        """Return the source, now counting so many rows for each independent one."""


class Collected(NamedTuple):
    """A result for each row, in memory, with what belongs to the rows."""

    values: Any
    cuts: Any
    groups: Ints | None
    # The index of X, if it has one.
    row_labels: Any


@dataclass(frozen=True)
class Input:
    """The rows of one call, and what came with them."""

    source: Source
    # The user's table, whose index the results may need.
    given: Any
    names: Sequence[str] | None
    # The distinct diffusion times.
    times: Floats | None
    weighted: bool
    groups: Groups | None
    # The word for each cluster number, if the labels were words.
    cluster_names: Sequence[str] | None
