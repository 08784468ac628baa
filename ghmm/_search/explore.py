"""Finding the clusters on the sample, from many starts and then by split and merge."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ghmm._common import Bools, Ints, standardised
from ghmm._em import Run
from ghmm._search.problem import FEWEST_ROWS, ROUNDS, TINY, Problem, Search
from ghmm._search.sample import MOVES, STARTS, child_rng
from ghmm._search.starts import BY_SHAPE

# Above this cost of an iteration, a second or two, the search makes few starts and no moves.
COSTLY, FEW_STARTS = 1e11, 4
# Below this one, about a millisecond on all the rows, the winner may have a rival.
_CHEAP = 1e7
# The splits of the winner with one cluster less that take the place of fresh starts.
_N_SPLITS = 3
# Two sets of rows are nearly the same if they differ by this share.
_NEARLY = 0.15
# A round that gains less than this, in nats per row, is idle.
_LEAST_GAIN = 0.02
# EM does not make up for a move that loses this many nats for each row of an average cluster.
_MOST_LOSS = 2.0


class Effort(NamedTuple):
    # Clusters lie apart if a row has this probability in its own, on average.
    sure: float
    # The moves that a round tries, and the idle rounds that end the search.
    n_moves: int
    patience: int


# Ks that are compared must each be near their best.
_USUAL, _THOROUGH = Effort(0.95, 2, 1), Effort(0.9999, 3, 3)


class Explorer:
    """Searches for each K that it is asked for, building on what it found for the one before."""

    def __init__(self, problem: Problem) -> None:
        self._own, settings = problem.search.roughly(), problem.summary.settings
        self._search = problem.without_graphs()
        self._problem, self._n_init, self._seed = problem, settings.n_init, settings.seed
        self._cache = SplitCache(settings.seed)
        self._winners: dict[int, Run] = {}
        self._effort = _THOROUGH if len(settings.candidates) > 1 else _USUAL

    def explore(self, n_components: int) -> list[Run]:
        """Return the best optimum found, and any close rival, as starts for the model itself."""
        search = self._search
        search.em.workers.progress.enter(n_components, "starts")
        if n_components == 1:
            return [self._with_graphs(self._own.together())]
        costly = self._own.iteration_cost(n_components) > COSTLY
        by_means, by_shape = self._finalists(n_components, costly)
        run, n_more = by_means[0], 2 if costly else 5
        if by_shape and not self._alike(run, shaped := by_shape[0]):
            # Unpooled, a small cluster can gain by picking rows that lie near a plane.
            pooled = search.advance(Run(shaped.statistics), n_more)
            run = search.ranked([run, pooled])[0]
        if not costly:
            search.em.workers.progress.enter(n_components, "moves")
            run = search.advance(run)
            # Two clusters that lie apart leave a move nothing to do, unless outliers have one.
            even = min(run.statistics.prior.sizes) > run.statistics.n_rows / 4
            # Nor does it pay on a long table's sample, which has rows enough for the starts.
            settled = not self._problem.summary.whole or self._lie_apart(run)
            if not (n_components == 2 and even and settled):
                run = split_and_merge(search, run, self._cache, self._effort)
            self._winners = {n_components: run}
        runs = [run, by_means[0]] if self._is_rival(by_means[0], run) else [run]
        if search.em.model is self._own.em.model:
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
        runs = search.race(by_means, n_components, patient if self._winners else ROUNDS)
        # Clusters of different shape that hide in one of these are left to the splits. A costly
        # search makes none, and so can miss them.
        if not by_shape or ((n_components > 2 or costly) and self._lie_apart(runs[0])):
            return [runs, []]
        return [runs, search.unpooled().race(by_shape, n_components, patient)]

    def _lie_apart(self, run: Run) -> bool:
        """Whether no cluster is small and few rows are in doubt, as judged by the others."""
        sizes, left_out = run.statistics.prior.sizes, run.mixture.clusters.left_out
        if left_out is None or min(sizes) < 0.1 * np.mean(sizes):
            return False
        shares = left_out[1].max(axis=1) / (left_out[1].sum(axis=1) + 1e-100)
        return bool(shares.mean() > self._effort.sure)

    def _starts(self, n_components: int, costly: bool) -> tuple[list[Ints], list[Ints]]:
        search, below = self._search, self._winners.get(n_components - 1)
        grown = list(islice(with_one_more(search, below, self._cache), _N_SPLITS)) if below else []
        n_fresh = self._n_init or (FEW_STARTS if costly else search.starter.n_starts) - len(grown)
        kinds, workers = list(islice(cycle(search.starter.kinds()), n_fresh)), search.em.workers
        fresh = search.starter.labels(n_components, kinds, child_rng(self._seed, STARTS), workers)
        if (pilot := self._problem.pilot) and pilot.n_components == n_components:
            adopted = search.starter.adopt(pilot, search.em)
            grown.append(search.sample.evaluate(adopted, "labels", workers))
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
        return cost < _CHEAP and close and other is not winner and not self._alike(other, winner)

    def _alike(self, one: Run, other: Run) -> bool:
        """Whether each cluster of either run lies almost wholly in one of the other's."""
        (first, second), size = map(self._search.labels_of, (one, other)), one.n_components
        counts = np.bincount(first * size + second, minlength=size**2).reshape(size, size)
        return all((counts.max(axis=a) >= 0.95 * counts.sum(axis=a)).all() for a in (0, 1))


