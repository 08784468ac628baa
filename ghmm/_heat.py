"""The heat component: x = mean + diag(s) exp(-t L) w.

Graphs here are 2 t L for the longest time t, so that nothing depends on the unit of time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ghmm import _core
from ghmm._edges import consistent, edge_probabilities, z_scores
from ghmm._floors import Floors, allowed_pairs
from ghmm._graphs import laplacian, n_edges, random_graph
from ghmm._threads import Workers, update_cost
from ghmm._types import Bools, Component, Floats, Totals

# In the order of the kernels' Scaling enumeration.
SCALES = ("none", "cluster", "node")

# Multiples of the evidence ridge. Clustering is steadier with some; edges are found best with
# almost none; the final weights take the one that predicts held-out rows best.
_CLUSTERING_STRENGTH = 0.25
_STRENGTHS = (0.02, 0.1, 0.3, 0.7, 1.5)
# The rule for the scales is reviewed at these updates only. So is the ridge of a cluster whose
# last update changed the loss by less than _AT_REST per node.
_REVIEWS = frozenset(3 * 2**i for i in range(30))
_AT_REST = 0.01
_SELECTION_ROUNDS = 3
_REFIT_STEPS = 60
# A refit that only informs a choice may stop this many times sooner.
_ROUGH = 30
# Losses closer than this are equal, so that rounding decides nothing.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class HeatComponent(Component):
    inverse_scales: Floats
    by_row_sums: bool
    # The updates so far, and the ridges for the next to reuse if the cluster is at rest.
    age: int = 0
    ridges: tuple[float, ...] | None = None
    # Set by `settle`: the edges that may have weight, and the multiple of the ridges.
    support: Bools | None = None
    strength: float = 0.0


class _Fit(NamedTuple):
    """The rule that the scales started from, and what the kernels return."""

    by_row_sums: bool
    graph: Floats
    inverse_scales: Floats
    factors: Floats
    log_dets: Floats
    loss: float


class _Moments(NamedTuple):
    """A cluster's mean, its covariances about that mean, and the pairs that may be edges."""

    mean: Floats
    cluster: _core.Cluster
    singular: bool
    mask: Bools | None

    def component(
        self, fit: _Fit | HeatComponent, probabilities: Floats | None = None, **state: Any
    ) -> HeatComponent:
        common = self.mean, fit.graph, fit.factors, fit.log_dets, probabilities
        return HeatComponent(*common, fit.inverse_scales, fit.by_row_sums, **state)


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
    def cross_validates(self) -> bool:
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
        settings = _CLUSTERING_STRENGTH, self._scaling
        guess = moments.cluster.project(*settings, False, 0.0, moments.mask)[1]
        found = moments.cluster.gaussians(*settings, graph, guess)
        return moments._replace(mean=mean).component(_Fit(False, *found))

    def update(
        self, totals: Totals, previous: HeatComponent | None, workers: Workers
    ) -> HeatComponent:
        if previous is not None and previous.support is not None:
            support, strength, ridges = previous.support, previous.strength, previous.ridges
            moments = self._moments(totals, previous, ridges)
            fit = self._refit(moments, totals, previous, support, strength, workers)
            return moments.component(
                fit, previous.probabilities, support=support, strength=strength, ridges=ridges
            )

        age, ridges, rules = 0, None, [True, False]
        if previous is not None:
            age = previous.age
            if age not in _REVIEWS:
                ridges, rules = previous.ridges, [previous.by_row_sums]
        moments = self._moments(totals, previous, ridges)
        # The paper's step is left exact wherever the logarithm exists.
        strength = _CLUSTERING_STRENGTH if self.beta is None or moments.singular else 0.0
        fit = self._project(
            moments, strength, previous, workers, rules, (self.beta or 0.0) / self.unit
        )
        if previous is None or self.beta is not None:
            return moments.component(fit, age=age + 1)

        # The log-domain problem is a surrogate, whose solution can lower the likelihood.
        gain = moments.cluster.loss(strength, previous.factors, previous.log_dets) - fit.loss
        return moments.component(
            previous if gain < -_ROUNDING else fit,
            age=age + 1,
            ridges=moments.cluster.ridges if gain < _AT_REST * len(fit.graph) else None,
        )

    def settle(
        self,
        totals: Totals,
        last: HeatComponent,
        folds: Sequence[tuple[Totals, Totals]],
        workers: Workers,
    ) -> HeatComponent:
        """Select edges, alternating a refit on the edges kept with fresh scores for all pairs."""
        moments = self._moments(totals, last)

        def judge(fit: _Fit, faint: bool) -> Floats:
            scores = z_scores(*self._scoring_step(moments, totals, fit), totals, last.graph)
            return edge_probabilities(scores, moments.mask, faint=faint)

        fit = self._project(moments, _STRENGTHS[0], last, workers)
        # Around a dense fit every score is biased upwards, which would pass for faint edges.
        probabilities = judge(fit, faint=False)
        # Most false edges go after a second convex step, which costs far less than a refit. But
        # that step copes badly with a lost edge, so it may cost no more than noise is worth.
        kept = moments._replace(mask=probabilities > 0.5)
        thinned = self._project(kept, _STRENGTHS[0], fit, workers)
        if thinned.loss - fit.loss < math.comb(len(fit.graph), 2) / totals.n_rows:
            fit, probabilities = thinned, judge(thinned, faint=False)
        for _ in range(_SELECTION_ROUNDS):
            support = probabilities > 0.5
            fit = self._refit(moments, totals, fit, support, _STRENGTHS[0], workers, _ROUGH)
            probabilities = judge(fit, faint=True)
            if np.count_nonzero((probabilities > 0.5) != support) <= 0.02 * support.sum():
                break
        if self.beta is not None:
            return replace(last, probabilities=probabilities)
        # The ridges stay as they are now, so that the remaining iterations have one objective.
        found = moments.component(
            fit, probabilities, support=probabilities > 0.5, ridges=moments.cluster.ridges
        )
        return replace(found, strength=self._choose_strength(found, folds, workers))

    def probabilities(self, component: HeatComponent) -> Floats:
        if component.probabilities is None:
            return np.zeros_like(component.graph)
        if self.beta is None:
            return consistent(component.probabilities, component.graph)
        return component.probabilities

    def _moments(
        self, totals: Totals, previous: Component | None, ridges: Sequence[float] | None = None
    ) -> _Moments:
        shift = None
        if len(totals.counts) > 1 and previous is not None:
            shift = _generalised_mean(totals, previous.factors)
        cluster = self._cluster(totals, self.floors.at(totals.n_rows), shift)
        singular = False
        if ridges and all(ridges):
            cluster.ridges = ridges
        else:
            singular = cluster.find_ridges()
        mask = allowed_pairs(self.mask, cluster.varying)
        return _Moments(totals.origin + cluster.shift, cluster, singular, mask)

    def _cluster(self, totals: Totals, floors: Floats, shift: Floats | None) -> _core.Cluster:
        return _core.Cluster(
            totals.counts, totals.sums, totals.scatters, floors, self._ratios, shift
        )

    def _project(
        self,
        moments: _Moments,
        strength: float,
        near: _Fit | HeatComponent | None,
        workers: Workers,
        rules: Sequence[bool] = (True, False),
        penalty: float = 0.0,
    ) -> _Fit:
        """Solve the log-domain problem under each rule for the scales, and keep the likelier."""
        project, scaling = moments.cluster.project, self._scaling
        guesses = () if near is None else (near.graph, near.inverse_scales)

        def under(rule: bool) -> _Fit:
            return _Fit(rule, *project(strength, scaling, rule, penalty, moments.mask, *guesses))

        if len(rules) == 1 or self.scale == "none":
            return under(rules[0])
        first, second = workers.map(under, rules, update_cost(len(moments.mean)))
        return second if second.loss < first.loss - _ROUNDING else first

    def _refit(
        self,
        moments: _Moments,
        totals: Totals,
        start: _Fit | HeatComponent,
        support: Bools,
        strength: float,
        workers: Workers,
        slack: float = 1,
    ) -> _Fit:
        """Maximise the likelihood over the weights on the support, and the scales."""
        graph, u = start.graph * support, start.inverse_scales.copy()
        ends = np.ascontiguousarray(np.argwhere(np.triu(support, 1)))
        # Sampling noise is worth 1 / n_rows of loss per edge; stop far below that.
        tol = slack * 2e-4 * max(len(ends), 50) / max(totals.n_rows, 100)
        cluster = moments.cluster
        cluster.refit(strength, self._scaling, ends, graph, u, tol, _REFIT_STEPS, workers.stop)
        workers.check()
        return _Fit(start.by_row_sums, *cluster.gaussians(strength, self._scaling, graph, u))

    def _scoring_step(self, moments: _Moments, totals: Totals, fit: _Fit) -> tuple[Floats, Floats]:
        """Return weights one Fisher scoring step from the fit, all free, and their errors.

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
        return fit.graph + step, np.sqrt(squares.T @ (1 / information) @ squares)

    def _choose_strength(
        self, fit: HeatComponent, folds: Sequence[tuple[Totals, Totals]], workers: Workers
    ) -> float:
        """Walk along the strengths, from the middle, for as long as held-out rows gain."""
        assert fit.support is not None
        usable = [
            (train, held) for train, held in folds if train.n_rows >= 2 and held.n_rows >= 0.5
        ]
        if not usable:
            return _STRENGTHS[0]
        middle = len(_STRENGTHS) // 2
        moments = [self._moments(train, fit)._replace(mask=fit.support) for train, _ in usable]
        # The fit to all the rows would be a quicker start, but it has seen those held out.
        starts = [
            self._project(m, _STRENGTHS[middle], None, workers, [fit.by_row_sums]) for m in moments
        ]

        def held_out_loss(strength: float, support: Bools = fit.support) -> float:
            loss = 0.0
            for i, (train, held) in enumerate(usable):
                found = self._refit(
                    moments[i], train, starts[i], support, strength, workers, _ROUGH
                )
                rest = self._cluster(held, self.floors.rounding, moments[i].mean - held.origin)
                loss += held.n_rows * rest.loss(0.0, found.factors, found.log_dets)
                starts[i] = found
            return loss

        best, least = middle, held_out_loss(_STRENGTHS[middle])
        for onward in (range(middle + 1, len(_STRENGTHS)), range(middle - 1, -1, -1)):
            for position in onward:
                loss = held_out_loss(_STRENGTHS[position])
                if not loss < least - _ROUNDING:
                    break
                best, least = position, loss
            if best != middle:
                break
        # The edges and responsibilities have seen the held-out rows, so the need is understated.
        return 2 * _STRENGTHS[best] if best else _STRENGTHS[0]


def count_parameters(graph: Floats, scale: str) -> int:
    """Count one cluster's means, scales and edges."""
    return len(graph) + (0, 1, len(graph))[SCALES.index(scale)] + n_edges(graph)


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
