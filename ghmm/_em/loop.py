"""Expectation-maximisation, for any source of rows and any parts.

An iteration of `EM.run` is the paper's three steps:

1. The E-step, `e_step` in e_step.py, finds each row's responsibilities, and adds up the
   `Statistics` that they weigh.
2. The M-step, `Statistics.m_step` in mixture.py, gets the proportions from `LabelCounts.m_step`,
   and each cluster's mean and covariance from `HeatFamily.problem` in _graphs/heat_step.py.
3. The graph step, `HeatProblem.project` beside that, fits a Laplacian to the logarithm of the
   covariance. FISTA solves that, in `fista` of csrc/kernels/graphs/fista.pxi.

SQUAREM, of Varadhan and Roland (2008), tells how fast a run converges and where it is heading.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghmm._common import Floats, Workers
from ghmm._em.e_step import Source
from ghmm._em.mixture import ComponentModel, Mixture, Statistics

# With more rows than this to a parameter, the data can tell apart fits that are within `tol`.
_ROWS_PER_PARAMETER = 5
# An objective that rises and falls has peaked once so many iterations have not raised it.
_PATIENCE = 8
# The longest step length, which is also assumed until one is measured.
_LONGEST = 1000.0
# An extrapolation costs two passes, so it must stand for more iterations than that.
_SHORTEST = 2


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
    # Whether a run ends at its first small step, whatever the later ones would add up to.
    rough: bool = False

    def run(self, source: Source, start: Run, max_iter: int | None = None) -> Run:
        """Iterate until the run has converged or has `max_iter` iterations, ending on an E-step.

        A start that has a history is continued. The likeliest iterate is returned if the model is
        noisy, if it neither ascends nor converges, or if the objective has peaked, as it can where
        the prior's M-step is inexact or rows are crowded. A run that `max_iter` cuts short still
        counts as converged if its last step was below `tol`.
        """
        model, tol, workers = self.model, self.tol, self.workers
        max_iter = max_iter or self.max_iter

        def iterate(statistics: Statistics, previous: Mixture | None) -> Run:
            mixture = statistics.m_step(model, previous, workers)
            return Run(source.e_step(mixture, workers), mixture)

        run, history = start, list(start.history)
        objectives = list(start.objectives if history else ())
        last = objectives[-1] if history else start.objective if start.converged else -math.inf
        squarem = Squarem(start.parameters) if tol > 0 and not self.rough else None
        best = start if model.noisy and start.parameters else None
        # The standard errors within which the moments count as being at a fixed point.
        slack = min(tol, 1e-3) * (100 if self.rough else 10)
        converged = cycled = peaked = done = False
        while len(history) < max_iter and not (done or cycled):
            before, run = run.statistics, iterate(run.statistics, run.parameters)
            step = abs((objective := run.objective) - last)
            negligible = _negligible(tol, run.statistics, before)
            done = converged = step < (max(tol, negligible) if self.rough else tol)
            may_go_on = tol > 0 and len(history) + 1 < max_iter
            exact = model.ascends and run.mixture.prior.is_exact()
            if may_go_on and exact and run.statistics.clusters.repeats(before.clusters, slack):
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
            workers.progress.iteration(2 * before.n_rows * run.mixture.clusters.factors.size)
            if model.noisy:
                stalled = len(history) > 3 and max(history[-2:]) < max(history[:-2]) + tol
                cycled = stalled and not converged
            elif not model.ascends:
                cycled = not converged and _cycles(tol, history)
            elif tol > 0 and not done and _peaked(negligible, objectives):
                done = converged = peaked = True
            best = run if best is None or last > best.objective else best
        if best is not None and (peaked or model.noisy or not (model.ascends or converged)):
            run = best
        records = tuple(history), tuple(objectives), converged, cycled, start.searched
        return Run(run.statistics, run.mixture, *records)


def _negligible(tol: float, statistics: Statistics, before: Statistics) -> float:
    """Return the gain in mean log-likelihood that may be left to later iterations.

    Sampling noise is worth half a nat for each parameter. A gain far below that matters only while
    rows still change clusters, since it may then be the start of a larger one.
    """
    n_components, n_nodes = statistics.clusters.origins.shape
    n_parameters = n_components * (n_nodes + 1) * (n_nodes + 2) / 2
    multiple = _ROWS_PER_PARAMETER * n_parameters / statistics.n_rows
    at_rest = math.dist(statistics.prior.sizes, before.prior.sizes) < tol * statistics.n_rows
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


class Squarem:
    """Follows one run. Every three iterates in a row give a step length and an extrapolation."""

    def __init__(self, start: Mixture | None) -> None:
        self._iterates = [] if start is None else [start]
        self._lengths: list[float] = []
        # Those of the last two extrapolations, which show a slow mode even if the lengths miss it.
        self._gains: list[float] = []

    def observe(self, iterate: Mixture, step: float) -> float:
        """Return what EM is expected to gain from the last step on, given that step's gain."""
        self._iterates.append(iterate)
        if len(self._iterates) == 3:
            # Just after an extrapolation, the quick modes hide the slow one.
            self._lengths = [*self._lengths[-2:], step_length(self._iterates)]
        return max([step * max(self._lengths, default=_LONGEST), *self._gains])

    def extrapolation(self) -> Mixture | None:
        due = len(self._iterates) == 3 and self._lengths[-1] > _SHORTEST
        return extrapolate(self._iterates, self._lengths[-1]) if due else None

    def continue_from(self, iterate: Mixture, gain: float) -> None:
        if len(self._iterates) == 3:
            self._iterates, self._gains = [iterate], [*self._gains[-1:], gain]


def step_length(iterates: Sequence[Mixture]) -> float:
    """Return 1 / (1 - rate of convergence), from three iterates in a row."""
    last = iterates[-1]

    def features(mixture: Mixture) -> Floats:
        """In units of their standard errors, roughly, so that no column's unit matters."""
        shifts = mixture.clusters.means - last.clusters.means
        offsets = np.einsum("ki,kij->kj", shifts, last.clusters.factors[0])
        volumes = mixture.clusters.log_dets[0] / math.sqrt(2 * offsets.shape[1])
        own = np.sqrt(last.prior.weights)[:, None] * np.column_stack([offsets, volumes])
        return np.concatenate([2 * np.sqrt(mixture.prior.weights), own.ravel()])

    first, second, third = map(features, iterates)
    step, bend = math.dist(first, second), math.dist(second - first, third - second)
    return min(step / bend, _LONGEST) if step > bend > 0 else 1.0


def extrapolate(iterates: Sequence[Mixture], length: float) -> Mixture:
    """Return the mixture that the iterates lead to, if their step length is `length`.

    It need not belong to the model, since it only supplies responsibilities.
    """

    def ahead(first: Floats, second: Floats, third: Floats) -> Floats:
        return first + 2 * length * (second - first) + length**2 * (third - 2 * second + first)

    logits, last = ahead(*(np.log(mixture.prior.weights) for mixture in iterates)), iterates[-1]
    weights = np.exp(np.maximum(logits - logits.max(), -40))
    names, all_clusters = ("means", "factors", "log_dets"), [own.clusters for own in iterates]
    moved: Any = {name: ahead(*(getattr(own, name) for own in all_clusters)) for name in names}
    clusters = replace(last.clusters, **moved)
    return Mixture(clusters, last.tails, replace(last.prior, weights=weights / weights.sum()))
