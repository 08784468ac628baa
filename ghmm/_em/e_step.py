"""The E-step, and the other passes over one segment of rows, which is contiguous float64."""

import functools
import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ghmm import _core
from ghmm._common.rows import Rows, RowSummary, checked, find_outliers
from ghmm._common.types import Array, Floats, Ints, Output
from ghmm._em.mixture import LabelCounts, Mixture, Statistics
from ghmm._em.tails import p_values

TOO_FAR = "A row of X is so far from every cluster that its log-density overflows."
# Below this p-value, a row's cluster is in doubt too.
_SUSPECT = 0.01


@functools.lru_cache(256)
def plan(shape: tuple[int, ...], row_cost: float, scatters: bool) -> tuple[list[slice], float]:
    """Cut the rows into segments, and give the cost of one. The cuts ignore the thread count."""
    n_rows, n_nodes = shape
    # Long enough to repay a task's K x N x N arrays, short enough to convert in cache
    # and to share among many threads.
    size = min(max(n_rows / 64, 2e8 / row_cost), 2**18 / n_nodes)
    size = max(size, 1024, 3 * n_nodes if scatters else 0, min(6 * n_nodes, 3e10 / row_cost))
    if n_rows <= size:
        return [slice(None)], n_rows * row_cost
    count = 2 ** math.ceil(math.log2(n_rows / size))
    cuts = [n_rows * i // count for i in range(count + 1)]
    return [slice(*ends) for ends in pairwise(cuts)], n_rows / count * row_cost


def summarise(rows: Rows) -> RowSummary:
    incomplete = checked(rows).incomplete
    kept = rows if rows.weights is None else rows[rows.weights > 0]
    low = np.fmin.reduce(kept.values, axis=0, initial=np.nan)
    high = np.fmax.reduce(kept.values, axis=0, initial=np.nan)
    labels = [weight := float(kept.frequencies.sum())]
    if kept.labels is not None:
        labels = np.bincount(kept.labels.astype(np.intp) + 1, kept.frequencies).tolist()
    counts = +Counter(dict(enumerate(labels, -1)))
    missing = np.isnan(kept.values).sum(axis=0) if incomplete else np.zeros(len(low), np.intp)
    return RowSummary(len(kept), weight, low, high, missing, incomplete, counts)


def run_kernel(rows: Rows, mixture: Mixture, t: int, **arrays: Any) -> float:
    """Fill in the arrays for rows of the t-th diffusion time. `_core.sweep_rows` names them."""
    clusters, cells = mixture.clusters, (rows.values, rows.weights, rows.incomplete)
    given: Any = *cells, mixture.prior.weights, *clusters.density(mixture.tails.freedoms, t)
    rules = clusters.ignores_level, clusters.left_out, rows.labels
    try:
        return _core.sweep_rows(*given + rules, **arrays)
    except _core.KernelError:
        for k in np.flatnonzero(mixture.prior.weights == 0):
            for row in np.flatnonzero(rows.labels == k)[:1]:
                raise ValueError(
                    f"labels puts row {rows.numbers[row]} in cluster {k}, which a zero in weights_ "
                    "rules out. Correct the label, give the cluster a small weight, or set "
                    "warm_start=False."
                ) from None
        raise ValueError(TOO_FAR) from None


def e_step(rows: Rows, mixture: Mixture, outliers: bool, **known: Floats | None) -> Statistics:
    """Return the totals of the rows, each weighted by its responsibilities.

    `known` may have those, and the rows' distances, if a chain has found them.
    """
    moments, tails = mixture.clusters.zeros(rows), mixture.tails.zeros(mixture.clusters)
    log_likelihood, densities = 0.0, np.empty(len(rows))
    for t, positions, own in rows.by_time(mixture.clusters.times):
        arrays = moments.buffers(t) | tails.buffers(t) | known
        found = np.empty(len(own)) if outliers else None
        log_likelihood += run_kernel(own, mixture, t, log_densities=found, **arrays)
        if outliers:
            densities[positions] = found
    tails.complete(moments)
    worst = find_outliers(rows, densities) if outliers else None
    return Statistics(moments, tails, LabelCounts(moments.sizes), log_likelihood, worst)


def evaluate(rows: Rows, mixture: Mixture, output: Output) -> Array:
    if output == "labels":
        return evaluate(rows, mixture, "responsibilities").argmax(axis=1)
    result = empty_result(mixture, output, len(rows))
    for t, positions, own in rows.by_time(mixture.clusters.times):
        found = empty_result(mixture, output, len(own))
        run_kernel(own, mixture, t, **{output: found})
        result[positions] = found
    return result


def empty_result(mixture: Mixture, output: Output, n_rows: int) -> Array:
    n_components, n_nodes = mixture.clusters.means.shape
    width = n_nodes if output == "imputed" else 4 if output == "anomalies" else n_components
    shape = (n_rows,) if output in ("labels", "log_densities", "scores") else (n_rows, width)
    return np.empty(shape, dtype=np.intp if output == "labels" else np.float64)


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
        densities = evaluate(mended, mixture, "log_densities")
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
