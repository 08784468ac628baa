"""One fit from end to end: look at the data, set up the search, run it, report on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

from ghmm._common.progress import Progress
from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Gaussians, Records, Summary
from ghmm._data.limits import check_columns, check_enough_rows, check_size, describe_shape
from ghmm._data.source import Input, Source
from ghmm._data.table import Table
from ghmm._estimators.settings import Settings
from ghmm._models.base import C, ComponentModel
from ghmm._models.floors import Floors
from ghmm._results.diagnostics import describe_data
from ghmm._results.misreading import describe_misreading
from ghmm._search.resolution import find_floors
from ghmm._search.sample import canonical, draw_sample, fill_gaps, sample_size
from ghmm._search.search import Result, choose_n_components, expected_stages, resume, search
from ghmm._search.trials import Trials, child_rng


@dataclass(frozen=True)
class Fit(Generic[C]):
    model: ComponentModel[C]
    result: Result[C]
    candidates: Records
    notes: list[str]


@dataclass(frozen=True)
class Survey:
    """What a first look at the rows shows, and the warnings that should not wait for the fit."""

    source: Source
    summary: Summary
    weighted: bool
    times: Floats | None
    sample: Table
    whole: bool
    notes: list[str]

    def check_room(self, n_components: int) -> None:
        check_enough_rows(self.summary, n_components, self.weighted)
        check_size(n_components, self.source.n_nodes, 1 if self.times is None else len(self.times))


def survey_rows(data: Input, settings: Settings, workers: Workers) -> Survey:
    source, summary = data.source.summarise(workers)
    check_enough_rows(summary, settings.candidates[0], data.weighted)
    check_columns(summary, source.names)
    size = sample_size(settings.candidates[-1], source.n_nodes)
    drawn = draw_sample(source, summary, size, child_rng(settings.seed, 0))
    notes = [
        *describe_shape(summary.n_rows, source.n_nodes),
        *describe_misreading(drawn.values, summary, source.names),
    ]
    whole = summary.n_rows <= size
    survey = Survey(source, summary, data.weighted, data.times, canonical(drawn), whole, notes)
    survey.check_room(settings.candidates[0])
    for n_components in settings.candidates:
        try:
            survey.check_room(n_components)
        except ValueError as error:
            last = settings.candidates[-1]
            which = f"{n_components}" if n_components == last else f"{n_components} to {last}"
            notes.append(
                f"n_components='auto' cannot try K = {which}; max_components={n_components - 1} "
                f"leaves that out. {error}"
            )
            break
    return survey


def fit_mixture(
    survey: Survey,
    make_model: Callable[[Floors], ComponentModel[C]],
    settings: Settings,
    *,
    earlier: Gaussians | None,
    workers: Workers,
    progress: Progress,
) -> Fit[C]:
    """Fit from fresh starts, or from `earlier` if that is given."""
    source, summary, sample = survey.source, survey.summary, survey.sample
    floors = find_floors(sample, summary)
    model = make_model(floors)
    filled = fill_gaps(sample, summary)
    trials = Trials(
        sample, filled, survey.whole, model, settings.max_iter, settings.tol, workers, progress
    )
    n_runs = 1 if earlier else None if settings.init == "auto" else settings.n_init or 1
    plans = [expected_stages(trials, summary.n_rows, k, n_runs) for k in settings.candidates]
    progress.plan({key: stage for plan in plans for key, stage in plan.items()})

    def fit(n_components: int) -> Result[C]:
        survey.check_room(n_components)
        if earlier is not None:
            return resume(trials, source, earlier)
        return search(trials, source, n_components, settings.init, settings.n_init, settings.seed)

    result, table = choose_n_components(trials, fit, settings.candidates)
    statistics = result.run.statistics
    notes = list(describe_data(statistics, summary, floors, source.names, model.ignores_level))
    return Fit(model, result, table, notes)


def convergence_notes(fit: Fit[C], settings: Settings, searched_k: bool) -> Iterator[str]:
    result = fit.result
    if result.cycled:
        yield (
            "EM did not converge: it entered a cycle, as it can with a numeric beta. The likeliest "
            "iterate was kept. Try beta='auto', or a smaller beta."
        )
    elif not result.converged:
        yield (
            f"EM did not converge to tol={settings.tol:g} within max_iter={settings.max_iter} "
            "iterations. Raise max_iter or tol."
        )
    if searched_k and len(result.run.statistics.origins) == settings.candidates[-1]:
        yield (
            f"The best number of components is the largest tried, max_components="
            f"{settings.candidates[-1]}, so a larger one may be better still."
        )
