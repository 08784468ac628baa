"""Which cluster gets which number: known labels decide, and otherwise size."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ghmm._common.threads import Workers
from ghmm._common.types import Bools, Ints
from ghmm._models.mixture import Mixture
from ghmm._passes.table import Table
from ghmm._search.em import Run


def by_size(run: Run, fixed: Bools) -> Run:
    """Give the numbers that are not fixed to the other clusters, the largest first."""
    mixture, order = run.mixture, np.arange(len(fixed))
    # Clusters that lie apart can be exactly as large. Their volumes do not depend on the seed.
    ranks = np.lexsort((mixture.clusters.log_dets[0], -mixture.law.weights.round(7)))
    order[~fixed] = ranks[~fixed[ranks]]
    statistics = run.statistics.reordered(order)
    return replace(run, statistics=statistics, parameters=mixture.reordered(order))


def matching(mixture: Mixture, known: Table, workers: Workers) -> Ints:
    """Return the order of the clusters that agrees best with the known rows' labels."""
    assert known.labels is not None
    shares = known.unlabelled().evaluate(mixture, "responsibilities", workers)
    members = known.labels == np.arange(mixture.n_components)[:, None]
    return linear_sum_assignment(members * known.frequencies @ shares, maximize=True)[1]
