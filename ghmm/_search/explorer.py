"""Finding the clusters on the sample, from many starts and then by split and merge."""

from dataclasses import replace
from itertools import islice

import numpy as np

from ghmm._common.types import Ints
from ghmm._models.free import FreeModel
from ghmm._search.em import Run
from ghmm._search.problem import Problem
from ghmm._search.search import STARTS, child_rng
from ghmm._search.split_merge import SplitCache, split_and_merge, with_one_more

# Above this cost of an iteration, a second or two, the search makes few starts and no moves.
COSTLY = 1e11
# The splits of the winner with one cluster less that take the place of fresh starts.
_N_SPLITS = 3


class Explorer:
    """Searches for each K that it is asked for, building on what it found for the one before."""

    def __init__(self, problem: Problem, n_init: int | None, seed: int) -> None:
        self._own = self._search = search = problem.search.roughly()
        if problem.model.general and search.sample.leaves_out:
            surrogate = replace(search.em, model=FreeModel(problem.model.floors))
            self._search = replace(search, em=surrogate)
        self._whole, self._n_init, self._seed = problem.whole, n_init, seed
        self._cache = SplitCache(seed)
        self._winners: dict[int, Run] = {}

    def explore(self, n_components: int) -> Run:
        """Return the best optimum found, as a start for the model itself."""
        search = self._search
        search.em.progress.enter(n_components, "starts")
        if n_components == 1:
            return self._with_graphs(self._own.pooled())
        costly = self._own.iteration_cost(n_components) > COSTLY
        rounds = (2, 4, 8) if costly else (5, 12)
        run, *others = search.finalists(self._starts(n_components, costly), n_components, rounds)
        if not costly:
            search.em.progress.enter(n_components, "moves")
            confirmed = n_components == 2 and any(_agree(run, o, search.em.tol) for o in others)
            run = search.advance(run)
            if not confirmed:
                # Ks that are compared must each be near their best.
                run = split_and_merge(search, run, self._cache, 3 if self._winners else 1)
            self._winners = {n_components: run}
        if search is self._own:
            return run
        return replace(self._with_graphs(Run(run.statistics)), history=run.history)

    def _with_graphs(self, start: Run) -> Run:
        """Rows outside the sample need a mixture to be judged by."""
        return start if self._whole else self._own.advance(start, 1)

    def _starts(self, n_components: int, costly: bool) -> list[Ints]:
        search, below = self._search, self._winners.get(n_components - 1)
        grown = list(islice(with_one_more(search, below, self._cache), _N_SPLITS)) if below else []
        n_fresh = self._n_init or (4 if costly else search.sample.n_starts) - len(grown)
        return grown + search.mixed_labels(n_components, child_rng(self._seed, STARTS), n_fresh)


def _agree(winner: Run, other: Run, tol: float) -> bool:
    """Whether an unrelated start has led to the same two clusters. A move is then just another."""
    unrelated = abs(np.mean(other.origin == winner.origin) - 0.5) < 0.1
    ended = other.converged or other.cycled
    return bool(unrelated and ended and winner.log_likelihood - other.log_likelihood < tol)
