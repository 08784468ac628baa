"""One group's rows, centred, standardised, and mapped to the covariance of all the groups."""

from collections.abc import Iterable

import numpy as np

from ghmm import _core
from ghmm._common.threads import Workers
from ghmm._common.types import Floats
from ghmm._models.clusters import Clusters
from ghmm._models.independent import Independent
from ghmm._models.mixture import Mixture
from ghmm._models.tails import Gaussian
from ghmm._passes.table import Table

# A group's covariance takes this many imagined rows of the pooled one, for each column.
_IMAGINED = 0.25
# Directions with less variance than this, in standardised columns, have none.
_FLAT = 1e-10
_EM_STEPS = 10


def centred(values: Floats) -> Floats:
    # Offsets from the minimum keep a constant column exactly constant.
    offsets = values - np.fmin.reduce(values)
    return offsets - _mean(offsets)


def standardised(values: Floats) -> Floats:
    """A column that does not vary is missing afterwards."""
    offsets = centred(values)
    deviations = np.sqrt(_mean(offsets**2))
    return offsets / np.where(deviations > 0, deviations, np.nan)


def pooled_covariance(groups: Iterable[Floats], workers: Workers) -> Floats:
    """Return the mean of the standardised groups' covariances, each by its rows."""
    scatter, n_rows = np.zeros(()), 0
    for values in groups:
        own = _completed(values, np.eye(values.shape[1]), workers)[1]
        scatter, n_rows = scatter + own, n_rows + len(values)
    return scatter / n_rows


def roots(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the symmetric root and its inverse, which leaves flat directions as they are."""
    values, vectors = _core.decompose(np.ascontiguousarray(covariance, np.float64))
    sizes = np.sqrt(np.where(values > _FLAT, values, 1))
    return vectors.T * sizes @ vectors, vectors.T / sizes @ vectors


def recoloured(values: Floats, root: Floats, whitener: Floats, workers: Workers) -> Floats:
    """Whiten by the pooled covariance and then by the group's own, and colour again."""
    filled, scatter = _completed(values, root @ root, workers)
    own = _shrunk(whitener @ scatter @ whitener, len(values), np.eye(len(root)))
    return np.where(np.isnan(values), np.nan, filled @ (whitener @ roots(own)[1] @ root))


def _mean(values: Floats) -> Floats:
    return np.nansum(values, axis=0) / np.maximum(np.count_nonzero(~np.isnan(values), axis=0), 1)


def _shrunk(scatter: Floats, n_rows: int, target: Floats) -> Floats:
    imagined = _IMAGINED * len(target)
    return (scatter + imagined * target) / (n_rows + imagined)


def _completed(values: Floats, target: Floats, workers: Workers) -> tuple[Floats, Floats]:
    """Return the rows with their missing cells filled in, and their expected scatter, by EM."""
    if not np.isnan(values).any():
        return values, values.T @ values
    table, covariance, size = Table(values, incomplete=True), target, len(target)
    for _ in range(_EM_STEPS):
        gaussian = Clusters.of(np.zeros((1, size)), (covariance + _FLAT * np.eye(size))[None])
        mixture = Mixture(gaussian, Gaussian(), Independent(np.ones(1)))
        scatter = table.e_step(mixture, workers).clusters.scatters[0, 0]
        covariance = _shrunk(scatter, len(values), target)
    return table.evaluate(mixture, "imputed", workers), scatter
