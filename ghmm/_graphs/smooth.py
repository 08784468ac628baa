"""The smooth component: Gaussian with precision L + eps I, orthogonally to the constant vector."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghmm import _core
from ghmm._common import Arrays, Bools, Floats, Workers
from ghmm._common.matrices import by_pair, laplacian, n_edges, random_graph
from ghmm._em import Totals, VarianceFloors
from ghmm._graphs.edge_selection import Evidence, judge_edges, negative_width
from ghmm._graphs.model import Component, GraphModel, Settled, Variances

# The multiples of the scaled distances that are searched, from nearly complete to nearly a forest.
_SHARPNESS = np.geomspace(0.03, 3000, 118)
# The values tried for eps, as multiples of the mean degree.
_EPSILONS = np.geomspace(1e-6, 1e2, 49)


@dataclass
class SmoothComponent(Component):
    epsilon: float
    sharpness: float


class SmoothProblem:
    """The smooth-signal problem for one covariance, at any multiple of its distances."""

    def __init__(self, covariance: Floats, mask: Bools | None, workers: Any = None) -> None:
        self.mask, self._workers = mask, workers
        variances, n_nodes = np.diag(covariance), len(covariance)
        self.distances = np.maximum(variances + variances[:, None] - 2 * covariance, 0)
        # The median, because one wild node should not set the scale for the rest.
        positive = self.distances[self.distances > 0]
        self._unit = math.sqrt(n_nodes) * (float(np.median(positive)) if len(positive) else 1.0)

    def graph(self, sharpness: float) -> Floats:
        if self._workers:
            self._workers.check()
        # Past this a node's one faint edge would be lost in the rounding of the dual.
        scaled = np.minimum(self.distances * (sharpness / self._unit), 1e4)
        return _core.solve_smooth(scaled, self.mask, 1e-10, 500)[0]

    def sharpness_for(self, mean_degree: float) -> float:
        """Bisect for the graph with the nearest number of edges, within the range searched."""
        wanted = mean_degree * len(self.distances) / 2
        low, high = _SHARPNESS[0] / 1000, _SHARPNESS[-1] * 10
        best, least = low, math.inf
        for _ in range(20):
            middle = math.sqrt(low * high)
            excess = n_edges(self.graph(middle)) - wanted
            if abs(excess) < least:
                best, least = middle, abs(excess)
            if least <= max(0.5, 0.002 * wanted):
                break
            low, high = (middle, high) if excess > 0 else (low, middle)
        return best

    def likeliest(self) -> tuple[Floats, float]:
        """Return the graph and eps of the likeliest precision, over all values of sharpness."""
        graph = self.graph(self._search(lambda graph: self.calibrate(graph)[0]))
        _, gain, epsilon = self.calibrate(graph)
        return gain * graph, epsilon

    def matching(self, probabilities: Floats) -> float:
        """Return the sharpness whose graph has the best expected F-measure.

        The likeliest graph will not do: its many faint edges make up for the shape that the
        smoothness objective forces on the weights.
        """
        expected = probabilities.sum()

        def loss(graph: Floats) -> float:
            edges = by_pair(graph > 0)
            return -probabilities[edges].sum() / (np.count_nonzero(edges) + expected or 1.0)

        return self._search(loss)

    def _search(self, loss: Callable[[Floats], float]) -> float:
        """Minimise over the sharpness: on a coarse grid, then on finer ones around the best."""
        losses: dict[int, float] = {}
        best, reach = 0, len(_SHARPNESS)
        for stride in (9, 3, 1):
            for i in range(best - reach // stride * stride, best + reach, stride):
                if i not in losses and 0 <= i < len(_SHARPNESS):
                    losses[i] = loss(self.graph(_SHARPNESS[i]))
            least = min(losses.values())
            best, reach = min(i for i in losses if losses[i] <= least + 1e-9), stride
        return float(_SHARPNESS[best])

    def calibrate(self, graph: Floats) -> tuple[float, float, float]:
        """Fit the precision gain L + eps I by likelihood; return the loss, gain and eps.

        The loss is -2 times the mean log-likelihood, up to a constant.
        """
        values = _core.decompose(laplacian(graph))[0]
        rank = len(graph) - 1
        epsilons = _EPSILONS * (values.mean() or 1.0)
        spread = max(self.distances.sum() / (2 * len(graph)), 1e-250)
        gains = rank / (np.vdot(graph, self.distances) / 2 + epsilons * spread)
        spectra = np.maximum(values[1:], 0) + epsilons[:, None]
        losses = -rank * np.log(gains) - np.log(spectra).sum(axis=1)
        best = int(np.argmax(losses <= losses.min() + 1e-9))
        return float(losses[best]), float(gains[best]), float(gains[best] * epsilons[best])


def _precision(graph: Floats, epsilon: float) -> Floats:
    return laplacian(graph) + epsilon * (np.eye(len(graph)) - 1 / len(graph))


def smoothing_filter(values: Floats, vectors: Floats) -> Floats:
    """Return the root of the pseudo-inverse of a matrix whose first eigenvalue alone is zero."""
    return (vectors[1:].T / np.sqrt(values[1:])) @ vectors[1:]


class SmoothDensity:
    ignores_level = True

    def __init__(self, adjacency: Floats, epsilon: float) -> None:
        # The first eigenvector is constant.
        self._values, self._vectors = _core.decompose(_precision(adjacency, epsilon))
        self._values[0] = 0
        self._values[1:] = np.maximum(self._values[1:], epsilon)
        # There are N - 1 means, and eps.
        self.n_parameters = len(adjacency) + n_edges(adjacency)

    def factor(self, time: float | None) -> tuple[Floats, float]:
        # The data pass counts N dimensions, so the constant's share of log(2 pi) is taken off.
        log_det = -float(np.log(self._values[1:]).sum()) - math.log(2 * math.pi)
        return _core.factor_from_spectrum(self._values, self._vectors), log_det

    def root(self, time: float | None) -> Floats:
        return smoothing_filter(self._values, self._vectors)

    def variances(self, spans: Floats) -> Variances:
        """Those with all pairs free: these weights are not the likelihood's on their edges."""
        precision = self._vectors.T * self._values @ self._vectors
        free = np.outer(precision.diagonal(), precision.diagonal()) + precision**2
        return Variances(free, free, bent=True)


