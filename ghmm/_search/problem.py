"""What all the stages of one fit share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ghmm._common.threads import Workers
from ghmm._em.gaussians import VarianceFloors
from ghmm._em.loop import EM, Run
from ghmm._em.mixture import Mixture
from ghmm._em.rows import Sample, Source
from ghmm._em.screen import Screen
from ghmm._graphs.model import GraphModel
from ghmm._search.columns import find_limits, find_orientation
from ghmm._search.race import Search
from ghmm._search.sample import DataSummary, canonical, fill_gaps, oriented
from ghmm._search.starts import Starter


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

    def with_model(self, model: GraphModel[Any]) -> Problem:
        search = replace(self.search, em=replace(self.em, model=model))
        return replace(self, model=model, search=search)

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
    search = Search(
        EM(model, settings.max_iter, settings.tol, workers),
        Starter.of(sample, fill_gaps(sample, summary), orientation, settings.robust),
    )
    labelled = canonical(summary.tame) if max(summary.labels) >= 0 else sample
    whole = summary.whole and summary.tame is summary.sample
    return Problem(summary.source, summary, model, search, labelled, whole)
