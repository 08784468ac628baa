"""Split-and-merge: leave a local optimum by dropping one cluster and splitting another."""

from dataclasses import replace
from functools import partial
from itertools import permutations

import numpy as np

from ghmm._em import Run
from ghmm._starts import MIXED
from ghmm._trials import Trials, child_rng
from ghmm._types import Bools, Floats, Gaussians, Ints

_N_MOVES_TRIED = 3
# A gain in nats per row below which another round is not worth its time.
_WORTHWHILE = 0.02


def split_and_merge(trials: Trials, run: Run, seed: int, *path: int) -> Run:
    """Try the most promising moves, round after round, for as long as one pays."""
    n_components = len(run.statistics.origins)
    for round_ in range(2 * n_components):
        moves = _propose(trials, run.mixture[1], seed, *path, round_)
        if not moves:
            break
        trials.progress.plan("split and merge", len(moves))
        starts = [partial(trials.start_from, np.eye(n_components)[labels]) for labels in moves]
        challenger = trials.race(starts, n_components, (3, 6))
        if _may_overtake(challenger, run):
            challenger = trials.advance(challenger, trials.max_iter)
        gain = challenger.log_likelihood - run.log_likelihood
        if gain > trials.tol:
            run = challenger
        if gain < _WORTHWHILE:
            break
    return run


def _may_overtake(challenger: Run, leader: Run) -> bool:
    pace = challenger.history[-1] - challenger.history[-2:][0]
    return challenger.log_likelihood + 20 * max(pace, 0) > leader.log_likelihood


def _propose(trials: Trials, gaussians: Gaussians, seed: int, *path: int) -> list[Ints]:
    """Return labellings of the sample, best first by a split's gain less a merge's loss."""
    sample, workers = trials.sample, trials.workers
    clusters = range(len(gaussians.weights))
    if sample.incomplete:
        values = sample.evaluate(gaussians, "imputed", workers)
        trials = replace(trials, filled=replace(trials.filled, values=values))
    labels = sample.evaluate(gaussians, "labels", workers)
    densities = sample.evaluate(gaussians, "log_densities", workers) * sample.frequencies

    def examine(k: int) -> tuple[tuple[float, Ints], tuple[float, Bools]]:
        return (
            _drop(trials, gaussians, labels, densities, k),
            _split(trials.restricted(labels == k), seed, *path, k),
        )

    trials.progress.plan("split and merge", 0)
    drops, splits = zip(*trials.each(examine, clusters, 2), strict=True)
    ranked = sorted(
        (round(drops[i][0] - splits[j][0], 3), i, j)
        for i, j in permutations(clusters, 2)
        if splits[j][1].any()
    )
    moves = []
    for _, dropped, halved in ranked[:_N_MOVES_TRIED]:
        move = labels.copy()
        move[labels == dropped] = drops[dropped][1]
        move[np.flatnonzero(labels == halved)[splits[halved][1]]] = dropped
        moves.append(move)
    return moves


def _as_one(trials: Trials) -> float:
    """The total log-likelihood of the rows as a single cluster."""
    run = trials.advance(trials.start_from(np.ones((len(trials.sample), 1))), 1)
    return run.statistics.log_likelihood


def _drop(
    trials: Trials, gaussians: Gaussians, labels: Ints, densities: Floats, k: int
) -> tuple[float, Ints]:
    """Return the loss from merging cluster k into its main heir, and each of its rows' heir."""
    members = labels == k
    if not members.any():
        return 0.0, labels[members]
    others = replace(
        gaussians, weights=gaussians.weights * (np.arange(len(gaussians.weights)) != k)
    )
    heirs = trials.sample[members].evaluate(others, "labels", trials.workers)
    heir = np.bincount(heirs).argmax()
    union = members | (labels == heir)
    merged = trials.restricted(union)
    share = gaussians.weights[k] + gaussians.weights[heir]
    after = _as_one(merged) + merged.sample.frequencies.sum() * np.log(share)
    return float(densities[union].sum() - after), heirs


def _split(trials: Trials, seed: int, *path: int) -> tuple[float, Bools]:
    """Return the gain from splitting the rows in two, and the rows of one part."""
    if len(trials.sample) < 2:
        return -np.inf, np.zeros(len(trials.sample), dtype=bool)
    trials.progress.plan("split and merge", len(MIXED))
    starts = [
        partial(trials.start, 2, kind, child_rng(seed, *path, i)) for i, kind in enumerate(MIXED)
    ]
    run = trials.race(starts, 2, (2, 5, 10))
    part = trials.sample.evaluate(run.mixture[1], "labels", trials.workers) == 1
    return run.statistics.log_likelihood - _as_one(trials), part
