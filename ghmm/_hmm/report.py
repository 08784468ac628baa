"""What a chain's fit adds at its end: the record for alarms and forecasts, and its own checks."""

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from ghmm._checks import sorted_groups
from ghmm._common import Arrays, Floats, Ints, Workers, centred
from ghmm._em import Clusters, IndependentRows, MixingWeights, Mixture
from ghmm._hmm.alarms import ALARM_ARRAYS
from ghmm._hmm.e_step import imputed_in
from ghmm._hmm.lags import LEAST_FREEDOM, Lags
from ghmm._hmm.markov import Markov, lags_of
from ghmm._hmm.starts import SeriesSample, count_moves
from ghmm._search import FitReport, Problem

_EM_STEPS = 6
# The bar for `sorted_groups`. A recording no longer than a stay gives over a half.
_SORTED = 0.6


def chain_arrays(report: FitReport) -> Arrays:
    problem, mixture, lags = report.problem, report.mixture, lags_of(report.mixture)
    source, sample = cast(Any, problem.source), cast(SeriesSample, problem.search.sample)
    # A column that was always constant may stay so.
    runs = np.where(problem.summary.low < problem.summary.high, source.longest_runs(), 0)
    if lags is None:
        return {"_longest_runs": runs}
    shapes, freedoms = np.zeros(lags.innovations.factors[0].shape), np.zeros(mixture.n_components)
    labels = sample.evaluate(mixture, "labels", problem.em.workers)
    left = sample.lagged.innovations(lags, mixture.clusters.means, labels)
    for k in range(mixture.n_components):
        innovations = left[(labels == k) & ~np.isnan(left).all(axis=1)]
        # With fewer complete rows' worth, the mixture's own innovations are the better guess.
        n_rows = int(np.count_nonzero(~np.isnan(innovations))) / source.n_nodes
        if n_rows > 2 * source.n_nodes + 10:
            rows = IndependentRows(innovations, incomplete=n_rows < len(innovations))
            own = lags.reordered(np.array([k]))
            shapes[k], freedoms[k] = _predictive(rows, n_rows, own, problem)
    records = shapes, freedoms, _level_freedoms(sample, labels, mixture, problem.em.workers), runs
    padded = np.pad(lags.coefficients, [(0, 0), (0, sample.scales.n_spare), (0, 0)])
    return {"autoregression_": padded} | dict(zip(ALARM_ARRAYS, records, strict=True))


def _level_freedoms(rows: SeriesSample, labels: Ints, mixture: Mixture, workers: Workers) -> Floats:
    """A column that wanders has shown little of its range, and so gets few, or none.

    They are half the independent rows of its residual given the other columns, less one. Those are
    counted as for an autoregression and by batch means, and the lower count holds.
    """
    found, factors = np.zeros(mixture.clusters.means.shape), mixture.clusters.factors[0]
    both = [rows.table.values, rows.lagged.values(1)]
    whole = ~np.isnan(both).all(axis=2).any(axis=0)
    now, before = (imputed_in(mixture, labels, own, workers) for own in both)
    for k in np.flatnonzero(np.bincount(labels[whole]) > 3).tolist():
        at, precision = whole & (labels == k), factors[k] @ factors[k].T
        own, size = centred(now[at]) @ precision, math.isqrt(at.sum())
        variances = own.var(axis=0) + 1e-300
        steps = (((now[at] - before[at]) @ precision) ** 2).mean(axis=0)
        steps = np.minimum(steps, 2 * variances) / variances
        means = np.array([part.mean(axis=0) for part in np.array_split(own, size)])
        batched = (size - 1) * variances / (means.var(axis=0) + 1e-12 * variances)
        n_rows = np.minimum(len(own) * rows.stride * steps / (4 - steps), batched)
        found[k] = np.minimum(n_rows / 2 - 1, mixture.tails.freedom(k))
    return found.clip(0)


def _predictive(
    rows: IndependentRows, n_rows: float, lags: Lags, problem: Problem
) -> tuple[Floats, float]:
    """Return the shape and the freedom of one cluster's next innovation, fitted all but freely."""
    mixture = Mixture(lags.innovations, lags.tails, MixingWeights(np.ones(1)))
    n_nodes, root = rows.n_nodes, np.linalg.inv(lags.innovations.factors[0, 0])
    # A trace of the mixture's covariance keeps copied columns from making it singular.
    share = (n_nodes / len(rows)) ** 4 + 1e-9
    least = np.maximum(problem.model.floors.rounding, lags.held)
    for _ in range(_EM_STEPS if rows.incomplete or lags.tails.heavy else 1):
        statistics = rows.e_step(mixture, problem.em.workers)
        moments, tails = statistics.clusters, statistics.tails.m_step()
        shape = moments.scatters[0, 0] / moments.masses[0, 0]
        shape += share * (root.T @ root - shape)
        shape += np.diag(np.maximum(least - shape.diagonal(), 0))
        fitted = Clusters.of(lags.innovations.means, (shape := (shape + shape.T) / 2)[None])
        mixture = mixture._replace(clusters=fitted, tails=tails.at_least(LEAST_FREEDOM))
    # A covariance from n rows gives a new one Hotelling's distribution, which is a Student's.
    left = max(n_rows - n_nodes - lags.n_lags, 5)
    freedom = max(1 / (1 / left + 1 / mixture.tails.freedom(0)), LEAST_FREEDOM)
    return shape * (n_rows + lags.n_lags + 1) / left, freedom


def check_chain(report: FitReport) -> Iterator[str]:
    problem, mixture = report.problem, report.mixture
    advice = ", and try lags=0, since each may have its own rhythm" if lags_of(mixture) else ""
    yield from sorted_groups(report, problem.source, _SORTED, advice)
    # Regimes exist at several time scales, and the slowest often has the most evidence.
    asked, size = cast(Markov, mixture.prior).mean_stay, mixture.n_components
    if asked is None or size == 1 or not problem.summary.labels[-1]:
        return
    # The expected moves would include those that only the prior speaks for.
    rows = cast(SeriesSample, problem.search.sample)
    moves = count_moves(rows, rows.evaluate(mixture, "labels", problem.em.workers), size)
    if moves.sum() / asked > 3 * (moves.sum() - moves.trace() + 1):
        yield (
            f"The regimes last several times as long as mean_stay={asked:g}, because a slower "
            "change has more evidence. Remove that change, as by standardising X within its "
            "periods, or raise n_components."
        )
