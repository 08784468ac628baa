"""The heat component as its attributes give it, diag(s) exp(-2 t L) diag(s), and its errors."""

from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from ghmm import _core
from ghmm._common import Floats, Ints, laplacian, n_edges
from ghmm._graphs.model import Variances

# Up to this many edges are judged together. Beyond that, groups ignore each other's doubt.
_MOST_EDGES = 2500


def count_others(n_nodes: int, scaling: int) -> int:
    """Count one cluster's parameters other than edges: its means and scales."""
    return n_nodes + (0, 1, n_nodes)[scaling]


class HeatDensity:
    ignores_level = False

    def __init__(self, adjacency: Floats, scales: Floats, tau: float, scaling: int) -> None:
        values, self._vectors = _core.decompose(laplacian(adjacency))
        self._values = np.maximum(values, 0)
        self._adjacency, self._scales, self._tau, self._scaling = adjacency, scales, tau, scaling
        self.n_parameters = count_others(len(scales), scaling) + n_edges(adjacency)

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

    def variances(self, spans: Floats) -> Variances:
        times = self._tau * spans
        # With all pairs and the diagonal free, the information is diagonal in the eigenbasis.
        gaps = np.maximum(np.abs(self._values - self._values[:, None]), 1e-10)
        gains = sum((2 * np.sinh(np.minimum(time * gaps, 150)) / gaps) ** 2 for time in times)
        squares = self._vectors**2
        free = squares.T @ (len(times) / gains) @ squares
        selected, by_scales = np.triu(free, 1), np.zeros(free.shape)
        pairs = np.argwhere(np.triu(self._adjacency, 1))
        for group in np.array_split(pairs, len(pairs) // _MOST_EDGES + 1) if len(pairs) else ():
            found = np.mean([self._information(group, time) for time in times], axis=0)
            parts = _inverse_factor(found)[:, : len(group)] ** 2
            selected[*group.T], by_scales[*group.T] = parts.sum(0), parts[len(group) :].sum(0)
        return Variances(selected + selected.T, free, by_scales + by_scales.T)

    def _information(self, pairs: Ints, time: float) -> Floats:
        """For the edges' sizes and the log scales. Each derivative of exp(H) is an integral."""
        values, signs = 2 * time * self._values, np.sign(self._adjacency[*pairs.T, None])
        values = np.clip(values - values[-1] / 2, -100, 100)

        def power(s: float) -> Floats:
            return self._vectors.T * np.exp(s * values) @ self._vectors

        def by_edge(matrix: Floats) -> Floats:
            """An edge is the vector e_i - sign e_j, whose square its size adds to a Laplacian."""
            return matrix[pairs[:, 0]] - signs * matrix[pairs[:, 1]]

        own, mixed = np.zeros((len(pairs), len(pairs))), np.zeros((len(pairs), len(values)))
        points, weights = np.polynomial.legendre.leggauss(5 + int(values[-1]))
        for s, weight in zip((points + 1) / 2, weights / 2, strict=True):
            up, down = by_edge(power(s)), by_edge(power(-s))
            own += 4 * time**2 * weight * (1 - s) * by_edge(up.T.copy()) * by_edge(down.T.copy())
            mixed += 2 * time * weight * up * down
        # Each fitted scale is a column of this.
        n_nodes = len(values)
        basis = np.eye(n_nodes) if self._scaling == 2 else np.ones((n_nodes, self._scaling))
        mixed = mixed @ basis
        scales = basis.T @ (np.eye(n_nodes) + power(1) * power(-1)) @ basis
        return np.block([[own, mixed], [mixed.T, scales]])


def _inverse_factor(matrix: Floats) -> Floats:
    """Return a lower triangular R with R'R the inverse. Its leading block is that block's own."""
    sizes, identity = np.sqrt(matrix.diagonal()), np.eye(len(matrix))
    matrix = matrix / np.outer(sizes, sizes)
    # After long diffusion, rounding can leave the matrix indefinite.
    for lift in (0, *np.geomspace(1e-15, 1, 16)):
        with suppress(LinAlgError):
            factor = cholesky(matrix + lift * identity, lower=True)
            return solve_triangular(factor, identity, lower=True) / sizes
    raise ArithmeticError("The information about the weights is not positive definite.")
