"""One K's fit on all the rows: from a start to clusters, and from those to selected edges."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy.optimize import linear_sum_assignment

from ghmm._common import Floats, Records
from ghmm._common.matrices import mean_over_pairs
from ghmm._em import EMPTY, IndependentRows, MixingWeights, Mixture, Moments, Run, Source
from ghmm._em.tails import first_tails
from ghmm._graphs.edge_selection import Dependence
from ghmm._graphs.model import Settled
from ghmm._search.dependence import find_dependence
from ghmm._search.problem import Problem, Search, likeliest
from ghmm._search.rare import find_rare
from ghmm._search.sample import STARTS, canonical, child_rng, fill_gaps

# Tails with more degrees of freedom than this hardly weigh the rows.
_LIGHT = 30


@dataclass(frozen=True)
class FitReport:
    """A finished fit, with its last E-step. `history` has a row per iteration."""

    run: Run
    problem: Problem
    dependence: Sequence[Dependence]
    # The rows for each independent one: the source's own, or the mean over clusters and pairs.
    memory: float
    n_iter: int
    converged: bool
    cycled: bool
    history: Records

    @property
    def mixture(self) -> Mixture:
        return self.run.mixture

    @property
    def moments(self) -> Moments:
        return self.run.statistics.clusters

    def by_size(self) -> Self:
        """Give the numbers that are no labels to the largest clusters first."""
        mixture, order = self.mixture, np.arange(self.run.n_components)
        free = np.array([k not in self.problem.summary.labels for k in order])
        # Clusters that lie apart can be exactly as large. Their volumes do not depend on the seed.
        ranks = np.lexsort((mixture.clusters.log_dets[0], -mixture.prior.weights.round(7)))
        order[free] = ranks[free[ranks]]
        statistics = replace(self.run.statistics, clusters=self.moments.reordered(order))
        dependence = [self.dependence[k] for k in order.tolist()]
        return replace(self, run=Run(statistics, mixture.reordered(order)), dependence=dependence)


def restart(problem: Problem, source: Source, n_components: int, n_init: int) -> Run:
    """Fit by plain EM, from `n_init` starts of one kind."""
    init, seed = problem.summary.settings.init, problem.summary.settings.seed
    em = (search := problem.search if init == "kmeans" else problem.search.unpooled()).em

    def run(i: int) -> Run:
        rng = child_rng(seed, STARTS, i)
        if init == "random_model":
            mixture = _random_model(problem, n_components, rng)
            return em.run(source, Run(source.e_step(mixture, em.workers), mixture))
        labels = search.starter.labels(n_components, [init], rng, em.workers)[0]
        return em.run(source, search.start(labels, n_components))

    em.workers.progress.enter(n_components, "EM")
    return likeliest(search.each(run, range(n_init), n_components))[0]


def _random_model(problem: Problem, n_components: int, rng: np.random.Generator) -> Mixture:
    """The paper's start: random proportions, means (rows of the table) and graphs."""
    starter = problem.search.starter
    pooled = problem.search.together().statistics.clusters.totals(0)
    weights = rng.uniform(0.5, 1.5, n_components)
    rows = np.resize(rng.permutation(len(starter.filled)), n_components)
    components = [problem.model.random(starter.filled.values[i], pooled, rng) for i in rows]
    tails, prior = first_tails(starter.robust, n_components), MixingWeights(weights / weights.sum())
    return Mixture(problem.model.clusters(components), tails, prior)


def extend(problem: Problem, winner: Run) -> Run:
    """Fit from the run that won on the sample."""
    start = replace(winner, history=(), cycled=False)
    if not problem.whole:
        statistics = problem.source.e_step(winner.mixture, problem.em.workers, outliers=True)
        start = find_rare(problem, Run(statistics, winner.mixture, converged=winner.converged))
    return problem.converge(replace(start, searched=winner.history))


def resume(problem: Problem, earlier: Mixture) -> Run:
    """Fit from the responsibilities that an earlier mixture gives to these rows."""
    tails = first_tails(problem.search.starter.robust, earlier.n_components, earlier.tails)
    start = problem.search.starter.adopt(earlier._replace(tails=tails), problem.em)
    return problem.converge(Run(problem.source.e_step(start, problem.em.workers)))


