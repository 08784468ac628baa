"""How the weights vary between groups: a jackknife of the scoring step, one group left out."""

from itertools import islice
from typing import Any

import numpy as np

from ghmm._common.types import Arrays, Floats
from ghmm._em.gaussians import Moments
from ghmm._em.mixture import Mixture
from ghmm._graphs.edge_selection import attenuation
from ghmm._graphs.model import GraphModel
from ghmm._search.stages import FitReport

# What a fit records, with its axes:
# - for each two clusters, the covariance of their estimates of each pair's weight, over groups.
#   P is zero if there were no groups;
# - the sums of products of the groups' leverages in two clusters, which give degrees of freedom.
GROUP_ARRAYS = {"_group_covariances": "KKP", "_leverages": "KK"}
# More groups than this are pooled. Unions of independent groups are independent too.
_MOST_POOLS = 128
# The groups' moments are taken in batches of about this many numbers.
_BATCH = 2**16


def no_groups(n_components: int) -> Arrays:
    size = n_components, n_components
    return dict(zip(GROUP_ARRAYS, (np.zeros((*size, 0)), np.zeros(size)), strict=True))


def group_arrays(report: FitReport) -> Arrays:
    problem, mixture, moments = report.problem, report.mixture, report.moments
    model, workers, (size, n_nodes) = problem.model, problem.em.workers, moments.origins.shape
    if (n_groups := len(problem.summary.data.groups or ())) < 2:
        return no_groups(size)
    pools = np.arange(n_groups) * min(n_groups, _MOST_POOLS) // n_groups
    clusters = [_Cluster(model, mixture, moments, k) for k in range(size)]
    covariances = np.zeros((size, size, n_nodes * (n_nodes - 1) // 2))
    leverages, concentrations, n_seen = np.zeros((size, size)), np.zeros(size), 0
    each = problem.source.by_group(mixture, pools, workers)
    while batch := list(islice(each, max(_BATCH // moments.scatters.size, 1))):
        cost = 8.0 * len(batch) * len(moments.scatters) * n_nodes**3
        found = workers.map(lambda cluster: cluster.leave_out(batch), clusters, cost)
        changes, own, shares = (np.array(column) for column in zip(*found, strict=True))
        covariances += np.einsum("kgp,lgp->klp", changes, changes)
        leverages += own @ own.T
        concentrations += (shares**2).sum(axis=1)
        n_seen += int(shares.any(axis=0).sum())
    if n_seen < 2:
        return no_groups(size)
    # For G groups of one size, this is the jackknife's (G - 1) / G.
    roots = np.sqrt(np.maximum(1 - concentrations, 0))
    covariances *= np.outer(roots, roots)[..., None]
    return dict(zip(GROUP_ARRAYS, (covariances, leverages), strict=True))


class _Cluster:
    def __init__(self, model: GraphModel[Any], mixture: Mixture, moments: Moments, k: int) -> None:
        totals, factors = moments.totals(k), mixture.clusters.factors[:, k]
        self._k, self._n_rows = k, moments.sizes[k]
        self._masses = np.maximum(moments.masses[:, k], 1e-100)[:, None, None]
        self._covariances = moments.scatters[:, k] / self._masses
        self._precisions = factors @ factors.swapaxes(1, 2)
        self._energy = max(float(np.vdot(self._precisions, moments.scatters[:, k])), 1e-100)
        self._respond = model.response(totals, component := mixture.clusters.components[k])
        self._pairs = np.triu_indices(factors.shape[1], 1)
        # Filled-in cells hide a part of any change. So do the weights that heavy tails give the
        # rows, which EM makes up for on the edges.
        efficiency = 1 if moments.efficiency is None else moments.efficiency[k]
        shown = attenuation(totals) * np.where(component.graph != 0, efficiency, 1)
        self._gains = 1 / shown[self._pairs]

    def leave_out(self, batch: list[Moments]) -> tuple[Floats, Floats, Floats]:
        """Return how far each group moves the weights, its leverage, and its share of the rows.

        The leverage is the share of the squared distances. One loud group can decide a covariance
        with few rows, and then hardly differs from the fit.
        """
        k, changes = self._k, np.zeros((len(batch), len(self._gains)))
        shares = np.array([own.sizes[k] for own in batch]) / max(self._n_rows, 1e-100)
        scatters = np.array([own.scatters[:, k] for own in batch])
        leverages = scatters.reshape(len(batch), -1) @ self._precisions.ravel() / self._energy
        if (present := shares > 1e-9).any():
            masses = np.array([own.masses[:, k] for own in batch])[present, :, None, None]
            moved = self._respond((scatters[present] - masses * self._covariances) / self._masses)
            rest = np.maximum(1 - leverages[present, None], 1e-9)
            changes[present] = moved[:, *self._pairs] * self._gains / rest
        return changes, leverages, shares
