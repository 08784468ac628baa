"""The weights' standard errors, and what a fit must record for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import ndtri, stdtrit

from ghmm._common.errors import UnavailableError
from ghmm._common.threads import Workers, update_cost, working
from ghmm._common.types import Arrays, Bools, Floats
from ghmm._models.base import GraphModel
from ghmm._models.clusters import Moments
from ghmm._models.edges import Dependence
from ghmm._models.mixture import Mixture
from ghmm._results.jackknife import GROUP_ARRAYS
from ghmm._results.model import FittedModel, per_cluster

# What a fit records, with its axes:
# - `GraphModel.estimates`;
# - one over the number of complete, independent, Gaussian rows that would tell as much of a pair;
# - the mean and deviation of the rows' diffusion times, over tau. A mean of zero marks a cluster
#   that has no such record.
ERROR_ARRAYS = {"_estimates": "KNN", "_noise": "KNN", "_mean_span": "K", "_span_spread": "K"}


def error_arrays(
    model: GraphModel[Any],
    mixture: Mixture,
    moments: Moments,
    dependence: Sequence[Dependence],
    inflation: Floats,
    memory: float,
    mask: Bools | None,
    workers: Workers,
) -> Arrays:
    size, n_nodes = moments.origins.shape
    estimates, noise = np.zeros((2, size, n_nodes, n_nodes))

    def weigh(k: int) -> None:
        totals = dependence[k].evidence(moments.totals(k))
        component = mixture.clusters.components[k]
        # Each of a node's edges uses up a row, as do its mean and its scale.
        used = np.count_nonzero(component.graph, axis=0) + 2
        left = np.maximum(totals.n_rows - (used + used[:, None]) / 2, 0.2 * totals.n_rows)
        # A weight also leans on its neighbours' cells, so it loses more rows than its own pair.
        noise[k] = inflation[k] * totals.memory / np.maximum(left * totals.seen**1.25, 1e-6)
        np.fill_diagonal(noise[k], 0)
        if totals.n_rows > 1e-6:
            upper = np.triu(model.estimates(totals, component), 1)
            estimates[k] = upper + upper.T

    workers.map(weigh, range(size), update_cost(n_nodes) / 2)
    # Weights rest on products of cells. Under an autoregression their memory is up to a quarter
    # shorter than the one measured, and under swings of variance it is not: take the middle.
    mask = model.floors.allowed_pairs(mask, None)
    noise *= (1 - (1 - 1 / memory) / 8) * (1 if mask is None else mask)
    shares = (moments.counts + 1e-300) / (moments.counts + 1e-300).sum(axis=0)
    means = model.spans @ shares
    spreads = np.sqrt((shares * (model.spans[:, None] - means) ** 2).sum(axis=0))
    return dict(zip(ERROR_ARRAYS, (estimates, noise, means, spreads), strict=True))


def edge_errors(model: FittedModel, n_jobs: int | None) -> Floats:
    with working(n_jobs) as workers:
        found = per_cluster(lambda k: standard_errors(model, k)[0], model.adjacency, workers)
    return np.array(found)


def over_groups(model: FittedModel, contrast: Floats) -> tuple[Floats, float] | None:
    """Return the variances of a contrast of the clusters' `_estimates`, and degrees of freedom.

    Those are Satterthwaite's: one fewer than the groups, if all weigh alike.
    """
    covariances, leverages = (model.arrays[name] for name in GROUP_ARRAYS)
    weights = contrast**2 * leverages.diagonal()
    if covariances.size == 0 or not weights.any():
        return None
    variances = np.maximum(np.tensordot(np.outer(contrast, contrast), covariances), 0)
    return squareform(variances), max(weights.sum() ** 2 / (weights @ leverages @ weights) - 1, 1)


def standard_errors(model: FittedModel, k: int) -> tuple[Floats, Floats]:
    """Return those of cluster k's weights, and those that the rows alone give its `_estimates`."""
    if k in model.errors:
        return model.errors[k]
    estimates, noise, mean, spread = (model.arrays[name][k] for name in ERROR_ARRAYS)
    if mean == 0:
        raise UnavailableError(
            "This model has no edge_errors_: its parameters were given, or stored without any. "
            "Fit it to its rows; warm_start=True keeps its clusters."
        )
    # Two times with that mean and deviation stand for all.
    spans, density = np.unique([max(mean - spread, 1e-3 * mean), mean + spread]), model.densities[k]
    selected, free, by_scales = (noise * part for part in density.variances(spans))
    if (between := over_groups(model, np.eye(model.n_components)[k])) is not None:
        excess = np.maximum(between[0] - free, 0) * (noise > 0)
        # Widened, so that 1.96 errors are a 95% interval however few the groups.
        selected += excess * (stdtrit(between[1], 0.975) / ndtri(0.975)) ** 2
    errors = np.hypot(np.sqrt(selected), density.bias(estimates) * (selected > 0))
    return model.errors.setdefault(k, (errors, np.sqrt(free + by_scales)))
