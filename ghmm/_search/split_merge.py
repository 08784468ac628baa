"""Split and merge: leave a local optimum by dropping one cluster and splitting another."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ghmm._common.types import Bools, Ints
from ghmm._search.em import Run
from ghmm._search.search import Search
from ghmm._search.splits import SplitCache

_N_MOVES_TRIED = 3
# A round that gains less than this, in nats per row, is idle.
_LEAST_GAIN = 0.02


def split_and_merge(search: Search, run: Run, cache: SplitCache, patience: int) -> Run:
    """Try the most promising moves, round after round, until so many in a row are idle."""
    tried, n_idle = set[bytes](), 0
    for _ in range(2 * run.n_components):
        search = search.imputed_by(run)
        fresh = (move for move in _moves(search, run, cache) if move.tobytes() not in tried)
        moves = list(islice(fresh, _N_MOVES_TRIED))
        if not moves:
            break
        tried.update(move.tobytes() for move in moves)
        challenger = search.advance(search.best(moves, run.n_components, (3, 6)))
        gain = challenger.log_likelihood - run.log_likelihood
        if gain > search.em.tol:
            run = challenger
        n_idle = n_idle + 1 if gain < _LEAST_GAIN else 0
        if n_idle == patience:
            break
    return run


def with_one_more(search: Search, run: Run, cache: SplitCache) -> Iterator[Ints]:
    """Yield labels with one more cluster, the most promising split first."""
    labels = search.labels_of(run)
    splits = cache.splits(search.imputed_by(run), labels, run.n_components)
    for split in sorted((s for s in splits if s.halves), key=lambda s: -round(s.gain, 3)):
        yield np.where(split.halves[0], run.n_components, labels)


def _moves(search: Search, run: Run, cache: SplitCache) -> Iterator[Ints]:
    """Yield the labellings one move away, best first by a split's gain less a merge's loss."""
    labels, clusters, workers = search.labels_of(run), range(run.n_components), search.em.workers
    splits = cache.splits(search, labels, len(clusters))
    most_split = max(clusters, key=lambda j: np.round(splits[j].gain, 3))

    def relabel(i: int) -> Ints:
        return search.sample[labels == i].evaluate(run.mixture.without(i), "labels", workers)

    next_best = workers.map(relabel, clusters, search.iteration_cost(1))
    # Cluster i is dropped and j is split. The dropped rows join one half, or else their next best.
    options: list[tuple[int, int, int | None, Bools]] = []
    for i in clusters:
        nearest = int(np.bincount(next_best[i]).argmax()) if len(next_best[i]) else i
        others = (j for j in clusters if splits[j].halves and j not in (i, nearest))
        options += [(i, j, None, labels == nearest) for j in others]
        # The rest of cluster i may be hiding in another cluster, as one of its halves.
        for j in sorted({nearest, most_split} - {i}):
            options += [(i, j, side, half) for side, half in enumerate(splits[j].halves)]
    sets = [s for i, *_, other in options for s in (labels == i, other, (labels == i) | other)]
    merges = np.reshape(cache.values(search, sets), (-1, 3)) @ [-1, -1, 1]
    gains = merges + [splits[j].gain for _, j, *_ in options]
    for position in np.argsort(-gains.round(3), kind="stable"):
        i, j, side, _ = options[position]
        move = labels.copy()
        move[labels == i] = next_best[i] if side is None else i
        move[splits[j].halves[side or 0]] = i
        yield move
