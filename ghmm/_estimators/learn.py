"""One graph from one covariance."""

from typing import Any, Literal

import numpy as np

from ghmm import _core
from ghmm._common.checks import check_count, check_mean_degree, check_number, check_time
from ghmm._common.errors import warn
from ghmm._common.spread import main_variance
from ghmm._common.types import Bools, Floats
from ghmm._input.mask import read_mask
from ghmm._input.table import as_array, as_numbers, is_frame, is_pandas, native, read_table
from ghmm._models.smooth import smooth_graph


def learn_heat_graph(
    covariance: Any,
    tau: float = 0.5,
    beta: float = 0.0,
    *,
    edge_mask: Any = None,
    tol: float = 1e-9,
    max_iter: int = 10_000,
) -> Floats:
    """Return the graph whose heat kernel is nearest to a covariance, in the log domain.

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

    Returns
    -------
    adjacency : array of shape (N, N)
    """
    tau, beta = check_time("tau", tau), check_number("beta", beta, zero=True)
    tol, max_iter = check_number("tol", tol, zero=True), check_count("max_iter", max_iter)
    matrix, slack, mask = _read(covariance, edge_mask)
    try:
        adjacency, status = _core.solve_heat(
            matrix, tau, beta, slack, mask, tol, min(max_iter, 2**31 - 1)
        )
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
        from sklearn.exceptions import ConvergenceWarning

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
    """Return the graph on which signals with this covariance are smoothest (Kalofolias, 2016).

    It minimises ``theta sum_ij W_ij Z_ij - sum_i log(degree_i) + ||W||_F^2 / 2``, where
    ``Z_ij = S_ii + S_jj - 2 S_ij``. The one free scale, theta, is set from `mean_degree`, so the
    result does not depend on the covariance's unit.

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

    Returns
    -------
    adjacency : array of shape (N, N)
    """
    if n_samples is not None:
        check_number("n_samples", n_samples)
    matrix, slack, mask = _read(covariance, edge_mask)
    degree = check_mean_degree(mean_degree, len(matrix))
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
