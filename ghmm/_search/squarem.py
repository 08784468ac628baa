"""How fast EM is converging, and where it is heading: SQUAREM, of Varadhan and Roland (2008)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ghmm._common.types import Floats
from ghmm._models.mixture import Mixture

# The longest step length, which is also assumed until one is measured.
_LONGEST = 1000.0
# An extrapolation costs two passes, so it must stand for more iterations than that.
_SHORTEST = 2


class Squarem:
    """Follows one run. Every three iterates in a row give a step length and an extrapolation."""

    def __init__(self, start: Mixture | None) -> None:
        self._iterates = [] if start is None else [start]
        self._lengths: list[float] = []
        # Those of the last two extrapolations, which show a slow mode even if the lengths miss it.
        self._gains: list[float] = []

    def observe(self, iterate: Mixture, step: float) -> float:
        """Return what EM is expected to gain from the last step on, given that step's gain."""
        self._iterates.append(iterate)
        if len(self._iterates) == 3:
            # Just after an extrapolation, the quick modes hide the slow one.
            self._lengths = [*self._lengths[-2:], step_length(self._iterates)]
        return max([step * max(self._lengths, default=_LONGEST), *self._gains])

    def extrapolation(self) -> Mixture | None:
        due = len(self._iterates) == 3 and self._lengths[-1] > _SHORTEST
        return extrapolate(self._iterates, self._lengths[-1]) if due else None

    def continue_from(self, iterate: Mixture, gain: float) -> None:
        if len(self._iterates) == 3:
            self._iterates, self._gains = [iterate], [*self._gains[-1:], gain]


def step_length(iterates: Sequence[Mixture]) -> float:
    """Return 1 / (1 - rate of convergence), from three iterates in a row."""
    last = iterates[-1]

    def features(mixture: Mixture) -> Floats:
        """In units of their standard errors, roughly, so that no column's unit matters."""
        shifts = mixture.clusters.means - last.clusters.means
        offsets = np.einsum("ki,kij->kj", shifts, last.clusters.factors[0])
        volumes = mixture.clusters.log_dets[0] / math.sqrt(2 * offsets.shape[1])
        own = np.sqrt(last.law.weights)[:, None] * np.column_stack([offsets, volumes])
        return np.concatenate([2 * np.sqrt(mixture.law.weights), own.ravel()])

    first, second, third = map(features, iterates)
    step, bend = math.dist(first, second), math.dist(second - first, third - second)
    return min(step / bend, _LONGEST) if step > bend > 0 else 1.0


def extrapolate(iterates: Sequence[Mixture], length: float) -> Mixture:
    """Return the mixture that the iterates lead to, if their step length is `length`.

    It need not belong to the model, since it only supplies responsibilities.
    """

    def ahead(first: Floats, second: Floats, third: Floats) -> Floats:
        return first + 2 * length * (second - first) + length**2 * (third - 2 * second + first)

    logits, last = ahead(*(np.log(mixture.law.weights) for mixture in iterates)), iterates[-1]
    weights = np.exp(np.maximum(logits - logits.max(), -40))
    clusters = replace(
        last.clusters,
        means=ahead(*(mixture.clusters.means for mixture in iterates)),
        factors=ahead(*(mixture.clusters.factors for mixture in iterates)),
        log_dets=ahead(*(mixture.clusters.log_dets for mixture in iterates)),
    )
    return last._replace(clusters=clusters, law=replace(last.law, weights=weights / weights.sum()))
