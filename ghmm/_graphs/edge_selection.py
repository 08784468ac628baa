"""What a cluster's rows say of each pair, as scores that allow for missing cells and memory."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import squareform

from ghmm._common.types import Bools, Floats, Ints
from ghmm._em.gaussians import Totals


class Dependence(NamedTuple):
    """What a cluster's rows are worth as evidence for edges, given what ties them."""

    # Each pair's rows for one independent row, or None if they are independent.
    memory: Floats | None = None
    # The totals of their changes or log-ratios, if trends or a common whole would pass for edges.
    transformed: Totals | None = None

    def evidence(self, totals: Totals) -> Totals:
        """Return the totals that edges are scored on."""
        own = totals if self.memory is None else totals.discounted(self.memory)
        return self.transformed or own


class Support(NamedTuple):
    """The pairs that may have weight."""

    ends: Ints  # (E, 2)
    signs: Floats  # (E,)
    # (2, E): the mean and inverse variance of each weight, going by the other clusters.
    pull: Floats

    @staticmethod
    def of(graph: Floats) -> "Support":
        ends = np.argwhere(np.triu(graph))
        return Support(ends, np.sign(graph[*ends.T]), np.zeros((2, len(ends))))


def by_pair(matrix: Any) -> Any:
    """Return the entries above the diagonal, row by row. `squareform` puts them back."""
    return squareform(matrix, "tovector", checks=False)


def allowed_scores(scores: Floats, mask: Bools | None) -> Floats:
    return scores if mask is None else scores[by_pair(mask)]


def precisions_of(errors: Floats, totals: Totals) -> Floats:
    """Return one over the standard errors, given those for complete and independent rows."""
    return np.divide(np.sqrt(totals.seen / totals.memory), errors, dtype=errors.dtype)


def unfilled(estimate: Floats, totals: Totals, filler: Floats | None) -> Floats:
    """Filled-in cells carry no information, and pull the estimate towards the filler."""
    if totals.unseen is None or filler is None:
        return estimate
    return filler + (estimate - filler) / attenuation(totals)


def attenuation(totals: Totals) -> Floats:
    """Where few rows see a pair, undoing the filler's pull in full would only amplify noise."""
    return np.maximum(totals.seen, 0.25)


def negative_width(scores: Floats) -> float:
    """No edge makes a score negative, so those show the width of the scores that are no edge.

    Ten imagined scores of width one steady the estimate.
    """
    negative = np.maximum(scores[scores < 0], -8)
    return math.sqrt((negative @ negative + 10) / (len(negative) + 10))
