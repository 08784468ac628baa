"""The weights' standard errors, over rows and over groups, and the pairs that differ."""

import math
from itertools import islice
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import ndtr, ndtri, stdtr, stdtrit
from scipy.stats import false_discovery_control

from ghmm._common import Arrays, Bools, Floats, Records, update_cost, working
from ghmm._common.checks import UnavailableError, warn
from ghmm._em import Mixture, Moments
from ghmm._graphs.model import GraphModel
from ghmm._results.model import FittedModel, per_cluster
from ghmm._search import FitReport

# What a fit records, with its axes:
# - `GraphModel.estimates`;
# - one over the number of complete, independent, Gaussian rows that would tell as much of a pair;
# - the mean and deviation of the rows' diffusion times, over tau. A mean of zero marks a cluster
#   that has no such record.
ERROR_ARRAYS = {"_estimates": "KNN", "_noise": "KNN", "_mean_span": "K", "_span_spread": "K"}
# A cluster whose groups' squared leverages add up to more than this has only one that counts.
_ONE_GROUP = 0.9
# Between different groups, z is at most what the rows alone give. Within the same groups the two
# are about equal, and the smaller would lose power, so z may then be larger by this share.
_SLACK = 0.5
# The jackknife holds the scales fixed, and runs a few percent low between groups that differ much.
# So what they add to the rows' variance is raised by this share.
_MARGIN = 0.1
# What a fit records, with its axes:
# - for each two clusters, the covariance of their estimates of each pair's weight, over groups.
#   P is zero if there were no groups;
# - the sums of products of the groups' leverages in two clusters, which give degrees of freedom.
GROUP_ARRAYS = {"_group_covariances": "KKP", "_leverages": "KK"}
# More groups than this are pooled. Unions of independent groups are independent too.
_MOST_POOLS = 128
# The groups' moments are taken in batches of about this many numbers.
_BATCH = 2**16


def error_arrays(report: FitReport, mask: Bools | None) -> Arrays:
    problem, mixture, moments = report.problem, report.mixture, report.moments
    model, workers, (size, n_nodes) = problem.model, problem.em.workers, moments.origins.shape
    # Tails that the model leaves out raise every covariance's variance by their kurtosis.
    inflation = np.ones(size) if mixture.tails.heavy else np.maximum(_kurtosis(report), 1)
    estimates, noise = (np.zeros((size, n_nodes, n_nodes)) for _ in range(2))

    def weigh(k: int) -> None:
        totals = report.dependence[k].evidence(moments.totals(k))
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
    noise *= (1 - (1 - 1 / problem.memory) / 8) * (1 if mask is None else mask)
    shares = (moments.counts + 1e-300) / (moments.counts + 1e-300).sum(axis=0)
    means = model.spans @ shares
    spreads = np.sqrt((shares * (model.spans[:, None] - means) ** 2).sum(axis=0))
    return dict(zip(ERROR_ARRAYS, (estimates, noise, means, spreads), strict=True))


def _kurtosis(report: FitReport) -> Floats:
    """Return each cluster's, after Mardia, as a multiple of a Gaussian's.

    Squared distances count against their cluster's mean, so no error of scale passes for tails.
    """
    sample, mixture = report.problem.summary.sample, report.mixture
    rows, workers = sample[:: math.ceil(len(sample) / 3000)], report.problem.em.workers
    p = (~np.isnan(rows.values)).sum(axis=1, keepdims=True) - mixture.clusters.ignores_level
    shares = rows.evaluate(mixture, "responsibilities", workers) * rows.frequencies[:, None]
    shares, p = shares * (p > 0), np.maximum(p, 1)
    spreads = np.minimum(rows.evaluate(mixture, "distances", workers) / p, 1e100)
    fourth = (shares * spreads**2 * p / (p + 2)).sum(axis=0) * shares.sum(axis=0)
    return fourth / np.maximum((shares * spreads).sum(axis=0) ** 2, 1e-300)


def edge_errors(model: FittedModel, n_jobs: int | None) -> Floats:
    with working(n_jobs) as pool:
        return np.array(per_cluster(lambda k: standard_errors(model, k)[0], model.adjacency, pool))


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
    *parts, bent = density.variances(spans)
    selected, free, by_scales = (noise * part for part in parts)
    if (between := over_groups(model, np.eye(model.n_components)[k])) is not None:
        excess = np.maximum(between[0] - free, 0) * (noise > 0)
        # Widened, so that 1.96 errors are a 95% interval however few the groups.
        selected += excess * (stdtrit(between[1], 0.975) / ndtri(0.975)) ** 2
    bias = (model.adjacency[k] - np.maximum(estimates, 0)) * (selected > 0) if bent else 0
    return model.errors.setdefault(k, (np.sqrt(selected + bias**2), np.sqrt(free + by_scales)))


