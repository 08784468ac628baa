"""The strong edges of a graph."""

import numpy as np

from ghmm._common.types import Floats


def backbone(adjacency: Floats) -> Floats:
    """Keep the weights above half the geometric mean of the largest at their two ends.

    On real tables, indirect paths and common factors give nearly every pair a small weight. The
    density needs those, and a reader does not.
    """
    sizes = np.abs(adjacency)
    roots = np.sqrt(sizes.max(axis=-1))
    return np.where(sizes > 0.5 * (roots[..., None] * roots[..., None, :]), adjacency, 0.0)
