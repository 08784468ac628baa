"""The part of a mixture that says how fast densities fall: as a Gaussian's, or a Student's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from ghmm import _core
from ghmm._common import Arrays, Floats, Ints
from ghmm._em.gaussians import Clusters, Moments

# The degrees of freedom of a start: few enough that wild rows weigh little from the first.
_FIRST_FREEDOM = 4.0


@dataclass
class Tails:
    """With Students, the clusters' covariances are their shape matrices."""

    # (K,) degrees of freedom, of which some may be infinite; or None for Gaussians.
    freedoms: Floats | None = None
    # (K,): in a fit, a row is weighted as if its squared distance per cell were at least this.
    floors: Floats | None = None

    @property
    def heavy(self) -> bool:
        return self.freedoms is not None

    @property
    def crowded(self) -> bool:
        return self.floors is not None and bool(self.floors.any())

    def freedom(self, k: int) -> float:
        return math.inf if self.freedoms is None else float(self.freedoms[k])

    def as_array(self, n_components: int) -> Floats:
        return np.full(n_components, np.inf) if self.freedoms is None else self.freedoms

    def reordered(self, order: Ints) -> "Tails":
        return Tails(*(None if own is None else own[order] for own in (self.freedoms, self.floors)))

    def at_least(self, least: Floats | float) -> "Tails":
        return Tails(None if self.freedoms is None else self.freedoms.clip(least), self.floors)

    def n_parameters(self) -> int:
        return 0 if self.freedoms is None else int(np.isfinite(self.freedoms).sum())

    def zeros(self, clusters: Clusters) -> "Distances":
        n_times, n_components, n_nodes = clusters.factors.shape[:3]
        shape = n_times, n_components, _core.RECORD_BINS + n_nodes + 1
        return Distances(self, None if self.freedoms is None else np.zeros(shape))


@dataclass
class Distances:
    """The statistics of tails: histograms of the rows' squared distances from each cluster."""

    tails: Tails
    # (T, K, bins): the histograms, and then the weight of rows by their number of observed cells.
    # Gaussians have nothing to learn, and nor has a start.
    histograms: Floats | None = None

    def buffers(self, t: int) -> Arrays:
        if self.histograms is None:
            return {}
        return {"records": self.histograms[t], "floors": self.tails.floors}

    def complete(self, moments: Moments) -> None:
        """A pass weighs far rows down, so only the histograms tell how many there were."""
        if self.histograms is not None and self.tails.freedoms is not None:
            moments.counts = self.histograms[..., _core.RECORD_BINS :].sum(axis=2)
            moments.efficiency = 1 - 2 / (self.tails.freedoms + moments.origins.shape[1] + 2)

    def __add__(self, other: Any) -> "Distances":
        if self.histograms is None:
            return self
        return Distances(self.tails, self.histograms + other.histograms)

    def m_step(self, floored: bool = False) -> Tails:
        if self.histograms is None:
            return self.tails
        return Tails(*_core.fit_students(self.histograms.sum(axis=0), floored))


def read_tails(freedoms: Floats) -> Tails:
    return Tails(None if np.isinf(freedoms).all() else freedoms)


def first_tails(robust: bool, n_components: int, earlier: Tails | None = None) -> Tails:
    """Return the tails of a start, which keeps any degrees of freedom that an earlier fit had."""
    found = (earlier or Tails()).as_array(n_components)
    return Tails(np.where(np.isinf(found), _FIRST_FREEDOM, found) if robust else None)


def p_values(squares: Floats, n_dimensions: Ints, freedom: float) -> Floats:
    """Return the chance that a row's squared distance from its cluster is as large."""
    if math.isinf(freedom):
        return chdtrc(n_dimensions, squares)
    return fdtrc(n_dimensions, freedom, squares / n_dimensions)


def variance_ratio(freedoms: Floats | float) -> Any:
    """Return a Student's covariance over its shape. That has no bound near a nu of 2."""
    return 1 + 2 / (np.maximum(freedoms, 3) - 2)


def with_tails(noise: Floats, freedom: float, rng: np.random.Generator) -> Floats:
    """Turn rows of standard normal noise into Student ones."""
    if math.isinf(freedom):
        return noise
    return noise * np.sqrt(freedom / rng.chisquare(freedom, (len(noise), 1)))
