"""A first look at the rows, and the problem that all the stages of one fit share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ghmm._common.checks import listing
from ghmm._common.matrices import robust_spread
from ghmm._common.progress import Progress
from ghmm._common.rows import RowSummary
from ghmm._common.threads import Workers
from ghmm._common.types import Floats
from ghmm._em.loop import EM, Run
from ghmm._em.mixture import Mixture
from ghmm._em.rows import IndependentRows, Sample, Source
from ghmm._graphs.model import GraphModel
from ghmm._input.limits import check_columns, check_enough_rows, check_size
from ghmm._input.open import Input
from ghmm._search.columns import find_floors, find_orientation
from ghmm._search.race import SAMPLE, Search, child_rng
from ghmm._search.sample import (
    canonical,
    draw_sample,
    draw_stretches,
    fill_gaps,
    inliers,
    oriented,
    sample_size,
)
from ghmm._search.starts import Starter


@dataclass(frozen=True)
class Settings:
    """How to search, whatever the component model."""

    candidates: Sequence[int]
    init: str
    n_init: int | None
    max_iter: int
    tol: float
    n_jobs: int | None
    seed: int
    robust: bool
    # Whether edges may turn out negative.
    signed: bool


@dataclass(frozen=True)
class DataSummary(RowSummary):
    """What a first look at the rows shows."""

    data: Input
    source: Source
    # Its candidates are those that any labels allow.
    settings: Settings
    # Some of the rows, in the table's order, or all that have a cell.
    sample: IndependentRows
    whole: bool
    # A few runs of neighbouring rows.
    stretches: IndependentRows
    # The sample's medians and robust deviations.
    spread: tuple[Floats, Floats]

    @property
    def names(self) -> Sequence[str] | None:
        return self.data.rows.names

    def check_room(self, n_components: int) -> None:
        """Refuse a K for which there are too few rows, or too many columns."""
        times = self.data.times
        check_enough_rows(self, n_components, self.data.weighted)
        check_size(n_components, self.sample.n_nodes, 1 if times is None else len(times))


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


def first_look(data: Input, source: Source, seen: RowSummary, settings: Settings) -> DataSummary:
    candidates = _allowed_by_labels(settings.candidates, seen, data.cluster_names)
    check_enough_rows(seen, candidates[0], data.weighted)
    check_columns(seen, data.rows.names)
    size = sample_size(candidates[-1], source.n_nodes)
    sample = draw_sample(source, seen, size, child_rng(settings.seed, SAMPLE))
    stretches = sample if (whole := seen.n_rows <= size) else draw_stretches(source, seen, size)
    settings, spread = replace(settings, candidates=candidates), robust_spread(sample.values)
    own: Any = data, source, settings, sample, whole, stretches, spread
    summary = DataSummary(*vars(seen).values(), *own)
    summary.check_room(candidates[0])
    return summary


def _allowed_by_labels(
    candidates: Sequence[int], summary: RowSummary, words: Sequence[str] | None
) -> Sequence[int]:
    needed = max(max(summary.labels, default=-1) + 1, len(words or ()))
    if needed > candidates[-1]:
        name = "n_components" if len(candidates) == 1 else "max_components"
        found = f"goes up to {needed - 1}" if words is None else f"has {listing(map(repr, words))}"
        raise ValueError(
            f"labels {found}, which takes {name}={needed} or more, got {candidates[-1]}."
            + (" Clusters are numbered from 0." if words is None else "")
        )
    allowed = [k for k in candidates if k >= needed]
    if summary.labels[-1] or not needed:
        return allowed
    for k in (k for k in range(allowed[0]) if not summary.labels[k]):
        raise ValueError(
            f"labels gives every row a cluster, but none cluster {k}. "
            + ("Number the clusters from 0 without gaps and set" if words is None else "Set")
            + " n_components to the number of labels, or give -1 for unknown rows."
        )
    return allowed[:1]


def set_up(summary: DataSummary, make_model: Any, workers: Workers, progress: Progress) -> Problem:
    """`make_model` takes the floors."""
    settings, drawn, orientation = summary.settings, summary.sample, None
    if settings.robust:
        drawn = drawn[inliers(drawn.values, summary, *summary.spread)]
    sample = canonical(drawn.unlabelled())
    if settings.signed:
        orientation = find_orientation(fill_gaps(sample, summary))
        sample = oriented(sample, orientation)
    model = make_model(find_floors(sample, summary))
    search = Search(
        EM(model, settings.max_iter, settings.tol, workers, progress),
        Starter.of(sample, fill_gaps(sample, summary), orientation, settings.robust),
    )
    labelled = drawn if max(summary.labels) >= 0 else sample
    whole = summary.whole and len(drawn) == len(summary.sample)
    return Problem(summary.source, summary, model, search, labelled, whole)
