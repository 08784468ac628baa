"""The memories and lags that all runs of a chain share, found by way of a pilot fit."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from sklearn.metrics import adjusted_rand_score

from ghmm._common import Floats, Ints, Workers, robust_spread
from ghmm._em import IndependentRows, Mixture, Run
from ghmm._hmm.e_step import imputed_in
from ghmm._hmm.lags import USUAL_LAGS
from ghmm._hmm.markov import lags_of, with_lags
from ghmm._hmm.orders import choose_order
from ghmm._hmm.starts import SeriesSample, SeriesStarter, TimeScales, draw_runs, problem_at
from ghmm._input.limits import MAX_LONE_ROWS
from ghmm._search import PILOT, Problem, Search, child_rng
from ghmm._search.explore import COSTLY, FEW_STARTS

# The memories are estimated from about this many cells, and at least this many batches of rows.
_N_CELLS, _N_BATCHES = 400_000, 16
# With fewer rows for each regime, the innovations' covariances would learn any labels by heart.
_ROWS_PER_NODE = 2
# A stay of the length that the user asks for holds at least this many independent rows.
_ROWS_PER_STAY = 8
_N_ROUNDS = 4
# A column holds its readings if this share of its rows end a run of one value.
_HOLDING = 0.02
# The median of a standard normal's square.
_MEDIAN_SQUARE = 0.455
_Found: TypeAlias = tuple[TimeScales, Mixture | None]


class ChainSettings(NamedTuple):
    """A memory or a number of lags that is None is to be found."""

    memory: float | None
    n_lags: int | None
    mean_stay: float | None


def in_order(problem: Problem, settings: ChainSettings, earlier: Mixture | None) -> Problem:
    """Return the problem for a chain, with the time scales that all its runs share."""
    if (n_lone := np.count_nonzero(np.diff(cast(Any, problem.source).cuts) == 1)) > MAX_LONE_ROWS:
        raise ValueError(
            f"X has {n_lone:,} recordings of one row, above the limit of {MAX_LONE_ROWS:,}. For "
            "rows that do not follow each other, use GraphHeatMixture."
        )
    if (like := problem.like) and like.source.n_nodes == problem.source.n_nodes:
        scales = cast(SeriesSample, like.search.sample).scales
        return problem_at(problem, scales._replace(held=_find_held(problem.summary.stretches)))
    scales, pilot = _find_time_scales(problem, settings, earlier)
    return replace(problem_at(problem, scales), pilot=pilot)


def _find_time_scales(
    given: Problem, settings: ChainSettings, earlier: Mixture | None, order: int = USUAL_LAGS
) -> _Found:
    """Return them, and the pilot if it may serve as a start.

    About one cluster the regimes themselves pass for memory. So the pilot has lags, even if the fit
    is to have none, and begins by trusting its innovations in full. Their memory rises only as far
    as its labels leave it to. If they call for a higher `order` of lags, it all begins again.
    """
    if settings.memory and settings.n_lags == 0:
        return TimeScales(settings.memory, 0, 1.0, settings.mean_stay), None
    source, n_rows, asked = given.source, given.summary.n_rows, given.summary.settings
    candidates, seed = asked.candidates, asked.seed
    n_components, batch = min(candidates[-1], n_rows), max(2, math.isqrt(n_rows))
    enough = n_rows >= _ROWS_PER_NODE * max(candidates[0], 2) * source.n_nodes
    n_lags = min(settings.n_lags or order * enough, order)
    first, held = settings.memory or max(batch / 4, 1), _find_held(given.summary.stretches)
    scales = TimeScales(first, n_lags, 1.0, settings.mean_stay, held)
    size = max(_N_CELLS // source.n_nodes, _N_BATCHES * batch)
    probe, problem = draw_runs(source, size, 4 * batch, 1, scales), problem_at(given, scales)
    search, workers = problem.without_graphs(), problem.em.workers
    search.em.workers.progress.enter(n_components, "memory")

    def measure(run: Run, rows: SeriesSample, before: TimeScales) -> tuple[TimeScales, bool]:
        """Return the scales that a run's labels leave, and whether its lags explain anything."""
        labels = replace(rows, memory=before.memory).evaluate(run.mixture, "labels", workers)

        def ratios(values: Floats, mixture: Mixture) -> Floats:
            series = _averaged(values, mixture, labels, workers)
            return _long_run_ratios(series, rows.cuts, batch, mixture.n_components)

        # Batches miss the dependence that outlasts them, and shorter ones show how fast it grows.
        found, lags = ratios(rows.table.values, run.mixture), lags_of(run.mixture)
        own = memory = max(1.0, np.maximum(2 * found[0] - found[1], found.max(axis=0)).mean())
        useful = memory > 1 and _lags_explain(rows, run.mixture, labels, workers)
        if useful and lags:
            left = rows.lagged.innovations(lags, run.mixture.clusters.means, labels)
            found = ratios(left, Mixture(lags.innovations, lags.tails, run.mixture.prior))
            own = max(1.0, found.max(axis=0).mean())
        most = settings.mean_stay or math.inf
        memory = settings.memory or min(max(memory, own), max(most / _ROWS_PER_STAY, 1))
        # The more dependence the lags leave unexplained, the less they are to be trusted.
        return before._replace(memory=memory, innovation_memory=min(own**2, memory)), useful

    def decided(run: Run, found: TimeScales, useful: bool, start: bool = False) -> _Found:
        wanted = settings.n_lags
        if n_lags == USUAL_LAGS and (found.memory > 1 if wanted is None else wanted > n_lags):
            labels = replace(probe, memory=found.memory).evaluate(run.mixture, "labels", workers)
            if (more := choose_order(probe.table.values, probe.cuts, labels, wanted)) > n_lags:
                longer, pilot = _find_time_scales(given, settings, earlier, more)
                if wanted or not pilot:
                    return longer, pilot
                rows = draw_runs(source, size, 4 * batch, 1, longer._replace(n_lags=more))
                if _keeps_regimes(rows, pilot, labels, run.mixture, workers):
                    return longer, pilot
        if (lags := lags_of(run.mixture)) and (useful if wanted is None else wanted):
            used = int(lags.orders.max())
            found = found._replace(n_lags=used, n_spare=(wanted or used) - used)
        else:
            found = found._replace(n_lags=0, innovation_memory=1.0)
        return found, run.mixture if start else None

    known = problem.labelled.as_table().labels
    if known is not None and not problem.summary.labels[-1]:
        search = search.on(problem.labelled, search.starter.filled, SeriesStarter)
        run = search.advance(search.start(known.astype(np.intp), n_components), 3)
        return decided(run, *measure(run, probe, scales))
    probe = probe.unlabelled()
    scales, useful = measure(run := search.advance(search.together(), 2), probe, scales)
    if n_components == 1 or (scales.memory == 1 and not useful):
        return decided(run, scales, useful)

    search = problem_at(given, scales := scales._replace(innovation_memory=1.0)).without_graphs()
    if earlier is None:
        n_kinds = FEW_STARTS if search.iteration_cost(n_components) > COSTLY else None
        kinds = search.starter.kinds()[:n_kinds]
        starts = search.starter.labels(n_components, kinds, child_rng(seed, PILOT), workers)
        run = search.race(starts, n_components)[0]
    else:
        run = _continued(search, earlier, 1)
    for _ in range(_N_ROUNDS):
        before, (scales, useful) = scales, measure(run, probe, scales)
        ratios = scales.memory / before.memory, scales.innovation_memory / before.innovation_memory
        if (scales.memory == 1 and not useful) or np.abs(np.log(ratios)).max() < 0.1:
            break
        run = _continued(problem_at(given, scales).without_graphs(), run.mixture, 4)
    return decided(run, scales, useful, start=True)


