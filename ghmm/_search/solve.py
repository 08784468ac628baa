"""A whole fit. The clusters are found in a view of the table, and then fitted to the table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ghmm._common import Bools, Ints, Workers
from ghmm._em import Mixture, Run, Sample, VarianceFloors, set_aside
from ghmm._graphs.heat import HeatModel
from ghmm._graphs.model import GraphModel
from ghmm._search.choose_k import Choice, Solution, choose, conclude
from ghmm._search.explore import without_tiny
from ghmm._search.problem import TINY, Problem, set_up
from ghmm._search.sample import DataSummary, sample_size
from ghmm._search.spreads import find_screen, first_screen
from ghmm._search.stages import FitReport, of_labels, resume
from ghmm._search.view import find_view
from ghmm._search.wide import Components, is_wide, search_wide

# EM on the table has drifted from the view's clusters once it has moved this share of the rows.
_DRIFT = 0.02
# With fewer rows in the sample, a cluster's spreads are taken from the whole table.
_FEW_ROWS = 30


@dataclass(frozen=True)
class Solver:
    table: DataSummary
    make_model: Callable[[VarianceFloors], GraphModel[Any]]
    # What suits a problem to its rows, given any earlier fit.
    adapt: Callable[[Problem, Mixture | None], Problem]
    workers: Workers

    def solve(self, earlier: Mixture | None) -> Solution:
        clean, settings, view, wide = self.table, self.table.settings, None, False
        if settings.robust and (screen := first_screen(clean)):
            clean = clean.without(screen.find, self.workers)
        if searched := settings.init == "auto" and settings.candidates[-1] > 1 and clean.labels[-1]:
            view, wide = find_view(clean), is_wide(clean)
        seen = clean.through(view, self.workers) if view else clean
        if earlier is not None:
            choice = self._resume(clean, seen, wide, earlier)
        elif wide:
            choice = search_wide(seen, self._pose, self._plain()._pose, self.workers)
        else:
            choice = choose(self._pose(seen), None)
        found = self._settle(choice, bool(view) or choice.problem.summary is not clean)
        if searched and earlier is None and max(clean.labels) < 0 and choice.table is None:
            tiny = self._tiny(found[0])
            if tiny.any() and (run := without_tiny(choice.problem, choice.run, tiny)):
                other = self._settle(choice._replace(run=run), True, hold=True)
                return other if self._tiny(other[0]).sum() < tiny.sum() else found
        return found

    def _tiny(self, report: FitReport) -> Bools:
        """Return the clusters of a row or two. A short table's are counted as `predict` would."""
        problem, table = report.problem, self.table
        sizes = np.array(report.moments.sizes) * problem.memory
        if table.whole and sizes.min() < 20 * TINY:
            free = problem.source.labelled_as(table.source, None, self.workers)
            rows: Any = free.labelled_as(free, report.mixture, self.workers).take(None)
            sizes = np.bincount(rows.labels.astype(np.intp), rows.frequencies, len(sizes))
        return sizes < TINY * min(table.weight / table.n_rows, 1)

    def _pose(self, rows: DataSummary, earlier: Mixture | None = None, like: Any = None) -> Problem:
        return self.adapt(replace(set_up(rows, self.make_model, self.workers), like=like), earlier)

    def _plain(self) -> Self:
        """Return the solver for principal components, to which no mask or setting applies."""
        return replace(self, make_model=partial(HeatModel, 0.5, None, "node", True, None, None))

    def _resume(
        self, clean: DataSummary, seen: DataSummary, wide: bool, earlier: Mixture
    ) -> Choice:
        """Go on in the table. If EM drifts there, go on in the view that moves the fewest rows."""
        choice = choose(problem := self._pose(clean, earlier), earlier)
        if seen is clean and not wide:
            return choice
        mixtures = problem.search.starter.adopt(earlier, problem.em), choice.run.mixture
        rows = problem.labelled
        least = _moved(rows, *(rows.evaluate(own, "labels", self.workers) for own in mixtures))
        if least <= _DRIFT:
            return choice
        views = [] if seen is clean else [(self, seen)]
        if wide:
            each = Components(seen, self.workers).views(earlier.n_components)
            views += [(self._plain(), view) for view in each]
        for solver, view in views:
            source = view.source.labelled_as(problem.source, mixtures[0], self.workers)
            held, free, start = solver._carry(view, view.of(source, self.workers), choice)
            if (drift := _drift(held, run := resume(free, start))) < least:
                choice, least = Choice(free, run), drift
        return choice

    def _settle(self, choice: Choice, viewed: bool, hold: bool = False) -> Solution:
        """Fit the chosen clusters to the table, without the cells that are bad in them."""
        found, run, table, workers = choice.problem, choice.run, self.table, self.workers
        same, size, screen = found.summary is table and not viewed, run.n_components, None

        def ended(problem: Problem, last: Run) -> Solution:
            problem, last = replace(problem, screen=screen), replace(last, searched=run.searched)
            return conclude(choice, problem, last)

        if same and table.settings.robust:
            labels = found.labelled.evaluate(run.mixture, "labels", workers)
            if found.whole or np.bincount(labels, minlength=size).min() >= _FEW_ROWS:
                known = replace(found.labelled.as_table(), labels=labels)
                screen = find_screen(known, size, found.memory)
        if same and (not table.settings.robust or (screen and screen.passes(table))):
            return ended(found, run)
        source = table.source.labelled_as(found.source, run.mixture, workers)
        if table.settings.robust:
            screen = screen or find_screen(source.take_known(sample_size(1, 1)), size, found.memory)
            source = source.changed(partial(set_aside, screen.find), workers)
        kept = table.of(source, workers)
        if same and (kept.n_missing == table.n_missing).all():
            return ended(found, run)
        held, free, start = self._carry(table, kept, choice)
        if not viewed:
            return ended(free, resume(free, run.mixture))
        # In a wide table EM could only learn its labels by heart.
        hold |= found.source.n_nodes < table.sample.n_nodes
        if not hold and _drift(held, last := resume(free, start)) <= _DRIFT:
            solution = ended(free, last)
            # It may still set off once the edges are selected.
            if _drift(held, solution[0].run) <= 3 * _DRIFT:
                return solution
        last = resume(held, start)
        del start
        return ended(held, last)

    def _carry(
        self, given: DataSummary, labelled: DataSummary, choice: Choice
    ) -> tuple[Problem, Problem, Mixture]:
        """Return the problem that holds rows to their labels, the free one, and a start."""
        held, size = self._pose(labelled, like=choice.problem), choice.run.n_components
        known = held.source.take_known(sample_size(1, held.source.n_nodes))
        start = of_labels(held, known, size)._replace(prior=choice.run.mixture.prior.bare())
        held = replace(held, summary=replace(labelled, labels=given.labels))
        source = held.source.labelled_as(given.source, None, self.workers)
        return held, replace(held, source=source), start


def _drift(held: Problem, run: Run) -> float:
    labels = held.labelled.unlabelled().evaluate(run.mixture, "labels", held.em.workers)
    return _moved(held.labelled, held.labelled.as_table().labels, labels)


def _moved(rows: Sample, before: Any, after: Ints) -> float:
    return float(np.average(before != after, weights=rows.as_table().frequencies))
