"""Split and merge: leave a local optimum by dropping one cluster and splitting another."""

from collections.abc import Iterator

import numpy as np

from ghmm._common.types import Ints
from ghmm._search.em import Run
from ghmm._search.search import Search
from ghmm._search.splits import SplitCache, Subset

_N_MOVES_TRIED = 3
# EM wins back much of what a move loses at first, but not this many times what its split gains.
_HOPE = 10
# A round that gains less than this, in nats per row, is idle.
_LEAST_GAIN = 0.02

# The cluster that is dropped, the one that is split, and the half of that which takes the dropped
# rows. If none does, each goes to its next best cluster.
Move = tuple[Subset, Subset, int | None]


def split_and_merge(search: Search, run: Run, cache: SplitCache, patience: int) -> Run:
    """Try the most promising moves, round after round, until so many in a row are idle."""
    tried, n_idle = set[Move](), 0
    for _ in range(2 * run.n_components):
        search = search.imputed_by(run)
        moves = _propose(search, run, cache, tried)
        if not moves:
            break
        tried.update(moves)
        challenger = search.best(list(moves.values()), run.n_components, (3, 6))
        if _may_overtake(challenger, run):
            challenger = search.advance(challenger)
        gain = challenger.log_likelihood - run.log_likelihood
        if gain > search.em.tol:
            run = challenger
        n_idle = n_idle + 1 if gain < _LEAST_GAIN else 0
        if n_idle == patience:
            break
    return run


def splits(search: Search, run: Run, cache: SplitCache) -> Iterator[Ints]:
    """Yield labels with one more cluster, the most promising split first."""
    labels, size = search.labels_of(run), run.n_components
    subsets = cache.subsets(search.imputed_by(run), labels, size)
    for j in sorted(range(size), key=lambda j: -round(max(subsets[j].gain, -1e300), 3)):
        if subsets[j].halves:
            yield np.where((labels == j) & subsets[j].halves[0].rows, size, labels)


def _may_overtake(challenger: Run, leader: Run) -> bool:
    step = challenger.history[-1] - challenger.history[-2:][0]
    return challenger.log_likelihood + 20 * max(step, 0) > leader.log_likelihood


def _propose(search: Search, run: Run, cache: SplitCache, tried: set[Move]) -> dict[Move, Ints]:
    """Return new labellings one move away, best first by a split's gain less a merge's loss."""
    labels, clusters, workers = search.labels_of(run), range(run.n_components), search.em.workers
    subsets = cache.subsets(search, labels, len(clusters))
    splittable = [j for j in clusters if subsets[j].halves]
    if not splittable:
        return {}
    most_split = max(splittable, key=lambda j: round(subsets[j].gain, 3))

    def relabel(i: int) -> Ints:
        return search.sample[labels == i].evaluate(run.mixture.without(i), "labels", workers)

    next_best = workers.map(relabel, clusters, search.iteration_cost(1))
    options: list[tuple[int, int, int | None]] = []
    merges: list[tuple[Subset, Subset]] = []
    for i in clusters:
        nearest = int(np.bincount(next_best[i]).argmax()) if len(next_best[i]) else i
        for j in (j for j in splittable if j not in (i, nearest)):
            options.append((i, j, None))
            merges.append((subsets[i], subsets[nearest]))
        # The rest of cluster i may be hiding in another cluster, as one of its halves.
        for j in sorted({nearest, most_split} - {i}):
            for side, half in enumerate(subsets[j].halves):
                options.append((i, j, side))
                merges.append((subsets[i], half))
    gains = np.add(cache.merge_gains(search, merges), [subsets[j].gain for _, j, _ in options])

    moves: dict[Move, Ints] = {}
    for position in np.argsort(-gains.round(3), kind="stable"):
        i, j, side_taken = options[position]
        hopeful = gains[position] + _HOPE * max(subsets[j].gain, 0) > 0
        if hopeful and (subsets[i], subsets[j], side_taken) not in tried:
            moves[subsets[i], subsets[j], side_taken] = move = labels.copy()
            move[labels == i] = next_best[i] if side_taken is None else i
            move[(labels == j) & subsets[j].halves[side_taken or 0].rows] = i
        if len(moves) == _N_MOVES_TRIED:
            break
    return moves
