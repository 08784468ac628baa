"""The public functions: single graphs, diffusion times, and loading a saved estimator."""

import os
from collections.abc import Hashable
from typing import IO, Any, Literal, TypeAlias, cast, get_args

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ghmm import _core
from ghmm._common import Arrays, Bools, Floats, Ints, checks, listing, refuse, warn, working
from ghmm._common.checks import check_number, check_time
from ghmm._common.matrices import main_variance
from ghmm._em import IndependentRows
from ghmm._estimators.fit import RECORDS
from ghmm._estimators.hmm import GraphHeatHMM
from ghmm._estimators.mixtures import GraphHeatMixture, GraphLaplacianMixture
from ghmm._graphs.smooth import smooth_graph
from ghmm._input import MAX_TIMES, open_table, read_mask
from ghmm._input.table import as_array, as_numbers, is_dask, is_frame, is_pandas, native, read_table
from ghmm._results.model import NAMES, model_of
from ghmm._storage.files import read_file
from ghmm._storage.migrations import migrate_state

_MAX_ROUNDS = 50
_TOL = 1e-3
Estimator: TypeAlias = GraphHeatHMM | GraphHeatMixture | GraphLaplacianMixture
_ESTIMATORS = {cls.__name__: cls for cls in get_args(Estimator)}


def learn_heat_graph(
    covariance: Any,
    tau: float = 0.5,
    beta: float = 0.0,
    *,
    edge_mask: Any = None,
    tol: float = 1e-9,
    max_iter: int = 10_000,
) -> Floats:
    """Return the N x N weights whose heat kernel is nearest to a covariance, in the log domain.

    It minimises ``||log(covariance) + 2 tau L||_F^2 + beta sum_ij W_ij`` over symmetric W >= 0
    with zero diagonal, where L = D - W and both triangles count.

    Parameters
    ----------
    covariance : array or data frame of shape (N, N)
        Symmetric and positive definite. A singular one is accepted with a warning. A heat kernel
        has no eigenvalue above one, so data in real units must be scaled first, and
        draws a warning if it is not.
    tau : float, default=0.5
    beta : float, default=0.0
    edge_mask : matrix, networkx graph or pairs of nodes, optional
        The pairs that may be edges.
    tol : float, default=1e-9
        The relative error in W that the duality gap must prove.
    max_iter : int, default=10000
    """
    tau, beta = check_time("tau", tau), check_number("beta", beta, zero=True)
    tol, max_iter = check_number("tol", tol, zero=True), checks.check_count("max_iter", max_iter)
    (matrix, slack, mask), n_steps = _read(covariance, edge_mask), min(max_iter, 2**31 - 1)
    try:
        adjacency, status = _core.solve_heat(matrix, tau, beta, slack, mask, tol, n_steps)
    except _core.KernelError:
        _check_definite(matrix, slack)
        raise
    # The noise in a covariance of full rank takes it up to four.
    if not 0.1 < (largest := main_variance(matrix)) < 5:
        warn(
            "A heat kernel has unit variance along its main direction, but this covariance has "
            f"{largest:.3g}, so the graph reflects the unit more than the data, and has too "
            f"{'many' if largest < 1 else 'few'} edges. Divide the covariance by that number, or "
            "fit GraphHeatMixture to the rows, which learns a scale for each column."
        )
    if status == _core.STATUS_SINGULAR:
        warn(
            "covariance is singular, so it has no logarithm. Its zero eigenvalues were raised to "
            "the level of rounding, and they dominate the graph. Add a ridge, or fit "
            "GraphHeatMixture to the rows."
        )
    elif status == _core.STATUS_NOT_CONVERGED:
        message = f"The solver did not reach tol={tol:g} in max_iter={max_iter} iterations."
        warn(message, ConvergenceWarning)
    return adjacency


def learn_smooth_graph(
    covariance: Any,
    mean_degree: float | Literal["auto"] = "auto",
    *,
    n_samples: float | None = None,
    edge_mask: Any = None,
) -> Floats:
    """Return the N x N weights on which signals with this covariance are smoothest.

    It minimises ``theta sum_ij W_ij Z_ij - sum_i log(degree_i) + ||W||_F^2 / 2``, where
    ``Z_ij = S_ii + S_jj - 2 S_ij``. The one free scale, theta, is set from `mean_degree`, so the
    result does not depend on the covariance's unit. This is the method of Kalofolias (2016).

    Parameters
    ----------
    covariance : array or data frame of shape (N, N)
        Symmetric and positive semidefinite.
    mean_degree : float or "auto", default="auto"
        The mean number of neighbours to aim for. No node is left without one. "auto" scores
        each pair as an edge of the precision, and takes the density that agrees best.
    n_samples : float, optional
        The number of rows behind the covariance. It tells "auto" the noise level, which is
        otherwise estimated.
    edge_mask : matrix, networkx graph or pairs of nodes, optional
        The pairs that may be edges.
    """
    if n_samples is not None:
        check_number("n_samples", n_samples)
    matrix, slack, mask = _read(covariance, edge_mask)
    degree = checks.check_range("mean_degree", mean_degree, 1e-9, len(matrix) - 1, auto=True)
    _check_definite(matrix, slack)
    if len(matrix) == 1:
        return np.zeros((1, 1))
    return smooth_graph(matrix / np.abs(matrix).max(), mask, degree, n_samples)


