"""The search for the best mixture: starts, restarts, the finishing stage and the choice of K."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Literal

import numpy as np

from ghmm._common.progress import Stage
from ghmm._common.threads import update_cost
from ghmm._common.types import Gaussians, Records
from ghmm._data.series import Series
from ghmm._data.source import Source
from ghmm._models.base import C, Folds
from ghmm._models.chain import count_moves
from ghmm._models.tails import FIRST_FREEDOM
from ghmm._search.em import EMPTY, Run, expect
from ghmm._search.moves import split_and_merge
from ghmm._search.rare import find_rare, watched
from ghmm._search.starts import random_model
from ghmm._search.trials import Trials, child_rng, likeliest

Init = Literal["kmeans", "random", "random_model"]

# The first step on the path of each random stream. The sample's is 0.
_STARTS, _MOVES = 1, 2
# Above this cost of an iteration, a second or two, the search makes few starts and no moves.
_COSTLY = 1e11
# The search only ranks optima, so it needs no finer tolerance than this.
_SEARCH_TOL = 1e-3
_N_FOLDS = 3
# From this many nodes, one fold has cells enough to choose by, and each is costly.
_WIDE = 200
# With this many rows per node, shrinkage is too slight to be worth cross-validating.
_PLENTY = 20


@dataclass(frozen=True)
class Result(Generic[C]):
    """A finished fit. `stages` has the mean log-likelihood per iteration of each stage."""

    run: Run[C]
    n_iter: int
    converged: bool
    cycled: bool
    stages: dict[str, tuple[float, ...]]


def search(
    trials: Trials[C],
    source: Source,
    n_components: int,
    init: Init | Literal["auto"],
    n_init: int | None,
    seed: int,
) -> Result[C]:
    """Fit a given number of clusters from fresh starts."""
    if init != "auto":
        n_init = n_init or 1
        return _finish(trials, source, _restarts(trials, source, n_components, init, n_init, seed))
    winner = _explore(replace(trials, tol=max(trials.tol, _SEARCH_TOL)), n_components, n_init, seed)
    start = replace(winner, history=(), cycled=False)
    if not trials.whole:
        components, gaussians = winner.mixture
        if gaussians.freedoms is not None:
            # The table may hold wilder rows than the sample did.
            gaussians = replace(gaussians, freedoms=np.minimum(gaussians.freedoms, FIRST_FREEDOM))
        statistics = watched(source).sweep(gaussians, trials.workers)
        start = Run(statistics, components, gaussians, converged=winner.converged)
        start = find_rare(trials, source, start)
    return _finish(trials, source, _converge(trials, source, start), winner.history)


def resume(trials: Trials[C], source: Source, gaussians: Gaussians) -> Result[C]:
    """Fit from the responsibilities that an earlier model gives to these rows."""
    freedoms = np.full(len(gaussians.weights), FIRST_FREEDOM)
    if gaussians.freedoms is not None:
        freedoms = np.where(np.isinf(gaussians.freedoms), freedoms, gaussians.freedoms)
    gaussians = replace(gaussians, freedoms=freedoms if trials.robust else None)
    start = Run[C](source.sweep(gaussians, trials.workers))
    return _finish(trials, source, _converge(trials, source, start))


def expected_stages(
    trials: Trials[C], n_rows: int, n_components: int, n_runs: int | None
) -> dict[tuple[int, str], Stage]:
    """Guess the work of one fit: a search, or `n_runs` plain runs of EM."""
    k, update = n_components, update_cost(trials.sample.n_nodes)
    sampled, whole = trials.iteration_cost(k), trials.iteration_cost(k, n_rows)
    stages = {"EM": Stage(15 * n_runs if n_runs else 3, whole)}
    if n_runs is None:
        stages = {
            "starts": Stage(1 if k == 1 else 30, sampled),
            "moves": Stage(25 * k, 0 if k == 1 or sampled > _COSTLY else sampled / k),
        } | stages
    stages |= {"selecting edges": Stage(k, 30 * update), "refit": Stage(3, whole + 3 * k * update)}
    return {(k, name): stage for name, stage in stages.items()}


def choose_n_components(
    trials: Trials[C], fit: Callable[[int], Result[C]], candidates: Sequence[int]
) -> tuple[Result[C], Records]:
    """Return the `fit(k)` of least BIC, and a table of all. If all fail, raise the first error."""
    best, best_bic, errors, rows = None, math.inf, [], []
    for n_components in candidates:
        try:
            result = fit(n_components)
        except (ValueError, ArithmeticError, MemoryError) as error:
            errors.append(error)
            rows.append((n_components, math.nan, math.nan, 0, False, str(error) or repr(error)))
            continue
        run = result.run
        (components, gaussians), moves, size = run.mixture, run.statistics.moves, n_components - 1
        if moves is not None and gaussians.transmat is not None:
            size = count_moves(gaussians.weights, gaussians.transmat, moves.sum())
        size += sum(trials.model.n_parameters(c.graph) for c in components)
        size += n_components * trials.robust
        n_rows = max(run.statistics.counts.sum(), 1 if moves is None else math.e)
        bic = -2 * run.statistics.log_likelihood + size * math.log(n_rows)
        rows.append((n_components, bic, run.log_likelihood, size, result.converged, ""))
        if bic < best_bic:
            best, best_bic = result, bic
    if best is None:
        raise errors[0]
    names = ("n_components", "bic", "log_likelihood", "n_parameters", "converged", "error")
    return best, {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}


def _converge(trials: Trials[C], source: Source, start: Run[C]) -> Run[C]:
    trials.progress.enter(len(start.statistics.origins), "EM")
    return trials.em(source, start, trials.max_iter)


def _restarts(
    trials: Trials[C], source: Source, n_components: int, init: Init, n_init: int, seed: int
) -> Run[C]:
    """Plain EM on all the rows, from `n_init` starts of one kind."""

    def restart(i: int) -> Run[C]:
        rng = child_rng(seed, _STARTS, i)
        if init == "random_model":
            pooled = trials.start(np.zeros(len(trials.sample), np.intp), 1).statistics.of(0)
            mixture = random_model(trials.filled, pooled, trials.model, n_components, rng)
            freedoms = np.full(n_components, FIRST_FREEDOM) if trials.robust else None
            start = expect(source, trials.model, *mixture, freedoms, (None, None), trials.workers)
        else:
            start = trials.start(trials.labels(n_components, init, rng), n_components)
        return trials.em(source, start, trials.max_iter)

    trials.progress.enter(n_components, "EM")
    runs = trials.each(restart, range(n_init), n_components)
    return runs[likeliest(runs)[0]]


def _explore(trials: Trials[C], n_components: int, n_init: int | None, seed: int) -> Run[C]:
    """Race mixed starts on the sample, then improve the winner by split-and-merge."""
    costly = trials.iteration_cost(n_components) > _COSTLY
    usual = 10 if isinstance(trials.sample, Series) else 6
    n_starts = 1 if n_components == 1 else n_init or (4 if costly else usual)
    starts = trials.mixed_labels(n_components, n_starts, seed, _STARTS)
    laps = (1,) if n_components == 1 else (2, 4, 8) if costly else (5, 12)
    trials.progress.enter(n_components, "starts")
    run = trials.race(starts, n_components, laps)
    if costly or n_components == 1:
        return run
    trials.progress.enter(n_components, "moves")
    return split_and_merge(trials, trials.advance(run, trials.max_iter), seed, _MOVES)


def _finish(
    trials: Trials[C], source: Source, run: Run[C], searched: tuple[float, ...] = ()
) -> Result[C]:
    """Let the model settle each cluster, then run EM under those choices."""
    model, workers = trials.model, trials.workers
    components, gaussians = run.mixture
    counts = run.statistics.counts.sum(axis=0)
    scarce = model.cross_validates & (counts < _PLENTY * source.n_nodes)
    folds = _folds(trials, gaussians) if scarce.any() else [[]] * len(counts)

    def settle(k: int) -> C:
        if counts[k] < EMPTY * counts.sum():
            return components[k]
        own = folds[k] if scarce[k] else []
        settled = model.settle(run.statistics.of(k), components[k], own, workers)
        trials.progress.step()
        return settled

    trials.progress.enter(len(counts), "selecting edges")
    last = replace(run, components=tuple(workers.map(settle, range(len(counts)), math.inf)))
    stages = {"search": searched, "em": run.history}
    if model.ascends:
        # With tol=0 this stage has a fixed length, so that the time per iteration can be measured.
        n_iter = trials.max_iter if trials.tol > 0 else min(trials.max_iter, 2)
        trials.progress.enter(len(counts), "refit")
        last = trials.em(watched(source), replace(last, history=(), converged=False), n_iter)
        stages["refit"] = last.history
    else:
        last = replace(last, statistics=watched(source).sweep(gaussians, workers))
    return Result(last, len(run.history), run.converged and last.converged, run.cycled, stages)


def _folds(trials: Trials[C], gaussians: Gaussians) -> list[Folds]:
    """Return, for each cluster, the training and held-out totals of each fold of the sample."""
    parts = [
        trials.sample.fold(i, _N_FOLDS).sweep(gaussians, trials.workers) for i in range(_N_FOLDS)
    ]
    n_components = len(gaussians.weights)
    n_used = 1 if trials.sample.n_nodes >= _WIDE else _N_FOLDS
    pairs = [
        (functools.reduce(operator.add, parts[:i] + parts[i + 1 :]), parts[i])
        for i in range(n_used)
    ]
    return [[(train.of(k), held.of(k)) for train, held in pairs] for k in range(n_components)]