@dataclass(frozen=True)
class Split:
    """What splitting a cluster adds to the log-likelihood, and the two halves, if it has any."""

    gain: float = -math.inf
    halves: tuple[Bools, ...] = ()


class SplitCache:
    """Remembers the sets of rows that a search has met, since a move leaves most as they were."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._splits: list[tuple[Bools, Split]] = []
        self._values: dict[bytes, float] = {}

    def splits(self, search: Search, labels: Ints, n_components: int) -> list[Split]:
        members = labels == np.arange(n_components)[:, None]
        found = [self._recall(rows) for rows in members]
        new = [k for k, split in enumerate(found) if split is None]
        path, wholes = (self._seed, MOVES, len(self._splits)), self.values(search, [*members[new]])
        tasks = [(members[k], wholes[i], child_rng(*path, k)) for i, k in enumerate(new)]
        made = search.each(lambda task: _split(search, *task), tasks, 2)
        self._splits += zip(members[new], made, strict=True)
        return [split or made.pop(0) for split in found]

    def _recall(self, rows: Bools) -> Split | None:
        """The halves are only a start, so those of nearly the same rows will do."""
        for before, split in reversed(self._splits):
            if np.count_nonzero(before ^ rows) <= _NEARLY * np.count_nonzero(rows):
                halves = (rows & split.halves[0], rows & ~split.halves[0]) if split.halves else ()
                return replace(split, halves=halves) if all(map(np.any, halves)) else None
        return None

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
    return run.statistics.log_likelihood + alone.starter.label_log_likelihood()


def _split(search: Search, rows: Bools, whole: float, rng: np.random.Generator) -> Split:
    own, second = search.unpooled().restricted(rows), rows.copy()
    if len(own.sample) < 2:
        return Split()
    unsplit = whole - own.starter.label_log_likelihood()
    bar = unsplit / own.starter.filled.frequencies.sum() - _MOST_LOSS
    starts = own.starter.labels(2, own.starter.kinds(splitting=True), rng, own.em.workers)
    run = own.race(starts, 2, bar=bar)[0]
    second[rows] = own.labels_of(run) == 1
    halves = rows & ~second, second
    gain = run.statistics.log_likelihood - unsplit
    return Split(gain, halves) if all(half.any() for half in halves) else Split()


def split_and_merge(search: Search, run: Run, cache: SplitCache, effort: Effort) -> Run:
    """Try the most promising moves, round after round, until so many in a row are idle."""
    tried, n_idle, rounds = set[bytes](), 0, (3, 6, search.em.max_iter)
    for _ in range(2 * run.n_components):
        search = search.imputed_by(run)
        fresh = (move for move in _moves(search, run, cache) if move.tobytes() not in tried)
        moves = list(islice(fresh, effort.n_moves))
        if not moves:
            break
        tried.update(move.tobytes() for move in moves)
        challenger = search.race(moves, run.n_components, rounds, run.log_likelihood)[0]
        gain = challenger.log_likelihood - run.log_likelihood
        if (search.is_sound(challenger), gain) > (search.is_sound(run), search.em.tol):
            run = challenger
        n_idle = n_idle + 1 if gain < _LEAST_GAIN else 0
        if n_idle == effort.patience:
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


def without_tiny(problem: Problem, run: Run, tiny: Bools) -> Run | None:
    """Return a start whose clusters of a row or two have given way to halves of the others."""
    search, size = problem.without_graphs(), run.n_components
    kept = ~tiny[labels := search.labels_of(run)]
    if kept.sum() < 2 * TINY * size:
        return None
    search, labels = search.restricted(kept), labels[kept]
    for k in np.flatnonzero(tiny):
        splits = SplitCache(problem.summary.settings.seed).splits(search, labels, size)
        sound = [s for s in splits if s.halves and min(map(sum, s.halves)) >= FEWEST_ROWS]
        if sound:
            labels[max(sound, key=lambda s: round(s.gain, 3)).halves[0]] = k
        else:
            rows = np.flatnonzero(labels == np.bincount(labels).argmax())
            line = np.linalg.svd(standardised(search.starter.filled.values[rows]), False)[0][:, 0]
            labels[rows[line > np.median(line)]] = k
    own = problem.search.restricted(kept)
    return own.advance(own.start(labels, size), 1)
