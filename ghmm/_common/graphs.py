"""Small operations on adjacency matrices."""

import numpy as np

from ghmm._common.types import Bools, Floats


def laplacian(adjacency: Floats) -> Floats:
    """Return diag(|W| 1) - W, for one graph or a stack of them."""
    result = 0.0 - adjacency
    nodes = np.arange(adjacency.shape[-1])
    result[..., nodes, nodes] += np.abs(adjacency).sum(axis=-1)
    return result


def n_edges(adjacency: Floats) -> int:
    return int(np.count_nonzero(adjacency)) // 2


def mean_over_pairs(matrix: Floats) -> float:
    return float((matrix.sum() - matrix.trace()) / (matrix.size - len(matrix)))


def random_graph(n_nodes: int, mask: Bools | None, rng: np.random.Generator) -> Floats:
    """Return uniform random weights on all allowed pairs, with degrees of about one at most."""
    weights = np.triu(rng.uniform(0, 2 / n_nodes, (n_nodes, n_nodes)), 1)
    weights += weights.T
    return weights if mask is None else weights * mask
