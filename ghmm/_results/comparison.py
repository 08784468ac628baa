"""Which pairs set two clusters apart."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from ghmm._common.errors import import_extra
from ghmm._common.types import Floats, Ints
from ghmm._results.errors import standard_errors
from ghmm._results.model import FittedModel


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
    if first == second:
        raise ValueError(f"first and second must be two different clusters, got {first} twice.")
    # A weight that was just dropped in one cluster and just kept in the other would look different.
    estimates = model.arrays["_estimates"][clusters]
    errors = np.hypot(*(standard_errors(model, k, selected=False) for k in clusters))
    sources, targets = np.nonzero(np.triu(errors, 1))
    weights = model.adjacency[clusters][:, sources, targets]
    z = (estimates[0] - estimates[1])[sources, targets] / errors[sources, targets]
    q_values = false_discovery_control(2 * ndtr(-np.abs(z)))
    return Differences(sources, targets, weights[0], weights[1], z, q_values)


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
