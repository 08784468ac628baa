"""Whether the rows are what the fitted model takes them for, and what to do if they are not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ghmm._common.errors import listing, name_clusters, name_columns
from ghmm._common.spread import deviations, robust_spread
from ghmm._common.threads import Workers
from ghmm._common.types import Bools, Floats, Gaussians, Ints, Statistics, Summary
from ghmm._data.table import Table
from ghmm._results.diagnostics import covariance_of
from ghmm._results.sentinels import WILD, find_sentinels

# The rows that tails and spreads are judged from.
_N_ROWS = 600
# Tails are heavy below this many degrees of freedom, and dependence strong below this correlation.
_HEAVY, _STRONG = 10, -0.3


@dataclass(frozen=True)
class Evidence:
    """A finished fit, and a sample of its table with those rows' numbers."""

    sample: Table
    numbers: Ints
    summary: Summary
    gaussians: Gaussians
    statistics: Statistics
    names: Sequence[str] | None

    def suspects(self, more: Bools) -> tuple[Table, Ints]:
        """Return the table's misfits and some rows of the sample, each once, with their numbers."""
        rows, numbers, misfits = self.sample[more], self.numbers[more], self.statistics.misfits
        if misfits is not None:
            times = None if rows.times is None else np.r_[rows.times, misfits.times]
            rows = Table(np.r_[rows.values, misfits.values], None, times, rows.incomplete)
            numbers = np.r_[numbers, misfits.numbers]
        numbers, firsts = np.unique(numbers, return_index=True)
        return rows[firsts], numbers


def describe_sentinels(evidence: Evidence) -> Iterator[str]:
    misfits, values = evidence.statistics.misfits, evidence.sample.values
    if misfits is not None:
        values = np.r_[values, misfits.values[~np.isin(misfits.numbers, evidence.numbers)]]
    for value, columns in find_sentinels(values, evidence.summary).items():
        yield (
            f"X repeats the value {value:g}, far from all others, in "
            f"{name_columns(columns, evidence.names)}. If it stands for a missing reading, replace "
            f"it with NaN (na_values=[{value:g}] in read_csv)."
        )