def _read(covariance: Any, edge_mask: Any) -> tuple[Floats, float, Bools | None]:
    """Return a symmetric copy, the relative error that rounding may have left, and the mask."""
    names = read_table(covariance := native(covariance))[1] if is_frame(covariance) else None
    if is_pandas(covariance) and names and set(covariance.index) == set(covariance.columns):
        covariance = covariance.loc[covariance.columns]
    matrix = as_numbers(covariance, "covariance must be a matrix of real numbers")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"covariance must be a non-empty square matrix, got shape {matrix.shape}.")
    for i, j in np.argwhere(~np.isfinite(matrix))[:1]:
        raise ValueError(f"covariance must be finite, but entry ({i}, {j}) is {matrix[i, j]}.")
    dtype = as_array(covariance).dtype
    slack = 1e-10 if dtype.kind != "f" else max(1e-10, 100 * float(np.finfo(dtype).eps))
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > slack * np.abs(matrix).max())[:1]:
        raise ValueError(
            f"covariance must be symmetric, but entry ({i}, {j}) is {matrix[i, j]:.12g} and entry "
            f"({j}, {i}) is {matrix[j, i]:.12g}."
        )
    return matrix / 2 + matrix.T / 2, slack, read_mask(edge_mask, len(matrix), names)


def _check_definite(matrix: Floats, slack: float) -> None:
    values = np.linalg.eigvalsh(matrix)
    if values[0] < -slack * values[-1] or values[-1] <= 0:
        raise ValueError(
            "covariance must be positive definite, but it is indefinite or zero: its eigenvalues "
            f"run from {values[0]:.3g} to {values[-1]:.3g}."
        ) from None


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
    sizes, size = np.abs(model_of(model).adjacency), check_number("size", size)
    checks.check_choice("measure", measure, ("trace", "frobenius", "mean_weight"))
    if not sizes.any():
        raise ValueError("model has no edges, so its graphs have no size to compare.")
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
    table = IndependentRows(**vars((data := open_table(X, groups=groups)).rows))
    codes, labels = cast(Ints, table.groups), list(data.groups or ())
    if len(labels) > MAX_TIMES:
        raise ValueError(f"groups has {len(labels)} labels; at most {MAX_TIMES} are supported.")
    if reference not in labels:
        raise refuse("reference", f"one of the groups ({listing(map(repr, labels))})", reference)
    anchor = labels.index(reference)
    seed = checks.draw_seed(estimator.random_state)
    model = clone(estimator).set_params(warm_start=False, random_state=seed)

    # A group alone shows t L, whose size is proportional to its time.
    times = np.array([_size(model, X, codes == g, labels[g]) for g in range(len(labels))])
    times *= tau / times[anchor]
    for _ in range(_MAX_ROUNDS):
        model._fit(open_table(X, diffusion_time=times[codes]), warns=False)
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


def _size(model: GraphHeatMixture, X: Any, rows: np.ndarray, label: Any) -> float:
    alone = clone(model)
    try:
        alone._fit(open_table(X, sample_weight=rows), warns=False)
    except ValueError as error:
        raise ValueError(f"Group {label!r} cannot be fitted on its own rows: {error}") from error
    # A group that shows no edges is at a very early time, not at none.
    return max(float(alone.weights_ @ np.abs(alone.adjacency_).sum(axis=(1, 2))) * alone.tau_, 1e-3)


def _likeliest_time(model: GraphHeatMixture, rows: IndependentRows, near: float) -> float:
    def loss(step: float) -> float:
        return -rows.score(model_of(model).at_times(np.array([near * 4**step]), pool), pool)[0]

    with working(checks.check_n_jobs(model.n_jobs)) as pool:
        best = minimize_scalar(loss, bounds=(-1, 1))
        return float(near * 4**best.x) if best.fun < loss(0) - 1e-9 else near


def load(path: str | os.PathLike[str] | IO[bytes]) -> Estimator:
    """Return the fitted estimator that ``save`` wrote to a file. Nothing in the file is executed.

    `path` may also be a file that is open for reading bytes. One that is truncated, damaged,
    inconsistent, no ghmm model, or of a newer format raises a ValueError.
    """
    return read_file(path, {name: cls._FAMILY.shapes for name, cls in _ESTIMATORS.items()}, _build)


def _build(name: str, stored: Arrays) -> Estimator:
    model = _ESTIMATORS[name]()
    defaults = model.get_params()
    for odd in stored.keys() - {*defaults, *model._FAMILY.shapes, *NAMES, *RECORDS}:
        raise ValueError(f"{name} has no {odd!r}.")
    model._restore(migrate_state(stored, defaults))
    return cast(Estimator, model)
