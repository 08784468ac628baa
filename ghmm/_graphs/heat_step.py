"""One cluster's moments, and the compiled steps that fit a heat kernel to them.

Graphs here are 2 t L for the longest time t, so that nothing depends on the unit of time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ghmm import _core
from ghmm._common import Bools, Floats, Workers
from ghmm._common.matrices import main_variance
from ghmm._em import Totals, VarianceFloors
from ghmm._graphs.edge_selection import Support
from ghmm._graphs.heat_density import count_others
from ghmm._graphs.model import Component

# In the order of the kernels' Scaling enumeration.
SCALES = ("none", "cluster", "node")
_REFIT_STEPS = 400


class FixedPrior(NamedTuple):
    """Shrinkage that stays fixed, as so many imagined rows of unrelated columns, and the edges."""

    n_rows: float
    variances: Floats
    support: Support

    def penalty(self, fit: "HeatComponent", shares: Floats) -> float:
        """Return the prior's logarithm, below the best that it could be."""
        (ends, _, (means, gains)), variances = self.support, self.variances
        losses = np.einsum("tij,tij->ti", fit.factors, fit.factors) @ variances + fit.log_dets
        losses -= len(variances) + np.log(variances).sum()
        return float(self.n_rows * shares @ losses + gains @ (fit.graph[*ends.T] - means) ** 2) / 2


@dataclass
class HeatComponent(Component):
    inverse_scales: Floats
    # What the last step reached: -2 times the mean log-likelihood, up to a constant.
    loss: float
    # The ridges for the next update to reuse, if the cluster is at rest.
    ridges: Sequence[float] | None = None
    # Set by `select_edges`.
    prior: FixedPrior | None = None
    # Whether the graph was fitted to other totals, so that only its mean and scales are free.
    fixed: bool = False

    @property
    def selected(self) -> bool:
        return self.prior is not None or self.fixed


@dataclass(frozen=True)
class HeatFamily:
    """What the clusters of one fit have in common."""

    scaling: int
    mask: Bools | None
    floors: VarianceFloors
    # Each diffusion time over the longest.
    ratios: Floats
    signed: bool

    def problem(
        self, totals: Totals, previous: Component | None, ridges: Sequence[float] | None = None
    ) -> "HeatProblem":
        if self.floors.level is not None:
            totals = restore_level(totals, self.floors.level)
        if self.floors.determined is not None:
            totals = detach(totals, self.floors.determined)
        shift = None
        if len(totals.counts) > 1 and previous is not None:
            shift = _generalised_mean(totals, previous.factors)
        moments = totals.counts, totals.sums, totals.scatters
        cluster = _core.Cluster(*moments, self.floors.at(totals), self.ratios, shift)
        singular = False
        if ridges and all(ridges):
            cluster.ridges = ridges
        else:
            singular = cluster.find_ridges()
        mask = self.floors.allowed_pairs(self.mask, cluster.varying)
        # The cluster now has what the scatters told.
        totals = totals._replace(scatters=np.empty(0))
        return HeatProblem(self, totals, totals.origin + cluster.shift, cluster, singular, mask)


class HeatProblem(NamedTuple):
    """A cluster's mean, its covariances about that mean, and the pairs that may be edges."""

    family: HeatFamily
    totals: Totals
    mean: Floats
    cluster: _core.Cluster
    singular: bool
    mask: Bools | None

    @property
    def variances(self) -> Floats:
        shares = self.totals.counts / self.totals.n_rows
        return shares @ self.cluster.covariances.diagonal(axis1=1, axis2=2)

    @property
    def _first_scales(self) -> Floats:
        return self.variances ** (-0.5 if SCALES[self.family.scaling] == "node" else 0)

    def under(self, prior: FixedPrior, start: HeatComponent, workers: Workers) -> HeatComponent:
        """Refit the selected edges, with this prior in place of the ridges."""
        self.cluster.ridges = [prior.n_rows / self.totals.n_rows] * len(self.totals.counts)
        self.cluster.shrink_towards(prior.variances)
        found = self.refit(start, prior.support, 1.0, workers, slack=1)
        fit = self.with_graph(found.graph, 1.0, found.inverse_scales)
        fit.penalty = prior.penalty(fit, self.totals.counts / self.totals.n_rows)
        return replace(fit, probabilities=start.probabilities, prior=prior)

    def component(self, found: tuple[Any, ...]) -> HeatComponent:
        """Wrap what the kernels return."""
        graph, inverse_scales, factors, log_dets, loss = found
        common = self.mean, factors, log_dets, graph, count_others(len(graph), self.family.scaling)
        return HeatComponent(*common, inverse_scales, loss)

    def project(
        self, strength: float, near: HeatComponent | None, workers: Workers, penalty: float = 0.0
    ) -> HeatComponent:
        """The paper's graph step: the Laplacian nearest to -log of the scaled covariance."""
        n_nodes, scaling = len(self.mean), self.family.scaling
        graph = np.zeros((n_nodes, n_nodes)) if near is None else near.graph.copy()
        u = near.inverse_scales.copy() if near and SCALES[scaling] == "node" else self._first_scales
        # Sampling noise moves each degree by about twice as much, since it sums so many weights.
        n_weights = n_nodes if self.mask is None else max(self.mask.sum() / n_nodes, 1)
        tol = 0.45 * math.sqrt(n_weights / self.totals.n_rows)
        settings = strength, scaling, self.family.signed, penalty, self.mask
        self.cluster.project(*settings, graph, u, tol, workers.stop)
        workers.check()
        return self.with_graph(graph, strength, u)

    def free(self, strength: float) -> HeatComponent:
        """Return the shrunk covariance itself, which leaves the graph to be found later."""
        u = self.cluster.covariances[0].diagonal() ** -0.5
        graph = np.broadcast_to(0.0, (len(u), len(u)))
        return self.component((graph, u, *self.cluster.free(strength), 0.0))

    def with_graph(
        self, graph: Floats, strength: float, near: Floats | None = None
    ) -> HeatComponent:
        """Return this graph, with the mean and the scales that suit these rows."""
        u = self._first_scales if near is None else near
        return self.component(self.cluster.gaussians(strength, self.family.scaling, graph, u))

    def rescaled(self, fit: HeatComponent) -> HeatComponent:
        return replace(self.with_graph(fit.graph, 0.0), probabilities=fit.probabilities, fixed=True)

    def refit(
        self, start: HeatComponent, support: Support, strength: float, workers: Workers, slack: int
    ) -> HeatComponent:
        """Maximise the likelihood over the scales and these weights. The rest stays the start's."""
        graph, u = start.graph.copy(), start.inverse_scales.copy()
        # Sampling noise is worth 1 / n_rows of loss per edge; stop far below that.
        tol = slack * 1e-3 * max(len(support.signs), 50) / max(self.totals.n_rows, 100)
        scaling = self.family.scaling
        # The loss is a mean over the imagined rows too.
        n_rows = self.totals.n_rows * (1 + strength * min(self.cluster.ridges))
        settings = tol, _REFIT_STEPS, workers.stop, n_rows
        self.cluster.refit(strength, scaling, support, graph, u, *settings)
        workers.check()
        return replace(start, graph=graph, inverse_scales=u)


