"""Which cluster gets which number: known labels decide, and otherwise size."""

from collections.abc import Container

import numpy as np
from scipy.optimize import linear_sum_assignment

from ghmm._common.threads import Workers
from ghmm._common.types import Ints
from ghmm._models.mixture import Mixture
from ghmm._passes.table import Table


def by_size(mixture: Mixture, labels: Container[int]) -> Ints:
    """Return the order that gives the numbers which are no labels to the largest clusters first."""
    order = np.arange(mixture.n_components)
    free = np.array([k not in labels for k in order])
    # Clusters that lie apart can be exactly as large. Their volumes do not depend on the seed.
    ranks = np.lexsort((mixture.clusters.log_dets[0], -mixture.law.weights.round(7)))
    order[free] = ranks[free[ranks]]
    return order


def matching(mixture: Mixture, known: Table, workers: Workers) -> Ints:
    """Return the order of the clusters that agrees best with the known rows' labels."""
    assert known.labels is not None
    shares = known.unlabelled().evaluate(mixture, "responsibilities", workers)
    members = known.labels == np.arange(mixture.n_components)[:, None]
    return linear_sum_assignment(members * known.frequencies @ shares, maximize=True)[1]