def finish(problem: Problem, run: Run, final: bool) -> FitReport:
    """Select the clusters' edges, then run EM on those."""
    size, em, workers = run.n_components, problem.em, problem.em.workers
    dependence = find_dependence(problem, run.mixture)
    if not final:
        # Rivals are ranked by likelihood, which a graph from other totals would lower by chance.
        dependence = [Dependence(own.memory) for own in dependence]
    workers.progress.enter(size, "selecting edges")
    moments, components = run.statistics.clusters, [*run.mixture.clusters.components]
    occupied = [k for k, n_rows in enumerate(moments.sizes) if n_rows >= EMPTY * sum(moments.sizes)]
    found = [Settled(moments.totals(k), dependence[k], components[k]) for k in occupied]
    model, fits = problem.model.narrowed(found, workers)
    if model is not problem.model:
        search = replace(problem.search, em=replace(em, model=model))
        problem = replace(problem, model=model, search=search)
        # Missing cells and the rows' weights still follow the wider model, whose chance ties they
        # would strengthen.
        if moments.gappy or not (model.ascends and run.mixture.tails.as_array(size).min() > _LIGHT):
            del found, fits
            start = Run(run.statistics, searched=run.searched)
            again = (problem.for_ranking() if model.ascends else problem).converge(start)
            return finish(problem, again, final)
    for k, selected in zip(occupied, model.select_edges(found, fits, final, workers), strict=True):
        components[k] = selected
    # They hold several matrices for each cluster.
    del found, fits
    clusters = replace(run.mixture.clusters, components=(*components,))
    mixture = run.mixture._replace(clusters=clusters)
    stages = {"search": (run.searched,) * 2, "em": (run.history, run.objectives)}
    if model.ascends:
        # With tol=0 this stage has a fixed length, so that the time per iteration can be measured.
        n_iter = em.max_iter if em.tol > 0 else min(em.max_iter, 2)
        workers.progress.enter(size, "refit")
        last = problem.for_ranking().em.run(problem.source, Run(run.statistics, mixture), n_iter)
        stages["refit"] = last.history, last.objectives
    else:
        statistics = problem.source.e_step(mixture, em.workers)
        last = replace(run, statistics=statistics, parameters=mixture)
    history = {"stage": np.array([stage for stage, (own, _) in stages.items() for _ in own])}
    history["log_likelihood"], history["objective"] = np.hstack([*stages.values()])
    ending = len(run.history), run.converged and last.converged, run.cycled, history
    excess = [0 if own.memory is None else mean_over_pairs(own.memory) - 1 for own in dependence]
    measured = 1 + float(np.average(excess, weights=last.mixture.prior.weights))
    memory = problem.memory if problem.discounted else measured
    return FitReport(last, problem, dependence, memory, *ending)


def fit_with_labels(
    problem: Problem, known: IndependentRows, n_components: int, unsupervised: Callable[[], Run]
) -> Run:
    """Run EM with the known rows held in their clusters, from the better of two starts.

    One is the clusters that are found without labels, numbered to suit them. But labels may draw
    lines that the data alone would not, so the other is the clusters of the known rows alone.
    """
    search, workers, starts = problem.search, problem.em.workers, []
    if problem.summary.labels[-1]:
        found = _mixture(search, unsupervised())
        shares = known.unlabelled().evaluate(found, "responsibilities", workers)
        overlaps = (known.labels == np.arange(n_components)[:, None]) * known.frequencies @ shares
        starts.append(found.reordered(linear_sum_assignment(overlaps, maximize=True)[1]))
        # A cluster that no label names keeps the rows that it has found.
        others = search.sample.evaluate(starts[0], "labels", workers)
        found_rows = replace(search.starter.filled, labels=others.astype(float))
        unnamed = ~np.isin(others, cast(Floats, known.labels))
        known = IndependentRows.concatenate([known, found_rows[unnamed]])
    starts.append(of_labels(problem, known, n_components))
    return likeliest([resume(problem, start) for start in starts])[0]


def of_labels(problem: Problem, known: IndependentRows, n_components: int) -> Mixture:
    known = canonical(known)
    rows, labels = fill_gaps(known, problem.summary).unlabelled(), cast(Floats, known.labels)
    alone = problem.search.on(rows, rows)
    return _mixture(alone, alone.start(labels.astype(np.intp), n_components))


def _mixture(search: Search, run: Run) -> Mixture:
    return run.parameters or search.em.run(search.sample, Run(run.statistics), 1).mixture
