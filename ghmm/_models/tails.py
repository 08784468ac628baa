"""Student tails, which any component model can have."""

import math

import numpy as np

from ghmm import _core
from ghmm._common.types import Floats, Statistics

# The degrees of freedom of a start: few enough that wild rows weigh little from the first.
FIRST_FREEDOM = 4.0


def next_freedoms(statistics: Statistics) -> Floats | None:
    """The M-step. A start has no distances yet, and keeps its own."""
    if statistics.records is None:
        return statistics.freedoms
    return _core.fit_freedoms(statistics.records)


def with_tails(noise: Floats, freedom: float, rng: np.random.Generator) -> Floats:
    """Turn rows of standard normal noise into Student ones."""
    if math.isinf(freedom):
        return noise
    return noise * np.sqrt(freedom / rng.chisquare(freedom, (len(noise), 1)))