def smooth_graph(
    covariance: Floats, mask: Bools | None, mean_degree: float | None, n_rows: float | None
) -> Floats:
    """Return one covariance's graph. The degree and the noise level are estimated if not given."""
    problem = SmoothProblem(covariance, mask)
    if mean_degree is not None:
        return problem.graph(problem.sharpness_for(mean_degree))
    estimate, errors = _scoring_step(*problem.likeliest(), covariance)
    scores = estimate / errors
    # No edge has a negative weight, so such scores measure the noise.
    negative = np.triu(scores, 1)[np.triu(scores, 1) < 0]
    noise = math.sqrt(np.mean(negative**2)) if len(negative) else 0.0
    scores = scores * math.sqrt(n_rows) if n_rows else scores / max(noise, 1e-6)
    return problem.graph(problem.matching(_probabilities(scores, mask, True)))


def _probabilities(scores: Floats, mask: Bools | None, faint: bool) -> Floats:
    """A precision's entries are in the units of their own cluster, so each is judged alone."""
    precisions = by_pair(np.ones(scores.shape) if mask is None else 1.0 * mask)
    scores = by_pair(scores) / max(negative_width(by_pair(scores) * precisions), 1)
    return judge_edges([Evidence(scores, precisions, faint)])[0].probabilities


def _scoring_step(graph: Floats, epsilon: float, covariance: Floats) -> tuple[Floats, Floats]:
    """Return weights one Fisher scoring step from the graph, and their errors for one row.

    On a precision P the step is P - P S P, with Wishart variances.
    """
    precision = _precision(graph, epsilon)
    roots = np.sqrt(np.diag(precision))
    step = precision @ covariance @ precision - precision
    return graph + step, np.hypot(np.outer(roots, roots), precision)


