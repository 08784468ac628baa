"""The heat component: x = mean + diag(s) exp(-t L) w.

Graphs here are 2 t L for the longest time t, so that nothing depends on the unit of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghmm import _core
from ghmm._edges import consistent, edge_probabilities, z_scores
from ghmm._floors import Floors, allowed_pairs
from ghmm._graphs import laplacian, n_edges, random_graph
from ghmm._threads import Workers
from ghmm._types import Bools, Component, Floats, Totals

# In the order of the kernels' Scaling enumeration.
SCALES = ("none", "cluster", "node")

# Multiples of the evidence ridge. Clustering is steadier with some; edges are found best with
# almost none; the final weights take the one that predicts held-out rows best.
_CLUSTERING_RIDGE = 0.25
_RIDGES = (0.02, 0.1, 0.3, 0.7, 1.5)
# Both rules for the scales are tried this often, and the last winner alone in between.
_RETRY_PERIOD = 5
_SELECTION_ROUNDS = 3
_REFIT_STEPS = 60


@dataclass(frozen=True)
class HeatComponent(Component):
    inverse_scales: Floats
    by_row_sums: bool
    age: int = 0
    # Set by `settle`: the edges that may have weight, and the multiple of the ridge.
    support: Bools | None = None
    ridge: float = 0.0


@dataclass(frozen=True)
class _Moments:
    """A cluster's mean, its covariances about that mean, and the pairs that may be edges."""

    mean: Floats
    cluster: _core.Cluster
    singular: bool
    mask: Bools | None


