"""The graph solver beside OSQP and Clarabel, and beside the eigendecomposition before it.

python benchmarks/solver.py
"""

import warnings
from collections.abc import Callable
from functools import partial

import clarabel
import numpy as np
import osqp
import scipy.sparse as sp
from common import header, heat_rows, interleaved, row, seconds
from threadpoolctl import threadpool_limits

from ghmm import _core

ACCURACY = 1e-6
PENALTY = 0.02


def ours(target: np.ndarray, newton: bool = True, tol: float = ACCURACY) -> np.ndarray:
    adjacency = np.zeros_like(target)
    _core.solve_nearest(target, PENALTY, adjacency, None, tol, 100_000, newton)
    return adjacency


class QuadraticProgram:
    """The problem in its sparsest form: the degrees are variables, so the Hessian is diagonal."""

    def __init__(self, target: np.ndarray) -> None:
        n = len(target)
        self.pairs = i, j = np.triu_indices(n, 1)
        self.n, self.m = n, m = n, len(i)
        # OSQP takes only 32-bit indices.
        ends = np.array([np.r_[i, j], np.tile(np.arange(m), 2)], dtype=np.int32)
        incidence = sp.csc_array((np.ones(2 * m), tuple(ends)))
        self.P = sp.diags_array(np.r_[np.full(m, 4.0), np.full(n, 2.0)], format="csc")
        self.q = np.r_[4 * target[i, j] + 2 * PENALTY, -2 * np.diag(target)]
        blocks = [[incidence, -sp.eye_array(n)], [-sp.eye_array(m), None]]
        self.A = sp.block_array(blocks, format="csc")

    def osqp(self, tol: float) -> tuple[np.ndarray, float]:
        solver = osqp.OSQP()
        lower = np.r_[np.zeros(self.n), np.full(self.m, -np.inf)]
        upper = np.zeros(self.n + self.m)
        solver.setup(self.P, self.q, self.A, lower, upper, eps_abs=tol, eps_rel=tol, verbose=False)
        result = solver.solve(raise_error=False)
        return result.x[: self.m], result.info.run_time

    def clarabel(self, tol: float) -> tuple[np.ndarray, float]:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        cones = [clarabel.ZeroConeT(self.n), clarabel.NonnegativeConeT(self.m)]
        bounds = np.zeros(self.n + self.m)
        result = clarabel.DefaultSolver(self.P, self.q, self.A, bounds, cones, settings).solve()
        return np.array(result.x[: self.m]), result.solve_time


def at_equal_accuracy(
    solve: Callable[[float], tuple[np.ndarray, float]], exact: np.ndarray
) -> Callable[[], float]:
    """Time the peer at the loosest tolerance that is as accurate as ours is asked to be."""
    for tol in 10.0 ** -np.arange(4, 15):
        if np.linalg.norm(solve(tol)[0] - exact) <= ACCURACY * np.linalg.norm(exact):
            break
    return lambda: solve(tol)[1]


def repeated(function: Callable[[], object], count: int) -> float:
    return float(np.median([seconds(function) for _ in range(count)]))


def main() -> None:
    header(
        "N",
        "ghmm (ms)",
        "OSQP / ghmm",
        "Clarabel / ghmm",
        "FISTA alone / ghmm",
        "eigendecomposition / ghmm",
    )
    for n_nodes in (20, 100, 300, 1000):
        covariance = np.cov(heat_rows(10 * n_nodes, n_nodes, 1).X.T)
        values, vectors = np.linalg.eigh(covariance)
        target = -(vectors * np.log(values)) @ vectors.T
        count = max(1, 1000 // n_nodes)
        measurements = [
            partial(repeated, partial(ours, target), count),
            partial(repeated, partial(ours, target, newton=False), count),
            partial(repeated, partial(_core.decompose, covariance), count),
        ]
        if n_nodes <= 300:
            program = QuadraticProgram(target)
            exact = ours(target, tol=1e-12)[program.pairs]
            measurements += [at_equal_accuracy(s, exact) for s in (program.osqp, program.clarabel)]
        own, fista, eigh, *peers = interleaved(measurements, 15 if n_nodes <= 100 else 3)
        ratios = [f"{peer / own:.0f}" for peer in peers] or ["", ""]
        row(n_nodes, f"{1e3 * own:.3g}", *ratios, f"{fista / own:.1f}", f"{eigh / own:.1f}")


if __name__ == "__main__":
    # OSQP converts SciPy's arrays before its timer starts.
    warnings.filterwarnings("ignore", "Converting sparse")
    # As within a fit.
    with threadpool_limits(1):
        main()
