"""The M-step of the heat component: x = mean + diag(s) exp(-t L) w."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ghmm._common import Arrays, Bools, Floats, Workers
from ghmm._common.matrices import random_graph
from ghmm._em import Clusters, Distances, Moments, Tails, Totals, VarianceFloors
from ghmm._graphs.full import shrink_to_pooled
from ghmm._graphs.heat_selection import LEAST_STRENGTH, Scoring, first_fits, select_supports
from ghmm._graphs.heat_step import SCALES, FixedPrior, HeatComponent, HeatFamily, HeatProblem
from ghmm._graphs.model import GraphModel, Settled

# Clustering is steadier with these multiples of the evidence's ridge and pooled prior.
_CLUSTERING_STRENGTH, _POOLING = 0.25, 0.5
# A cluster keeps its ridge if its last update changed the loss by less than this per node.
_AT_REST = 0.01


class HeatModel(GraphModel[HeatComponent]):
    """A `beta` of None selects edges from the data, and a `signed` of None their signs."""

    def __init__(
        self,
        tau: float,
        beta: float | None,
        scale: str,
        signed: bool | None,
        times: Floats | None,
        mask: Bools | None,
        floors: VarianceFloors,
    ) -> None:
        self._tau, self._beta, self._signed, self.scaled = tau, beta, signed, scale != "none"
        self.floors, self.times = floors, times
        self.spans = np.ones(1) if times is None else times / tau
        self.ascends = self.pools = beta is None
        # What a component's graph is a multiple of L by.
        self._unit = 2 * (tau if times is None else float(times[-1]))
        ratios = np.ones(1) if times is None else times / times[-1]
        self._family = HeatFamily(SCALES.index(scale), mask, floors, ratios, signed is not False)
        self.general = beta is None and scale == "node" and mask is None and times is None

    def random(self, mean: Floats, pooled: Totals, rng: np.random.Generator) -> HeatComponent:
        problem = self._family.problem(pooled, None)
        graph = random_graph(len(mean), self._family.mask, rng)
        return replace(problem.with_graph(graph, _CLUSTERING_STRENGTH), mean=mean)

    def m_step(self, moments: Moments, previous: Clusters | None, workers: Workers) -> Clusters:
        # Selected edges borrow by their own prior. And missing cells that were filled in under a
        # pooled one would bring the others' edges into the cluster's own rows.
        selected = previous is not None and any(own.selected for own in previous.components)
        # Fewer rows than nodes have too little shape to lend.
        wide = sum(moments.sizes) <= moments.origins.shape[1]
        if not self.pools or selected or moments.gappy or wide:
            return super().m_step(moments, previous, workers)
        pooled, prior = shrink_to_pooled(moments, self.floors, _POOLING, previous, workers)
        clusters = super().m_step(pooled, previous, workers)
        clusters.pooled_prior = prior
        return clusters

    def fit_tails(self, distances: Distances, moments: Moments, clusters: Clusters) -> Tails:
        """A dense fit to few rows puts each at a distance that only tells its own weight.

        Rows that are rarer than others, as in a bootstrap, would then lose all their weight. That
        stops once nu is about the number of columns.
        """
        tails, n_nodes = super().fit_tails(distances, moments, clusters), clusters.means.shape[1]
        if self._beta is not None or any(own.selected for own in clusters.components):
            return tails
        return tails.at_least(np.clip(2 * n_nodes - moments.counts.sum(axis=0), 0, n_nodes))

    def update(
        self, totals: Totals, previous: HeatComponent | None, workers: Workers
    ) -> HeatComponent:
        if previous is not None and previous.fixed:
            return self._family.problem(totals, previous, [1.0]).rescaled(previous)
        if previous is not None and previous.prior is not None:
            problem = self._family.problem(totals, previous, [1.0] * len(totals.counts))
            return problem.under(previous.prior, previous, workers)

        ridges = None if previous is None else previous.ridges
        problem = self._family.problem(totals, previous, ridges)
        # The paper's step is left exact wherever the logarithm exists.
        strength = _CLUSTERING_STRENGTH if self._beta is None or problem.singular else 0.0
        if self._family.signed and self.general:
            # Such graphs can give any covariance, so even the final clusters are found without.
            return problem.free(strength)
        fit = problem.project(strength, previous, workers, (self._beta or 0.0) / self._unit)
        if previous is None or self._beta is not None:
            return fit

        # The log-domain problem is a surrogate, whose solution can lower the likelihood.
        gain = problem.cluster.loss(strength, previous.factors.copy(), previous.log_dets) - fit.loss
        if gain < -1e-7:
            fit = copy(previous)
            fit.mean = problem.mean
        fit.ridges = problem.cluster.ridges if gain < _AT_REST * len(fit.graph) else None
        return fit

    def narrowed(self, found: Sequence[Settled[Any]], workers: Workers) -> tuple[Self, list[Any]]:
        def prepare(own: Settled[HeatComponent]) -> HeatProblem:
            return self._family.problem(own.dependence.evidence(own.totals), own.last)

        problems, model = workers.map(prepare, found, self.cost(len(found[0].last.mean))), self
        first = first_fits(problems, [own.last for own in found], self._signed is None, workers)
        if self._family.signed != (family := first[0].problem.family).signed:
            model = copy(self)
            model._signed, model._family = False, family
        return model, first

    def select_edges(
        self, found: Sequence[Settled[Any]], fits: list[Any], final: bool, workers: Workers
    ) -> list[HeatComponent]:
        def settle(k: int) -> HeatComponent:
            (totals, dependence, last), scored = found[k], fits[k].problem
            support, sure = verdicts[k].support(), np.abs(verdicts[k].probabilities)
            if self._beta is not None:
                return replace(last, probabilities=sure)
            fit, same = replace(fits[k].fit, probabilities=sure), dependence.memory is None
            if dependence.transformed:
                fit = scored.refit(fit, support, _CLUSTERING_STRENGTH, workers, 1)
                return self._family.problem(totals, last).rescaled(fit)
            problem = scored if same else self._family.problem(totals, last)
            # The likelihood counts every row, however few of them are independent.
            support.pull[1] *= totals.n_rows / scored.totals.n_rows
            strength = max(_strength(problem, fit, sure), LEAST_STRENGTH)
            # The shrinkage stays as it is now, so that the remaining iterations have one objective.
            ridge = np.min(problem.cluster.ridges, where=totals.counts > 0, initial=np.inf)
            n_rows = totals.n_rows * ridge * (strength if final else _CLUSTERING_STRENGTH)
            return replace(fit, prior=FixedPrior(n_rows, problem.variances, support))

        verdicts = select_supports(fits, final, workers)
        return workers.map(settle, range(len(found)), 2 * self.cost(len(found[0].last.mean)))

    def estimates(self, totals: Totals, component: HeatComponent) -> Floats:
        # The step owes nothing to the ridges, so there is no need to find them.
        problem = self._family.problem(totals, component, [1.0] * len(totals.counts))
        component = problem.rescaled(component) if component.fixed else component
        estimate = Scoring(component, totals.counts, self._family.ratios).estimate(problem)
        return totals.unfilled(estimate, component.graph) / self._unit

    def response(self, totals: Totals, component: HeatComponent) -> Callable[[Floats], Floats]:
        scoring = Scoring(component, totals.counts, self._family.ratios)
        return lambda changes: scoring.step(changes, 0.0) / self._unit

    def arrays(self, components: Sequence[HeatComponent]) -> Arrays:
        graphs, probabilities = (found := super().arrays(components)).values()
        graphs /= self._unit
        if self._beta is None:
            # A pair to which the likelihood gave no weight is no likelier than not.
            np.minimum(probabilities, 0.5, out=probabilities, where=graphs == 0)
        scales, family = 1 / np.array([own.inverse_scales for own in components]), self._family
        kind = {"_scaling": family.scaling, "_signed": family.signed, "tau_": self._tau}
        return found | kind | {"scales_": scales, "_timed": self.times is not None}


def _strength(problem: HeatProblem, fit: HeatComponent, probabilities: Floats) -> float:
    """Return the final multiple of the evidence's shrinkage, which suits a fit of all pairs.

    It grows with the pairs that are in doubt. But it would ruin small eigenvalues, whether long
    diffusion has made many, which the ridge shows, or one column nearly follows from others.
    """
    doubt = float(probabilities @ (1 - probabilities)) / max(len(probabilities), 1)
    ridge_rows = max(problem.cluster.ridges) * problem.totals.n_rows / len(fit.graph)
    factor = problem.with_graph(fit.graph, LEAST_STRENGTH, fit.inverse_scales.copy()).factors[-1]
    # The share of each column's variance that the others leave unexplained.
    left = 1 / (np.einsum("ij,ij->i", factor, factor) * problem.variances)
    return 20 * doubt * float(min(ridge_rows, (5 * left.min()) ** 2, 1))