def _keeps_regimes(
    rows: SeriesSample, longer: Mixture, labels: Ints, usual: Mixture, workers: Workers
) -> bool:
    """After a step in the level, long lags mislead for many rows, which can become a regime."""
    means, shares = usual.clusters.means, usual.prior.weights
    offsets = (means - shares @ means)[:, None] @ usual.clusters.factors[0]
    if shares @ (offsets**2).sum(axis=(1, 2)) < 0.25:
        return True
    rare = int(np.count_nonzero(np.diff(labels))) * rows.scales.n_lags < 0.1 * len(labels)
    return rare and adjusted_rand_score(labels, rows.evaluate(longer, "labels", workers)) > 0.9


def _lags_explain(rows: SeriesSample, mixture: Mixture, labels: Ints, workers: Workers) -> bool:
    """Whether the innovations' density beats the level's by more than chance would let it."""
    if (lags := lags_of(mixture)) is None:
        return False
    known = replace(rows, table=replace(rows.table, labels=labels.astype(float)), memory=1.0)
    both = with_lags(mixture, replace(lags, memory=1.0)), with_lags(mixture, None)
    lagged, plain = (known.evaluate(own, "log_densities", workers) for own in both)
    # The innovations are half of the evidence. A few wild rows must not decide.
    gain = np.clip(2 * (lagged - plain), -30, 30).sum()
    return bool(gain > lags.orders.sum() + math.log(len(rows)))


