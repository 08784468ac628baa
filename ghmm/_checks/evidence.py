"""What the checks go by."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ghmm._common.rows import Summary
from ghmm._common.threads import Workers
from ghmm._common.types import Floats
from ghmm._input.limits import check_enough_rows, check_size
from ghmm._models.base import GraphModel
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes.source import Input
from ghmm._passes.table import Table


@dataclass(frozen=True)
class Survey:
    """What a first look at the rows shows."""

    data: Input
    summary: Summary
    # Some of the rows, in the table's order, or all that have a cell.
    sample: Table
    whole: bool
    # The sample's medians and robust deviations.
    spread: tuple[Floats, Floats]
    # The numbers of clusters to try.
    candidates: Sequence[int]

    def check_room(self, n_components: int) -> None:
        """Refuse a K for which there are too few rows, or too many columns."""
        times = self.data.times
        check_enough_rows(self.summary, n_components, self.data.weighted)
        check_size(n_components, self.sample.n_nodes, 1 if times is None else len(times))


@dataclass(frozen=True)
class Evidence(Survey):
    """The same, with a finished fit and its last E-step."""

    model: GraphModel[Any]
    mixture: Mixture
    statistics: Statistics
    memory: float
    workers: Workers
