"""Finding the clusters on the sample, from many starts and then by split and merge."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from ghmm._common.types import Ints
from ghmm._search.em import Run
from ghmm._search.problem import Problem
from ghmm._search.search import ROUNDS, STARTS, child_rng, likeliest
from ghmm._search.split_merge import SplitCache, split_and_merge, with_one_more
from ghmm._search.starts import BY_SHAPE

# Above this cost of an iteration, a second or two, the search makes few starts and no moves.
COSTLY, FEW_STARTS = 1e11, 4
# Below this one, about a millisecond on all the rows, the winner may have a rival.
_CHEAP = 1e7
# The splits of the winner with one cluster less that take the place of fresh starts.
_N_SPLITS = 3


class Explorer:
    """Searches for each K that it is asked for, building on what it found for the one before."""

    def __init__(self, problem: Problem, n_init: int | None, seed: int) -> None:
        self._own = problem.search.roughly()
        self._search = self._own.by_surrogate(problem.model)
        self._problem, self._n_init, self._seed = problem, n_init, seed
        self._cache = SplitCache(seed)
        self._winners: dict[int, Run] = {}

    def explore(self, n_components: int) -> list[Run]:
        """Return the best optimum found, and any close rival, as starts for the model itself."""
        search = self._search
        search.em.progress.enter(n_components, "starts")
        if n_components == 1:
            return [self._with_graphs(self._own.together())]
        costly = self._own.iteration_cost(n_components) > COSTLY
        by_means, by_shape = self._finalists(n_components, costly)
        run, n_more = by_means[0], 2 if costly else 5
        if by_shape and not self._alike(run, shaped := by_shape[0]):
            # Unpooled, a small cluster can gain by picking rows that lie near a plane.
            pooled = search.advance(Run(shaped.statistics, origin=shaped.origin), n_more)
            run = likeliest([run, pooled])[0]
        if not costly:
            search.em.progress.enter(n_components, "moves")
            others = by_means + by_shape
            confirmed = n_components == 2 and any(self._confirms(o, run) for o in others)
            run = search.advance(run)
            if not confirmed:
                # Ks that are compared must each be near their best.
                run = split_and_merge(search, run, self._cache, 3 if self._winners else 1)
            self._winners = {n_components: run}
        runs = [run, by_means[0]] if self._is_rival(by_means[0], run) else [run]
        if search is self._own:
            return runs
        return [replace(self._with_graphs(Run(r.statistics)), history=r.history) for r in runs]

    def _with_graphs(self, start: Run) -> Run:
        """Rows outside the sample need a mixture to be judged by."""
        return start if self._problem.whole else self._own.advance(start, 1)

    def _finalists(self, n_components: int, costly: bool) -> list[list[Run]]:
        """Return those of the starts by means, and those of the starts by shape, best first."""
        search = self._search
        by_means, by_shape = self._starts(n_components, costly)
        # Starts by shape begin near a saddle point, and fresh starts far behind any splits.
        patient = ROUNDS if costly else (5, 12)
        runs = search.finalists(by_means, n_components, patient if self._winners else ROUNDS)
        # Clusters of different shape that hide in one of these are left to the splits. A costly
        # search makes none, and so can miss them.
        if not by_shape or ((n_components > 2 or costly) and self._lie_apart(runs[0])):
            return [runs, []]
        return [runs, search.unpooled().finalists(by_shape, n_components, patient)]

    def _lie_apart(self, run: Run) -> bool:
        """Whether no cluster is small and no row is in doubt, though judged by the other rows."""
        sizes, left_out = run.statistics.law.sizes, run.mixture.clusters.left_out
        if left_out is None or min(sizes) < 0.1 * np.mean(sizes):
            return False
        # The pass leaves out the shares below SLIGHT, in statistics.pxi.
        return bool(np.count_nonzero(left_out[1], axis=1).max() == 1)

    def _starts(self, n_components: int, costly: bool) -> tuple[list[Ints], list[Ints]]:
        search, below = self._search, self._winners.get(n_components - 1)
        grown = list(islice(with_one_more(search, below, self._cache), _N_SPLITS)) if below else []
        n_fresh = self._n_init or (FEW_STARTS if costly else search.sample.n_starts) - len(grown)
        kinds = list(islice(cycle(search.sample.start_kinds()), n_fresh))
        fresh = search.mixed_labels(n_components, child_rng(self._seed, STARTS), kinds)
        if (pilot := self._problem.pilot) and pilot.n_components == n_components:
            grown.append(search.sample.evaluate(search.adopt(pilot), "labels", search.em.workers))
        starts: tuple[list[Ints], list[Ints]] = grown, []
        for kind, labels in zip(kinds, fresh, strict=True):
            starts[kind in BY_SHAPE].append(labels)
        return starts

    def _is_rival(self, other: Run, winner: Run) -> bool:
        """Whether it groups the rows otherwise, and is so close that graphs could put it ahead."""
        size, n_nodes = winner.mixture.clusters.means.shape
        cost = self._own.iteration_cost(size, self._problem.summary.n_rows)
        gap = winner.statistics.log_likelihood - other.statistics.log_likelihood
        # Graphs gain or lose about a nat for each entry of the covariances.
        close = gap < size * n_nodes * (n_nodes + 1) / 2
        return cost < _CHEAP and close and not self._alike(other, winner)

    def _confirms(self, other: Run, winner: Run) -> bool:
        """Whether an unrelated start led to the same two clusters. A move is just one more."""
        unrelated = abs(np.mean(other.origin == winner.origin) - 0.5) < 0.1
        return bool(unrelated and (other.converged or other.cycled)) and self._alike(other, winner)

    def _alike(self, one: Run, other: Run) -> bool:
        """Whether each cluster of either run lies almost wholly in one of the other's."""
        if one is other:
            return True
        (first, second), size = map(self._search.labels_of, (one, other)), one.n_components
        counts = np.bincount(first * size + second, minlength=size**2).reshape(size, size)
        return all((counts.max(axis=a) >= 0.95 * counts.sum(axis=a)).all() for a in (0, 1))
