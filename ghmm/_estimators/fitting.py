"""One fit, from an estimator's parameters and the rows to its new attributes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ghmm._checks import AFTER_FIT, BEFORE_FIT
from ghmm._checks.evidence import Evidence, Survey
from ghmm._common.errors import warn
from ghmm._common.progress import Progress, showing_progress
from ghmm._common.threads import working
from ghmm._common.types import Arrays, Bools
from ghmm._estimators.attributes import from_attributes
from ghmm._estimators.families import Family, State
from ghmm._estimators.preparing import set_up, survey_rows
from ghmm._estimators.settings import read_settings
from ghmm._input.limits import check_size
from ghmm._input.mask import read_mask
from ghmm._input.words import complete_names
from ghmm._models.lags import lag_defaults
from ghmm._models.tails import kurtosis
from ghmm._passes.source import Input
from ghmm._results.calibration import alarm_arrays
from ghmm._results.errors import error_arrays
from ghmm._results.jackknife import group_arrays
from ghmm._results.model import FittedModel
from ghmm._results.prediction import mixture_at
from ghmm._search.problem import Problem
from ghmm._search.solve import Settings, by_size, solve
from ghmm._search.stages import Result

# The attributes that say how the fit went.
RECORDS = ("converged_", "n_iter_", "candidates_", "history_")


def fit(
    state: State, family: Family, data: Input, earlier: FittedModel | None, report: bool
) -> tuple[Arrays, FittedModel]:
    """Return the state with the records of a fit, and its model. It starts from any earlier one."""
    settings, n_nodes = read_settings(state), data.source.n_nodes
    check_size(settings.candidates[0], n_nodes)
    make_model = family.graph_model(state, n_nodes, data.times)
    if earlier is not None:
        if earlier.n_components not in settings.candidates:
            raise ValueError(
                f"warm_start continues a fit with {earlier.n_components} components, which "
                f"n_components={state['n_components']!r} rules out. Set warm_start=False."
            )
        settings = replace(settings, candidates=[earlier.n_components])
    mask = read_mask(state["edge_mask"], n_nodes, data.names)

    def work(progress: Progress) -> tuple[Arrays, FittedModel, Result, list[str]]:
        start = None if earlier is None else mixture_at(earlier, data.times, workers)
        problem = set_up(survey, partial(make_model, mask), settings, start, workers, progress)
        result, table = solve(problem, settings, survey.candidates, survey.check_room, start)
        evidence = _gather(survey, problem, result, renumber=earlier is None)
        records = bool(result.converged), result.n_iter, table, result.history
        found = _attributes(evidence, mask, family) | {"feature_names_in_": data.names}
        if words := data.cluster_names or (earlier and earlier.cluster_names):
            spare = [None] * (evidence.mixture.n_components - len(words))
            found["cluster_names_"] = complete_names([*words, *spare])
        fitted = from_attributes(found, family, workers)
        notes = [note for check in AFTER_FIT if report for note in check(evidence)]
        return {**state, **dict(zip(RECORDS, records, strict=True))}, fitted, result, notes

    with working(settings.n_jobs) as workers:
        survey = workers.interruptibly(lambda: survey_rows(data, settings, workers))
        for note in (note for check in BEFORE_FIT if report for note in check(survey)):
            warn(note)
        with showing_progress(state["verbose"]) as progress:
            found, fitted, result, notes = workers.interruptibly(lambda: work(progress))
    for note in notes:
        warn(note)
    for note in _convergence_notes(result, survey, settings) if report else ():
        warn(note, ConvergenceWarning)
    return found, fitted


def _gather(survey: Survey, problem: Problem, result: Result, renumber: bool) -> Evidence:
    run, order = result.run, np.arange(result.run.n_components)
    if renumber:
        order = by_size(run.mixture, problem.summary.labels)
    return Evidence(
        **vars(replace(survey, data=replace(survey.data, source=problem.source))),
        model=result.model,
        mixture=run.mixture.reordered(order),
        moments=run.statistics.clusters.reordered(order),
        dependence=[result.dependence[k] for k in order.tolist()],
        counts=run.statistics.law,
        searched=problem.search.sample,
        outliers=run.statistics.outliers,
        memory=result.memory,
        step=problem.memory,
        workers=problem.em.workers,
    )


def _attributes(evidence: Evidence, mask: Bools | None, family: Family) -> Arrays:
    model, mixture, memory = evidence.model, evidence.mixture, evidence.memory
    workers = evidence.workers
    # Tails that the model leaves out raise every covariance's variance by their kurtosis.
    inflation = np.ones(mixture.n_components)
    if not mixture.tails.heavy:
        rows, distances = evidence.measured
        shares = rows.evaluate(mixture, "responsibilities", workers) * rows.frequencies[:, None]
        inflation = np.maximum(kurtosis(shares, distances, evidence.n_dimensions(rows)), 1)
    found = lag_defaults(*mixture.clusters.means.shape) | {"memory_": memory}
    found |= mixture.arrays() | model.arrays(mixture.clusters.components)
    given = evidence.moments, evidence.dependence, inflation, evidence.step
    found |= error_arrays(model, mixture, *given, mask, workers)
    found |= group_arrays(evidence.data, model, mixture, evidence.moments, workers)
    seen = evidence.data.source, evidence.summary, evidence.searched
    found |= alarm_arrays(*seen, mixture, model.floors, workers)
    return {name: found[name] for name in family.shapes}


def _convergence_notes(result: Result, survey: Survey, settings: Settings) -> Iterator[str]:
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
    if len(survey.candidates) > 1 and result.run.n_components == survey.candidates[-1]:
        yield (
            f"The best number of components is the largest tried, max_components="
            f"{survey.candidates[-1]}, so a larger one may be better still."
        )
