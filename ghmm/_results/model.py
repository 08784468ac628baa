"""A fitted model, as one value that never changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ghmm._common.checks import check_switch, refuse
from ghmm._common.errors import listing
from ghmm._common.threads import Workers, update_cost
from ghmm._common.types import Arrays, Floats, Records, T
from ghmm._models.base import Density
from ghmm._models.clusters import Clusters
from ghmm._models.independent import Independent
from ghmm._models.lags import NO_LAGS, read_lags
from ghmm._models.markov import Markov
from ghmm._models.mixture import Mixture
from ghmm._models.tails import read_tails, variance_ratio


@dataclass(frozen=True, eq=False)
class FittedModel:
    # The estimator's attributes, checked and read-only. All the rest follows from them.
    arrays: Arrays
    names: list[str] | None
    cluster_names: list[str] | None
    mixture: Mixture
    covariances: Floats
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

    @property
    def node_names(self) -> np.ndarray:
        """The column names of the fit, or the positions if there were none."""
        return np.arange(self.n_nodes) if self.names is None else np.array(self.names, dtype=object)

    def plain(self) -> "FittedModel":
        """Return the model as a plain chain, with no lags and a memory of one."""
        arrays = self.arrays | {"memory_": np.ones(())}
        return replace(self, arrays=arrays, mixture=self.mixture._replace(lags=NO_LAGS))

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


def build_model(
    arrays: Arrays,
    names: list[str] | None,
    cluster_names: list[str] | None,
    density: Callable[[Arrays, int], Density],
    workers: Workers,
) -> FittedModel:
    def derive(k: int) -> tuple[Density, Floats, float, Floats]:
        own = density(arrays, k)
        gaussian, root = own.factor(None), own.root(None)
        return own, *gaussian, variance_ratio(arrays["degrees_of_freedom_"][k]) * (root @ root.T)

    found = per_cluster(derive, arrays["adjacency_"], workers)
    densities, factors, log_dets, covariances = zip(*found, strict=True)
    gaussians = arrays["means_"], np.array([factors]), np.array([log_dets])
    clusters = Clusters(*gaussians, ignores_level=densities[0].ignores_level, components=densities)
    law = Independent(arrays["weights_"])
    if "transmat_" in arrays:
        law = Markov(law.weights, arrays["startprob_"], arrays["transmat_"])
    for array in arrays.values():
        array.flags.writeable = False
    mixture = Mixture(clusters, read_tails(arrays["degrees_of_freedom_"]), law, read_lags(arrays))
    return FittedModel(arrays, names, cluster_names, mixture, np.array(covariances))


class Estimator(Protocol):
    """An estimator, as the floors below it see it."""

    candidates_: Records
    history_: Records
    _fitted: FittedModel


def model_of(estimator: Estimator) -> FittedModel:
    check_is_fitted(estimator)
    return estimator._fitted


def _backbone(adjacency: Floats, probabilities: Floats) -> Floats:
    """Keep the edges above half the geometric mean of the strongest at their two ends.

    On real tables, indirect paths and common factors give nearly every pair a small weight. The
    density needs those, and a reader does not. With few rows noise does the same, so an edge's
    strength is discounted by its doubt.
    """
    strengths = np.abs(adjacency) * probabilities**2
    roots = np.sqrt(strengths.max(axis=-1))
    return np.where(strengths > 0.5 * (roots[..., None] * roots[..., None, :]), adjacency, 0.0)
