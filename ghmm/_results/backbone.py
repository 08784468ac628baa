"""The strong edges of a graph."""

import numpy as np

from ghmm._common.types import Floats


def backbone(adjacency: Floats, probabilities: Floats) -> Floats:
    """Keep the edges above half the geometric mean of the strongest at their two ends.

    On real tables, indirect paths and common factors give nearly every pair a small weight. The
    density needs those, and a reader does not. With few rows noise does the same, so an edge's
    strength is discounted by its doubt.
    """
    strengths = np.abs(adjacency) * probabilities**2
    roots = np.sqrt(strengths.max(axis=-1))
    return np.where(strengths > 0.5 * (roots[..., None] * roots[..., None, :]), adjacency, 0.0)