class SmoothModel(GraphModel[SmoothComponent]):
    """A mean `degree` of None is chosen from the data."""

    ignores_level = True

    def __init__(self, degree: float | None, mask: Bools | None, floors: VarianceFloors) -> None:
        self.mean_degree, self.mask, self.floors = degree, mask, floors

    def arrays(self, components: Sequence[SmoothComponent]) -> Arrays:
        return super().arrays(components) | {"epsilons_": [c.epsilon for c in components]}

    def estimates(self, totals: Totals, component: SmoothComponent) -> Floats:
        found = _scoring_step(component.graph, component.epsilon, self._moments(totals)[1])[0]
        return totals.unfilled(found, component.graph)

    def response(self, totals: Totals, component: SmoothComponent) -> Callable[[Floats], Floats]:
        precision = _precision(component.graph, component.epsilon)
        return lambda changes: precision @ changes[:, 0] @ precision

    def random(self, mean: Floats, pooled: Totals, rng: np.random.Generator) -> SmoothComponent:
        problem = SmoothProblem(self._moments(pooled)[1], self.mask)
        return _solve(mean, problem, math.nan, random_graph(len(mean), self.mask, rng))

    def update(
        self, totals: Totals, previous: SmoothComponent | None, workers: Workers
    ) -> SmoothComponent:
        mean, covariance, mask = self._moments(totals)
        problem = SmoothProblem(covariance, mask)
        if previous is None or math.isnan(previous.sharpness):
            degree = self.mean_degree or min(len(mean) / 2, 10)
            return _solve(mean, problem, problem.sharpness_for(degree))
        found = _solve(mean, problem, previous.sharpness)
        # The smoothness objective is not the likelihood, so its solution can lower that.
        if _loss(covariance, previous) < _loss(covariance, found) - 1e-7:
            return replace(previous, mean=mean)
        return replace(found, probabilities=previous.probabilities)

    def select_edges(
        self, found: Sequence[Settled[SmoothComponent]], fits: Any, final: bool, workers: Workers
    ) -> list[SmoothComponent]:
        cost = 4 * self.cost(len(found[0].last.mean))
        return workers.map(lambda own: self._select(own, final, workers), found, cost)

    def _select(self, own: Settled[Any], final: bool, workers: Workers) -> SmoothComponent:
        """Score every pair, and fix the graph's density."""
        mean, covariance, mask = self._moments(own.totals)
        scored = problem = SmoothProblem(covariance, mask, workers)
        if (evidence := own.dependence.evidence(own.totals)) is not own.totals:
            _, covariance, mask = self._moments(evidence)
            scored = SmoothProblem(covariance, mask, workers)
        estimate, errors = _scoring_step(*scored.likeliest(), covariance)
        precisions = evidence.precisions(errors / math.sqrt(evidence.n_rows))
        scores = evidence.unfilled(estimate, own.last.graph) * precisions
        probabilities = _probabilities(scores, mask, final)
        degree = self.mean_degree
        sharpness = problem.sharpness_for(degree) if degree else problem.matching(probabilities)
        return replace(_solve(mean, problem, sharpness), probabilities=probabilities)

    def _moments(self, totals: Totals) -> tuple[Floats, Floats, Bools | None]:
        floors = self.floors.at(totals)
        cluster = _core.Cluster(totals.counts, totals.sums, totals.scatters, floors, np.ones(1))
        covariance = cluster.covariances[0]
        # Identical columns must keep some distance, or the precision has no bound.
        covariance[np.diag_indices(len(floors))] += np.minimum(floors, 1e-6 * np.diag(covariance))
        mask = self.floors.allowed_pairs(self.mask, cluster.varying)
        return totals.origin + cluster.shift, covariance, mask


def _solve(
    mean: Floats, problem: SmoothProblem, sharpness: float, graph: Any = None
) -> SmoothComponent:
    graph = problem.graph(sharpness) if graph is None else graph
    _, gain, epsilon = problem.calibrate(graph)
    factor, log_det = SmoothDensity(gain * graph, epsilon).factor(None)
    gaussian = mean, factor[None], np.array([log_det])
    return SmoothComponent(*gaussian, gain * graph, len(mean), epsilon, sharpness)


def _loss(covariance: Floats, component: Component) -> float:
    factor = component.factors[0]
    return float(np.vdot(covariance @ factor, factor) + component.log_dets[0])