def differences(model: FittedModel, first: object, second: object) -> Records:
    """Test each pair that may be an edge. The clearest difference comes first."""
    clusters = [model.check_cluster("first", first), model.check_cluster("second", second)]
    if clusters[0] == clusters[1]:
        raise ValueError(f"first and second must be two different clusters, got {first!r} twice.")
    errors = np.hypot(*(standard_errors(model, k)[1] for k in clusters))
    pairs = sources, targets = np.nonzero(np.triu(errors, 1))
    # A weight that was just dropped in one cluster and just kept in the other would look different.
    estimates = model.arrays["_estimates"][clusters][:, *pairs]
    allowed = estimates if model.arrays.get("_signed") else np.maximum(estimates, 0)
    between = over_groups(model, np.subtract(*np.eye(model.n_components)[clusters]))
    if between is None:
        z = (allowed[0] - allowed[1]) / errors[pairs]
    else:
        # Within a group the two estimates err together, so raising one to zero would lose power.
        changes = (estimates[0] - estimates[1]) * allowed.any(axis=0)
        overlap, variances = _overlap(model, clusters), between[0][pairs]
        variances += _MARGIN * (1 - overlap) * np.maximum(variances - errors[pairs] ** 2, 0)
        t = np.abs(changes) / np.maximum(np.sqrt(variances), 1e-100)
        most = (1 + _SLACK * overlap) * np.abs(changes) / errors[pairs]
        z = np.copysign(np.minimum(-ndtri(stdtr(between[1], -t)), most), changes)
    found: Records = {"source": sources, "target": targets}
    found["weight_first"], found["weight_second"] = model.adjacency[clusters][:, sources, targets]
    found["z"], found["q_value"] = z, false_discovery_control(2 * ndtr(-np.abs(z)))
    order = np.argsort(-np.abs(z), kind="stable")
    return {name: column[order] for name, column in found.items()}


def _overlap(model: FittedModel, clusters: list[int]) -> float:
    """Return how far two clusters have the same groups, from 0 to 1. One group counts for none."""
    (first, both), (_, second) = model.arrays["_leverages"][np.ix_(clusters, clusters)]
    lone = [k for k, own in zip(clusters, (first, second), strict=True) if own > _ONE_GROUP]
    for k in lone:
        warn(
            f"Cluster {k} rests on one group or recording, so nothing shows how its weights vary "
            "between them, and its differences may be that one's alone. If the group only has far "
            "larger values than the rest, scale them all alike."
        )
    return 0.0 if lone else float(both / max(np.sqrt(first * second), 1e-100))


def group_arrays(report: FitReport) -> Arrays:
    """Find how the weights vary between groups, by a jackknife of the scoring step."""
    problem, mixture, moments = report.problem, report.mixture, report.moments
    model, workers, (size, n_nodes) = problem.model, problem.em.workers, moments.origins.shape
    if (n_groups := len(problem.summary.data.groups or ())) < 2:
        return {}
    pools = np.arange(n_groups) * min(n_groups, _MOST_POOLS) // n_groups
    clusters = [_jackknife(model, mixture, moments, k) for k in range(size)]
    covariances = np.zeros((size, size, n_nodes * (n_nodes - 1) // 2))
    leverages, concentrations, n_seen = np.zeros((size, size)), np.zeros(size), 0
    each = problem.source.by_group(mixture, pools, workers)
    while batch := list(islice(each, max(_BATCH // moments.scatters.size, 1))):
        cost = 8.0 * len(batch) * len(moments.scatters) * n_nodes**3
        found = workers.map(lambda leave_out: leave_out(batch), clusters, cost)
        changes, own, shares = (np.array(column) for column in zip(*found, strict=True))
        covariances += np.einsum("kgp,lgp->klp", changes, changes)
        leverages += own @ own.T
        concentrations += (shares**2).sum(axis=1)
        n_seen += int(shares.any(axis=0).sum())
    if n_seen < 2:
        return {}
    # For G groups of one size, this is the jackknife's (G - 1) / G.
    roots = np.sqrt(np.maximum(1 - concentrations, 0))
    covariances *= np.outer(roots, roots)[..., None]
    return dict(zip(GROUP_ARRAYS, (covariances, leverages), strict=True))


def _jackknife(model: GraphModel[Any], mixture: Mixture, moments: Moments, k: int) -> Any:
    totals, factors = moments.totals(k), mixture.clusters.factors[:, k]
    mass = np.maximum(moments.masses[:, k], 1e-100)[:, None, None]
    covariances, precisions = moments.scatters[:, k] / mass, factors @ factors.swapaxes(1, 2)
    energy = max(float(np.vdot(precisions, moments.scatters[:, k])), 1e-100)
    respond = model.response(totals, component := mixture.clusters.components[k])
    pairs = np.triu_indices(factors.shape[1], 1)
    # Filled-in cells hide a part of any change. So do the weights that heavy tails give the rows,
    # which EM makes up for on the edges.
    efficiency = 1 if moments.efficiency is None else moments.efficiency[k]
    shown = (totals.attenuation * np.where(component.graph != 0, efficiency, 1))[pairs]

    def leave_out(batch: list[Moments]) -> tuple[Floats, Floats, Floats]:
        """Return how far each group moves the weights, its leverage, and its share of the rows.

        The leverage is the share of the squared distances. One loud group can decide a covariance
        with few rows, and then hardly differs from the fit.
        """
        changes = np.zeros((len(batch), len(shown)))
        shares = np.array([own.sizes[k] for own in batch]) / max(moments.sizes[k], 1e-100)
        scatters = np.array([own.scatters[:, k] for own in batch])
        leverages = scatters.reshape(len(batch), -1) @ precisions.ravel() / energy
        if (present := shares > 1e-9).any():
            masses = np.array([own.masses[:, k] for own in batch])[present, :, None, None]
            moved = respond((scatters[present] - masses * covariances) / mass)[:, *pairs]
            changes[present] = moved / shown / np.maximum(1 - leverages[present, None], 1e-9)
        return changes, leverages, shares

    return leave_out
