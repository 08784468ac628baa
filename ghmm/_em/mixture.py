"""A mixture is made of parts, and so are the statistics that an E-step gives for it.

A part's statistics add up over sets of rows, and have an `m_step`. Neither is changed once a step
has returned it. They are not frozen, since that would triple the cost of making them.
"""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ghmm._common import Arrays, Floats, Ints, Outliers, Workers
from ghmm._em.gaussians import Clusters, Moments, VarianceFloors
from ghmm._em.tails import Distances, Tails

# A cluster with less than this share of the rows has emptied.
EMPTY = 1e-12


def bic_price(n_rows: float, memory: float) -> float:
    """Return what a parameter costs, if the log-likelihood counts every row in full."""
    return memory * math.log(max(n_rows / memory, min(n_rows, math.e)))


class Mixture(NamedTuple):
    clusters: Clusters
    tails: Tails
    prior: MixingWeights

    @property
    def n_components(self) -> int:
        return len(self.prior.weights)

    def reordered(self, order: Ints) -> Mixture:
        """Return the mixture whose cluster k is this one's `order[k]`."""
        return Mixture._make(part.reordered(order) for part in self)

    def without(self, k: int) -> Mixture:
        """Return the mixture in which no row belongs to cluster k."""
        return Mixture(self.clusters.bare(), self.tails, self.prior.without(k))

    def arrays(self) -> Arrays:
        """Return the attributes that an estimator shows, but for the graphs."""
        tails = {"degrees_of_freedom_": self.tails.as_array(self.n_components)}
        return {"means_": self.clusters.means} | tails | self.prior.arrays()

    def n_parameters(self, n_rows: float) -> int:
        own = sum(component.n_parameters for component in self.clusters.components)
        return own + self.tails.n_parameters() + self.prior.n_parameters(n_rows)

    def bic(self, log_likelihood: float, n_rows: float, memory: float) -> float:
        size = self.n_parameters(n_rows * memory)
        return -2 * log_likelihood + self.prior.bic_penalty(size, n_rows, memory)


@dataclass
class Statistics:
    """The result of an E-step: an entry for each of the mixture's parts, and two by-products."""

    clusters: Moments
    tails: Distances
    prior: LabelCounts
    log_likelihood: float = -math.inf
    outliers: Outliers | None = None

    @property
    def n_components(self) -> int:
        return len(self.prior.sizes)

    @property
    def n_rows(self) -> float:
        return sum(self.prior.sizes)

    def __add__(self, other: Statistics) -> Statistics:
        parts = self.clusters + other.clusters, self.tails + other.tails, self.prior + other.prior
        first, second = self.outliers, other.outliers
        outliers = first + second if first and second else first or second
        return Statistics(*parts, self.log_likelihood + other.log_likelihood, outliers)

    def m_step(self, model: ComponentModel, previous: Mixture | None, workers: Workers) -> Mixture:
        """The clusters' M-step is their component model's. Every other part has its own."""
        clusters = model.m_step(self.clusters, previous.clusters if previous else None, workers)
        tails = model.fit_tails(self.tails, self.clusters, clusters)
        return Mixture(clusters, tails, self.prior.m_step(clusters.means, model.floors))


@dataclass
class MixingWeights:
    """The prior, which is what is expected of a row before it is seen. A chain has its own."""

    weights: Floats  # (K,): the clusters' shares of the rows

    def reordered(self, order: Ints) -> MixingWeights:
        return MixingWeights(self.weights[order])

    def without(self, k: int) -> MixingWeights:
        return MixingWeights(self.weights * (np.arange(len(self.weights)) != k))

    def bare(self) -> MixingWeights:
        """Return the part that holds whatever the columns are."""
        return self

    def n_parameters(self, n_rows: float) -> int:
        return len(self.weights) - 1

    def bic_penalty(self, n_parameters: int, n_rows: float, memory: float) -> float:
        return bic_price(n_rows, memory) * n_parameters

    def is_exact(self) -> bool:
        """Whether EM is at a fixed point once the clusters' moments are."""
        return True

    def arrays(self) -> Arrays:
        return {"weights_": self.weights / self.weights.sum()}

    def draw(self, n_rows: int, noise: Callable[[Ints], Floats], rng: np.random.Generator) -> Any:
        """Return rows about their means, and their labels. `noise` draws rows for labels."""
        labels = rng.choice(len(self.weights), n_rows, p=self.weights / self.weights.sum())
        return noise(labels), labels


@dataclass
class LabelCounts:
    sizes: list[float]  # each cluster's weight of rows

    def __add__(self, other: Any) -> LabelCounts:
        return LabelCounts(list(map(operator.add, self.sizes, other.sizes)))

    def m_step(self, means: Floats, floors: VarianceFloors) -> MixingWeights:
        """An empty cluster keeps a weight just above zero."""
        n_rows = sum(self.sizes)
        return MixingWeights(np.array([max(size / n_rows, 1e-6 * EMPTY) for size in self.sizes]))


class ComponentModel(ABC):
    """The M-step of the clusters. It is stateless, so threads may share it."""

    # The distinct diffusion times.
    times: Floats | None = None
    # Whether the M-step keeps the previous clusters unless the new ones are likelier.
    ascends = True
    # Whether the likelihood may wander for ever, so that EM should stop once it no longer rises.
    noisy = False
    # Whether clusters borrow each other's shape.
    pools = False

    def __init__(self, floors: VarianceFloors) -> None:
        self.floors = floors

    @abstractmethod
    def m_step(self, moments: Moments, previous: Clusters | None, workers: Workers) -> Clusters: ...

    def cost(self, n_nodes: int) -> float:
        """Return the floating-point operations that one cluster's M-step is worth."""
        return 5.0 * n_nodes**3

    def start(self, moments: Moments, shares: Floats) -> Moments:
        """Return the statistics of a start, given how much of each row they hold."""
        return moments

    def unpooled(self) -> Self:
        """Return the model whose clusters learn from their own rows alone."""
        model = copy(self)
        model.pools = False
        return model

    def fit_tails(self, distances: Distances, moments: Moments, clusters: Clusters) -> Tails:
        """Return the tails that go with these new clusters, which must not shrink onto ties."""
        return distances.m_step(floored=True)
