"""What the other layers ask of rows, wherever those are kept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from ghmm._common.rows import Summary
from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Ints, Output
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes.excerpt import Excerpt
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

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        """Return the total log-likelihood and the total weight."""


class Recordings(Source, Protocol):
    """A source whose rows are in order."""

    @property
    def cuts(self) -> Ints:
        """Each recording's first row, and then the number of rows. Dask may have to count."""

    def with_memory(self, memory: float) -> Recordings:
        """Return the source, now counting so many rows for each independent one."""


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
