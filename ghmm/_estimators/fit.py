"""One fit, from an estimator's parameters and the rows to its model."""

from dataclasses import replace
from functools import partial

from sklearn.exceptions import ConvergenceWarning

from ghmm._checks import AFTER_FIT, BEFORE_FIT
from ghmm._checks.fit import convergence_notes
from ghmm._common.checks import warn
from ghmm._common.progress import Progress, showing_progress
from ghmm._common.threads import working
from ghmm._common.types import Arrays, Records
from ghmm._estimators.attributes import from_attributes
from ghmm._estimators.parameters import Family, State, read_settings
from ghmm._input.ids import complete_names
from ghmm._input.limits import check_size
from ghmm._input.mask import read_mask
from ghmm._input.open import Input
from ghmm._results.model import FittedModel
from ghmm._search.choose_k import solve
from ghmm._search.problem import first_look, set_up
from ghmm._search.stages import FitReport

# The attributes that say how the fit went.
RECORDS = ("converged_", "n_iter_", "candidates_", "history_")


def fit(
    state: State, family: Family, data: Input, earlier: FittedModel | None, warns: bool
) -> tuple[Arrays, FittedModel]:
    """Return the state with the records of a fit, and its model. It starts from any earlier one."""
    settings, rows, adapt = read_settings(state), data.rows, family.adapter(state)
    check_size(settings.candidates[0], rows.n_nodes)
    make_model = family.graph_model(state, rows.n_nodes, data.times)
    if earlier is not None:
        if earlier.n_components not in settings.candidates:
            raise ValueError(
                f"warm_start continues a fit with {earlier.n_components} components, which "
                f"n_components={state['n_components']!r} rules out. Set warm_start=False."
            )
        settings = replace(settings, candidates=[earlier.n_components])
    mask, source = read_mask(state["edge_mask"], rows.n_nodes, rows.names), family.source(data, 1)

    def work(progress: Progress) -> tuple[FitReport, Records, FittedModel, list[str]]:
        start = earlier.at_times(data.times, workers) if earlier else None
        problem = adapt(set_up(summary, partial(make_model, mask), workers, progress), start)
        report, table = solve(problem, start)
        report = report if earlier else report.by_size()
        found = family.arrays(report, mask) | {"feature_names_in_": rows.names}
        if words := data.cluster_names or (earlier and earlier.cluster_names):
            spare = [None] * (report.mixture.n_components - len(words))
            found["cluster_names_"] = complete_names([*words, *spare])
        notes = [note for check in (*AFTER_FIT, family.check) if warns for note in check(report)]
        return report, table, from_attributes(found, family, workers), notes

    with working(settings.n_jobs) as workers:
        summary = workers.interruptibly(lambda: first_look(data, source, settings, workers))
        for note in (note for check in BEFORE_FIT if warns for note in check(summary)):
            warn(note)
        with showing_progress(state["verbose"]) as progress:
            report, table, model, notes = workers.interruptibly(lambda: work(progress))
    for note in notes:
        warn(note)
    for note in convergence_notes(report) if warns else ():
        warn(note, ConvergenceWarning)
    records = bool(report.converged), report.n_iter, table, report.history
    return {**state, **dict(zip(RECORDS, records, strict=True))}, model
