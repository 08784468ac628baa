"""What all stages of a fit share: the problem, and the search that races EM runs on its sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ghmm._common import Bools, Ints, R, T, Workers
from ghmm._em import EM, IndependentRows, Mixture, Run, Sample, Screen, Source, VarianceFloors
from ghmm._graphs.model import GraphModel
from ghmm._search.columns import find_limits, find_orientation
from ghmm._search.sample import DataSummary, canonical, fill_gaps, oriented
from ghmm._search.starts import Starter, distinct

# The iterations after which runs are usually ranked, and the worse half is dropped.
ROUNDS = 2, 4, 8
# A cluster with fewer rows than this gains by learning them by heart.
TINY = 2.5
# Fewer rows than this are outliers rather than a cluster.
FEWEST_ROWS = 5
# Runs that are only to be ranked need no finer `tol` than this.
_ROUGH_TOL = 1e-3
# EM's steps shrink, so a run is not expected to gain more than this many times its last one.
_STEPS_AHEAD = 10
# Above this cost of an iteration, runs go one at a time: each keeps the threads busy by itself,
# and holds large arrays.
_ONE_AT_A_TIME = 2e10


def likeliest(runs: Sequence[Run]) -> list[Run]:
    """Rank runs, best first. Runs that differ by rounding alone keep their order."""
    best = max(run.log_likelihood for run in runs)
    return sorted(runs, key=lambda run: round(best - run.log_likelihood, 6))


@dataclass(frozen=True)
class Search:
    em: EM
    starter: Starter

    @property
    def sample(self) -> Sample:
        return self.starter.sample

    def on(self, sample: Sample, filled: IndependentRows, kind: type[Starter] = Starter) -> Search:
        """Return the search on another sample."""
        own = self.starter
        return Search(self.em, kind.of(sample, filled, own.orientation, own.robust))

    def restricted(self, rows: Bools) -> Search:
        return Search(self.em, self.starter.restricted(rows))

    def roughly(self) -> Search:
        """Return the search whose runs are only to be ranked."""
        return Search(replace(self.em, rough=True, tol=max(self.em.tol, _ROUGH_TOL)), self.starter)

    def unpooled(self) -> Search:
        """Return the search for clusters that differ in shape, which pooling would keep alike."""
        return Search(replace(self.em, model=self.em.model.unpooled()), self.starter)

    def iteration_cost(self, n_components: int, n_rows: int | None = None) -> float:
        """On the sample, unless a number of rows is given."""
        passing = (n_rows or len(self.sample)) * self.sample.row_cost
        return n_components * (passing + self.em.model.cost(self.sample.n_nodes))

    def each(self, task: Callable[[T], R], items: Sequence[T], n_components: int) -> list[R]:
        """Apply a task of several iterations to each item."""
        cost = self.iteration_cost(n_components)
        return self.em.workers.map(task, items, 3 * cost if cost < _ONE_AT_A_TIME else 0)

    def start(self, labels: Ints, n_components: int) -> Run:
        return Run(self.starter.statistics(labels, n_components, self.em.model))

    def together(self) -> Run:
        """Return the start that has all the rows in one cluster."""
        return self.start(np.zeros(len(self.sample), np.intp), 1)

    def advance(self, run: Run, until: int | None = None) -> Run:
        """Continue a run on the sample until it ends or has had `until` iterations in all."""
        until = min(until or self.em.max_iter, self.em.max_iter)
        ended = run.converged or run.cycled or len(run.history) >= until
        return run if ended else self.em.run(self.sample, run, until)

    def labels_of(self, run: Run) -> Ints:
        return self.sample.evaluate(run.mixture, "labels", self.em.workers)

    def imputed_by(self, run: Run) -> Search:
        """Return the search whose starts take their missing cells from this run."""
        if not self.sample.as_table().incomplete:
            return self
        values = self.sample.evaluate(run.mixture, "imputed", self.em.workers)
        filled = replace(self.starter.filled, values=values)
        return Search(self.em, replace(self.starter, filled=filled))

    def is_sound(self, run: Run) -> bool:
        """Whether every cluster has more than a row or two. Without tails, a wild row needs one."""
        least = self.starter.robust * TINY * self.starter.filled.frequencies.min()
        return min(run.statistics.prior.sizes) >= least

    def ranked(self, runs: Sequence[Run]) -> list[Run]:
        return sorted(likeliest(runs), key=lambda run: not self.is_sound(run))

    def race(
        self, starts: list[Ints], size: int, rounds: Sequence[int] = ROUNDS, bar: float = -np.inf
    ) -> list[Run]:
        """Advance all starts to the first round's iterations, the better half to the next...

        A run is also left behind once it cannot catch up with the best, or with a mean
        log-likelihood of `bar`. Return the runs of the last round, best first.
        """
        first, starts = partial(self.advance, until=rounds[0]), distinct(starts)
        runs = self.each(lambda own: first(self.start(own, size)), starts, size)
        for until in rounds[1:]:
            runs = self.ranked(runs)[: (len(runs) + 1) // 2]
            goal = max(bar, runs[0].log_likelihood - self.em.tol)
            kept = [run for run in runs if _may_reach(run, goal)]
            if not kept:
                break
            runs = self.each(partial(self.advance, until=until), kept, size)
        return self.ranked(runs)


def _may_reach(run: Run, log_likelihood: float) -> bool:
    if len(run.history) < 2:
        return True
    gain = abs(run.history[-1] - run.history[-2])
    return run.log_likelihood + _STEPS_AHEAD * gain >= log_likelihood


@dataclass(frozen=True)
class Problem:
    source: Source
    summary: DataSummary
    model: GraphModel[Any]
    # Its sample has no labels, and may be sorted.
    search: Search
    # The same rows, with any known labels.
    labelled: Sample
    # Whether the sample is all of the source.
    whole: bool
    # Whether the source allows for dependent rows itself, by counting so many as one.
    discounted: bool = False
    memory: float = 1.0
    # An earlier fit, which serves as one more start.
    pilot: Mixture | None = None
    # The problem on another view of the same rows, whose clusters this one takes over.
    like: Problem | None = None
    # What tells the bad cells, which the source then lacks.
    screen: Screen | None = None

    @property
    def em(self) -> EM:
        return self.search.em

    def for_ranking(self) -> Problem:
        """Return the problem whose runs end at their first small step."""
        return replace(self, search=replace(self.search, em=replace(self.em, rough=True)))

    def without_graphs(self) -> Search:
        """Return the rough search by a surrogate, or by the model if the sample has none for it."""
        search = self.search.roughly()
        return replace(search, em=replace(search.em, model=search.starter.surrogate(self.model)))

    def converge(self, start: Run) -> Run:
        self.em.workers.progress.enter(start.n_components, "EM")
        return self.em.run(self.source, start)


def set_up(summary: DataSummary, make_model: Any, workers: Workers) -> Problem:
    """`make_model` takes the floors."""
    settings, sample, orientation = summary.settings, summary.searched, None
    if settings.signed:
        orientation = find_orientation(fill_gaps(sample, summary))
        sample = oriented(sample, orientation)
    model = make_model(VarianceFloors(find_limits(sample, summary), *summary.relations))
    starter = Starter.of(sample, fill_gaps(sample, summary), orientation, settings.robust)
    search = Search(EM(model, settings.max_iter, settings.tol, workers), starter)
    labelled = canonical(summary.tame) if max(summary.labels) >= 0 else sample
    whole = summary.whole and summary.tame is summary.sample
    return Problem(summary.source, summary, model, search, labelled, whole)
