"""What a user should be told about the data behind a finished fit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ghmm import _core
from ghmm._common.errors import listing, name_clusters, name_columns
from ghmm._common.types import Floats, Statistics, Summary, Totals
from ghmm._models.floors import Floors


def covariance_of(totals: Totals) -> Floats:
    shift = totals.sums.sum(axis=0) / totals.n_rows
    return totals.scatters.sum(axis=0) / totals.n_rows - np.outer(shift, shift)


def describe_data(
    statistics: Statistics,
    summary: Summary,
    floors: Floors,
    names: Sequence[str] | None,
    ignores_level: bool,
    memory: float,
) -> Iterator[str]:
    """Yield a message for each kind of trouble that the fit worked around."""
    if summary.weight < 0.1 * summary.n_rows:
        yield (
            f"sample_weight holds frequencies, so the {summary.n_rows} rows count as only "
            f"{summary.weight:.3g}. If they are relative weights, scale them to a mean of one."
        )
    constant = summary.low == summary.high
    if constant.any():
        yield (
            f"X is constant in {name_columns(np.flatnonzero(constant), names)}. A constant column "
            "gets a nominal variance and no edges."
        )
    if floors.level is not None:
        yield (
            "The rows of X sum to a constant, as they do after an average reference. A common "
            "level was put back, with the variance at which the weakest pairs have no edge."
        )
    counts = statistics.counts.sum(axis=0)
    if (counts < 0.5).any():
        yield (
            f"No rows belong to {name_clusters(counts < 0.5)}, so its weight is about zero and "
            "its graph means nothing. Try fewer components."
        )
    scarce = (counts >= 0.5) & (counts < len(constant) + 0.5)
    if scarce.any():
        rows = "rows" if memory == 1 else f"independent rows, at {memory:.3g} rows to each"
        yield (
            f"There are no more rows than the {len(constant)} columns in {name_clusters(scarce)} "
            f"({listing(np.round(counts[scarce]).astype(int))} {rows}), so the covariance is "
            "singular, or as good as that, and the graph relies on shrinkage."
        )

    floored, dependent = [], []
    for k in np.flatnonzero(counts >= 2.5).tolist():
        covariance = covariance_of(statistics.of(k))
        flat = np.diag(covariance) < floors.rounding * (1 - 1e-6)
        if (flat & ~constant).any():
            floored.append(
                f"{name_columns(np.flatnonzero(flat & ~constant), names)} in cluster {k}"
            )
        if not scarce[k] and floors.level is None:
            if ignores_level:
                # Rows that sum to a constant are then no trouble.
                covariance += np.diag(covariance).mean()
            tied = _dependent_columns(covariance, ~flat & ~constant)
            if len(tied):
                dependent.append(f"{name_columns(tied, names)} in cluster {k}")
    if floored:
        yield (
            f"X is constant, or nearly, in {'; '.join(floored)}. The variance there was raised to "
            "at least that of rounding to the column's resolution."
        )
    if dependent:
        yield (
            f"X is linearly dependent in {'; '.join(dependent)}, as when a column is a copy or "
            "the rows sum to a constant. The covariance was regularised, but the edges among "
            "these columns mostly reflect the dependence."
        )


def _dependent_columns(covariance: Floats, varying: np.ndarray) -> np.ndarray:
    """Return the columns that take part in a combination with no variance."""
    columns = np.flatnonzero(varying)
    if len(columns) < 2:
        return columns[:0]
    deviations = np.sqrt(np.diag(covariance)[columns])
    correlations = covariance[np.ix_(columns, columns)] / np.outer(deviations, deviations)
    # No eigenvalue exceeds the order, so a factorisation, which is far quicker, clears most tables.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlations - 1e-12 * len(columns) * np.eye(len(columns)))
        return columns[:0]
    values, vectors = _core.decompose(correlations)
    n_null = int((values < 1e-12 * values[-1]).sum())
    # Long diffusion also gives tiny eigenvalues, but with no gap above them.
    if n_null == 0 or values[n_null] < 1e4 * max(values[n_null - 1], 1e-16 * values[-1]):
        return columns[:0]
    return columns[(vectors[:n_null] ** 2).sum(axis=0) > 1e-6]
