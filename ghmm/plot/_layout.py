"""Where to draw the nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.sparse.csgraph import shortest_path

from ghmm._common.checks import listing, refuse
from ghmm._common.types import Floats, Ints
from ghmm._results.model import FittedModel


def strongest(weights: Floats, limit: int | None) -> tuple[Ints, Ints]:
    """Return the ends of the `limit` edges that are largest in magnitude, the weakest first."""
    sources, targets = np.nonzero(np.triu(weights, 1))
    order = np.argsort(-np.abs(weights[sources, targets]), kind="stable")[:limit][::-1]
    return sources[order], targets[order]


def community_order(graphs: Floats) -> Ints:
    """Return an order of the nodes in which those that reach the same others are neighbours."""
    pooled = _pooled(np.abs(graphs))
    if len(pooled) < 3:
        return np.arange(len(pooled))
    roots = np.sqrt(np.maximum(pooled.sum(axis=1), 1e-300))
    values, vectors = np.linalg.eigh(pooled / roots / roots[:, None])
    reach = vectors * np.exp(4 * values)
    return leaves_list(linkage(reach, "average", "cosine", optimal_ordering=len(reach) <= 500))


def _pooled(sizes: Floats) -> Floats:
    peaks = sizes.max(axis=(1, 2), keepdims=True)
    return (sizes / np.where(peaks > 0, peaks, 1)).sum(axis=0)


def read_positions(model: FittedModel, positions: Any) -> Floats:
    """Return (N, 2) coordinates from an array, a mapping or a frame by name, or the graphs."""
    if positions is None:
        # The weak edges only place the nodes that have no strong one.
        return _spread(_stress_layout(np.abs(model.graphs(True) + 0.1 * model.adjacency)))
    names, named = model.node_names.tolist(), model.names is not None
    if named and hasattr(positions, "loc") and list(positions.index) != list(range(len(names))):
        positions = dict(zip(positions.index, np.asarray(positions), strict=True))
    if isinstance(positions, Mapping):
        known = {str(node): point for node, point in positions.items()}
        if absent := [repr(name) for name in names if str(name) not in known]:
            raise ValueError(f"positions lacks the node(s) {listing(absent)}.")
        positions = [known[str(name)] for name in names]
    points = np.asarray(positions, dtype=float)
    if points.shape != (len(names), 2) or not np.isfinite(points).all():
        raise refuse("positions", f"finite, with shape ({len(names)}, 2)", points.shape)
    return points


def _stress_layout(adjacency: Floats) -> Floats:
    """Place nodes so that distances follow the hops along all clusters' strong edges."""
    n_nodes = len(pooled := _pooled(adjacency))
    links = np.zeros_like(pooled, dtype=bool)
    links[strongest(pooled, 2 * n_nodes)] = True
    links[np.arange(n_nodes), pooled.argmax(axis=1)] |= pooled.any(axis=1)
    hops = shortest_path(links, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Stress majorisation with weights 1 / hops^2, from a fixed start.
    pull = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(pull.sum(axis=1)) - pull, hermitian=True)
    centring = np.eye(n_nodes) - 1 / n_nodes
    points = np.random.default_rng(0).normal(0, 0.01, (n_nodes, 2))
    points[:, : min(n_nodes, 2)] += np.linalg.eigh(centring @ hops**2 @ centring)[1][:, :2]
    for _ in range(200):
        distances = np.hypot(*(points[:, None] - points).T)
        push = pull * hops / np.maximum(distances, 1e-9)
        points = inverse @ (push.sum(axis=1)[:, None] * points - push @ points)
    return points


def _spread(points: Floats) -> Floats:
    """Even out the density over a disc, so that neither outliers nor a dense core waste room."""
    points = points - np.median(points, axis=0)
    values, vectors = np.linalg.eigh(points.T @ points + 1e-9 * np.eye(2))
    points = points @ vectors[:, ::-1] / values[::-1] ** 0.25
    radii = np.hypot(*points.T) + 1e-12
    even = np.sqrt((radii.argsort().argsort() + 0.5) / len(radii))
    points = points / radii[:, None] * even[:, None]
    # Nodes that are closer than their share of the disc push each other apart.
    gap = 1.3 / np.sqrt(len(points))
    for _ in range(30 if len(points) <= 500 else 0):
        offsets = points[:, None] - points
        distances = np.hypot(*offsets.T) + 1e-9
        points = points + 0.3 * np.einsum("ij,ijk->ik", np.maximum(gap / distances - 1, 0), offsets)
    return points
