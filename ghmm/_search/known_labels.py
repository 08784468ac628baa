"""Fitting with the labels that are known."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from ghmm._common.threads import Workers
from ghmm._common.types import Ints
from ghmm._models.mixture import Mixture
from ghmm._passes.table import Table
from ghmm._search.em import Run
from ghmm._search.problem import Problem
from ghmm._search.sample import fill_gaps
from ghmm._search.search import Search, likeliest
from ghmm._search.stages import resume


def fit_with_labels(
    problem: Problem, known: Table, n_components: int, unsupervised: Callable[[], Run]
) -> Run:
    """Run EM with the known rows held in their clusters, from the better of two starts.

    One is the clusters that are found without labels, numbered to suit them. But labels may draw
    lines that the data alone would not, so the other is the clusters of the known rows alone.
    """
    assert known.labels is not None
    search, workers, starts = problem.search, problem.em.workers, []
    rows, labels = fill_gaps(known, problem.summary).unlabelled(), known.labels.astype(np.intp)
    if problem.summary.labels[-1]:
        found = _mixture(search, unsupervised())
        starts.append(found.reordered(_matching(found, known, workers)))
        # A cluster that no label names keeps the rows that it has found.
        others = search.sample.evaluate(starts[0], "labels", workers)
        unnamed = ~np.isin(others, labels)
        rows = Table.concatenate([rows, search.starter.filled[unnamed]])
        labels = np.r_[labels, others[unnamed]]
    alone = search.on(rows, rows)
    starts.append(_mixture(alone, alone.start(labels, n_components)))
    return likeliest([resume(problem, start) for start in starts])[0]


def _mixture(search: Search, run: Run) -> Mixture:
    return run.parameters or search.em.run(search.sample, Run(run.statistics), 1).mixture


def _matching(mixture: Mixture, known: Table, workers: Workers) -> Ints:
    """Return the order of the clusters that agrees best with the known rows' labels."""
    assert known.labels is not None
    shares = known.unlabelled().evaluate(mixture, "responsibilities", workers)
    members = known.labels == np.arange(mixture.n_components)[:, None]
    return linear_sum_assignment(members * known.frequencies @ shares, maximize=True)[1]
