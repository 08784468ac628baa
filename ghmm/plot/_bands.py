"""A band over time for each group, shared among the clusters by their probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ghmm._common.types import Floats, Ints
from ghmm.plot._canvas import colour_of, matplotlib_module

# The share of a group's line that its band fills.
_HEIGHT = 0.85
# A row reaches to the next, unless that is more than so many usual steps away.
_GAP = 5


def draw_bands(ax: Any, shares: Floats, moments: Floats, members: Sequence[Ints]) -> None:
    """Draw group g's rows, `members[g]`, about the height g. Each cluster is one collection."""
    boxes: list[list[Floats]] = [[] for _ in shares.T]
    for g, rows in enumerate(members):
        rows = rows[~np.isnan(moments[rows])]
        rows = rows[np.argsort(moments[rows], kind="stable")]
        firsts, lefts, rights = _spans(shares[rows], moments[rows])
        sizes = _HEIGHT * shares[rows[firsts]]
        tops = g - _HEIGHT / 2 + np.cumsum(sizes, axis=1)
        for own, top, size in zip(boxes, tops.T, sizes.T, strict=True):
            corners = [[lefts, top - size], [rights, top - size], [rights, top], [lefts, top]]
            own.append(np.transpose(corners, (2, 0, 1))[size > 1e-3])
    for k, own in enumerate(boxes):
        style = {"facecolors": colour_of(k), "linewidths": 0, "antialiaseds": False}
        ax.add_collection(matplotlib_module("collections").PolyCollection(np.vstack(own), **style))


def _spans(shares: Floats, moments: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the first row, the start and the end of each run of equal rows."""
    steps = np.diff(moments)
    usual = np.median(steps[steps > 0]) if steps.any() else 1.0
    joined = (steps <= _GAP * usual) & (steps > 0)
    ends = np.where(np.r_[joined, False], np.roll(moments, -1), moments + usual)
    breaks = np.flatnonzero(~joined | np.diff(shares, axis=0).any(axis=1))
    firsts, lasts = np.r_[0, breaks + 1][: len(moments)], np.r_[breaks, -1][: len(moments)]
    return firsts, moments[firsts], ends[lasts]
