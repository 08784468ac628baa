"""The log-domain step for weights of either sign, where L = diag(|W| 1) - W."""

import math
from collections.abc import Callable

import numpy as np

from ghmm import _core
from ghmm._common.types import Bools, Floats

_MAX_STEPS = 30
# Anderson's acceleration: how many steps it remembers, and the share of a residual that it adds.
_MEMORY, _MIXING = 8, 0.25
# With few rows the equations may have no solution. The search ends after so many steps in a row
# that leave more than this share of the least residual.
_PATIENCE, _IDLE = 2, 0.9


def match_degrees(
    logarithm: Callable[[Floats], Floats], u: Floats, mask: Bools | None, tol: float
) -> tuple[Floats, Floats]:
    """Find the inverse scales under which H = logarithm(u) is a Laplacian; return H and them.

    That is one equation per node: H's diagonal is the sum of the allowed weights' sizes. A factor
    common to all scales only shifts the diagonal, and is solved for exactly. With an infinite
    `tol` that is all.
    """
    n_nodes, x, best = len(u), np.log(u), None
    points, residuals = np.empty((2, _MAX_STEPS, n_nodes))
    n_idle = 0
    for i in range(_MAX_STEPS):
        target = logarithm(np.exp(x))
        diagonal, sizes = target.ravel()[:: n_nodes + 1], np.abs(target)
        sizes.ravel()[:: n_nodes + 1] = 0
        residual = diagonal - (sizes if mask is None else sizes * mask).sum(axis=1)
        common = residual.sum() / n_nodes
        diagonal -= common
        points[i], residuals[i] = x, residual = x + common / 2, residual - common
        size = math.sqrt(residual @ residual / n_nodes)
        n_idle = 0 if best is None or size < _IDLE * best[0] else n_idle + 1
        if best is None or size < best[0]:
            best = size, target, np.exp(x)
        if size < tol or n_idle == _PATIENCE:
            break
        step = _MIXING * residual
        if i > 0:
            earlier = slice(max(i + 1 - _MEMORY, 0), i)
            moves, changes = x - points[earlier], residual - residuals[earlier]
            step -= np.linalg.lstsq(changes.T, residual, 1e-6)[0] @ (moves + _MIXING * changes)
        x = x + step.clip(-1, 1)
    assert best is not None
    return best[1:]


def nearest_signed(target: Floats, penalty: float, mask: Bools | None) -> Floats:
    """Each weight has the sign that its entry asks for; the sizes solve the unsigned problem."""
    unsigned = -np.abs(target)
    np.fill_diagonal(unsigned, target.diagonal())
    sizes = np.zeros_like(target)
    _core.solve_nearest(unsigned, penalty, sizes, mask, 1e-9, 10_000)
    return np.where(sizes > 0, np.copysign(sizes, -target), 0.0)
