"""A move for clusters too rare to show in the sample: the table's outliers propose them."""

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
from ghmm._search.problem import Problem
from ghmm._search.race import likeliest

# Fewer rows than this are outliers rather than a cluster.
FEWEST_ROWS = 5
# Two rows belong together if their squared difference, per column and in units of the table's
# variance, is below this. It is two on average for any two rows of the table.
_NEAR = 3


def find_rare(problem: Problem, run: Run) -> Run:
    """Give groups of outliers a cluster each, if that raises the likelihood of the whole table.

    `run` has just passed over the whole table, and brought back its outliers.
    """
    outliers, source, em = run.statistics.outliers, problem.source, problem.em
    if outliers is None:
        return run
    rows = IndependentRows.concatenate([outliers.rows])
    found = _groups(rows, problem.model.floors.spread)
    real = (rows[group] for group in found if _may_be_a_cluster(problem, rows[group], run.mixture))
    groups = list(islice(real, run.n_components - 1))
    proposal = _propose(problem, run, groups) if groups else None
    if proposal is None:
        return run
    proposal = problem.search.starter.adopt(proposal, em)
    start = Run(source.e_step(proposal, em.workers), proposal)
    # A few steps each, since both have what they learned from the sample to unlearn.
    rivals = [em.run(source, rival, 3) for rival in (run, start)]
    return replace(likeliest(rivals)[0], history=())


def _groups(rows: IndependentRows, spread: Floats) -> Iterator[Ints]:
    """Yield the rows that lie close together, the largest group first."""
    centre = robust_spread(rows.values)[0]
    points = np.clip(deviations(rows.values, centre, np.sqrt(spread)), -1e100, 1e100)
    near = squareform(pdist(points, "sqeuclidean")) < _NEAR * len(spread)
    while (sizes := near @ rows.frequencies).max() >= FEWEST_ROWS:
        group = np.flatnonzero(near[sizes.argmax()])
        near[group], near[:, group] = False, False
        yield group


def _may_be_a_cluster(problem: Problem, group: IndependentRows, mixture: Mixture) -> bool:
    """Rule out rows that share a sentinel, and those that merely lie all around one cluster."""
    first = group.values[0]
    far = ((first - mixture.clusters.means) ** 2 > 100 * problem.model.floors.spread).all(axis=0)
    if (far & (group.values == first).all(axis=0)).any():
        return False
    rows = IndependentRows(np.vstack([robust_spread(group.values)[0], group.values]))
    centre, *own = rows.evaluate(mixture, "distances", problem.em.workers).min(axis=1)
    return bool(centre > np.median(own) / 2)


def _propose(problem: Problem, run: Run, groups: Sequence[IndependentRows]) -> Mixture | None:
    """Try each group in place of each cluster, on the sample; return the result, if it pays."""
    mixture, workers, rare = run.mixture, problem.em.workers, IndependentRows.concatenate(groups)
    sample = problem.search.sample.as_table()
    # Each row of the sample stands for many of the table, but the rare ones only for themselves.
    others = ~np.isin(sample.numbers, rare.numbers)
    if not others.any():
        return None
    rest = problem.search.starter.restricted(others)
    weights = run.statistics.n_rows / rest.filled.frequencies.sum() * rest.filled.frequencies
    imputed = replace(rare, values=rare.evaluate(mixture, "imputed", workers), incomplete=False)
    both = problem.search.roughly().on(
        IndependentRows.concatenate([replace(rest.sample.as_table(), weights=weights), rare]),
        IndependentRows.concatenate([replace(rest.filled, weights=weights), imputed]),
    )
    standing, proposal = operator.truediv(*both.sample.score(mixture, workers)), None
    # Which cluster is missed least hardly depends on the group that takes its place.
    spare = free = list(range(run.n_components))
    # A spare cluster gains up to this on the sample by overfitting it. The whole table decides.
    luck = (sample.n_nodes + 1) * (sample.n_nodes + 2) / 2 / len(sample)
    for first, last in pairwise(np.cumsum([len(weights), *map(len, groups)])):
        starts = [both.sample.evaluate(mixture.without(k), "labels", workers) for k in spare]
        for k, labels in zip(spare, starts, strict=True):
            labels[first:last] = k
        challenger = both.race(starts, run.n_components, (1, 2, 8), standing - luck)[0]
        assert challenger.origin is not None
        spare = [challenger.origin[first]]
        if challenger.log_likelihood > standing - luck:
            proposal = mixture = challenger.mixture
            standing = challenger.log_likelihood
            spare = free = [k for k in free if k != spare[0]]
    return proposal
