"""What the checks go by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ghmm._common.rows import Outliers, Summary
from ghmm._common.threads import Workers
from ghmm._common.types import Bools, Floats, Ints
from ghmm._input.limits import check_enough_rows, check_size
from ghmm._models.base import GraphModel
from ghmm._models.clusters import Moments
from ghmm._models.edges import Dependence
from ghmm._models.independent import Counts
from ghmm._models.mixture import Mixture
from ghmm._passes.source import Input, Sample
from ghmm._passes.table import Table


@dataclass(frozen=True)
class Survey:
    """What a first look at the rows shows."""

    data: Input
    summary: Summary
    # Some of the rows, in the table's order, or all that have a cell.
    sample: Table
    whole: bool
    # A few runs of neighbouring rows.
    stretches: Table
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
    moments: Moments
    dependence: Sequence[Dependence]
    # The statistics of the labels' law, whose clusters may be in another order.
    counts: Counts
    # The rows that the search ran on.
    searched: Sample
    outliers: Outliers | None
    memory: float
    # The rows that the moments count as one: a chain's memory.
    step: float
    workers: Workers

    @cached_property
    def measured(self) -> tuple[Table, Floats]:
        """A few thousand rows of the sample, and their squared distances from each cluster."""
        rows = self.sample[:: math.ceil(len(self.sample) / 3000)]
        return rows, rows.evaluate(self.mixture, "distances", self.workers)

    @property
    def sizes(self) -> Floats:
        return np.array(self.moments.sizes)

    @property
    def empty(self) -> Bools:
        """A chain's cluster may have rows, and still less than one that is independent."""
        return self.sizes * self.step < 0.5

    def n_dimensions(self, rows: Table) -> Ints:
        return np.count_nonzero(~np.isnan(rows.values), axis=1) - self.model.ignores_level
