"""Which pairs set two clusters apart."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr
from scipy.stats import false_discovery_control

from ghmm._common.errors import import_extra, warn
from ghmm._common.types import Floats, Ints
from ghmm._results.errors import over_groups, standard_errors
from ghmm._results.model import FittedModel

# A cluster whose groups' squared leverages add up to more than this has only one that counts.
_ONE_GROUP = 0.9
# Between different groups, z is at most what the rows alone give. Within the same groups the two
# are about equal, and the smaller would lose power, so z may then be larger by this share.
_SLACK = 0.5
# The jackknife holds the scales fixed, and runs a few percent low between groups that differ much.
# So what they add to the rows' variance is raised by this share.
_MARGIN = 0.1


class Differences(NamedTuple):
    """One entry for each pair that may be an edge."""

    sources: Ints
    targets: Ints
    first: Floats
    second: Floats
    z: Floats
    q_values: Floats


def differences(model: FittedModel, first: object, second: object) -> Differences:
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
    q_values = false_discovery_control(2 * ndtr(-np.abs(z)))
    weights = model.adjacency[clusters][:, sources, targets]
    return Differences(sources, targets, weights[0], weights[1], z, q_values)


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


def comparison_table(model: FittedModel, first: object, second: object) -> Any:
    pandas = import_extra("pandas", "compare()")
    found, names = differences(model, first, second), model.node_names
    columns = {
        "source": names[found.sources],
        "target": names[found.targets],
        "weight_first": found.first,
        "weight_second": found.second,
        "z": found.z,
        "q_value": found.q_values,
    }
    order = np.argsort(-np.abs(found.z), kind="stable")
    return pandas.DataFrame({name: column[order] for name, column in columns.items()})