def _continued(search: Search, mixture: Mixture, n_iter: int) -> Run:
    statistics = search.sample.e_step(search.starter.adopt(mixture, search.em), search.em.workers)
    return search.advance(Run(statistics), n_iter)


def _find_held(stretches: IndependentRows) -> Floats:
    """Return floors for the innovations of columns that hold each reading for a few rows.

    Those rows, and the ones that bring a new reading, would otherwise pass for two regimes. The
    floor is the variance of the jumps, spread over all rows.
    """
    steps = np.diff(stretches.values, axis=0)
    jumps = (steps[:-1] == 0) & (np.abs(steps[1:]) > 0)
    floors, shares = np.zeros(stretches.n_nodes), jumps.sum(axis=0) / max(len(jumps), 1)
    for j in np.flatnonzero(shares >= _HOLDING):
        floors[j] = shares[j] * np.median(steps[1:, j][jumps[:, j]] ** 2) / _MEDIAN_SQUARE
    # A clock would favour going on over any switch, since only its innovations can foresee it.
    ticks = np.isclose(steps[1:], steps[:-1], 1e-6, 0) & (steps[1:] != 0)
    clocks = ticks.sum(axis=0) > 0.9 * len(ticks)
    return np.where(clocks, robust_spread(stretches.values)[1] ** 2, floors)


def _averaged(values: Floats, mixture: Mixture, labels: Ints, workers: Workers) -> Floats:
    """Return the series that a fit averages: whitened cells, squares, and neighbours' products."""
    missing, clusters, n_nodes = np.isnan(values), mixture.clusters, values.shape[1]
    seen = ~missing.all(axis=1)
    if missing[seen].any():
        values = imputed_in(mixture, labels, values, workers)
    series = np.zeros((len(values), 3 * n_nodes - 1))
    for k in np.unique(labels[seen]):
        rows = seen & (labels == k)
        z = (values[rows] - clusters.means[k]) @ clusters.factors[0, k]
        # Student weights keep wild rows from deciding, whatever the model's own tails.
        nu = mixture.tails.freedom(k) if mixture.tails.heavy else 30
        z *= np.sqrt((1 + n_nodes / nu) / (1 + np.einsum("ij,ij->i", z, z) / nu))[:, None]
        own = np.hstack([z, z * z, z[:, 1:] * z[:, :-1]])
        series[rows] = own - own.mean(axis=0)
    return series


def _long_run_ratios(series: Floats, cuts: Ints, batch: int, n_components: int) -> Floats:
    """Return each series' long-run variance over its variance, in batches of three lengths.

    A swing cancels out in long batches, but would sway the labels over short ones.
    """
    squares = np.einsum("ij,ij->j", series, series)
    varying = squares > 1e-9 * len(series)
    lengths = np.maximum(batch // np.array([1, 3, 9]), 1)
    ratios, evident = np.empty((len(lengths), varying.sum())), False
    for i, length in enumerate(lengths if varying.any() else ()):
        firsts = np.concatenate([np.arange(*ends, length) for ends in pairwise(cuts)])
        sums = np.add.reduceat(series, firsts)
        ratios[i] = np.einsum("ij,ij->j", sums, sums)[varying] / squares[varying]
        # Independent rows should get the exact chain, so chance alone does not count.
        evident |= ratios[i].mean() > 1.05 + 3 * math.sqrt(2 / (len(firsts) * varying.sum()))
        # Each cluster's mean has taken up about one batch.
        ratios[i] /= max(1 - n_components / len(firsts), 0.5)
    return ratios if evident else np.ones((len(lengths), 1))
