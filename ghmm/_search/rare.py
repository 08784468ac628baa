"""A move for clusters too rare to show in the sample: the rows that fit worst propose them."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ghmm._common.spread import deviations, robust_spread
from ghmm._common.types import Floats, Misfits
from ghmm._data.source import Source
from ghmm._data.table import Table
from ghmm._models.base import C
from ghmm._search.em import Run
from ghmm._search.moves import without
from ghmm._search.trials import Trials

_FEWEST_ROWS = 5
# Two rows belong together if their squared difference, per column and in units of the table's
# variance, is below this. It is two on average for any two rows of the table.
_NEAR = 3


def watched(source: Source) -> Source:
    return source.watching(max(100, 2 * source.n_nodes))


def find_rare(trials: Trials[C], source: Source, run: Run[C]) -> Run[C]:
    """Give groups of misfits a cluster each, for as long as that raises the whole likelihood.

    `run` has just swept the watched source.
    """
    n_components, spread = len(run.statistics.origins), trials.floors.spread
    for _ in range(n_components - 1):
        group = _tightest_group(run.statistics.misfits, spread, trials.sample.incomplete)
        proposal = None if group is None else _propose(trials, run, group)
        if proposal is None:
            break
        components, gaussians = proposal.mixture
        start = Run(source.sweep(gaussians, trials.workers), components, gaussians)
        # One step each, since both have what they learned from the sample to unlearn.
        run, challenger = (trials.em(source, replace(r, history=()), 1) for r in (run, start))
        if not challenger.log_likelihood > run.log_likelihood:
            break
        run = challenger
    return replace(run, history=())


def _tightest_group(misfits: Misfits | None, spread: Floats, incomplete: bool) -> Table | None:
    if misfits is None or misfits.weights.sum() < _FEWEST_ROWS:
        return None
    centre = robust_spread(misfits.values)[0]
    points = np.clip(deviations(misfits.values, centre, np.sqrt(spread)), -1e100, 1e100)
    near = squareform(pdist(points, "sqeuclidean")) < _NEAR * len(spread)
    rows = near[(near @ misfits.weights).argmax()]
    if misfits.weights[rows].sum() < _FEWEST_ROWS:
        return None
    return Table(misfits.values, misfits.weights, misfits.times, incomplete)[rows]


def _propose(trials: Trials[C], run: Run[C], group: Table) -> Run[C] | None:
    """Try the group in place of each cluster, on the sample; return the best, if it may pay."""
    gaussians, sample, workers = run.mixture[1], trials.sample, trials.workers
    n_components, n_rows = len(gaussians.weights), sum(run.statistics.sizes)
    # Each row of the sample stands for many of the table. Those in the group are counted there.
    others = ~np.isin(np.nansum(sample.values, axis=1), np.nansum(group.values, axis=1))
    if not others.any():
        return None
    rest = trials.restricted(others)
    share = float(rest.sample.frequencies.sum()) / n_rows
    filled = group.evaluate(gaussians, "imputed", workers)

    def joined(table: Table, values: Floats) -> Table:
        weights = np.r_[table.frequencies / share, group.frequencies]
        times = None if table.times is None else np.r_[table.times, group.times]
        return Table(np.r_[table.values, values], weights, times, table.incomplete)

    both = replace(
        trials, sample=joined(rest.sample, group.values), filled=joined(rest.filled, filled)
    )
    starts = [
        np.r_[rest.sample.evaluate(without(gaussians, k), "labels", workers), [k] * len(group)]
        for k in range(n_components)
    ]
    challenger = both.race(starts, n_components, (2, 4, 8))
    # A cluster that the table has no need of still gains about this by fitting the sample's noise.
    noise = trials.model.n_parameters(np.ones((sample.n_nodes,) * 2)) / (share * n_rows)
    standing = both.sample.score(gaussians, workers)
    return challenger if challenger.log_likelihood + noise > standing[0] / standing[1] else None
