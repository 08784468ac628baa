"""Finding the memories and lags that all runs of a chain share, by way of a pilot fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ghmm._common.threads import Workers
from ghmm._common.types import Ints
from ghmm._models.lags import NO_LAGS, Lags
from ghmm._models.mixture import Mixture
from ghmm._passes.excerpt import Excerpt, TimeScales
from ghmm._passes.source import Recordings
from ghmm._search.em import Run
from ghmm._search.explorer import COSTLY, FEW_STARTS
from ghmm._search.memory import innovation_memory, level_memory
from ghmm._search.problem import Problem
from ghmm._search.sample import excerpt
from ghmm._search.search import PILOT, Search, child_rng

# The memories are estimated from about this many cells, and at least this many batches of rows.
_N_CELLS, _N_BATCHES = 400_000, 16
_USUAL_LAGS = 2
# With fewer rows for each regime, the innovations' covariances would learn any labels by heart.
_ROWS_PER_NODE = 2
# A stay of the length that the user asks for holds at least this many independent rows.
_ROWS_PER_STAY = 8
_N_ROUNDS = 4


class ChainSettings(NamedTuple):
    """A memory or a number of lags that is None is to be found."""

    memory: float | None
    n_lags: int | None
    mean_stay: float | None


def find_time_scales(
    problem_at: Callable[[TimeScales], Problem],
    source: Recordings,
    settings: ChainSettings,
    candidates: Sequence[int],
    earlier: Mixture | None,
    seed: int,
) -> tuple[TimeScales, Mixture | None]:
    """Return them, and the pilot if it may serve as a start.

    About one cluster the regimes themselves pass for memory. So the pilot has lags, even if the fit
    is to have none, and begins by trusting its innovations in full. Their memory rises only as far
    as its labels leave it to.
    """
    if settings.memory and settings.n_lags == 0:
        return TimeScales(settings.memory, 0, 1.0, settings.mean_stay), None
    n_rows = int(source.cuts[-1])
    n_components, batch = min(candidates[-1], n_rows), max(2, math.isqrt(n_rows))
    enough = n_rows >= _ROWS_PER_NODE * max(candidates[0], 2) * source.n_nodes
    n_lags = settings.n_lags or _USUAL_LAGS * enough
    scales = TimeScales(settings.memory or max(batch / 4, 1), n_lags, 1.0, settings.mean_stay)
    size = max(_N_CELLS // source.n_nodes, _N_BATCHES * batch)
    probe, problem = excerpt(source, size, 4 * batch, 1, scales), problem_at(scales)
    search, workers = _pilot(problem), problem.em.workers
    search.em.progress.enter(n_components, "memory")

    def measure(run: Run, rows: Excerpt, before: TimeScales) -> tuple[TimeScales, bool]:
        """Return the scales that a run's labels leave, and whether its lags explain anything."""
        labels = rows.with_memory(before.memory).evaluate(run.mixture, "labels", workers)
        given, most = (rows, run.mixture, labels, batch, workers), settings.mean_stay or math.inf
        memory = level_memory(*given)
        useful = memory > 1 and _lags_explain(rows, run.mixture, labels, workers)
        own = innovation_memory(*given) if useful else memory
        memory = settings.memory or min(max(memory, own), max(most / _ROWS_PER_STAY, 1))
        # The more dependence the lags leave unexplained, the less they are to be trusted.
        return before._replace(memory=memory, innovation_memory=min(own**2, memory)), useful

    def decided(found: TimeScales, useful: bool) -> TimeScales:
        kept = useful if settings.n_lags is None else settings.n_lags
        return found if kept else found._replace(n_lags=0, innovation_memory=1.0)

    known = problem.labelled.as_table().labels
    if known is not None and not problem.summary.labels[-1]:
        search = search.on(problem.labelled, search.starter.filled)
        run = search.advance(search.start(known.astype(np.intp), n_components), 3)
        return decided(*measure(run, probe, scales)), None
    probe = probe.unlabelled()
    scales, useful = measure(search.advance(search.together(), 2), probe, scales)
    if n_components == 1 or (scales.memory == 1 and not useful):
        return decided(scales, useful), None

    search = _pilot(problem_at(scales := scales._replace(innovation_memory=1.0)))
    if earlier is None:
        n_kinds = FEW_STARTS if search.iteration_cost(n_components) > COSTLY else None
        kinds = search.sample.start_kinds()[:n_kinds]
        starts = search.mixed_labels(n_components, child_rng(seed, PILOT), kinds)
        run = search.best(starts, n_components)
    else:
        run = _continued(search, earlier, 1)
    for _ in range(_N_ROUNDS):
        before, (scales, useful) = scales, measure(run, probe, scales)
        ratios = scales.memory / before.memory, scales.innovation_memory / before.innovation_memory
        if (scales.memory == 1 and not useful) or np.abs(np.log(ratios)).max() < 0.1:
            break
        run = _continued(_pilot(problem_at(scales)), run.mixture, 4)
    return decided(scales, useful), run.mixture


def _lags_explain(rows: Excerpt, mixture: Mixture, labels: Ints, workers: Workers) -> bool:
    """Whether the innovations' density beats the level's by more than chance would let it."""
    if not isinstance(mixture.lags, Lags):
        return False
    known = replace(rows, table=replace(rows.table, labels=labels.astype(float)), memory=1.0)
    lagged, plain = (
        known.evaluate(mixture._replace(lags=lags), "log_densities", workers)
        for lags in (replace(mixture.lags, memory=1.0), NO_LAGS)
    )
    # The innovations are half of the evidence. A few wild rows must not decide.
    gain = np.clip(2 * (lagged - plain), -30, 30).sum()
    return bool(gain > mixture.lags.coefficients.size + math.log(len(rows)))


def _pilot(problem: Problem) -> Search:
    return problem.search.roughly().by_surrogate(problem.model)


def _continued(search: Search, mixture: Mixture, n_iter: int) -> Run:
    statistics = search.sample.e_step(search.adopt(mixture), search.em.workers)
    return search.advance(Run(statistics), n_iter)
