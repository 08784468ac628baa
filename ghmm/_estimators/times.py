"""Estimating diffusion times, in the two cases where they are identifiable."""

from collections.abc import Hashable
from typing import Any, Literal, cast

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ghmm._common.checks import (
    check_choice,
    check_n_jobs,
    check_number,
    check_time,
    draw_seed,
    refuse,
)
from ghmm._common.errors import listing, warn
from ghmm._common.threads import working
from ghmm._common.types import Ints
from ghmm._estimators.heat_mixture import GraphHeatMixture
from ghmm._input.ids import distinct
from ghmm._input.limits import MAX_TIMES
from ghmm._input.per_row import read_groups
from ghmm._input.table import is_dask
from ghmm._models.heat_density import likeliest_time
from ghmm._passes.opening import open_input
from ghmm._passes.table import Table
from ghmm._results.model import model_of
from ghmm._results.prediction import mixture_at

_MAX_ROUNDS = 50
_TOL = 1e-3


def estimate_tau(
    model: GraphHeatMixture,
    size: float,
    measure: Literal["trace", "frobenius", "mean_weight"] = "trace",
) -> float:
    """Return the diffusion time at which a fitted model's graphs would have a known size.

    The data determine only tau L. With the returned time, the graphs are
    ``model.adjacency_ * model.tau_ / time``.

    Parameters
    ----------
    model : fitted GraphHeatMixture
    size : float
        The true graphs' size, averaged over the clusters.
    measure : {"trace", "frobenius", "mean_weight"}, default="trace"
        The trace of L (twice the total weight), its Frobenius norm, or the mean edge weight.
    """
    _check_heat("model", model)
    check_is_fitted(model)
    size = check_number("size", size)
    check_choice("measure", measure, ("trace", "frobenius", "mean_weight"))
    if not model.adjacency_.any():
        raise ValueError("model has no edges, so its graphs have no size to compare.")
    sizes = np.abs(model.adjacency_)
    if measure == "frobenius":
        found = np.linalg.norm(model.laplacians_, axis=(1, 2)).mean()
    elif measure == "trace":
        found = sizes.sum(axis=(1, 2)).mean()
    else:
        found = np.mean([graph[graph > 0].mean() for graph in sizes if graph.any()])
    return float(model.tau_ * found / size)


def estimate_diffusion_times(
    estimator: GraphHeatMixture, X: Any, groups: Any, reference: Hashable
) -> dict[Any, float]:
    """Return each group's diffusion time, given that the reference group's is ``estimator.tau``.

    The groups are sets of rows that were observed at one unknown time each, on the same graphs.
    Fits of the mixture alternate with likelihood steps for the times.

    Parameters
    ----------
    estimator : GraphHeatMixture
        The settings to fit with. It is not changed.
    X : array or data frame of shape (n_rows, n_nodes)
    groups : array of shape (n_rows,)
        Each row's group: at most 64 distinct labels.
    reference : label
        The group whose time is known.

    Returns
    -------
    times : dict
        From group to time. Pass ``[times[g] for g in groups]`` as ``diffusion_time``.
    """
    _check_heat("estimator", estimator)
    tau = check_time("tau", estimator.tau)
    if is_dask(X):
        raise TypeError("estimate_diffusion_times needs X in memory: pass a sample of the rows.")
    table = cast(Table, open_input(X).source)
    labels, codes = _read_groups(groups, len(table), reference)
    anchor = labels.index(reference)
    model = clone(estimator).set_params(
        warm_start=False, random_state=draw_seed(estimator.random_state)
    )

    # A group alone shows t L, whose size is proportional to its time.
    times = np.array([_size(model, X, codes == g, labels[g]) for g in range(len(labels))])
    times *= tau / times[anchor]
    for _ in range(_MAX_ROUNDS):
        model._fit(open_input(X, diffusion_time=times[codes]), report=False)
        model.warm_start = True
        found = [_likeliest_time(model, table[codes == g], time) for g, time in enumerate(times)]
        times, before = np.array(found) * tau / found[anchor], times
        if np.allclose(times, before, rtol=_TOL, atol=0):
            break
    else:
        message = f"The diffusion times were still changing after {_MAX_ROUNDS} rounds."
        warn(message, ConvergenceWarning)
    return dict(zip(labels, times.tolist(), strict=True)) | {labels[anchor]: tau}


def _check_heat(name: str, estimator: Any) -> None:
    if not isinstance(estimator, GraphHeatMixture):
        raise refuse(name, "a GraphHeatMixture", estimator)


def _read_groups(groups: Any, n_rows: int, reference: Hashable) -> tuple[list[Any], Ints]:
    # As objects, they keep the order in which they appear.
    given = groups.astype(object) if np.ma.is_masked(groups) else np.asarray(groups, dtype=object)
    labels, encode = distinct("groups", given)
    positions = {label: i for i, label in enumerate(labels)}
    codes = cast(Ints, read_groups(encode(positions), n_rows))
    if len(positions) > MAX_TIMES:
        raise ValueError(f"groups has {len(positions)} labels; at most {MAX_TIMES} are supported.")
    if reference not in positions:
        raise refuse("reference", f"one of the groups ({listing(map(repr, positions))})", reference)
    return list(positions), codes


def _size(model: GraphHeatMixture, X: Any, rows: np.ndarray, label: Any) -> float:
    alone = clone(model)
    try:
        alone._fit(open_input(X, sample_weight=rows), report=False)
    except ValueError as error:
        raise ValueError(f"Group {label!r} cannot be fitted on its own rows: {error}") from error
    # A group that shows no edges is at a very early time, not at none.
    return max(float(alone.weights_ @ np.abs(alone.adjacency_).sum(axis=(1, 2))) * alone.tau_, 1e-3)


def _likeliest_time(model: GraphHeatMixture, rows: Table, time: float) -> float:
    with working(check_n_jobs(model.n_jobs)) as workers:
        mixture = mixture_at(model_of(model), np.array([time]), workers)
        statistics = rows.summarise(workers)[0].e_step(mixture, workers)
    return likeliest_time(mixture.clusters.components, statistics.clusters, time)
