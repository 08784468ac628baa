"""A fitted model, as one value that never changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ghmm._common.checks import check_switch, import_extra, listing, refuse
from ghmm._common.threads import Workers, update_cost, working
from ghmm._common.types import Arrays, Floats, Ints, Records, T
from ghmm._em.mixture import Mixture
from ghmm._em.screen import Screen, read_screen
from ghmm._em.tails import variance_ratio, with_tails
from ghmm._graphs.model import Density
from ghmm._input.limits import check_size


@dataclass(frozen=True, eq=False)
class FittedModel:
    # The estimator's attributes, checked and read-only. All the rest follows from them.
    arrays: Arrays
    names: list[str] | None
    cluster_names: list[str] | None
    mixture: Mixture
    # Each cluster's standard errors, once they are asked for. They can take longer than the fit.
    errors: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    @property
    def n_components(self) -> int:
        return len(self.adjacency)

    @property
    def n_nodes(self) -> int:
        return int(self.adjacency.shape[1])

    @property
    def adjacency(self) -> Floats:
        return self.arrays["adjacency_"]

    @property
    def densities(self) -> Sequence[Density]:
        return self.mixture.clusters.components

    @property
    def memory(self) -> float:
        return float(self.arrays["memory_"])

    @cached_property
    def covariances(self) -> Floats:
        ratios = variance_ratio(self.arrays["degrees_of_freedom_"])[:, None, None]
        with working(1):
            return ratios * [(root := own.root(None)) @ root.T for own in self.densities]

    @cached_property
    def unseen(self) -> Ints:
        return np.flatnonzero(self.arrays["_unseen"])

    @cached_property
    def screen(self) -> Screen:
        return read_screen(self.arrays)

    @property
    def node_names(self) -> np.ndarray:
        """The column names of the fit, or the positions if there were none."""
        return np.arange(self.n_nodes) if self.names is None else np.array(self.names, dtype=object)

    def frame(self, pairs: Records, feature: str) -> Any:
        """Return a pandas frame, with names for the nodes in the columns source and target."""
        named = {end: self.node_names[pairs[end]] for end in ("source", "target")}
        return import_extra("pandas", feature).DataFrame(pairs | named)

    def at_times(self, times: Floats | None, workers: Workers) -> Mixture:
        """Return the mixture for rows at these distinct diffusion times."""
        if times is None:
            return self.mixture
        check_size(self.n_components, self.n_nodes, len(times))
        factors = np.empty((len(times), *self.adjacency.shape))
        log_dets = np.empty(factors.shape[:2])

        def fill(k: int) -> None:
            for t, time in enumerate(times):
                workers.check()
                factors[t, k], log_dets[t, k] = self.densities[k].factor(time)

        per_cluster(fill, self.adjacency, workers)
        clusters = replace(self.mixture.clusters, factors=factors, log_dets=log_dets, times=times)
        return self.mixture._replace(clusters=clusters)

    def sample(self, n_rows: int, times: Floats | None, rng: np.random.Generator) -> Any:
        def noise(labels: Ints) -> Floats:
            X = rng.standard_normal((n_rows, self.n_nodes))
            for k in np.unique(labels):
                X[labels == k] = with_tails(X[labels == k], self.mixture.tails.freedom(k), rng)
                for time in [None] if times is None else np.unique(times[labels == k]):
                    rows = (labels == k) & (times == time)
                    X[rows] = X[rows] @ self.densities[k].root(time).T
            return X

        X, labels = self.mixture.prior.draw(n_rows, noise, rng)
        return self.mixture.clusters.means[labels] + X, labels

    def graphs(self, strong_only: object) -> Floats:
        if check_switch("backbone", strong_only):
            return _backbone(self.adjacency, self.arrays["edge_probabilities_"])
        return self.adjacency

    def check_cluster(self, name: str, k: Any) -> int:
        """Return the number of a cluster, which may be given by its name."""
        names = self.cluster_names or []
        if isinstance(k, str) and k in names:
            return names.index(k)
        if isinstance(k, bool) or not isinstance(k, Integral) or k not in range(self.n_components):
            words = f", or one of {listing(map(repr, names))}" if names else ""
            raise refuse(name, f"a cluster from 0 to {self.n_components - 1}{words}", k)
        return int(k)


def per_cluster(task: Callable[[int], T], adjacency: Floats, workers: Workers) -> list[T]:
    return workers.map(task, range(len(adjacency)), update_cost(adjacency.shape[1]) / 2)


def model_of(estimator: BaseEstimator) -> FittedModel:
    check_is_fitted(estimator)
    return cast(FittedModel, estimator._fitted)


def _backbone(adjacency: Floats, probabilities: Floats) -> Floats:
    """Keep the edges above half the geometric mean of the strongest at their two ends.

    On real tables, indirect paths and common factors give nearly every pair a small weight. The
    density needs those, and a reader does not. With few rows noise does the same, so an edge's
    strength is discounted by its doubt.
    """
    strengths = np.abs(adjacency) * probabilities**2
    roots = np.sqrt(strengths.max(axis=-1))
    return np.where(strengths > 0.5 * (roots[..., None] * roots[..., None, :]), adjacency, 0.0)
