"""How many rows in order are worth one independent row, and the sample that suits that number."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ghmm._common.threads import Workers
from ghmm._models.mixture import Mixture
from ghmm._passes.series import Series
from ghmm._passes.source import Recordings
from ghmm._search.em import Run
from ghmm._search.search import PILOT, Search, child_rng

# The search samples runs of this many rows, when it cannot have them all.
_RUN = 50
# The memory is estimated from about this many cells, and at least this many batches of rows.
_N_CELLS, _N_BATCHES = 400_000, 16


def excerpt(source: Recordings, n_rows: int, run: int, stride: int, memory: float) -> Series:
    """Return one row in each `stride`; or if that is more than `n_rows`, runs of them."""
    steps = np.arange(source.cuts[-1] // stride)
    if len(steps) > n_rows:
        firsts = np.linspace(0, len(steps) - run, max(n_rows // run, 1)).astype(np.intp)
        steps = np.unique(firsts[:, None] + np.arange(run))
    # The golden ratio keeps the rows out of step with any cycle, such as the day's.
    numbers = stride * steps + (stride * (steps * (math.sqrt(5) - 1) / 2 % 1)).astype(np.intp)
    recordings = np.searchsorted(source.cuts, numbers, side="right")
    breaks = (np.diff(steps) != 1) | (np.diff(recordings) != 0)
    cuts = np.r_[0, np.flatnonzero(breaks) + 1, len(numbers)]
    return Series(source.take(numbers + 0.5), cuts, memory / stride, stride)


def series_sample(source: Recordings, size: int, memory: float) -> Series:
    """Rows that repeat their neighbours are the first to be left out."""
    stride = max(1, min(int(memory), math.ceil(source.cuts[-1] / size)))
    return excerpt(source, size, _RUN, stride, memory)


def find_memory(
    search_at: Callable[[float], Search],
    source: Recordings,
    n_components: int,
    earlier: Mixture | None,
    seed: int,
) -> float:
    """Start from the memory about one cluster, and estimate it again as a pilot fit converges."""
    batch = max(2, math.isqrt(int(source.cuts[-1])))
    size = max(_N_CELLS // source.n_nodes, _N_BATCHES * batch)
    probe = excerpt(source, size, 4 * batch, 1, 1).unlabelled()
    search = search_at(batch / 4).roughly()
    search.em.progress.enter(n_components, "memory")
    workers = search.em.workers
    earlier = earlier or search.advance(search.together(), 2).mixture
    memory = estimate_memory(probe, earlier, batch, workers)
    if memory == 1 or earlier.n_components == n_components:
        return memory

    search = search_at(memory).roughly()
    starts = search.mixed_labels(n_components, child_rng(seed, PILOT))
    run = search.best(starts, n_components, (4, 10))
    for _ in range(8):
        before = memory
        # Labels that follow every swing would hide it, so only the switches that survive twice the
        # dependence are believed.
        memory = estimate_memory(probe.with_memory(2 * before - 1), run.mixture, batch, workers)
        if memory == 1 or abs(math.log(memory / before)) < 0.1:
            break
        search = search_at(memory).roughly()
        run = search.em.run(search.sample, Run(run.statistics, run.mixture), 5)
    return memory


def estimate_memory(probe: Series, mixture: Mixture, batch: int, workers: Workers) -> float:
    """Return the long-run variance over the variance, for the series that a fit averages.

    Those are the whitened cells, their squares, and products of neighbouring ones.
    """
    labels = probe.evaluate(mixture, "labels", workers)
    values, clusters = probe.table.values, mixture.clusters
    seen, n_nodes = ~np.isnan(values).all(axis=1), probe.n_nodes
    if probe.table.incomplete:
        values = probe.evaluate(mixture, "imputed", workers)
    series = np.zeros((len(probe), 3 * n_nodes - 1))
    for k in np.unique(labels[seen]):
        rows = seen & (labels == k)
        z = (values[rows] - clusters.means[k]) @ clusters.factors[0, k]
        # Student weights keep wild rows from deciding, whatever the model's own tails.
        nu = mixture.tails.freedom(k) if mixture.tails.heavy else 30
        z *= np.sqrt((1 + n_nodes / nu) / (1 + np.einsum("ij,ij->i", z, z) / nu))[:, None]
        own = np.hstack([z, z * z, z[:, 1:] * z[:, :-1]])
        own -= own.mean(axis=0)
        series[rows] = own

    squares = np.einsum("ij,ij->j", series, series)
    varying = squares > 1e-9 * len(probe)
    if not varying.any():
        return 1.0

    lengths = np.maximum(batch // np.array([1, 3, 9]), 1)
    ratios, evident = np.empty((len(lengths), varying.sum())), False
    for i, length in enumerate(lengths):
        firsts = np.concatenate([np.arange(*ends, length) for ends in pairwise(probe.cuts)])
        sums = np.add.reduceat(series, firsts)
        ratios[i] = np.einsum("ij,ij->j", sums, sums)[varying] / squares[varying]
        # Independent rows should get the exact chain, so chance alone does not count.
        evident |= ratios[i].mean() > 1.05 + 3 * math.sqrt(2 / (len(firsts) * varying.sum()))
        # Each cluster's mean has taken up about one batch.
        ratios[i] /= max(1 - mixture.n_components / len(firsts), 0.5)
    if not evident:
        return 1.0
    # Batches miss the dependence that outlasts them, and shorter ones show how fast it grows. A
    # swing cancels out in long batches, but would sway the labels over short ones.
    longest = 2 * ratios[0] - ratios[1]
    return max(1.0, float(np.maximum(longest, ratios.max(axis=0)).mean()))
