"""The paper's scores for clusters and graphs."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ghmm._common import Floats, Ints, by_pair

__all__ = ["clustering_nmse", "edge_f_measure", "match_clusters"]


def match_clusters(labels: Any, responsibilities: Any) -> Ints:
    """Return the fitted cluster that best matches each true one, in sorted order of the labels.

    ``model.adjacency_[match_clusters(labels, model.predict_proba(X))]`` lines the graphs up with
    the truth. The parameters are those of `clustering_nmse`.
    """
    truth, found = _memberships(labels, responsibilities)
    if found.shape[1] < truth.shape[1]:
        raise ValueError(f"labels has {len(truth.T)} clusters, but the fit only {len(found.T)}.")
    return linear_sum_assignment(truth.T @ found, maximize=True)[1]


def clustering_nmse(labels: Any, responsibilities: Any) -> float:
    """Return ``100 ||Z - gamma||_F^2 / (2 M)`` under the best matching of clusters.

    For hard labels this is the percentage of rows in the wrong cluster. If the numbers of
    clusters differ, those left over are matched with empty ones.

    Parameters
    ----------
    labels : array of shape (M,)
        The true clusters, whose one-hot form is Z.
    responsibilities : array of shape (M, K), or labels of shape (M,)
        The fitted memberships, gamma.
    """
    truth, found = _memberships(labels, responsibilities)
    overlap = truth.T @ found
    matched = overlap[linear_sum_assignment(overlap, maximize=True)].sum()
    return max(0.0, float(50 * (len(truth) + np.vdot(found, found) - 2 * matched) / len(truth)))


def edge_f_measure(true_adjacency: Any, adjacency: Any) -> float:
    """Return the F-measure of the edges: the harmonic mean of their precision and recall.

    Any weight other than zero is an edge, and two empty graphs score 1.

    Parameters
    ----------
    true_adjacency, adjacency : arrays of shape (N, N) or (K, N, N)
        For stacks, the result is the mean over the one-to-one matching of graphs that makes it
        largest. To match by rows instead, score each pair that `match_clusters` gives.
    """
    truth, found = _edge_sets("true_adjacency", true_adjacency), _edge_sets("adjacency", adjacency)
    if (shape := np.shape(true_adjacency)) != np.shape(adjacency):
        raise ValueError(f"true_adjacency has shape {shape}, but adjacency {np.shape(adjacency)}.")
    sizes = truth.sum(axis=1)[:, None] + found.sum(axis=1)
    scores = np.divide(2 * truth @ found.T, sizes, out=np.ones_like(sizes), where=sizes > 0)
    return float(scores[linear_sum_assignment(scores, maximize=True)].mean())


def _one_hot(name: str, labels: np.ndarray) -> Floats:
    if labels.ndim != 1 or len(labels) == 0:
        raise ValueError(f"{name} must have one label per row, got shape {labels.shape}.")
    if (labels != labels).any():
        raise ValueError(f"{name} has a missing label in row {np.argmax(labels != labels)}.")
    values, codes = np.unique(labels, return_inverse=True)
    return np.eye(len(values))[codes]


def _memberships(labels: Any, responsibilities: Any) -> tuple[Floats, Floats]:
    truth, found = _one_hot("labels", np.asarray(labels)), np.asarray(responsibilities)
    if found.ndim != 2:
        # Cluster numbers keep their meaning, even if one of the clusters has no rows.
        numbered = found.ndim == 1 and found.dtype.kind in "iu" and len(found) > 0
        if numbered and found.min() >= 0 and found.max() < max(len(found), truth.shape[1]):
            found = (found[:, None] == np.arange(max(found.max() + 1, truth.shape[1]))) * 1.0
        else:
            found = _one_hot("responsibilities", found)
    if len(found) != len(truth):
        raise ValueError(f"labels has {len(truth)} rows, but responsibilities has {len(found)}.")
    if not ((found >= 0).all() and np.allclose(found.sum(axis=1), 1, atol=1e-4)):
        raise ValueError("Each row of responsibilities must be non-negative and sum to one.")
    return truth, found.astype(float)


def _edge_sets(name: str, adjacency: Any) -> Floats:
    graphs = np.asarray(adjacency, dtype=float)
    if graphs.ndim not in (2, 3) or graphs.shape[-1] != graphs.shape[-2] or graphs.size == 0:
        raise ValueError(f"{name} must have shape (N, N) or (K, N, N), got {graphs.shape}.")
    if not np.isfinite(graphs).all():
        raise ValueError(f"{name} must be finite.")
    present = graphs.reshape(-1, *graphs.shape[-2:]) != 0
    return np.array([by_pair(own | own.T) for own in present], float)
