"""A mixture is made of parts, and so are the statistics that an E-step gives for it.

A part's parameters have `reordered`, `n_parameters` and `arrays`. Its statistics add up over sets
of rows, and have an `m_step`. docs/development.md shows how to add a part.

Neither is changed once a step has returned it. They are not frozen, since that would triple the
cost of making them in every iteration.
"""

from __future__ import annotations

import math
import operator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from ghmm import _core
from ghmm._common.rows import Outliers
from ghmm._common.threads import Workers
from ghmm._common.types import Arrays, Ints
from ghmm._models.base import ComponentModel
from ghmm._models.clusters import Clusters, Moments
from ghmm._models.independent import Counts, Independent
from ghmm._models.lags import NO_LAGS, Lags, NoLags, Regressions
from ghmm._models.markov import Markov
from ghmm._models.tails import Tails, TailStatistics


def bic_price(n_rows: float, memory: float) -> float:
    """Return what a parameter costs, if the log-likelihood counts every row in full."""
    return memory * math.log(max(n_rows / memory, min(n_rows, math.e)))


class Mixture(NamedTuple):
    clusters: Clusters
    tails: Tails
    # The law of the labels: `Independent`, or its subclass `Markov`.
    law: Independent
    lags: Lags | NoLags = NO_LAGS

    @property
    def n_components(self) -> int:
        return len(self.law.weights)

    def reordered(self, order: Ints) -> Mixture:
        """Return the mixture whose cluster k is this one's `order[k]`."""
        return Mixture._make(part.reordered(order) for part in self)

    def without(self, k: int) -> Mixture:
        """Return the mixture in which no row belongs to cluster k."""
        return self._replace(clusters=self.clusters.bare(), law=self.law.without(k))

    def arrays(self) -> Arrays:
        """Return the attributes that an estimator shows."""
        size = self.n_components
        return {name: value for part in self for name, value in part.arrays(size).items()}

    def n_parameters(self, n_rows: float) -> int:
        return sum(part.n_parameters(n_rows) for part in self)

    def bic(self, log_likelihood: float, n_rows: float, memory: float) -> float:
        """A chain's log-likelihood and rows are already divided by its memory."""
        if not isinstance(self.law, Markov):
            return -2 * log_likelihood + bic_price(n_rows, memory) * self.n_parameters(n_rows)
        # A long memory can leave less than one independent row.
        price, n_steps = math.log(max(n_rows, math.e)), n_rows * memory
        penalty = price * self.n_parameters(n_steps)
        if isinstance(self.lags, Lags):
            # Each density pays by its share of the evidence. The innovations' parameters are many,
            # and shrunk rather than selected, so they pay Akaike's price.
            labels, lags = self.law.n_parameters(n_steps), self.lags.n_parameters(n_steps)
            share = self.lags.memory * _core.innovation_weight(memory, self.lags.memory) / 2
            penalty = (penalty + price * (labels - lags)) / 2 + 2 * share * lags
        return -2 * log_likelihood + penalty


@dataclass
class Statistics:
    """The result of an E-step: an entry for each of the mixture's parts, and two by-products."""

    clusters: Moments
    tails: TailStatistics
    law: Counts
    lags: Regressions | NoLags = NO_LAGS
    _: KW_ONLY
    log_likelihood: float = -math.inf
    outliers: Outliers | None = None

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.clusters, self.tails, self.law, self.lags

    @property
    def n_components(self) -> int:
        return len(self.law.sizes)

    @property
    def n_rows(self) -> float:
        return sum(self.law.sizes)

    def __add__(self, other: Statistics) -> Statistics:
        found = [own for own in (self.outliers, other.outliers) if own is not None]
        return Statistics(
            *map(operator.add, self.parts, other.parts),
            log_likelihood=self.log_likelihood + other.log_likelihood,
            outliers=sum(found[1:], found[0]) if found else None,
        )

    def m_step(self, model: ComponentModel, previous: Mixture | None, workers: Workers) -> Mixture:
        """The clusters' M-step is their component model's. Every other part has its own."""
        clusters = model.m_step(self.clusters, previous.clusters if previous else None, workers)
        lags = self.lags.m_step(clusters.means, model.floors)
        tails = model.fit_tails(self.tails, self.clusters, clusters)
        return Mixture(clusters, tails, self.law.m_step(), lags)
