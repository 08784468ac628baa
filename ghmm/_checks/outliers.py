"""Sentinels for no reading, and the rows that a search should not go by."""

from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence
from ghmm._common.errors import name_columns
from ghmm._common.rows import Summary
from ghmm._common.spread import deviations
from ghmm._common.types import Bools, Floats

# A cell is wild this many robust deviations from its column's median.
_WILD = 10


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
