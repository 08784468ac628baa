"""How odd each row is for its cluster, and which cell is most to blame."""

from dataclasses import replace

import numpy as np

from ghmm._common.rows import Rows
from ghmm._common.types import Floats, Ints
from ghmm._models.mixture import Mixture
from ghmm._models.tails import p_values
from ghmm._passes import segment

# Rows with missing cells are solved for in batches of about this many numbers.
_BATCH = 2**20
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
    result = np.empty((len(rows), 4))
    for t, positions, own in rows.by_time(mixture.clusters.times):
        result[positions] = _examine_at(t, own.values, mixture, labels[positions])
    return result


def _examine_at(t: int, values: Floats, mixture: Mixture, labels: Ints) -> Floats:
    result, clusters = np.full((len(values), 4), np.nan), mixture.clusters
    result[:, 0], n_nodes = labels, values.shape[1]
    n_missing = np.isnan(values).sum(axis=1)
    n_free = n_nodes - n_missing - clusters.ignores_level
    for k in np.unique(labels):
        factor, own = clusters.factors[t, k], (labels == k) & (n_free > 0)
        precision = factor @ factor.T
        for size in np.unique(n_missing[own]).tolist():
            alike = np.flatnonzero(own & (n_missing == size))
            for rows in np.array_split(alike, len(alike) * size * n_nodes // _BATCH + 1):
                offsets, sharpness = _completed(values[rows] - clusters.means[k], precision, size)
                whitened = offsets @ factor
                pulls, p = whitened @ factor.T, n_free[rows]
                squares = np.einsum("ij,ij->i", whitened, whitened)
                at = np.arange(len(rows)), (np.abs(pulls) / np.sqrt(sharpness)).argmax(axis=1)
                result[rows, 1] = p_values(squares, p, mixture.tails.freedom(k))
                result[rows, 2] = at[1]
                result[rows, 3] = values[rows, at[1]] - pulls[at] / sharpness[at]
    return result


def _completed(offsets: Floats, precision: Floats, size: int) -> tuple[Floats, Floats]:
    """Fill in each row's `size` gaps; also return each cell's precision given the others seen.

    That is infinite for a gap, which is then never to blame.
    """
    if size == 0:
        return offsets, np.broadcast_to(precision.diagonal(), offsets.shape)
    gaps = np.isnan(offsets)
    nodes = gaps.nonzero()[1].reshape(-1, size)
    links = precision[nodes]
    slopes = np.linalg.solve(precision[nodes[:, :, None], nodes[:, None]], links)
    offsets[gaps] = 0
    offsets[gaps] = -np.einsum("igj,ij->ig", slopes, offsets).ravel()
    sharpness = precision.diagonal() - np.einsum("igj,igj->ij", links, slopes)
    return offsets, np.where(gaps, np.inf, np.maximum(sharpness, 1e-15 * precision.diagonal()))
