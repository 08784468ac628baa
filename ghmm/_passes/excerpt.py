"""The rows of a series that a search runs on. They keep their true lags, whatever is left out."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ghmm._common.types import Floats, Ints
from ghmm._models.base import ComponentModel, GraphModel
from ghmm._models.clusters import Clusters
from ghmm._models.floors import Floors
from ghmm._models.independent import Independent
from ghmm._models.lags import NO_LAGS, Lags, NoLags, Regressions
from ghmm._models.markov import Markov, Transitions
from ghmm._models.shrunk import ShrunkModel
from ghmm._models.tails import Fixed, Gaussian, Tails
from ghmm._passes.past import Past
from ghmm._passes.series import Series
from ghmm._passes.table import Table

# The chance that a forbidden move seems to happen, since the rows between were left out.
_SKIPPED = 1e-6


class TimeScales(NamedTuple):
    """What all the runs of a chain's fit share."""

    memory: float
    n_lags: int = 0
    innovation_memory: float = 1.0
    mean_stay: float | None = None


@dataclass(frozen=True)
class Excerpt(Series):
    """It has what a search needs of its sample: see `Table`."""

    _: KW_ONLY
    scales: TimeScales
    lagged: Past

    n_starts = 11

    def __getitem__(self, rows: slice | NDArray[Any]) -> Excerpt:
        """Return some rows, which must stay in order, as if they followed each other."""
        positions = np.arange(len(self))[rows]
        cuts = np.unique(np.searchsorted(positions, self.cuts))
        return replace(self, table=self.table[rows], cuts=cuts, lagged=self.lagged.of(positions))

    def past(self, at: slice, n_lags: int) -> Past:
        return self.lagged.of(at)

    def chain(self, law: Independent) -> Markov:
        """Rows were left out, so it may begin anywhere, and seem to make a forbidden move."""
        law = super().chain(law)
        if law.startprob.all() and law.transmat.all():
            return law
        starts = np.full(len(law.weights), 1 / len(law.weights))
        return replace(law, startprob=starts, transmat=law.transmat + _SKIPPED * starts)

    def surrogate(self, model: GraphModel[Any]) -> ComponentModel:
        """Rows cannot be left out one by one, since their neighbours repeat them."""
        return ShrunkModel(model.floors) if self.scales.n_lags else model

    def start_kinds(self) -> tuple[str, ...]:
        """Most are a length of window and a view, as `window_features` takes them."""
        return (
            "long columns", "medium bimodal", "short columns", "kmeans", "long slowest", "runs",
            "long bimodal", "row slowest", "medium slowest", "medium columns", "bimodal",
        )  # fmt: skip

    def split_kinds(self) -> tuple[str, ...]:
        return self.start_kinds()[:6]

    def earlier_rows(self) -> list[Floats]:
        return [self.lagged.values(lag + 1) for lag in range(self.scales.n_lags)]

    def as_table(self) -> Table:
        return self.weighted(self.table)

    def unlabelled(self) -> Excerpt:
        return replace(self, table=self.table.unlabelled())

    def fold(self, i: int, n_folds: int) -> Excerpt:
        # Neighbouring rows would give each other away.
        length = min(max(10, 4 * self.memory / self.stride), len(self) / (2 * n_folds))
        return self[np.arange(len(self)) // max(length, 1) % n_folds == i]

    def count_labels(self, labels: Ints, sizes: list[float]) -> Transitions:
        size = len(sizes)
        pairs = np.delete(labels[:-1] * size + labels[1:], self.cuts[1:-1] - 1)
        moves = np.bincount(pairs, minlength=size**2).reshape(size, size)
        found = self.transitions(sizes, np.zeros(size), moves.astype(np.float64))
        return replace(found, mean_stay=self.scales.mean_stay)

    def regress(
        self, rows: Table, members: Floats, origins: Floats, tails: Tails, floors: Floors
    ) -> Regressions | NoLags:
        """Return the lags' statistics, given `as_table`'s rows, with any far ones weighed down."""
        (size, n_nodes), n_lags = origins.shape, self.scales.n_lags
        if n_lags == 0:
            return NO_LAGS
        memory = self.scales.innovation_memory
        shares = members * (rows.frequencies / (self.stride / self.memory))[:, None]
        settled = shares * (self.stride / memory)
        # A row whose lags may lie in another stay counts only where there are no others.
        for lag in range(1, n_lags + 1):
            settled[lag:] *= np.where(shares[:-lag] > 0, 1, 1e-3)
        # At first the innovations are the rows themselves, and a missing one is like any other.
        factors = np.tile(np.diag(np.maximum(*floors.limits[:2]) ** -0.5), (1, size, 1, 1))
        vague = Clusters(np.zeros(origins.shape), factors, np.zeros((1, size)))
        lags = Lags(np.zeros((size, n_lags, n_nodes)), vague, Gaussian(), memory)
        given = origins, settled, None
        lags = self.lagged.tally(lags, *given).m_step(origins, floors)
        return replace(self.lagged.tally(lags, *given), tails=Fixed(tails))

    def label_log_likelihood(self) -> float:
        # A chain pays for a label once per stay, which is little.
        return 0.0