def describe_tails(evidence: Evidence, workers: Workers) -> Iterator[str]:
    """Yield messages on what Gaussian clusters cannot bear: wild rows, and heavy tails."""
    sample, gaussians = evidence.sample, evidence.gaussians
    captured = _captured(evidence)
    some = slice(None, None, len(sample) // _N_ROWS + 1)
    rows, sound = sample[some], replace(gaussians, weights=gaussians.weights * ~captured)
    distances = rows.evaluate(gaussians, "distances", workers)
    log_dets = gaussians.log_dets.mean(axis=0)
    with np.errstate(divide="ignore"):
        labels = (distances + log_dets - 2 * np.log(sound.weights)).argmin(axis=1)

    held = np.zeros(len(sample), dtype=bool)
    if captured.any():
        held = captured[sample.evaluate(gaussians, "labels", workers)]
    suspects, numbers = evidence.suspects(held)
    if len(suspects):
        # The model's own distances can miss a row that has stretched its cluster to fit.
        far = suspects.evaluate(gaussians, "distances", workers) > 4 * chdtri(
            sample.n_nodes, 1e-3 / evidence.summary.n_rows
        )
        scores = np.full(suspects.values.shape, np.inf)
        for k in np.flatnonzero(~captured):
            members = rows.values[labels == k]
            if len(members) >= 10:
                own = np.abs(deviations(suspects.values, *robust_spread(members)))
                far[:, k] |= own.max(axis=1) > WILD
                nearer = own.sum(axis=1) < scores.sum(axis=1)
                scores[nearer] = own[nearer]
        wild = far[:, ~captured].all(axis=1)
        if wild.any():
            yield _describe_wild(evidence, numbers[wild], scores[wild], captured)
            kept = ~np.isin(evidence.numbers[some], numbers[wild])
            rows, labels, distances = rows[kept], labels[kept], distances[kept]

    dimensions = np.count_nonzero(rows.values == rows.values, axis=1) - gaussians.ignores_level
    own = distances[np.arange(len(rows)), labels]
    freedom = _degrees_of_freedom(own, dimensions, labels)
    if freedom < _HEAVY:
        yield (
            "The rows have heavy tails, like a Student's t with a handful of degrees of freedom, "
            "so the few furthest out decide the clusters and graphs. Use robust=True, or if the "
            "columns are skewed, take their logarithms."
        )


def _captured(evidence: Evidence) -> Bools:
    """Return the small clusters that may hold nothing but wild rows: the tiny and the diffuse."""
    gaussians, n_nodes = evidence.gaussians, evidence.sample.n_nodes
    sizes, widths = np.array(evidence.statistics.sizes), gaussians.log_dets[0] / (2 * n_nodes)
    diffuse = widths > widths[sizes.argmax()] + math.log(WILD / 2)
    small = (sizes < 0.2 * sizes.sum()) & (sizes < sizes.max())
    tiny = sizes < min(max(n_nodes, 5) + 0.5, 0.05 * sizes.sum())
    return small & (diffuse | tiny) & (sizes > 0.5)


def _describe_wild(evidence: Evidence, numbers: Ints, scores: Floats, captured: Bools) -> str:
    columns = np.flatnonzero(((scores > WILD) & (scores < np.inf)).any(axis=0))
    where = f", in {name_columns(columns, evidence.names)}" if len(columns) else ""
    effect = "Even one such row can make every pair an edge"
    if captured.any():
        effect = f"Such rows have taken {name_clusters(captured)} for themselves"
    return (
        f"X has wild values in row{'s' if len(numbers) > 1 else ''} {listing(numbers)} (counting "
        f"from 0){where}. {effect}. Use robust=True, or replace the faulty cells with NaN."
    )


def _degrees_of_freedom(distances: Floats, dimensions: Ints, labels: Ints) -> float:
    """Estimate them from Mardia's kurtosis, less what chance could add to that."""
    usable = (dimensions > 0) & (distances > 0)
    ratios, p, labels = distances[usable] / dimensions[usable], dimensions[usable], labels[usable]
    if len(ratios) < 30:
        return math.inf
    # Against each cluster's own mean, so that no error of scale passes for tails.
    ratios /= (np.bincount(labels, ratios) / np.maximum(np.bincount(labels), 1))[labels]
    excess = np.mean(ratios**2 * p / (p + 2)) - 1
    excess -= 5 * math.sqrt(np.mean(8 / (p * (p + 2))) / len(ratios))
    return 4 + 2 / excess if excess > 0 else math.inf


def describe_opposition(evidence: Evidence) -> Iterator[str]:
    """Yield a message if columns move against each other, which only negative edges can show."""
    statistics, found = evidence.statistics, []
    n_pairs = math.comb(evidence.sample.n_nodes, 2) * len(statistics.sizes)
    for k, size in enumerate(statistics.sizes):
        if size < 10 or n_pairs == 0:
            continue
        covariance = covariance_of(statistics.of(k))
        spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlations = covariance / spread / spread[:, None]
        i, j = sorted(divmod(int(correlations.argmin()), len(spread)))
        chance = math.tanh(math.sqrt(2 * math.log(1e4 * n_pairs) / (size - 3)))
        if correlations[i, j] < min(_STRONG, -chance):
            pair = name_columns([i, j], evidence.names)
            found.append((correlations[i, j], f"{pair} in cluster {k}"))
    if found:
        pairs = "; ".join(f"{where} correlate at {value:.2f}" for value, where in sorted(found)[:3])
        yield (
            f"Some columns move against each other: {pairs}. Positive weights cannot show that, so "
            "the graphs miss it, and it can pass for more clusters. Use signed=True."
        )


def describe_grid(values: Floats, names: Sequence[str] | None) -> Iterator[str]:
    """Yield a message if columns have so few distinct values that each could become a cluster."""
    steps = np.diff(np.sort(values[:: len(values) // 500 + 1], axis=0), axis=0)
    n_values = 1 + np.count_nonzero(steps > 0, axis=0)
    few = (n_values > 1) & (n_values <= min(10, len(values) / 10))
    if few.any():
        yield (
            f"X has few distinct values in {name_columns(np.flatnonzero(few), names)}, so clusters "
            "gain by settling on single values, and n_components='auto' tends to choose too many. "
            "Give n_components, or drop or pool such columns."
        )
