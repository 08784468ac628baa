"""What all the stages of one fit share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ghmm._common.rows import Summary
from ghmm._models.base import GraphModel
from ghmm._models.mixture import Mixture
from ghmm._passes.source import Sample, Source
from ghmm._passes.table import Table
from ghmm._search.em import EM, Run
from ghmm._search.search import Search


@dataclass(frozen=True)
class Problem:
    source: Source
    summary: Summary
    model: GraphModel[Any]
    # Its sample has no labels, and may be sorted.
    search: Search
    # The same rows, with any known labels.
    labelled: Sample
    # Whether the sample is all of the source.
    whole: bool
    # Runs of neighbouring rows, to show how they depend on each other.
    stretches: Table
    # For a chain, the rows for each independent one.
    memory: float = 1.0
    # For a chain, the fit that its memories were measured on.
    pilot: Mixture | None = None

    @property
    def em(self) -> EM:
        return self.search.em

    def for_ranking(self) -> Problem:
        """Return the problem whose runs end at their first small step."""
        return replace(self, search=replace(self.search, em=replace(self.em, rough=True)))

    def with_model(self, model: GraphModel[Any]) -> Problem:
        search = replace(self.search, em=replace(self.em, model=model))
        return replace(self, model=model, search=search)

    def converge(self, start: Run) -> Run:
        self.em.progress.enter(start.n_components, "EM")
        return self.em.run(self.source, start)