@dataclass(frozen=True)
class HeatModel:
    tau: float
    beta: float | None  # None selects edges from the data
    scale: str
    mask: Bools | None
    floors: Floors
    times: Floats | None
    ignores_level: bool = False

    @property
    def ascends(self) -> bool:
        return self.beta is None

    @property
    def unit(self) -> float:
        """What a graph here is a multiple of L by."""
        return 2 * (self.tau if self.times is None else float(self.times[-1]))

    @cached_property
    def _ratios(self) -> Floats:
        return np.ones(1) if self.times is None else self.times / self.times[-1]

    @cached_property
    def _scaling(self) -> int:
        return SCALES.index(self.scale)

    def n_parameters(self, graph: Floats) -> int:
        return count_parameters(graph, self.scale)

    def random(self, mean: Floats, pooled: Totals, rng: np.random.Generator) -> HeatComponent:
        moments = self._moments(pooled, None)
        graph = random_graph(len(mean), self.mask, rng)
        inverse_scales = self._project(moments, _CLUSTERING_RIDGE, None, (False,)).inverse_scales
        factors, log_dets = moments.cluster.gaussians(
            _CLUSTERING_RIDGE, self._scaling, graph, inverse_scales
        )
        return HeatComponent(mean, graph, factors, log_dets, None, inverse_scales, False)

    def update(
        self, totals: Totals, previous: HeatComponent | None, workers: Workers
    ) -> HeatComponent:
        moments = self._moments(totals, previous)
        if previous is not None and previous.support is not None:
            return self._refit(moments, totals, previous, workers)
        # The paper's step is left exact wherever the logarithm exists.
        ridge = _CLUSTERING_RIDGE if self.beta is None or moments.singular else 0.0
        penalty = 0.0 if self.beta is None else self.beta / self.unit
        if previous is None:
            return replace(self._project(moments, ridge, None, penalty=penalty), age=1)
        rules = (previous.by_row_sums,) if previous.age % _RETRY_PERIOD else (True, False)
        found = self._project(moments, ridge, previous.graph, rules, penalty)
        if self.beta is None:
            # The log-domain problem is a surrogate, whose solution can lower the likelihood.
            found = _likelier(moments, ridge, found, previous)
        return replace(found, mean=moments.mean, age=previous.age + 1)

    def settle(
        self,
        totals: Totals,
        last: HeatComponent,
        folds: Sequence[tuple[Totals, Totals]],
        workers: Workers,
    ) -> HeatComponent:
        """Select edges, alternating a refit on the edges kept with fresh scores for all pairs."""
        moments = self._moments(totals, last)
        found = self._project(moments, _RIDGES[0], last.graph)

        def judge(fit: HeatComponent, faint: bool) -> Floats:
            scores = z_scores(*self._scoring_step(moments, totals, fit), totals, last.graph)
            return edge_probabilities(scores, moments.mask, faint=faint)

        # Around a dense fit every score is biased upwards, which would pass for faint edges.
        probabilities = judge(found, faint=False)
        for _ in range(_SELECTION_ROUNDS):
            support = probabilities > 0.5
            found = replace(found, support=support, ridge=_RIDGES[0])
            found = self._refit(moments, totals, found, workers, precision=30)
            probabilities = judge(found, faint=True)
            if np.array_equal(probabilities > 0.5, support):
                break
        if self.beta is not None:
            return replace(last, probabilities=probabilities)
        found = replace(found, probabilities=probabilities, support=probabilities > 0.5)
        return replace(found, ridge=self._choose_ridge(found, folds, workers))

    def probabilities(self, component: HeatComponent) -> Floats:
        if component.probabilities is None:
            return np.zeros_like(component.graph)
        if self.beta is None:
            return consistent(component.probabilities, component.graph)
        return component.probabilities

    def _moments(self, totals: Totals, previous: Component | None) -> _Moments:
        n_rows = totals.n_rows
        shift = totals.sums.sum(axis=0) / n_rows
        if len(totals.counts) > 1 and previous is not None:
            shift = _generalised_mean(totals, previous.factors, shift)
        floors = self.floors.at(n_rows)
        cluster = self._cluster(totals, shift, floors)
        mask = allowed_pairs(self.mask, cluster.raw_variances, floors)
        return _Moments(totals.origin + shift, cluster, cluster.find_ridges(), mask)

    def _cluster(self, totals: Totals, shift: Floats, floors: Floats) -> _core.Cluster:
        return _core.Cluster(
            totals.counts, totals.sums, totals.scatters, shift, floors, self._ratios
        )

    def _project(
        self,
        moments: _Moments,
        ridge: float,
        guess: Floats | None,
        rules: Sequence[bool] = (True, False),
        penalty: float = 0.0,
    ) -> HeatComponent:
        """Solve the log-domain problem under each rule for the scales, and keep the likelier."""
        cluster, best = moments.cluster, None
        for by_row_sums in rules[: 1 if self.scale == "none" else None]:
            graph = np.zeros(cluster.covariances.shape[1:]) if guess is None else guess.copy()
            u = cluster.project(ridge, self._scaling, by_row_sums, penalty, moments.mask, graph)
            factors, log_dets = cluster.gaussians(ridge, self._scaling, graph, u)
            found = HeatComponent(moments.mean, graph, factors, log_dets, None, u, by_row_sums)
            best = found if best is None else _likelier(moments, ridge, best, found)
        assert best is not None
        return best

    def _refit(
        self,
        moments: _Moments,
        totals: Totals,
        start: HeatComponent,
        workers: Workers,
        precision: float = 1,
    ) -> HeatComponent:
        """Maximise the likelihood over the weights on the support, and the scales."""
        assert start.support is not None
        graph, u = start.graph * start.support, start.inverse_scales.copy()
        ends = np.ascontiguousarray(np.argwhere(np.triu(start.support, 1)))
        # Far less than a nat over the whole cluster.
        tol = precision * 0.01 / max(totals.n_rows, 100)
        arguments = start.ridge, self._scaling
        moments.cluster.refit(*arguments, ends, graph, u, tol, _REFIT_STEPS, workers.stop)
        workers.check()
        factors, log_dets = moments.cluster.gaussians(*arguments, graph, u)
        return replace(
            start, mean=moments.mean, graph=graph, factors=factors, log_dets=log_dets,
            inverse_scales=u,
        )  # fmt: skip

    def _scoring_step(
        self, moments: _Moments, totals: Totals, fit: HeatComponent
    ) -> tuple[Floats, Floats]:
        """Return weights one Fisher scoring step from the fit, all free, and their variances.

        This is log S made linear around the fit: it has the same variance, but it exists for
        singular S and owes nothing to the ridge.
        """
        values, vectors = _core.decompose(laplacian(fit.graph))
        scaled = vectors * fit.inverse_scales
        gradient, information = np.zeros((2, *fit.graph.shape))
        for count, ratio, covariance in zip(
            totals.counts, self._ratios, moments.cluster.covariances, strict=True
        ):
            halves = np.minimum(ratio * values / 2, 150)
            whitener = np.exp(halves)[:, None] * scaled
            residual = whitener @ covariance @ whitener.T - np.eye(len(values))
            distances = np.maximum(np.abs(halves - halves[:, None]), 1e-10)
            gains = ratio * np.sinh(distances) / distances
            gradient += count * gains * residual
            information += count * gains**2
        step = vectors.T @ (gradient / information) @ vectors
        squares = vectors**2
        return fit.graph + step, squares.T @ (1 / information) @ squares

    def _choose_ridge(
        self, fit: HeatComponent, folds: Sequence[tuple[Totals, Totals]], workers: Workers
    ) -> float:
        """Raise the ridge while held-out rows gain, with the log-domain fit as a quick proxy."""
        pairs = []
        for train, held in folds:
            if train.n_rows >= 2 and held.n_rows >= 0.5:
                moments = replace(self._moments(train, fit), mask=fit.support)
                rest = self._cluster(held, moments.mean - held.origin, self.floors.rounding)
                pairs.append((moments, rest, held.n_rows))
        best, least = _RIDGES[0], np.inf
        for ridge in _RIDGES:
            loss = 0.0
            for moments, rest, n_rows in pairs:
                workers.check()
                found = self._project(moments, ridge, fit.graph, (fit.by_row_sums,))
                loss += n_rows * rest.loss(0.0, found.factors, found.log_dets)
            if not loss < least - 1e-6:
                break
            best, least = ridge, loss
        return best


def count_parameters(graph: Floats, scale: str) -> int:
    """Count one cluster's means, scales and edges."""
    return len(graph) + (0, 1, len(graph))[SCALES.index(scale)] + n_edges(graph)


def _likelier(
    moments: _Moments, ridge: float, first: HeatComponent, second: HeatComponent
) -> HeatComponent:
    """Return `first`, unless `second` is likelier by more than rounding."""
    loss = moments.cluster.loss
    margin = loss(ridge, first.factors, first.log_dets) - loss(
        ridge, second.factors, second.log_dets
    )
    return second if margin > 1e-7 else first


def _generalised_mean(totals: Totals, factors: Floats, shift: Floats) -> Floats:
    """Weigh each time's mean by its precision: late rows pin it down far better than early ones.

    It is solved by least squares on the factors, since the precisions may be nearly singular.
    """
    present = totals.counts > 0
    roots = np.sqrt(totals.counts[present])[:, None, None] * factors[present].transpose(0, 2, 1)
    offsets = totals.sums[present] / totals.counts[present, None] - shift
    q, r = np.linalg.qr(roots.reshape(-1, len(shift)))
    return shift + np.linalg.solve(r, q.T @ (roots @ offsets[:, :, None]).ravel())
