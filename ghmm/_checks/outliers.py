"""What Gaussian clusters cannot bear: sentinels for no reading, wild rows and heavy tails."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from ghmm._checks.evidence import Evidence
from ghmm._common.errors import listing, name_clusters, name_columns
from ghmm._common.rows import Summary
from ghmm._common.spread import deviations, robust_spread
from ghmm._common.types import Bools, Floats, Ints
from ghmm._models.tails import kurtosis
from ghmm._passes.table import Table

# A cell is wild this many robust deviations from its column's median.
_WILD = 10
# The rows that tails and spreads are judged from.
_N_ROWS = 600
# Tails are heavy below this many degrees of freedom.
_HEAVY = 10


def sentinels(evidence: Evidence) -> Iterator[str]:
    sample, outliers = evidence.sample, evidence.outliers
    values = sample.values
    if outliers is not None:
        unseen = ~np.isin(outliers.rows.numbers, sample.numbers)
        values = np.r_[values, outliers.rows.values[unseen]]
    for value, columns in _find_sentinels(values, evidence.summary, *evidence.spread).items():
        yield (
            f"X repeats the value {value:g}, far from all others, in "
            f"{name_columns(columns, evidence.data.names)}. If it stands for a missing reading, "
            f"replace it with NaN (na_values=[{value:g}] in read_csv)."
        )


def _find_sentinels(
    values: Floats, summary: Summary, centre: Floats, spread: Floats
) -> dict[float, list[int]]:
    """Return each repeated value that lies far beyond the rest, with the columns that have it."""
    found: dict[float, list[int]] = {}
    for ends in summary.low, summary.high:
        counts = np.count_nonzero(values == ends, axis=0)
        # Either it is far out, or so common that it hides that.
        suspect = (np.abs(ends - centre) > 8 * spread) | (counts >= 0.05 * len(values))
        for j in np.flatnonzero(suspect & (counts > 0) & (counts < 0.9 * len(values))).tolist():
            rest = np.unique(values[:, j])
            rest = rest[(rest != ends[j]) & ~np.isnan(rest)]
            if len(rest) >= 5 and np.abs(rest - ends[j]).min() > 2 * np.ptp(rest):
                found.setdefault(float(ends[j]), []).append(j)
    return {value: js for value, js in found.items() if (values[:, js] == value).sum() >= 3}


def inliers(values: Floats, summary: Summary, centre: Floats, spread: Floats) -> Bools:
    """Return the rows that a robust search should go by.

    Left in, sentinels or a handful of wild rows can gain more as a cluster than a real one.
    """
    marked = np.zeros(len(values), dtype=bool)
    for value, columns in _find_sentinels(values, summary, centre, spread).items():
        marked |= (values[:, columns] == value).any(axis=1)
    if marked.mean() > 0.3:
        marked[:] = False
    wild = ~marked & (np.abs(deviations(values, centre, spread)) > _WILD).any(axis=1)
    few = wild.sum() <= min(2 * values.shape[1] + 5, 0.05 * len(values))
    return ~(marked | wild) if few else ~marked


def heavy_tails(evidence: Evidence) -> Iterator[str]:
    sample, mixture, workers = evidence.sample, evidence.mixture, evidence.workers
    if mixture.tails.heavy:
        return
    rows, distances = evidence.measured
    step, captured = len(rows) // _N_ROWS + 1, _captured(evidence)
    rows, distances = rows[::step], distances[::step]
    with np.errstate(divide="ignore"):
        log_weights = np.log(mixture.law.weights * ~captured)
    labels = (distances + mixture.clusters.log_dets.mean(axis=0) - 2 * log_weights).argmin(axis=1)

    suspects = _suspects(evidence, captured)
    if len(suspects):
        # The model's own distances can miss a row that has stretched its cluster to fit.
        limit = 4 * chdtri(sample.n_nodes, 1e-3 / evidence.summary.n_rows)
        far = suspects.evaluate(mixture, "distances", workers) > limit
        scores = np.full(suspects.values.shape, np.inf)
        for k in np.flatnonzero(~captured):
            members = rows.values[labels == k]
            if len(members) >= 10:
                own = np.abs(deviations(suspects.values, *robust_spread(members)))
                far[:, k] |= own.max(axis=1) > _WILD
                nearer = own.sum(axis=1) < scores.sum(axis=1)
                scores[nearer] = own[nearer]
        wild = far[:, ~captured].all(axis=1)
        if wild.any():
            numbers = np.asarray(suspects.numbers)[wild]
            yield _describe_wild(evidence, numbers, scores[wild], captured)
            kept = ~np.isin(rows.numbers, numbers)
            rows, labels, distances = rows[kept], labels[kept], distances[kept]

    if _degrees_of_freedom(distances, evidence.n_dimensions(rows), labels) < _HEAVY:
        yield (
            "The rows have heavy tails, like a Student's t with a handful of degrees of freedom, "
            "so the few furthest out decide the clusters and graphs. Use robust=True, or if the "
            "columns are skewed, take their logarithms."
        )


def _suspects(evidence: Evidence, captured: Bools) -> Table:
    """Return the table's outliers and the sample's rows in captured clusters, each once."""
    sample, outliers = evidence.sample, evidence.outliers
    rows = sample[:0]
    if captured.any():
        rows = sample[captured[sample.evaluate(evidence.mixture, "labels", evidence.workers)]]
    if outliers is not None:
        rows = Table.concatenate([rows, outliers.rows])
    return rows[np.unique(np.asarray(rows.numbers), return_index=True)[1]]


def _captured(evidence: Evidence) -> Bools:
    """Return the small clusters that may hold nothing but wild rows: the tiny and the diffuse."""
    sizes, n_nodes = evidence.sizes, evidence.sample.n_nodes
    widths = evidence.mixture.clusters.log_dets[0] / (2 * n_nodes)
    diffuse = widths > widths[sizes.argmax()] + math.log(_WILD / 2)
    small = (sizes < 0.2 * sizes.sum()) & (sizes < sizes.max())
    tiny = sizes < min(max(n_nodes, 5) + 0.5, 0.05 * sizes.sum())
    return small & (diffuse | tiny) & (sizes > 0.5)


def _describe_wild(evidence: Evidence, numbers: Ints, scores: Floats, captured: Bools) -> str:
    columns = np.flatnonzero(((scores > _WILD) & (scores < np.inf)).any(axis=0))
    where = f", in {name_columns(columns, evidence.data.names)}" if len(columns) else ""
    effect = "Even one such row can make every pair an edge"
    if captured.any():
        effect = f"Such rows have taken {name_clusters(captured)} for themselves"
    return (
        f"X has wild values in row{'s' if len(numbers) > 1 else ''} {listing(numbers)} (counting "
        f"from 0){where}. {effect}. Use robust=True, or replace the faulty cells with NaN."
    )


def _degrees_of_freedom(distances: Floats, n_dimensions: Ints, labels: Ints) -> float:
    """Estimate them from the kurtosis, less what chance could add to that."""
    usable = (n_dimensions > 0) & (distances[np.arange(len(labels)), labels] > 0)
    members, p = np.eye(distances.shape[1])[labels[usable]], n_dimensions[usable]
    if len(p) < 30:
        return math.inf
    excess = members.mean(axis=0) @ kurtosis(members, distances[usable], p) - 1
    excess -= 5 * math.sqrt(np.mean(8 / (p * (p + 2))) / len(p))
    return 4 + 2 / excess if excess > 0 else math.inf
