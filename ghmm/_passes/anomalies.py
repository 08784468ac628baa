"""How odd each row is for its cluster, and which cell is most to blame."""

from dataclasses import replace

import numpy as np

from ghmm import _core
from ghmm._common.rows import Rows
from ghmm._common.types import Floats, Ints
from ghmm._models.mixture import Mixture
from ghmm._models.tails import p_values
from ghmm._passes import segment

# Below this p-value, a row's cluster is in doubt too.
_SUSPECT = 0.01


def examine_rows(rows: Rows, mixture: Mixture, labels: Ints) -> Floats:
    """Return four columns: the cluster, the p-value, the oddest cell and its expected value.

    The last three are NaN for a row with nothing to judge.
    """
    result = _examine(rows, mixture, labels)
    # A bad cell can put its row in the wrong cluster, which would then blame another cell.
    odd = np.flatnonzero(result[:, 1] < _SUSPECT)
    suspects, best = rows[odd], np.full(len(odd), -np.inf)
    for k in range(mixture.n_components if len(odd) else 0):
        found = _examine(suspects, mixture, np.full(len(odd), k))
        mended = replace(suspects, values=suspects.values.copy())
        mended.values[np.arange(len(odd)), found[:, 2].astype(np.intp)] = found[:, 3]
        densities = segment.evaluate(mended, mixture, "log_densities")
        result[odd[densities > best], 2:] = found[densities > best, 2:]
        best = np.maximum(best, densities)
    return result


def _examine(rows: Rows, mixture: Mixture, labels: Ints) -> Floats:
    clusters, found = mixture.clusters, np.empty((len(rows), 4))
    for t, at, own in rows.by_time(clusters.times):
        found[at] = _core.blame_cells(own.values, labels[at], clusters.density(None, t))
    sizes = found[:, 1] - clusters.ignores_level
    for k in np.unique(labels):
        at = labels == k
        found[at, 1] = p_values(found[at, 0], np.maximum(sizes[at], 1), mixture.tails.freedom(k))
    found[:, 0], found[sizes < 1, 1:] = labels, np.nan
    return found
