"""Expectation-maximisation, for any source of rows and any parts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from ghmm._common.progress import Progress
from ghmm._common.threads import Workers
from ghmm._common.types import Ints
from ghmm._models.base import ComponentModel
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes.source import Source
from ghmm._search.squarem import Squarem

# Runs that are only to be ranked need no finer `tol` than this.
_ROUGH_TOL = 1e-3
# With more rows than this to a parameter, the data can tell apart fits that are within `tol`.
_ROWS_PER_PARAMETER = 5
# An objective that rises and falls has peaked once so many iterations have not raised it.
_PATIENCE = 8


@dataclass
class Run:
    """An E-step, and the mixture that gave it. A start may be the statistics alone."""

    statistics: Statistics
    parameters: Mixture | None = None
    # The mean log-likelihood after each iteration, and the same less any penalties.
    history: tuple[float, ...] = ()
    objectives: tuple[float, ...] = ()
    converged: bool = False
    cycled: bool = False
    # The labels that it started from, if any.
    origin: Ints | None = None
    # The history of the run on the sample that this one continues.
    searched: tuple[float, ...] = ()

    @property
    def mixture(self) -> Mixture:
        assert self.parameters is not None
        return self.parameters

    @property
    def n_components(self) -> int:
        return self.statistics.n_components

    @property
    def log_likelihood(self) -> float:
        return self.statistics.log_likelihood / self.statistics.n_rows

    @property
    def objective(self) -> float:
        components = self.parameters.clusters.components if self.parameters else ()
        penalty = sum([component.penalty for component in components])
        return (self.statistics.log_likelihood - penalty) / self.statistics.n_rows


@dataclass(frozen=True)
class EM:
    model: ComponentModel
    max_iter: int
    tol: float
    workers: Workers
    progress: Progress
    # Whether a run ends at its first small step, whatever the later ones would add up to.
    rough: bool = False

    def roughly(self) -> EM:
        """Return the settings for runs that are only to be ranked."""
        return replace(self, rough=True, tol=max(self.tol, _ROUGH_TOL))

    def run(
        self, source: Source, start: Run, max_iter: int | None = None, outliers: bool = False
    ) -> Run:
        """Iterate until the run has converged or has `max_iter` iterations, ending on an E-step.

        A start that has a history is continued. The likeliest iterate is returned if the model is
        noisy, if it neither ascends nor converges, or if the objective has peaked: lags, and the
        floor under the distances of crowded rows, keep an M-step from maximising it. A run that
        `max_iter` cuts short still counts as converged if its last step was below `tol`.
        """
        model, tol, workers = self.model, self.tol, self.workers
        max_iter = max_iter or self.max_iter

        def iterate(statistics: Statistics, previous: Mixture | None) -> Run:
            mixture = statistics.m_step(model, previous, workers)
            return Run(source.e_step(mixture, workers, outliers), mixture)

        run, history = start, list(start.history)
        objectives = list(start.objectives if history else ())
        last = objectives[-1] if history else start.objective if start.converged else -math.inf
        squarem = Squarem(start.parameters) if tol > 0 and not self.rough else None
        best = start if model.noisy and start.parameters else None
        converged = cycled = peaked = done = False
        while len(history) < max_iter and not (done or cycled):
            before, run = run.statistics, iterate(run.statistics, run.parameters)
            step = abs((objective := run.objective) - last)
            negligible = _negligible(tol, run.statistics, before)
            done = converged = step < (max(tol, negligible) if self.rough else tol)
            may_go_on = tol > 0 and len(history) + 1 < max_iter
            exact = model.ascends and run.mixture.lags.n_lags == 0
            if may_go_on and exact and run.statistics.clusters.repeats(before.clusters):
                done = converged = True
            elif squarem is not None:
                done = squarem.observe(run.mixture, step) < negligible
                converged, plain = converged or done, objective
                # Where rows crowd a centre, a leap gains likelihood by collapsing onto them.
                steady = model.ascends and not run.mixture.tails.crowded
                if steady and not done and (guess := squarem.extrapolation()):
                    with suppress(ValueError, ArithmeticError):
                        ahead = iterate(source.e_step(guess, workers), run.mixture)
                        if ahead.objective > objective:
                            run, objective = ahead, ahead.objective
                squarem.continue_from(run.mixture, objective - plain)
            history.append(run.log_likelihood)
            objectives.append(last := objective)
            self.progress.iteration()
            if not model.ascends:
                cycled = not converged and (_stalls if model.noisy else _cycles)(tol, history)
            elif tol > 0 and not done and _peaked(negligible, objectives):
                done = converged = peaked = True
            best = run if best is None or last > best.objective else best
        if best is not None and (peaked or model.noisy or not (model.ascends or converged)):
            run = best
        records = tuple(history), tuple(objectives), converged, cycled, start.origin, start.searched
        return Run(run.statistics, run.mixture, *records)


def _negligible(tol: float, statistics: Statistics, before: Statistics) -> float:
    """Return the gain in mean log-likelihood that may be left to later iterations.

    Sampling noise is worth half a nat for each parameter. A gain far below that matters only while
    rows still change clusters, since it may then be the start of a larger one.
    """
    n_components, n_nodes = statistics.clusters.origins.shape
    n_parameters = n_components * (n_nodes + 1) * (n_nodes + 2) / 2
    multiple = _ROWS_PER_PARAMETER * n_parameters / statistics.n_rows
    at_rest = math.dist(statistics.law.sizes, before.law.sizes) < tol * statistics.n_rows
    return tol * (multiple if at_rest else min(1, multiple))


def _cycles(tol: float, history: Sequence[float]) -> bool:
    """Whether the last values repeat those one period earlier far more closely than `tol`."""
    return any(
        all(abs(history[-i] - history[-i - period]) < 1e-3 * tol for i in range(1, period + 1))
        for period in range(2, min(len(history) // 2, 12) + 1)
    )


def _peaked(gain: float, objectives: Sequence[float]) -> bool:
    earlier, recent = objectives[:-_PATIENCE], objectives[-_PATIENCE:]
    return bool(earlier) and min(recent) < max(earlier) > max(recent) - gain


def _stalls(tol: float, history: Sequence[float]) -> bool:
    """Whether the last two iterations have not improved on the best before them."""
    return len(history) > 3 and max(history[-2:]) < max(history[:-2]) + tol
