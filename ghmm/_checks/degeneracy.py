"""Too few rows, or columns that do not vary. The fit has worked around them."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ghmm import _core
from ghmm._checks.evidence import Evidence, Survey
from ghmm._common.errors import listing, name_clusters, name_columns
from ghmm._common.types import Floats


def too_many_components(survey: Survey) -> Iterator[str]:
    last = survey.candidates[-1]
    for n_components in survey.candidates:
        try:
            survey.check_room(n_components)
        except ValueError as error:
            which = f"{n_components}" if n_components == last else f"{n_components} to {last}"
            yield (
                f"n_components='auto' cannot try K = {which}; max_components={n_components - 1} "
                f"leaves that out. {error}"
            )
            return


def small_weights(evidence: Evidence) -> Iterator[str]:
    summary = evidence.summary
    if summary.weight < 0.1 * summary.n_rows:
        yield (
            f"sample_weight holds frequencies, so the {summary.n_rows} rows count as only "
            f"{summary.weight:.3g}. If they are relative weights, scale them to a mean of one."
        )


def small_clusters(evidence: Evidence) -> Iterator[str]:
    counts, n_nodes, memory = evidence.sizes, evidence.sample.n_nodes, evidence.memory
    if evidence.empty.any():
        yield (
            f"No rows belong to {name_clusters(evidence.empty)}, so its weight is about zero and "
            "its graph means nothing. Try fewer components."
        )
    scarce = ~evidence.empty & (counts < n_nodes + 0.5)
    if scarce.any():
        rows = "rows" if memory == 1 else f"independent rows, at {memory:.3g} rows to each"
        yield (
            f"There are no more rows than the {n_nodes} columns in {name_clusters(scarce)} "
            f"({listing(np.round(counts[scarce]).astype(int))} {rows}), so the covariance is "
            "singular, or as good as that, and the graph relies on shrinkage."
        )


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
    moments, floors, names = evidence.moments, evidence.model.floors, evidence.data.names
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
