"""Split-and-merge: leave a local optimum by dropping one cluster and splitting another."""

import math
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ghmm._common.types import Bools, Gaussians, Ints
from ghmm._data.series import Series
from ghmm._models.base import C
from ghmm._search.em import Run
from ghmm._search.starts import mixed_kinds
from ghmm._search.trials import Trials

_N_MOVES_TRIED = 3
# A gain in nats per row below which another round is not worth its time.
_WORTHWHILE = 0.02


def split_and_merge(trials: Trials[C], run: Run[C], seed: int, *path: int) -> Run[C]:
    """Try the most promising moves, round after round, for as long as one pays."""
    n_components = len(run.statistics.origins)
    for round_ in range(2 * n_components):
        gaussians = run.mixture[1]
        if trials.sample.incomplete:
            values = trials.sample.evaluate(gaussians, "imputed", trials.workers)
            trials = replace(trials, filled=replace(trials.filled, values=values))
        moves = _propose(trials, gaussians, seed, *path, round_)
        if not moves:
            break
        challenger = trials.race(moves, n_components, (3, 6))
        if _may_overtake(challenger, run):
            challenger = trials.advance(challenger, trials.max_iter)
        gain = challenger.log_likelihood - run.log_likelihood
        if gain > trials.tol:
            run = challenger
        if gain < _WORTHWHILE:
            break
    return run


def without(gaussians: Gaussians, k: int) -> Gaussians:
    """Return the mixture in which no row belongs to cluster k."""
    kept = np.arange(len(gaussians.weights)) != k
    gaussians = replace(gaussians, weights=gaussians.weights * kept)
    if gaussians.transmat is None:
        return gaussians
    moves = gaussians.transmat * kept
    moves /= moves.sum(axis=1, keepdims=True)
    return replace(gaussians, startprob=kept / kept.sum(), transmat=moves)


def _may_overtake(challenger: Run[C], leader: Run[C]) -> bool:
    pace = challenger.history[-1] - challenger.history[-2:][0]
    return challenger.log_likelihood + 20 * max(pace, 0) > leader.log_likelihood


def _propose(trials: Trials[C], gaussians: Gaussians, seed: int, *path: int) -> list[Ints]:
    """Return labellings one move away, best first by a split's gain less a merge's loss."""
    clusters = range(len(gaussians.weights))
    labels = trials.sample.evaluate(gaussians, "labels", trials.workers)
    parts = trials.each(
        lambda k: _examine(trials, gaussians, labels == k, k, seed, *path), clusters, 2
    )
    splittable = [j for j in clusters if parts[j].halves]
    if not splittable:
        return []
    most_split = max(splittable, key=lambda j: round(parts[j].gain, 3))

    def moves_dropping(i: int) -> list[tuple[float, int, int, int | None]]:
        """List (gain, i, the cluster to split, the half of it that takes i's rows, if any)."""
        part = parts[i]

        def merge(rows: Bools, worth: float) -> float:
            return _worth(trials, part.rows | rows) - part.worth - worth

        if not part.rows.any():
            return [(parts[j].gain, i, j, None) for j in splittable]
        heir = int(np.bincount(part.heirs).argmax())
        change = merge(parts[heir].rows, parts[heir].worth)
        found: list[tuple[float, int, int, int | None]] = [
            (parts[j].gain + change, i, j, None) for j in splittable if j not in (i, heir)
        ]
        # The rest of cluster i may be hiding in another cluster, as one of its halves.
        for j in sorted({heir, most_split} - {i}):
            for side, half in enumerate(parts[j].halves):
                found.append((parts[j].gain + merge(*half), i, j, side))
        return found

    options = chain.from_iterable(trials.each(moves_dropping, clusters, 1))
    moves = []
    for _, i, j, side in sorted(options, key=lambda move: -round(move[0], 3))[:_N_MOVES_TRIED]:
        move = labels.copy()
        move[parts[i].rows] = parts[i].heirs if side is None else i
        move[parts[j].halves[side or 0][0]] = i
        moves.append(move)
    return moves


@dataclass(frozen=True)
class _Part:
    """One cluster's rows, and what dropping or splitting it would do."""

    rows: Bools
    worth: float
    # Each row's next best cluster.
    heirs: Ints
    # What a split gains, and the rows and worth of its two halves, if there is a split.
    gain: float = -np.inf
    halves: tuple[tuple[Bools, float], ...] = ()


def _worth(trials: Trials[C], rows: Bools) -> float:
    """What the rows add to the log-likelihood as a cluster of their own, up to a constant each."""
    if not rows.any():
        return 0.0
    alone = trials.restricted(rows)
    # Tails are first fitted in the second iteration.
    run = alone.advance(alone.start(np.zeros(len(alone.sample), np.intp), 1), 1 + trials.robust)
    return run.statistics.log_likelihood + _entropy_term(alone)


def _entropy_term(trials: Trials[C]) -> float:
    if isinstance(trials.sample, Series):
        # A chain pays for a label once per stay, which is little.
        return 0.0
    n_rows = float(trials.sample.frequencies.sum())
    return n_rows * math.log(n_rows)


def _examine(
    trials: Trials[C], gaussians: Gaussians, rows: Bools, k: int, seed: int, *path: int
) -> _Part:
    own = trials.restricted(rows)
    heirs = own.sample.evaluate(without(gaussians, k), "labels", trials.workers)
    part = _Part(rows, _worth(trials, rows), heirs)
    if len(own.sample) < 2:
        return part

    starts = own.mixed_labels(2, len(mixed_kinds(own.sample)), seed, *path, k)
    run = own.race(starts, 2, (2, 5, 10))
    second = rows.copy()
    second[rows] = own.sample.evaluate(run.mixture[1], "labels", trials.workers) == 1
    halves = rows & ~second, second
    if not all(half.any() for half in halves):
        return part
    gain = run.statistics.log_likelihood + _entropy_term(own) - part.worth
    return replace(part, gain=gain, halves=tuple((half, _worth(trials, half)) for half in halves))
