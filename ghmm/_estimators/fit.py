"""One fit, from an estimator's parameters and the rows to its model."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ghmm._checks import AFTER_FIT, BEFORE_FIT, convergence_notes
from ghmm._common import Arrays, Bools, working
from ghmm._common.checks import Settings, name_columns, warn
from ghmm._estimators.families import Family, State, from_attributes, narrowed, widened
from ghmm._input import Input, check_size, complete_names, read_mask
from ghmm._results.errors import ERROR_ARRAYS
from ghmm._results.model import FittedModel
from ghmm._search.sample import first_look
from ghmm._search.solve import Solver

# The attributes that say how the fit went.
RECORDS = ("converged_", "n_iter_", "candidates_", "history_")


def fit(
    state: State, family: Family, data: Input, earlier: FittedModel | None, warns: bool
) -> tuple[Arrays, FittedModel]:
    """Return the records of a fit, and its model. It starts from any earlier one."""
    settings, rows, adapt = Settings(state), data.rows, family.adapter(state)
    check_size(settings.candidates[0], rows.n_nodes)
    make_model = family.graph_model(state, rows.n_nodes, data.times)
    if earlier is not None:
        if earlier.n_components not in settings.candidates:
            raise ValueError(
                f"warm_start continues a fit with {earlier.n_components} components, which "
                f"n_components={state['n_components']!r} rules out. Set warm_start=False."
            )
        settings.candidates = [earlier.n_components]
    mask = read_mask(state["edge_mask"], rows.n_nodes, rows.names)

    def work() -> tuple[Arrays, FittedModel, list[str], list[str]]:
        start = earlier.at_times(data.times, workers) if earlier else None
        solver = Solver(summary, partial(make_model, mask), adapt, workers)
        report, table = solver.solve(start)
        report = report if earlier else report.by_size()
        found: Arrays = family.arrays(report, mask) | {"feature_names_in_": rows.names}
        if words := data.cluster_names or (earlier and earlier.cluster_names):
            spare = [None] * (report.mixture.n_components - len(words))
            found["cluster_names_"] = complete_names([*words, *spare])
        notes = [note for check in (*AFTER_FIT, family.check) if warns for note in check(report)]
        unsettled = [*convergence_notes(report)] if warns else []
        records = bool(report.converged), report.n_iter, table, report.history
        # On a wide table, neither the report nor a copy of these is small.
        del report
        for name in "adjacency_", "edge_probabilities_", *ERROR_ARRAYS:
            found[name].flags.writeable = False
        model = from_attributes(found, family, settings.n_jobs)
        return dict(zip(RECORDS, records, strict=True)), model, notes, unsettled

    with working(settings.n_jobs) as workers:
        source, seen = workers.interruptibly(lambda: family.source(data, 1).summarise(workers))
        if seen.incomplete and (fewer := data.without_blank_rows()) is not data:
            return fit({**state, "random_state": settings.seed}, family, fewer, earlier, warns)
        if (kept := ~np.isnan(seen.low)).any() and not kept.all():
            own = None if mask is None else mask[np.ix_(kept, kept)]
            state = {**state, "random_state": settings.seed, "edge_mask": own}
            return _fit_columns(kept, state, family, data, earlier, warns)
        look = partial(first_look, data, source, seen, settings)
        summary = workers.interruptibly(lambda: family.readings(look(), workers))
        for note in (note for check in BEFORE_FIT if warns for note in check(summary)):
            warn(note)
        with workers.progress.shown(summary.expected_work()) if state["verbose"] else nullcontext():
            records, model, notes, unsettled = workers.interruptibly(work)
    for note in notes:
        warn(note)
    for note in unsettled:
        warn(note, ConvergenceWarning)
    return records, model


def _fit_columns(
    kept: Bools, state: State, family: Family, data: Input, earlier: FittedModel | None, warns: bool
) -> tuple[Arrays, FittedModel]:
    """Fit the columns that have a cell, so that the others change nothing."""
    if warns:
        warn(
            f"X has no observed value in {name_columns(np.flatnonzero(~kept), data.rows.names)}. "
            "Such a column gets no edges, and predictions ignore it. If the lines of a CSV file "
            "end in a separator but its header does not, the names have shifted: read it with "
            "index_col=False."
        )
    earlier = earlier and from_attributes(narrowed(earlier, family.shapes, kept), family, 1)
    narrow = replace(data, rows=data.rows.take_columns(np.flatnonzero(kept)))
    records, model = fit(state, family, narrow, earlier, warns)
    found = widened(model, family.shapes, kept) | {"feature_names_in_": data.rows.names}
    return records, from_attributes(found, family, state["n_jobs"])
