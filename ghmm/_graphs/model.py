"""What a model of graphs supplies: the M-step of a cluster, and its density after the fit."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.spatial.distance import squareform

from ghmm._common import Arrays, Floats, Workers, n_edges, update_cost
from ghmm._em import EMPTY, Clusters, ComponentModel, Moments, Totals
from ghmm._graphs.edge_selection import Dependence


@dataclass
class Component:
    """One cluster's Gaussian and graph. Each model adds what it carries between iterations."""

    mean: Floats  # (N,)
    factors: Floats  # (T, N, N)
    log_dets: Floats  # (T,)
    graph: Floats  # (N, N)
    # The free parameters other than edges.
    n_others: int
    # What a prior takes from the log-likelihood, in nats.
    penalty: float = field(default=0.0, kw_only=True)
    # By pair, once edges are selected.
    probabilities: Floats | None = field(default=None, kw_only=True)

    @property
    def n_parameters(self) -> int:
        return self.n_others + n_edges(self.graph)


C = TypeVar("C", bound=Component)


class Settled(NamedTuple, Generic[C]):
    """A cluster that has been found, and waits for its edges."""

    totals: Totals
    dependence: Dependence
    last: C


class GraphModel(ComponentModel, Generic[C]):
    """A component model that fits a graph to each cluster's totals."""

    ignores_level = False
    # Whether it fits the columns' scale, rather than taking that for one.
    scaled = True
    # Whether its graphs are so unconstrained that free covariances find the same clusters.
    general = False
    # The diffusion times, as multiples of the model's own.
    spans: Floats = np.ones(1)

    @abstractmethod
    def update(self, totals: Totals, previous: C | None, workers: Workers) -> C:
        """One cluster's M-step. `previous` is what the last one gave for it, or None."""

    @abstractmethod
    def random(self, mean: Floats, pooled: Totals, rng: np.random.Generator) -> C:
        """Return a component with a random graph, at the scale of all the rows."""

    @abstractmethod
    def select_edges(
        self, found: Sequence[Settled[C]], fits: list[Any], final: bool, workers: Workers
    ) -> list[C]:
        """Make the choices that wait for the clusters, going on from the fits of `narrowed`.

        A fit that is not `final` is only to be ranked, and skips the choices that vary most.
        A model that does not ascend must leave the graph as it is.
        """

    @abstractmethod
    def estimates(self, totals: Totals, component: C) -> Floats:
        """Return every pair's weight as if none had been dropped or shrunk, in the user's units."""

    @abstractmethod
    def response(self, totals: Totals, component: C) -> Callable[[Floats], Floats]:
        """Return the linear map from (B, T, N, N) changes of covariance to those of `estimates`."""

    def arrays(self, components: Sequence[C]) -> Arrays:
        """Return the attributes that describe the graphs, in the user's units."""
        probabilities = np.zeros_like(graphs := np.array([own.graph for own in components]))
        for k, own in enumerate(components):
            probabilities[k] = 0 if own.probabilities is None else squareform(own.probabilities)
        return {"adjacency_": graphs, "edge_probabilities_": probabilities}

    def narrowed(self, found: Sequence[Settled[C]], workers: Workers) -> tuple[Self, list[Any]]:
        """Return the narrowest model that the clusters do not speak against, and any fits of it."""
        return self, []

    def m_step(self, moments: Moments, previous: Clusters | None, workers: Workers) -> Clusters:
        """An empty cluster keeps its component."""
        sizes = moments.sizes
        earlier = previous.components if previous else [None] * len(sizes)

        def update(k: int) -> C:
            if sizes[k] >= EMPTY * sum(sizes):
                return self.update(moments.totals(k), earlier[k], workers)
            return earlier[k] or self.update(moments.totals(int(np.argmax(sizes))), None, workers)

        cost = self.cost(moments.origins.shape[1])
        return self.clusters(workers.map(update, range(len(sizes)), cost))

    def cost(self, n_nodes: int) -> float:
        return update_cost(n_nodes)

    def clusters(self, components: Sequence[C]) -> Clusters:
        factors = np.empty((len(self.spans), len(components), *components[0].graph.shape))
        means, log_dets = np.empty(factors.shape[1:3]), np.empty(factors.shape[:2])
        for k, component in enumerate(components):
            means[k], factors[:, k] = component.mean, component.factors
            # One copy serves both.
            log_dets[:, k], component.factors = component.log_dets, factors[:, k]
        own: Any = {"times": self.times, "ignores_level": self.ignores_level}
        return Clusters(means, factors, log_dets, components=(*components,), **own)


class Variances(NamedTuple):
    # Of the weights, as fitted on the selected edges.
    selected: Floats
    # Of `GraphModel.estimates`, if the scales were known, and what their own error adds.
    free: Floats
    by_scales: Floats | float = 0.0
    # Whether the fit bends the weights, so that their distance from the estimates is error too.
    bent: bool = False


class Density(Protocol):
    """One cluster's distribution about its mean, rebuilt from the attributes of a fit.

    A time of None is the model's own.
    """

    ignores_level: bool
    n_parameters: int

    def factor(self, time: float | None) -> tuple[Floats, float]:
        """Return the precision's factor and the covariance's log determinant."""

    def root(self, time: float | None) -> Floats:
        """Return B such that the covariance is B B'."""

    def variances(self, spans: Floats) -> Variances:
        """Return the weights' variances for one row, at any of these multiples of its own time."""
