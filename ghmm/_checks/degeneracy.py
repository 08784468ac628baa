"""Columns, or combinations of them, that do not vary. The fit has worked around them."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ghmm import _core
from ghmm._checks.evidence import Evidence
from ghmm._common.errors import name_columns
from ghmm._common.types import Floats


def constant_columns(evidence: Evidence) -> Iterator[str]:
    constant = np.flatnonzero(evidence.summary.low == evidence.summary.high)
    if len(constant):
        yield (
            f"X is constant in {name_columns(constant, evidence.data.names)}. A constant column "
            "gets a nominal variance and no edges."
        )


def constant_sum(evidence: Evidence) -> Iterator[str]:
    if evidence.model.floors.level is not None:
        yield (
            "The rows of X sum to a constant, as they do after an average reference. A common "
            "level was put back, with the variance at which the weakest pairs have no edge."
        )


def singular_clusters(evidence: Evidence) -> Iterator[str]:
    moments, floors, names = (
        evidence.moments,
        evidence.model.floors,
        evidence.data.names,
    )
    counts, constant = evidence.sizes, evidence.summary.low == evidence.summary.high
    floored, dependent = [], []
    for k in np.flatnonzero(counts >= 2.5).tolist():
        covariance = moments.totals(k).covariance
        flat = np.diag(covariance) < floors.rounding * (1 - 1e-6)
        if (flat & ~constant).any():
            floored.append(
                f"{name_columns(np.flatnonzero(flat & ~constant), names)} in cluster {k}"
            )
        if counts[k] >= len(constant) + 0.5 and floors.level is None:
            if evidence.model.ignores_level:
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
