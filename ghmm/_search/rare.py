"""A move for clusters too rare to show in the sample.

Outliers propose them, and so do crowds: a few rows far closer together than their cluster has them.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import chndtr

from ghmm._common import Array, Floats, Ints, deviations, robust_spread
from ghmm._em import IndependentRows, Mixture, Run
from ghmm._search.problem import FEWEST_ROWS, Problem, likeliest
from ghmm._search.sample import CROWDS, child_rng, draw_sample

# Two rows belong together if their squared difference, per column and in units of the table's
# variance, is below this. It is two on average for any two rows of the table.
_NEAR = 3
# This many rows are looked at, or cells. One row in 2,000 then gives about fifteen.
_N_ROWS, _N_CELLS = 30_000, 2**20
# The sizes of crowd that are tried, and the nats by which one must beat chance.
_SIZES, _SURPRISE = np.array([FEWEST_ROWS, 10, 20]), 7
# The rows that are tried as a crowd's centre, for being close to another and for being remote.
_N_CLOSE, _N_REMOTE = 32, 128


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


def find_crowd(problem: Problem, mixture: Mixture) -> list[IndependentRows]:
    """Return the most surprising crowd, if there is one."""
    summary, workers, n_nodes = problem.summary, problem.em.workers, problem.source.n_nodes
    rng = child_rng(summary.settings.seed, CROWDS)
    rows = draw_sample(problem.source, summary, min(_N_ROWS, _N_CELLS // n_nodes), rng).once()
    rows = replace(rows, weights=np.full(len(rows), summary.weight / len(rows)))
    labels, clusters = rows.evaluate(mixture, "labels", workers), mixture.clusters
    values = rows.evaluate(mixture, "imputed", workers) if rows.incomplete else rows.values
    directions = rng.standard_normal((n_nodes, 16), np.float32)

    def crowds(k: int) -> list[tuple[float, Ints]]:
        own, found = np.flatnonzero(labels == k), []
        white = ((values[own] - clusters.means[k]) @ clusters.factors[0, k]).clip(-100, 100)
        white = white.astype(np.float32)
        sizes = np.einsum("ij,ij->i", white, white)
        remote, close = np.argsort(-sizes), _oddly_close(white, sizes, directions)
        for probes, among in (close, remote), (remote[:_N_REMOTE], remote[: 8 * _N_REMOTE]):
            squares = sizes[among] - 2 * white[probes] @ white[among].T + sizes[probes, None]
            nearest = np.sort(np.partition(squares, _SIZES[-1])[:, : _SIZES[-1]])
            radii = np.maximum(nearest[:, _SIZES - 1], 1e-4)
            # The Poisson likelihood ratio of so many neighbours, against a Gaussian's number.
            # That is doubled, for the rows that overlapping clusters add.
            expected = 2 * len(own) * chndtr(radii, n_nodes, sizes[probes, None], dtype=float)
            ratios = np.clip(expected / (_SIZES - 1), 1e-100, 1)
            surprises = np.nan_to_num((_SIZES - 1) * (ratios - 1 - np.log(ratios)))
            i, j = np.unravel_index(surprises.argmax(), surprises.shape)
            found.append((surprises[i, j], own[among[squares[i] <= radii[i, j]]]))
        return found

    large = np.flatnonzero(np.bincount(labels) > _N_REMOTE).tolist()
    found = chain.from_iterable(workers.map(crowds, large, 500.0 * values.size))
    surprise, crowd = max(found, key=lambda own: own[0], default=(0, labels))
    return [rows[crowd]] if surprise > _SURPRISE else []


def _oddly_close(white: Array, sizes: Array, directions: Array) -> Ints:
    """Rows that are close mostly have the same signs in random directions, and so sort together."""
    order = np.argsort(np.packbits(white @ directions > 0).view(">u2").astype("u2"), kind="stable")
    ordered, closest = white[order], np.full(len(white), np.inf, np.float32)
    for step in 1, 2, 3:
        gaps = ordered[step:] - ordered[:-step]
        np.minimum(closest[step:], np.einsum("ij,ij->i", gaps, gaps), out=closest[step:])
    # About twice the logarithm of the rows that a Gaussian would have so near.
    chances = white.shape[1] * np.log(closest + 1e-20) - sizes[order]
    return order[np.argpartition(chances, _N_CLOSE)[:_N_CLOSE]]
