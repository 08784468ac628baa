"""A move for clusters too rare to show in the sample: outliers and crowds propose them."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ghmm._common.matrices import deviations, robust_spread
from ghmm._common.types import Floats, Ints
from ghmm._em.loop import Run
from ghmm._em.mixture import Mixture
from ghmm._em.rows import IndependentRows
from ghmm._search.crowds import FEWEST_ROWS, find_crowd
from ghmm._search.problem import Problem
from ghmm._search.race import likeliest

# Two rows belong together if their squared difference, per column and in units of the table's
# variance, is below this. It is two on average for any two rows of the table.
_NEAR = 3


def find_rare(problem: Problem, run: Run) -> Run:
    """Give groups of outliers a cluster each, if that raises the likelihood of the whole table.

    `run` has just passed over the whole table, and brought back its outliers.
    """
    outliers, source, em = run.statistics.outliers, problem.source, problem.em
    groups: list[IndependentRows] = []
    if outliers is not None:
        rows = IndependentRows.concatenate([outliers.rows])
        if problem.summary.whole:
            # The search has seen all but the wild ones.
            rows = rows[~np.isin(rows.numbers, problem.search.sample.as_table().numbers)]
        found = (rows[group] for group in _groups(rows, problem.model.floors.spread))
        real = (group for group in found if _may_be_a_cluster(problem, group, run.mixture))
        groups += islice(real, run.n_components - 1)
    proposal = _propose(problem, run, groups)
    # Rows that follow from each other lie close anyway.
    if not (proposal or problem.summary.whole) and run.n_components > 1 and problem.memory < 2:
        proposal = _propose(problem, run, find_crowd(problem, run.mixture))
    if proposal is None:
        return run
    proposal = problem.search.starter.adopt(proposal, em)
    start = Run(source.e_step(proposal, em.workers), proposal)
    # A few steps each, since both have what they learned from the sample to unlearn.
    rivals = [em.run(source, rival, 3) for rival in (run, start)]
    return replace(likeliest(rivals)[0], history=())


def _groups(rows: IndependentRows, spread: Floats) -> Iterator[Ints]:
    """Yield the rows that lie close together, the largest group first."""
    if len(rows) == 0:
        return
    centre = robust_spread(rows.values)[0]
    points = np.clip(deviations(rows.values, centre, np.sqrt(spread)), -1e100, 1e100)
    near = squareform(pdist(points, "sqeuclidean")) < _NEAR * len(spread)
    while (sizes := near @ rows.frequencies).max() >= FEWEST_ROWS:
        group = np.flatnonzero(near[sizes.argmax()])
        near[group], near[:, group] = False, False
        yield group


def _may_be_a_cluster(problem: Problem, group: IndependentRows, mixture: Mixture) -> bool:
    """Rule out rows that merely lie all around one cluster."""
    rows = IndependentRows(np.vstack([robust_spread(group.values)[0], group.values]))
    centre, *own = rows.evaluate(mixture, "distances", problem.em.workers).min(axis=1)
    return bool(centre > np.median(own) / 2)


def _propose(problem: Problem, run: Run, groups: Sequence[IndependentRows]) -> Mixture | None:
    """Try each group in place of the cluster whose rows miss it least; return any that pays."""
    if not groups:
        return None
    mixture, workers, rare = run.mixture, problem.em.workers, IndependentRows.concatenate(groups)
    sample = problem.search.sample.as_table()
    others = ~np.isin(sample.numbers, rare.numbers)
    if not others.any():
        return None
    rest = problem.search.starter.restricted(others)
    imputed = replace(rare, values=rare.evaluate(mixture, "imputed", workers), incomplete=False)
    pairs = (rest.sample.as_table(), rare), (rest.filled, imputed)
    # Each row of the sample stands for many of the table. That counts in judging a fit, but not in
    # making one, where a cluster could then settle on a single row.
    gappy, filled = (replace(IndependentRows.concatenate(own), weights=None) for own in pairs)
    both = problem.search.roughly().on(gappy, filled)
    weights = run.statistics.n_rows / rest.filled.frequencies.sum() * rest.filled.frequencies
    judge = replace(both.sample.as_table(), weights=np.r_[weights, rare.frequencies])
    standing, proposal = operator.truediv(*judge.score(mixture, workers)), None
    real, taken = np.array(run.statistics.prior.sizes) >= FEWEST_ROWS, np.zeros(run.n_components)
    # A spare cluster gains up to this on the sample by overfitting it. The whole table decides.
    luck = ((sample.n_nodes + 1) * (sample.n_nodes + 2) / 2 + 20) / len(sample)
    for first, last in pairwise(np.cumsum([len(weights), *map(len, groups)])):
        own = both.restricted(np.arange(len(judge)) < last)
        # Without its cluster, a row keeps the share of its density that the others gave it.
        shares = rest.sample.as_table().evaluate(mixture, "responsibilities", workers)
        losses = -(weights @ np.log(np.maximum(1 - shares, 1e-12))) / (weights @ shares + 1e-100)
        spare = int((losses * real + taken).argmin())
        labels = own.sample.evaluate(mixture.without(spare), "labels", workers)
        labels[first:last] = spare
        challenger = own.advance(own.start(labels, run.n_components), 3)
        sizes = judge.e_step(challenger.mixture, workers).prior
        prior = sizes.m_step(mixture.clusters.means, problem.model.floors)
        found = challenger.mixture._replace(prior=prior)
        if (score := operator.truediv(*judge.score(found, workers))) > standing - luck:
            proposal, mixture, standing = found, found, score
            taken[spare] = np.inf
    return proposal
