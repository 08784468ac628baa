"""The variances of a graph's weights, from the Fisher information in one row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from ghmm._common.types import Floats, Ints

# Up to this many edges are judged together. Beyond that, groups ignore each other's doubt.
_MOST_EDGES = 2500


class Variances(NamedTuple):
    # Of the weights, as fitted on the selected edges.
    selected: Floats
    # Of `GraphModel.estimates`, if the scales were known, and what their own error adds.
    free: Floats
    by_scales: Floats | float = 0.0


class Edges:
    """Some edges, each as the vector e_i - sign e_j, whose square its size adds to a Laplacian."""

    def __init__(self, first: Ints, second: Ints, signs: Floats) -> None:
        self._first, self._second, self._signs = first, second, signs

    def times(self, matrix: Floats) -> Floats:
        """Return a row for each edge."""
        return matrix[self._first] - self._signs[:, None] * matrix[self._second]

    def between(self, matrix: Floats) -> Floats:
        """Return the bilinear form of each two edges."""
        return self.times(np.ascontiguousarray(self.times(matrix).T))


def edge_variances(
    adjacency: Floats, information: Callable[[Edges], Floats], free: Floats
) -> Variances:
    """`information` is for the edges and then the scales. Other pairs keep what `free` has."""
    selected, by_scales = np.triu(free, 1), np.zeros(free.shape)
    pairs = np.argwhere(np.triu(adjacency, 1))
    for group in np.array_split(pairs, len(pairs) // _MOST_EDGES + 1) if len(pairs) else ():
        first, second = group.T
        found = information(Edges(first, second, np.sign(adjacency[first, second])))
        parts = _inverse_factor(found)[:, : len(group)] ** 2
        selected[first, second] = parts.sum(axis=0)
        by_scales[first, second] = parts[len(group) :].sum(axis=0)
    return Variances(selected + selected.T, free, by_scales + by_scales.T)


def _inverse_factor(matrix: Floats) -> Floats:
    """Return a lower triangular R with R'R the inverse. Its leading block is that block's own."""
    sizes, identity = np.sqrt(matrix.diagonal()), np.eye(len(matrix))
    matrix = matrix / np.outer(sizes, sizes)
    # After long diffusion, rounding can leave the matrix indefinite.
    for lift in (0, *np.geomspace(1e-15, 1, 16)):
        try:
            factor = cholesky(matrix + lift * identity, lower=True)
        except LinAlgError:
            continue
        return solve_triangular(factor, identity, lower=True) / sizes
    raise ArithmeticError("The information about the weights is not positive definite.")
