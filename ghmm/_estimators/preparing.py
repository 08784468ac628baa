"""Before any long work: a first look at the rows, and the problem that the search is to solve."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ghmm._checks.evidence import Survey
from ghmm._checks.outliers import inliers
from ghmm._common.errors import listing
from ghmm._common.progress import Progress
from ghmm._common.rows import Summary
from ghmm._common.spread import robust_spread
from ghmm._common.threads import Workers
from ghmm._input.limits import check_columns, check_enough_rows
from ghmm._models.base import GraphModel
from ghmm._models.floors import Floors
from ghmm._models.mixture import Mixture
from ghmm._passes.excerpt import TimeScales
from ghmm._passes.source import Input, Recordings
from ghmm._passes.table import Table
from ghmm._search.columns import find_floors, find_held, find_orientation
from ghmm._search.em import EM
from ghmm._search.problem import Problem
from ghmm._search.sample import (
    canonical,
    draw_sample,
    draw_stretches,
    fill_gaps,
    interpolated,
    oriented,
    sample_size,
    series_sample,
)
from ghmm._search.search import SAMPLE, Search, child_rng
from ghmm._search.solve import Settings
from ghmm._search.starts import Starter
from ghmm._search.time_scales import find_time_scales


def survey_rows(data: Input, settings: Settings, workers: Workers) -> Survey:
    source, summary = data.source.summarise(workers)
    candidates = _allowed_by_labels(settings.candidates, summary, data.cluster_names)
    check_enough_rows(summary, candidates[0], data.weighted)
    check_columns(summary, data.names)
    size = sample_size(candidates[-1], source.n_nodes)
    sample = draw_sample(source, summary, size, child_rng(settings.seed, SAMPLE))
    data, whole = replace(data, source=source), summary.n_rows <= size
    stretches = sample if whole else draw_stretches(source, summary, size)
    spread = robust_spread(sample.values)
    survey = Survey(data, summary, sample, whole, stretches, spread, candidates)
    survey.check_room(candidates[0])
    return survey


def _allowed_by_labels(
    candidates: Sequence[int], summary: Summary, words: Sequence[str] | None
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


def set_up(
    survey: Survey,
    make_model: Callable[[Floors], GraphModel[Any]],
    settings: Settings,
    earlier: Mixture | None,
    workers: Workers,
    progress: Progress,
) -> Problem:
    summary, drawn, orientation = survey.summary, survey.sample, None
    if settings.robust:
        drawn = drawn[inliers(drawn.values, summary, *survey.spread)]
    sample = canonical(drawn.unlabelled())
    if settings.signed:
        orientation = find_orientation(fill_gaps(sample, summary))
        sample = oriented(sample, orientation)
    floors = find_floors(sample, summary)
    if settings.chain is not None:
        floors = replace(floors, held=find_held(survey.stretches))
    model = make_model(floors)
    search = Search(
        EM(model, settings.max_iter, settings.tol, workers, progress),
        Starter.of(sample, fill_gaps(sample, summary), orientation, settings.robust),
    )
    labelled = drawn if max(summary.labels) >= 0 else sample
    whole = survey.whole and len(drawn) == len(survey.sample)
    stretches = _by_group(survey.stretches)
    problem = Problem(survey.data.source, summary, model, search, labelled, whole, stretches)
    return problem if settings.chain is None else _in_order(problem, survey, settings, earlier)


def _by_group(rows: Table) -> Table:
    """A row's neighbours are those of its own group, even if the groups take turns."""
    return rows if rows.groups is None else rows[np.argsort(rows.groups, kind="stable")]


def _in_order(
    problem: Problem, survey: Survey, settings: Settings, earlier: Mixture | None
) -> Problem:
    """Return the problem for a chain, with the time scales that all its runs share."""
    source, summary = cast(Recordings, problem.source), problem.summary
    largest = min(survey.candidates[-1], summary.n_rows)

    def at(scales: TimeScales) -> Problem:
        labelled = series_sample(source, sample_size(largest, source.n_nodes), scales)
        if settings.robust:
            values = labelled.table.values
            labelled = labelled[inliers(values, summary, *robust_spread(values))]
        sample, whole = labelled.unlabelled(), len(labelled) == summary.n_rows
        table = sample.as_table()
        filled = fill_gaps(interpolated(table) if scales.n_lags else table, summary)
        search = problem.search.on(sample, filled)
        rows, rest = source.with_memory(scales.memory), (problem.stretches, scales.memory)
        return Problem(rows, summary, problem.model, search, labelled, whole, *rest)

    assert settings.chain is not None
    given = settings.chain, survey.candidates, earlier, settings.seed
    scales, pilot = find_time_scales(at, source, *given)
    return replace(at(scales), pilot=pilot)
