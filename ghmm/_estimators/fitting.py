"""One fit from end to end: look at the data, set up the search, run it, report on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

from ghmm._common.progress import Progress
from ghmm._common.threads import Workers
from ghmm._common.types import Gaussians, Records
from ghmm._data.limits import check_columns, check_enough_rows, check_size
from ghmm._data.source import Input
from ghmm._estimators.settings import Settings
from ghmm._models.base import C, ComponentModel
from ghmm._models.floors import Floors
from ghmm._results.diagnostics import describe_data
from ghmm._search.resolution import find_floors
from ghmm._search.sample import draw_sample, fill_gaps, sample_size
from ghmm._search.search import Result, choose_n_components, resume, search
from ghmm._search.trials import Trials, child_rng


@dataclass(frozen=True)
class Fit(Generic[C]):
    model: ComponentModel[C]
    result: Result[C]
    candidates: Records
    notes: list[str]


def fit_mixture(
    data: Input,
    make_model: Callable[[Floors], ComponentModel[C]],
    settings: Settings,
    *,
    earlier: Gaussians | None,
    workers: Workers,
    progress: Progress,
) -> Fit[C]:
    """Fit from fresh starts, or from `earlier` if that is given."""
    candidates = settings.candidates if earlier is None else [len(earlier.weights)]
    source, summary = data.source.summarise(workers)
    names, weighted, seed = source.names, data.weighted, settings.seed
    check_enough_rows(summary, candidates[0], weighted)
    check_columns(summary, names)
    size = sample_size(candidates[-1], source.n_nodes)
    sample = draw_sample(source, summary, size, child_rng(seed, 0))
    floors = find_floors(sample, summary)
    model = make_model(floors)
    filled = fill_gaps(sample, summary)
    whole = summary.n_rows <= size
    trials = Trials(
        sample, filled, whole, model, settings.max_iter, settings.tol, workers, progress
    )

    def fit(n_components: int) -> Result[C]:
        check_enough_rows(summary, n_components, weighted)
        check_size(n_components, source.n_nodes, 1 if model.times is None else len(model.times))
        if earlier is not None:
            return resume(trials, source, earlier)
        return search(trials, source, n_components, settings.init, settings.n_init, seed)

    result, table = choose_n_components(trials, fit, candidates)
    notes = list(describe_data(result.run.statistics, summary, floors, names, model.ignores_level))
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
