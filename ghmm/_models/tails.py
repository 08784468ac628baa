"""The part of a mixture that says how fast densities fall: as a Gaussian's, or a Student's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import chdtrc, fdtrc

from ghmm import _core
from ghmm._common.types import Arrays, Floats, Ints
from ghmm._models.clusters import Clusters, Moments

# The degrees of freedom of a start: few enough that wild rows weigh little from the first.
FIRST_FREEDOM = 4.0


class Gaussian:
    heavy, crowded, freedoms = False, False, None

    def freedom(self, k: int) -> float:
        return math.inf

    def reordered(self, order: Ints) -> Gaussian:
        return self

    def at_least(self, freedoms: Floats | float) -> Gaussian:
        return self

    def n_parameters(self, n_rows: float) -> int:
        return 0

    def arrays(self, n_components: int) -> Arrays:
        return {"degrees_of_freedom_": np.full(n_components, np.inf)}

    def zeros(self, clusters: Clusters) -> Fixed:
        return Fixed(self)


@dataclass
class Student:
    """The clusters' covariances are then the Students' shape matrices."""

    freedoms: Floats  # (K,) degrees of freedom, of which some may be infinite
    # (K,): in a fit, a row is weighted as if its squared distance per cell were at least this.
    floors: Floats | None = None
    heavy = True

    @property
    def crowded(self) -> bool:
        return self.floors is not None and bool(self.floors.any())

    def freedom(self, k: int) -> float:
        return float(self.freedoms[k])

    def reordered(self, order: Ints) -> Student:
        return Student(self.freedoms[order], None if self.floors is None else self.floors[order])

    def at_least(self, freedoms: Floats | float) -> Student:
        return Student(np.maximum(self.freedoms, freedoms), self.floors)

    def n_parameters(self, n_rows: float) -> int:
        return int(np.isfinite(self.freedoms).sum())

    def arrays(self, n_components: int) -> Arrays:
        return {"degrees_of_freedom_": self.freedoms}

    def zeros(self, clusters: Clusters) -> Distances:
        n_times, n_components, n_nodes = clusters.factors.shape[:3]
        shape = n_times, n_components, _core.RECORD_BINS + n_nodes + 1
        return Distances(self, np.zeros(shape))


Tails: TypeAlias = Gaussian | Student


@dataclass
class Fixed:
    """The statistics of tails that have nothing to learn: Gaussian ones, and those of a start."""

    tails: Tails

    def buffers(self, t: int) -> Arrays:
        return {}

    def complete(self, moments: Moments) -> None:
        pass

    def __add__(self, other: Any) -> Fixed:
        return self

    def m_step(self, floored: bool = False) -> Tails:
        return self.tails


@dataclass
class Distances:
    """The statistics of Students: histograms of the rows' squared distances from each cluster."""

    tails: Student
    # (T, K, bins): the histograms, and then the weight of rows by their number of observed cells.
    histograms: Floats

    def buffers(self, t: int) -> Arrays:
        return {"records": self.histograms[t], "floors": self.tails.floors}

    def complete(self, moments: Moments) -> None:
        """A pass weighs far rows down, so only the histograms tell how many there were."""
        moments.counts = self.histograms[..., _core.RECORD_BINS :].sum(axis=2)
        moments.efficiency = 1 - 2 / (self.tails.freedoms + moments.origins.shape[1] + 2)

    def __add__(self, other: Any) -> Distances:
        return Distances(self.tails, self.histograms + other.histograms)

    def m_step(self, floored: bool = False) -> Student:
        return Student(*_core.fit_students(self.histograms.sum(axis=0), floored))


TailStatistics: TypeAlias = Fixed | Distances


def read_tails(freedoms: Floats) -> Tails:
    return Gaussian() if np.isinf(freedoms).all() else Student(freedoms)


def first_tails(robust: bool, n_components: int, earlier: Tails | None = None) -> Tails:
    """Return the tails of a start, which keeps any degrees of freedom that an earlier fit had."""
    if not robust:
        return Gaussian()
    found = np.array([(earlier or Gaussian()).freedom(k) for k in range(n_components)])
    return Student(np.where(np.isinf(found), FIRST_FREEDOM, found))


def p_values(squares: Floats, n_dimensions: Ints, freedom: float) -> Floats:
    """Return the chance that a row's squared distance from its cluster is as large."""
    if math.isinf(freedom):
        return chdtrc(n_dimensions, squares)
    return fdtrc(n_dimensions, freedom, squares / n_dimensions)


def variance_ratio(freedoms: Floats | float) -> Any:
    """Return a Student's covariance over its shape. That has no bound near a nu of 2."""
    return 1 + 2 / (np.maximum(freedoms, 3) - 2)


def kurtosis(shares: Floats, squares: Floats, n_dimensions: Ints) -> Floats:
    """Return each cluster's, after Mardia, as a multiple of a Gaussian's.

    Squared distances count against their cluster's mean, so no error of scale passes for tails.
    """
    shares, p = shares * (n_dimensions > 0)[:, None], np.maximum(n_dimensions, 1)[:, None]
    spreads = np.minimum(squares / p, 1e100)
    fourth = (shares * spreads**2 * p / (p + 2)).sum(axis=0) * shares.sum(axis=0)
    return fourth / np.maximum((shares * spreads).sum(axis=0) ** 2, 1e-300)


def with_tails(noise: Floats, freedom: float, rng: np.random.Generator) -> Floats:
    """Turn rows of standard normal noise into Student ones."""
    if math.isinf(freedom):
        return noise
    return noise * np.sqrt(freedom / rng.chisquare(freedom, (len(noise), 1)))