def _generalised_mean(totals: Totals, factors: Floats) -> Floats:
    """Weigh each time's mean by its precision: late rows pin it down far better than early ones.

    It is solved by least squares on the factors, since the precisions may be nearly singular.
    """
    shift = totals.sums.sum(axis=0) / totals.n_rows
    present = totals.counts > 0
    roots = np.sqrt(totals.counts[present])[:, None, None] * factors[present].transpose(0, 2, 1)
    offsets = totals.sums[present] / totals.counts[present, None] - shift
    q, r = np.linalg.qr(roots.reshape(-1, len(shift)))
    return shift + np.linalg.solve(r, q.T @ (roots @ offsets[:, :, None]).ravel())


def detach(totals: Totals, columns: Bools) -> Totals:
    """Return the totals of rows in which these columns are unrelated to any other."""
    cut = (columns | columns[:, None]) & ~np.eye(len(columns), dtype=bool)
    means = totals.sums / np.maximum(totals.counts, 1e-290)[:, None]
    unrelated = means[:, :, None] * totals.sums[:, None]
    return totals._replace(scatters=np.where(cut, unrelated, totals.scatters))


def restore_level(totals: Totals, weights: Floats) -> Totals:
    """Return the totals of rows with a level, where `weights` times a row sums to a constant."""
    scatters, units = totals.scatters.copy(), np.outer(weights, weights)
    for t in np.flatnonzero(totals.counts > 1):
        count = totals.counts[t]
        offset = np.outer(totals.sums[t], totals.sums[t]) / count
        covariance = (scatters[t] - offset) * units / count
        # Filling in missing cells brings back part of the level.
        covariance -= covariance.mean(axis=0)
        covariance -= covariance.mean(axis=1, keepdims=True)
        covariance += _level_variance(covariance, count) / len(weights)
        scatters[t] = count * covariance / units + offset
    return totals._replace(scatters=scatters)


def _level_variance(contrasts: Floats, n_rows: float) -> float:
    """Return the variance at which the weakest group of pairs has weights around zero."""
    n_nodes = len(contrasts)
    largest = main_variance(contrasts)
    if n_rows < n_nodes + 2 or not largest > 0:
        return largest
    values, vectors = _core.decompose(contrasts / largest + 1 / n_nodes)
    logs = np.log(np.maximum(values, 1e-16))
    pairs = np.triu_indices(n_nodes, 1)
    weights = (vectors.T * logs @ vectors)[pairs]
    halves = np.maximum(np.abs(logs - logs[:, None]) / 2, 1e-10)
    variances = (vectors.T**2 @ (halves / np.sinh(halves)) ** 2 @ vectors**2)[pairs] / n_rows
    # Climb to the lowest mode of the weights, by mean shift.
    mode = float(np.quantile(weights, 0.05))
    for _ in range(20):
        pulls = np.exp(-((weights - mode) ** 2) / (2 * variances)) / variances + 1e-300
        mode = float(pulls @ weights / pulls.sum())
    # No other direction of a heat kernel has more variance than the level, but for sampling noise.
    least = -2 * math.log1p(math.sqrt(n_nodes / n_rows))
    return largest * math.exp(min(max(-n_nodes * mode, least), 30))
