"""Refusing tables that are too large, too small, or not like the one that was fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ghmm._common import RowSummary, listing, name_columns, warn

# The most entries in one K x N x N array (512 MiB); a fit holds a few dozen of them.
MAX_ENTRIES = 2**26
MAX_TIMES, MAX_LAGS = 64, 32
# The most numbers in a sample or a forecast (8 GiB), and the most steps of the latter.
MAX_CELLS, MAX_STEPS = 2**30, 100_000
# In a chain's fit, the most recordings that have only one row.
MAX_LONE_ROWS = 10_000


def check_size(n_components: int, n_nodes: int, n_times: int = 1) -> None:
    entries = n_times * n_components * n_nodes**2
    if entries > MAX_ENTRIES:
        times = f" at {n_times} diffusion times" if n_times > 1 else ""
        raise ValueError(
            f"X has {n_nodes} columns, so {n_components} cluster(s){times} need K x N x N arrays "
            f"of {entries:,} entries, above the limit of {MAX_ENTRIES:,}. Rows are signals and "
            "columns are nodes: the table may be transposed. Otherwise, use fewer columns or "
            "clusters."
        )


def check_enough_rows(summary: RowSummary, n_components: int, weighted: bool) -> None:
    if weighted and summary.n_rows == 0:
        raise ValueError("sample_weight is zero for every row: at least one must be non-zero.")
    if summary.weight < n_components * (1 - 1e-9):
        found = f"X has {summary.n_rows} row(s) (n_samples={summary.n_rows})"
        remedy = "Ask for fewer components, or pass X.T if the rows are the nodes."
        if weighted:
            remedy = "If they are relative weights, scale them to a mean of one."
            found = f"sample_weight holds frequencies, which add up to {summary.weight:g} row(s)"
        raise ValueError(f"{found}, fewer than n_components={n_components}. {remedy}")


def check_columns(summary: RowSummary, names: Sequence[str] | None) -> None:
    ranges = summary.high - summary.low
    if np.isnan(ranges).all():
        raise ValueError("X has no observed value: every cell is missing.")
    if len(faint := np.flatnonzero((ranges > 0) & (ranges < 1e-100))):
        own = name_columns(faint, names)
        raise ValueError(f"X varies by less than 1e-100 in {own}, too little to square. Rescale.")


def check_same_columns(rows: Any, owner: str, n_fitted: int, fitted: Any) -> None:
    """Refuse columns that are not those of the fit, in the same order, in scikit-learn's words."""
    n_nodes, names = rows.n_nodes, rows.names
    expected = [str(j) for j in range(n_fitted)] if fitted is None else [*fitted]
    if names is not None and list(names) != expected:
        new, lost = set(names) - set(expected), set(expected) - set(names)
        message = "The feature names should match those that were passed during fit.\n"
        if not (new or lost):
            raise ValueError(
                f"{message}Feature names must be in the same order as they were in fit.\n"
                f"Select the columns of X in this order: {listing(map(repr, expected))}."
            )
        for label, odd in ("unseen at fit time", new), ("seen at fit time, yet now missing", lost):
            lines = "".join(f"- {name}\n" for name in sorted(odd)[:8])
            message += lines and f"Feature names {label}:\n{lines}"
        if fitted is not None:
            raise ValueError(message)
    if n_nodes != n_fitted:
        raise ValueError(
            f"X has {n_nodes} features, but {owner} is expecting {n_fitted} features as input. "
            "Pass the columns that it was fitted on."
        )
    if (names is None) != (fitted is None):
        has = "does not have valid" if names is None else "has"
        warn(
            f"X {has} feature names, but {owner} was fitted "
            f"{'with' if names is None else 'without'} feature names, so columns go by position.",
            UserWarning,
        )
