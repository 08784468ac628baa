"""The heat component as a fit publishes it: covariance diag(s) exp(-2 t L) diag(s)."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ghmm import _core
from ghmm._common.graphs import laplacian, n_edges
from ghmm._common.types import Floats, Statistics


def count_parameters(graph: Floats, scaling: int) -> int:
    """Count one cluster's means, scales and edges."""
    return len(graph) + (0, 1, len(graph))[scaling] + n_edges(graph)


class HeatDensity:
    def __init__(self, adjacency: Floats, scales: Floats, tau: float, scaling: int) -> None:
        values, self._vectors = _core.decompose(laplacian(adjacency))
        self._values = np.maximum(values, 0)
        self._scales, self._tau = scales, tau
        self.n_parameters = count_parameters(adjacency, scaling)

    def factor(self, time: float | None) -> tuple[Floats, float]:
        time = self._tau if time is None else time
        with np.errstate(over="ignore"):
            gains = np.exp(2 * time * self._values)
        if not np.isfinite(gains).all():
            raise ValueError(
                f"A cluster has diffused so far by time {time:g} that its density overflows. "
                "Check that tau and diffusion_time are in the same unit."
            )
        log_det = 2 * float(np.log(self._scales).sum() - time * self._values.sum())
        return _core.factor_from_spectrum(gains, self._vectors) / self._scales[:, None], log_det

    def root(self, time: float | None) -> Floats:
        time = self._tau if time is None else time
        halves = self._vectors * np.exp(-time * self._values / 2)[:, None]
        return self._scales[:, None] * (halves.T @ halves)

    def modes(self, scatter: Floats, count: float) -> Floats:
        """Return, as three rows, each eigenvalue, the scatter along its vector, and the count."""
        scaled = self._vectors / self._scales
        energies = np.einsum("ai,ai->a", scaled @ scatter, scaled)
        return np.maximum([self._values, energies, np.full(len(energies), count)], 0)


def likeliest_time(densities: Sequence[HeatDensity], statistics: Statistics, near: float) -> float:
    """Minimise sum_a c_a exp(2 t l_a) - 2 t n_a l_a over the eigenvalues l_a: it is convex."""
    clusters = zip(densities, statistics.scatters[0], statistics.sizes, strict=True)
    values, energies, counts = np.hstack([d.modes(s, n) for d, s, n in clusters])

    def slope(t: float) -> float:
        return float(values @ (energies * np.exp(np.minimum(2 * t * values, 400)) - counts))

    low, high = near / 4, near * 4
    if not slope(low) < 0 < slope(high):
        return near if not values.any() else low if slope(low) >= 0 else high
    return float(brentq(slope, low, high, xtol=1e-8 * near))
