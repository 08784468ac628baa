"""Split and merge: leave a local optimum by dropping one cluster and splitting another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ghmm._common.types import Bools, Ints
from ghmm._search.em import Run
from ghmm._search.search import MOVES, Search, child_rng

_N_MOVES_TRIED = 3
# A round that gains less than this, in nats per row, is idle.
_LEAST_GAIN = 0.02
# EM does not make up for a move that loses this many nats for each row of an average cluster.
_MOST_LOSS = 2.0


@dataclass(frozen=True)
class Split:
    """What splitting a cluster adds to the log-likelihood, and the two halves, if it has any."""

    gain: float = -math.inf
    halves: tuple[Bools, ...] = ()


class SplitCache:
    """Remembers the sets of rows that a search has met, since a move leaves most as they were."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._splits: dict[bytes, Split] = {}
        self._values: dict[bytes, float] = {}

    def splits(self, search: Search, labels: Ints, n_components: int) -> list[Split]:
        members = labels == np.arange(n_components)[:, None]
        new = [k for k, rows in enumerate(members) if rows.tobytes() not in self._splits]
        path, wholes = (self._seed, MOVES, len(self._splits)), self.values(search, list(members))
        found = search.each(
            lambda k: _split(search, members[k], wholes[k], child_rng(*path, k)), new, 2
        )
        self._splits.update(zip((members[k].tobytes() for k in new), found, strict=True))
        return [self._splits[rows.tobytes()] for rows in members]

    def values(self, search: Search, sets: Sequence[Bools]) -> list[float]:
        """Return what each set of rows adds to the log-likelihood as one cluster."""
        new = {rows.tobytes(): rows for rows in sets if rows.tobytes() not in self._values}
        found = search.each(lambda rows: _value(search, rows), list(new.values()), 1)
        self._values.update(zip(new, found, strict=True))
        return [self._values[rows.tobytes()] for rows in sets]


def _value(search: Search, rows: Bools) -> float:
    if not rows.any():
        return 0.0
    alone = search.restricted(rows)
    run = alone.advance(alone.together(), 1)
    return run.statistics.log_likelihood + alone.sample.label_log_likelihood()


def _split(search: Search, rows: Bools, whole: float, rng: np.random.Generator) -> Split:
    own, second = search.unpooled().restricted(rows), rows.copy()
    if len(own.sample) < 2:
        return Split()
    unsplit = whole - own.sample.label_log_likelihood()
    bar = unsplit / own.starter.filled.frequencies.sum() - _MOST_LOSS
    run = own.best(own.mixed_labels(2, rng, own.sample.split_kinds()), 2, bar=bar)
    second[rows] = own.labels_of(run) == 1
    halves = rows & ~second, second
    gain = run.statistics.log_likelihood - unsplit
    return Split(gain, halves) if all(half.any() for half in halves) else Split()


def split_and_merge(search: Search, run: Run, cache: SplitCache, patience: int) -> Run:
    """Try the most promising moves, round after round, until so many in a row are idle."""
    tried, n_idle, rounds = set[bytes](), 0, (3, 6, search.em.max_iter)
    for _ in range(2 * run.n_components):
        search = search.imputed_by(run)
        fresh = (move for move in _moves(search, run, cache) if move.tobytes() not in tried)
        moves = list(islice(fresh, _N_MOVES_TRIED))
        if not moves:
            break
        tried.update(move.tobytes() for move in moves)
        challenger = search.best(moves, run.n_components, rounds, run.log_likelihood)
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
    hopeful = np.count_nonzero(gains > -_MOST_LOSS * run.statistics.n_rows / len(clusters))
    for position in np.argsort(-gains.round(3), kind="stable")[:hopeful]:
        i, j, side, _ = options[position]
        move = labels.copy()
        move[labels == i] = next_best[i] if side is None else i
        move[splits[j].halves[side or 0]] = i
        yield move
