"""One fit from end to end: look at the data, set up the search, run it, report on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghmm._checks import check_choice, check_count, check_n_jobs, check_number, is_auto, refuse
from ghmm._diagnostics import describe_data
from ghmm._floors import Floors, find_floors
from ghmm._inputs import check_columns, check_enough_rows, check_size
from ghmm._progress import Progress
from ghmm._sample import draw_sample, fill_gaps, sample_size
from ghmm._search import Result, choose_n_components, resume, search
from ghmm._threads import Workers
from ghmm._trials import Trials, child_rng
from ghmm._types import ComponentModel, Gaussians, Source


@dataclass(frozen=True)
class Settings:
    """The parameters that both estimators have, checked."""

    candidates: Sequence[int]
    init: str
    n_init: int | None
    max_iter: int
    tol: float
    n_jobs: int | None


def read_settings(estimator: Any) -> Settings:
    largest = check_count("max_components", estimator.max_components)
    if is_auto(estimator.n_components):
        candidates = range(1, largest + 1)
    else:
        given = check_count("n_components", estimator.n_components, auto=True)
        candidates = range(given, given + 1)
    if not isinstance(estimator.warm_start, bool | np.bool_):
        raise refuse("warm_start", "True or False", estimator.warm_start)
    if not isinstance(estimator.verbose, bool | np.bool_):
        check_count("verbose", estimator.verbose, 0)
    inits = ("auto", "kmeans", "random", "random_model")
    return Settings(
        candidates,
        check_choice("init_params", estimator.init_params, inits),
        None if is_auto(estimator.n_init) else check_count("n_init", estimator.n_init, auto=True),
        check_count("max_iter", estimator.max_iter),
        check_number("tol", estimator.tol, zero=True),
        check_n_jobs(estimator.n_jobs),
    )


@dataclass(frozen=True)
class Fit:
    model: Any
    result: Result
    candidates: dict[str, Any]
    notes: list[str]


def fit_mixture(
    source: Source,
    names: Sequence[str] | None,
    weighted: bool,
    make_model: Callable[[Floors], ComponentModel],
    settings: Settings,
    seed: int,
    earlier: Gaussians | None,
    workers: Workers,
    progress: Progress,
) -> Fit:
    """Fit from fresh starts, or from `earlier` if that is given."""
    candidates = settings.candidates if earlier is None else [len(earlier.weights)]
    source, summary = source.summarise(workers)
    check_enough_rows(summary, candidates[0], weighted)
    check_columns(summary, names)
    size = sample_size(candidates[-1], source.n_nodes)
    sample = draw_sample(source, summary, size, child_rng(seed, 0))
    floors = find_floors(sample, summary)
    model = make_model(floors)
    filled = fill_gaps(sample, summary)
    trials = Trials(sample, filled, model, settings.max_iter, settings.tol, workers, progress)

    def fit(n_components: int) -> Result:
        check_enough_rows(summary, n_components, weighted)
        check_size(n_components, source.n_nodes, 1 if model.times is None else len(model.times))
        if earlier is not None:
            return resume(trials, source, earlier)
        return search(trials, source, n_components, settings.init, settings.n_init, seed)

    result, table = choose_n_components(trials, fit, candidates)
    notes = list(describe_data(result.run.statistics, summary, floors, names, model.ignores_level))
    return Fit(model, result, table, notes)


def convergence_notes(fit: Fit, settings: Settings, searched_k: bool) -> Iterator[str]:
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
