"""What a chain's fit records so that it can judge and forecast new rows."""

from typing import cast

import numpy as np

from ghmm._common.rows import Summary
from ghmm._common.threads import Workers
from ghmm._common.types import Arrays, Floats
from ghmm._models.alarm import alarm_defaults
from ghmm._models.clusters import Clusters
from ghmm._models.floors import Floors
from ghmm._models.independent import Independent
from ghmm._models.lags import Lags, bounded
from ghmm._models.mixture import Mixture
from ghmm._models.tails import Student
from ghmm._passes.excerpt import Excerpt
from ghmm._passes.source import Recordings, Sample, Source
from ghmm._passes.table import Table

_EM_STEPS = 6


def alarm_arrays(
    source: Source,
    summary: Summary,
    sample: Sample,
    mixture: Mixture,
    floors: Floors,
    workers: Workers,
) -> Arrays:
    if not isinstance(sample, Excerpt):
        return {}
    found, lags = alarm_defaults(*mixture.clusters.means.shape), mixture.lags
    # A column that was always constant may stay so.
    runs = cast(Recordings, source).longest_runs(workers)
    found["_longest_runs"] = np.where(summary.low < summary.high, runs, 0)
    if not isinstance(lags, Lags):
        return found
    labels = sample.evaluate(mixture, "labels", workers)
    left = sample.lagged.innovations(lags, mixture.clusters.means, labels)
    for k in range(mixture.n_components):
        innovations = left[(labels == k) & ~np.isnan(left).all(axis=1)]
        # With fewer complete rows' worth, the mixture's own innovations are the better guess.
        n_rows = int(np.count_nonzero(~np.isnan(innovations))) / source.n_nodes
        if n_rows > 2 * source.n_nodes + 10:
            rows = Table(innovations, incomplete=n_rows < len(innovations))
            own = _predictive(rows, n_rows, lags.reordered(np.array([k])), floors, workers)
            found["_predictive_covariances"][k], found["_predictive_freedoms"][k] = own
    return found


def _predictive(
    rows: Table, n_rows: float, lags: Lags, floors: Floors, workers: Workers
) -> tuple[Floats, float]:
    """Return the shape and the freedom of one cluster's next innovation, fitted all but freely."""
    mixture = Mixture(lags.innovations, lags.tails, Independent(np.ones(1)))
    n_nodes, root = rows.n_nodes, np.linalg.inv(lags.innovations.factors[0, 0])
    # A trace of the mixture's covariance keeps copied columns from making it singular.
    share = (n_nodes / len(rows)) ** 4 + 1e-9
    for _ in range(_EM_STEPS if rows.incomplete or lags.tails.heavy else 1):
        statistics = rows.e_step(mixture, workers)
        moments, tails = statistics.clusters, statistics.tails.m_step()
        shape = moments.scatters[0, 0] / moments.masses[0, 0]
        shape += share * (root.T @ root - shape)
        shape += np.diag(np.maximum(floors.of_innovations - shape.diagonal(), 0))
        fitted = Clusters.of(lags.innovations.means, (shape := (shape + shape.T) / 2)[None])
        mixture = mixture._replace(clusters=fitted, tails=bounded(tails))
    # A covariance from n rows gives a new one Hotelling's distribution, which is a Student's.
    left = max(n_rows - n_nodes - lags.n_lags, 5)
    tails = bounded(Student(np.array([1 / (1 / left + 1 / mixture.tails.freedom(0))])))
    return shape * (n_rows + lags.n_lags + 1) / left, tails.freedom(0)
