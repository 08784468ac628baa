"""The search in a table with few rows for its columns, whose view is its principal components."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import squareform
from sklearn.metrics import adjusted_rand_score

from ghmm._common import Floats, Rows, Workers
from ghmm._common.matrices import centred, column_means, deviations, mean_over_pairs, robust_spread
from ghmm._search.choose_k import Choice, choose
from ghmm._search.problem import FEWEST_ROWS, Problem
from ghmm._search.sample import DataSummary, inliers

# A table is wide with up to this many rows in a cluster for each column.
_ROWS_PER_NODE = 3
# The ranks that are tried, unless each cluster has so many rows that one will do.
_N_RANKS, _MANY_ROWS = 5, 100
# Labels that were fitted to the rows can gain this many nats a row by chance.
_LUCK = 0.3
# If the table is wide for it, the columns' K swings with the seed. It must gain this share more.
_UNSTEADY = 0.25
# In noise, the clusters of different ranks agree less than this.
_AGREEMENT = 0.3
Pose: TypeAlias = Callable[[DataSummary], Problem]


def is_wide(summary: DataSummary) -> bool:
    candidates, n_nodes = summary.settings.candidates, summary.sample.n_nodes
    size = max(candidates[0], min(candidates[-1], 3))
    most = _ROWS_PER_NODE * candidates[-1] * n_nodes
    return 2 * size + 4 < n_nodes and 2 * size < summary.n_rows <= most


class Components:
    """The principal components of the standardised columns, with missing cells at their means."""

    def __init__(self, seen: DataSummary, workers: Workers) -> None:
        values = seen.distinct.values
        values = values[inliers(values, *robust_spread(values))]
        self._seen, self._workers = seen, workers
        self._spread = column_means(values), np.sqrt(column_means(centred(values) ** 2))
        left, sizes, right = np.linalg.svd(deviations(values, *self._spread), full_matrices=False)
        # The signs then owe nothing to the columns' order or signs.
        directions = right.T * np.where((left**3).sum(axis=0) < 0, -1, 1)
        self._directions = directions[:, : max(np.count_nonzero(sizes > 1e-6 * sizes[0]), 1)]
        # Marchenko and Pastur's edge.
        edge = math.sqrt(len(values)) + math.sqrt(np.count_nonzero(self._spread[1]))
        self.n_above_noise = int(np.count_nonzero(sizes > edge))

    def leading(self, rank: int, candidates: Sequence[int]) -> DataSummary:
        lens = partial(_project, self._spread, self._directions[:, :rank])
        return _for(self._seen, candidates).through(lens, self._workers)

    def views(self, n_components: int) -> list[DataSummary]:
        """On so few rows the clusters swing with the rank, so there are several."""
        ranks = np.linspace(n_components, 2 * n_components + 4, _N_RANKS).round().astype(int)
        if self._seen.n_rows >= _MANY_ROWS * n_components:
            ranks = ranks[[_N_RANKS // 2]]
        return [self.leading(rank, [n_components]) for rank in ranks]


def _for(summary: DataSummary, candidates: Sequence[int]) -> DataSummary:
    settings = copy(summary.settings)
    settings.candidates = candidates
    return replace(summary, settings=settings)


def _project(spread: tuple[Floats, Floats], directions: Floats, rows: Rows) -> Rows:
    scores = deviations(rows.values, *spread) @ directions
    scores[np.isnan(rows.values).all(axis=1)] = np.nan
    return replace(rows, values=scores, times=None, names=None)


def search_wide(seen: DataSummary, pose: Pose, pose_plainly: Pose, workers: Workers) -> Choice:
    """Return the clusters that the ranks agree on most, unless the columns show better ones."""
    components, candidates, choice = Components(seen, workers), seen.settings.candidates, None
    if len(candidates) > 1:
        view = components.leading(max(components.n_above_noise, 2), candidates)
        choice = choose(pose_plainly(view), None)
    size, agreed = choice.run.n_components if choice else candidates[0], False
    # With many rows, the components that stand out of the noise are not in doubt.
    if choice is None or (size > 1 and seen.n_rows <= _ROWS_PER_NODE * seen.sample.n_nodes):
        # K clusters lift K - 1 components out of the noise, which settles a close call.
        if choice and (table := choice.table):
            close = table["n_components"][table["contender"]]
            size = components.n_above_noise + 1 if components.n_above_noise + 1 in close else size
        found = [choose(pose_plainly(view), None) for view in components.views(size)]
        best, agreed = found[0], components.n_above_noise >= size - 1
        if len(found) > 1:
            each = [own.labelled().labels for own in found]
            agreement = squareform([adjusted_rand_score(*two) for two in combinations(each, 2)])
            best = found[agreement.sum(axis=0).round(9).argmax()]
            agreed = mean_over_pairs(agreement) > _AGREEMENT
        choice = choice._replace(problem=best.problem, run=best.run) if choice else best
    # The columns can show no more clusters than this.
    most = _ROWS_PER_NODE * seen.n_rows / seen.sample.n_nodes
    if size > most and agreed and _gain(choice.problem, choice) > _LUCK:
        return choice
    # Clusters that differ only in their graphs hardly show in the components.
    fewer = [k for k in candidates if k <= max(most, candidates[0], 3)]
    rival = choose(problem := pose(_for(seen, fewer)), None)
    sizes = np.bincount(rival.labelled().labels.astype(np.intp), minlength=rival.run.n_components)
    if rival.run.n_components == 1 or sizes.min() < max(FEWEST_ROWS, 0.1 * sizes.mean()):
        return choice
    # Against clusters that the ranks agree on, a rival must also beat luck by itself.
    gain = max(_gain(problem, choice), 0 if agreed else -math.inf)
    wide = seen.n_rows <= _ROWS_PER_NODE * len(sizes) * problem.source.n_nodes
    margin = _LUCK * agreed + _UNSTEADY * max(gain, 0) * (wide and len(candidates) > 1)
    return rival if _gain(problem, rival) > gain + margin else choice


def _gain(problem: Problem, choice: Choice) -> float:
    """Return what a choice's labels add to the mean log-likelihood of the problem's rows."""
    search, known = problem.without_graphs(), choice.labelled()
    at = np.searchsorted(known.numbers, search.sample.as_table().numbers)
    own = search.start(known.labels[at].astype(np.intp), choice.run.n_components)
    apart, together = (search.advance(run, 1).log_likelihood for run in (own, search.together()))
    return apart - together
