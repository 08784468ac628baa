"""What a fitted model says of rows, and rows drawn from it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.rows import Rows
from ghmm._common.threads import Workers, working
from ghmm._common.types import Floats, Ints, Output
from ghmm._input.limits import check_size
from ghmm._input.table import index_of, like, native
from ghmm._models.alarm import read_alarm
from ghmm._models.lags import Lags
from ghmm._models.mixture import Mixture
from ghmm._models.tails import with_tails
from ghmm._passes.series import Series, blocks
from ghmm._passes.source import Collected, Input, Recordings
from ghmm._results.export import anomaly_table, occupancy_table, segment_table
from ghmm._results.model import FittedModel, per_cluster


def mixture_at(model: FittedModel, times: Floats | None, workers: Workers) -> Mixture:
    """Return the mixture for rows at these distinct diffusion times."""
    if times is None:
        return model.mixture
    check_size(model.n_components, model.n_nodes, len(times))
    factors = np.empty((len(times), *model.adjacency.shape))
    log_dets = np.empty(factors.shape[:2])

    def fill(k: int) -> None:
        for t, time in enumerate(times):
            workers.check()
            factors[t, k], log_dets[t, k] = model.densities[k].factor(time)

    per_cluster(fill, model.adjacency, workers)
    clusters = replace(model.mixture.clusters, factors=factors, log_dets=log_dets, times=times)
    return model.mixture._replace(clusters=clusters)


def evaluate(model: FittedModel, data: Input, n_jobs: int | None, output: Output) -> Any:
    with working(n_jobs) as workers:
        return data.source.evaluate(mixture_at(model, data.times, workers), output, workers)


def log_likelihood(model: FittedModel, data: Input, n_jobs: int | None) -> tuple[float, float]:
    """Return the total, and the number of independent rows."""
    with working(n_jobs) as workers:
        found = data.source.score(mixture_at(model, data.times, workers), workers)
    if found[1] == 0:
        raise ValueError("There is nothing to score: X is empty, or sample_weight is all zero.")
    return found


def bic(model: FittedModel, data: Input, n_jobs: int | None) -> float:
    return model.mixture.bic(*log_likelihood(model, data, n_jobs), model.memory)


def impute(model: FittedModel, data: Input, n_jobs: int | None, X: Any) -> Any:
    values = evaluate(model, data, n_jobs, "imputed")
    if not isinstance(values, np.ndarray):
        return values
    filled, row = like(data.given, values), nw.dependencies.is_pandas_series(native(X))
    return filled.iloc[0].reindex(native(X).index).rename(X.name) if row else filled


def anomalies(model: FittedModel, data: Input, n_jobs: int | None) -> Any:
    found = _collect(data, evaluate(model, data, n_jobs, "anomalies"))
    return anomaly_table(model, found.values, found.row_labels)


def alarms(model: FittedModel, data: Input, n_jobs: int | None) -> Any:
    """As `anomalies`, for rows in order."""
    with working(n_jobs) as workers:
        source = cast(Recordings, data.source)
        results = source.alarms(model.mixture, read_alarm(model.arrays), workers)
    found = _collect(data, results)
    return anomaly_table(model, found.values, found.row_labels)


def last_recording(model: FittedModel, data: Input, n_jobs: int | None) -> Iterator[Rows]:
    """Yield its rows, a few megabytes at a time."""
    with working(n_jobs) as workers:
        source = cast(Recordings, data.source.summarise(workers)[0])
    first, last = np.r_[0, source.cuts][-2:]
    for at in blocks(first, last, max(model.n_nodes // 16, 1)):
        yield source.take(np.arange(at.start, at.stop) + 0.5)


def segments(model: FittedModel, data: Input, n_jobs: int | None) -> Any:
    return segment_table(_collect(data, evaluate(model, data, n_jobs, "labels")), data.groups)


def occupancy(model: FittedModel, data: Input, n_jobs: int | None) -> Any:
    ids = data.groups.ids if data.groups else [0]
    with working(n_jobs) as workers:
        found = data.source.occupancy(mixture_at(model, data.times, workers), len(ids), workers)
    return occupancy_table(found, ids)


def _collect(data: Input, results: Any) -> Collected:
    source, index = data.source, index_of(data.given)
    if hasattr(source, "collect"):
        return cast(Collected, source.collect(results))
    if isinstance(source, Series):
        return Collected(results, source.cuts, source.table.groups, index)
    return Collected(results, None, None, index)


def sample(
    model: FittedModel, n_rows: int, times: Floats | None, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    mixture = model.mixture
    labels = mixture.law.draw(n_rows, rng)
    X = rng.standard_normal((n_rows, model.n_nodes))
    for k in np.unique(labels):
        X[labels == k] = with_tails(X[labels == k], mixture.tails.freedom(k), rng)
        for time in [None] if times is None else np.unique(times[labels == k]):
            rows = (labels == k) & (times == time)
            X[rows] = X[rows] @ model.densities[k].root(time).T
    if isinstance(mixture.lags, Lags):
        X = mixture.lags.draw(X, labels, rng)
    return mixture.clusters.means[labels] + X, labels
