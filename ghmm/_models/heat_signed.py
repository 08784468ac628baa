"""The log-domain step for weights of either sign, where L = diag(|W| 1) - W."""

import math
from collections.abc import Callable

import numpy as np

from ghmm import _core
from ghmm._common.types import Bools, Floats

_MAX_STEPS = 30
# Anderson's acceleration: how many steps it remembers, and the share of a residual that it adds.
_MEMORY, _MIXING = 8, 0.2


def match_degrees(
    logarithm: Callable[[Floats], Floats], u: Floats, mask: Bools | None, tol: float
) -> tuple[Floats, Floats]:
    """Find the inverse scales under which H = logarithm(u) is a Laplacian; return H and them.

    That is one equation per node: H's diagonal is the sum of the allowed weights' sizes. A factor
    common to all scales only shifts the diagonal, and is solved for exactly. With an infinite
    `tol` that is all.
    """
    allowed = ~np.eye(len(u), dtype=bool) if mask is None else mask & ~np.eye(len(u), dtype=bool)
    x, best = np.log(u), None
    points: list[Floats] = []
    residuals: list[Floats] = []
    for _ in range(_MAX_STEPS):
        target = logarithm(np.exp(x))
        residual = target.diagonal() - np.abs(target * allowed).sum(axis=1)
        common = residual.mean()
        x, residual = x + common / 2, residual - common
        target[np.diag_indices(len(u))] -= common
        size = float(np.linalg.norm(residual)) / math.sqrt(len(u))
        if best is None or size < best[0]:
            best = size, target, np.exp(x)
        if size < tol:
            break
        points, residuals = [*points, x][-_MEMORY:], [*residuals, residual][-_MEMORY:]
        step = _MIXING * residual
        if len(points) > 1:
            moves, changes = np.diff(points, axis=0).T, np.diff(residuals, axis=0).T
            step -= (moves + _MIXING * changes) @ np.linalg.lstsq(changes, residual, 1e-6)[0]
        x = x + step / max(1, 2 * np.abs(step).max())
    assert best is not None
    return best[1:]


def nearest_signed(target: Floats, penalty: float, mask: Bools | None) -> Floats:
    """Each weight has the sign that its entry asks for; the sizes solve the unsigned problem."""
    unsigned = -np.abs(target)
    np.fill_diagonal(unsigned, target.diagonal())
    sizes = np.zeros_like(target)
    _core.solve_nearest(unsigned, penalty, sizes, mask, 1e-9, 10_000)
    return np.where(sizes > 0, np.copysign(sizes, -target), 0.0)
