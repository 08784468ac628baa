"""From what the user passes to a data source."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ghmm._errors import import_extra, listing, name_columns
from ghmm._frames import NotNumericError, is_frame, read_frame, read_objects
from ghmm._table import Summary, Table
from ghmm._types import Floats, Source

# The most entries in one K x N x N array (512 MiB); a fit holds a few dozen of them.
MAX_ENTRIES = 2**26
MAX_TIMES = 64
# A table with fewer cells than this is converted once, rather than in every pass.
_SMALL = 2**19


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and type(X).__module__.startswith("dask")


def open_source(
    X: Any, sample_weight: Any = None, diffusion_time: Any = None
) -> tuple[Source, list[str] | None]:
    """Return the rows as a data source, and the column names if there are any."""
    if is_dask(X):
        import_extra("dask.array", "Dask input")
        from ghmm._dask import open_dask

        return open_dask(X, sample_weight, diffusion_time)
    values, names = read_frame(X) if is_frame(X) else (read_array(X), None)
    check_shape(values.shape)
    table = Table(
        values,
        read_weights(sample_weight, len(values)),
        read_times(diffusion_time, len(values)),
        names=names,
    )
    return table[:] if values.size < _SMALL else table, names


def read_array(X: Any, first_row: int = 0) -> NDArray[Any]:
    """Return X as a real array, without copying it if it is one."""
    if scipy.sparse.issparse(X):
        raise TypeError("X is sparse, but dense data is required: use X.toarray().")
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a lazy frame: call X.collect() first.")
    try:
        values = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X must be a table whose rows have one length: {error}") from None
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    if values.ndim != 2:
        raise ValueError(
            f"X must be a 2D table of rows by columns, got {values.ndim} dimension(s). Reshape "
            "your data with X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if one row."
        )
    if values.dtype.kind in "OUST":
        # NumPy turns every cell of a list into text if one is, which would hide the culprit.
        cells = np.array(X, dtype=object)
        values = np.empty(cells.shape)
        for j in range(cells.shape[1]):
            values[:, j] = read_objects(cells[:, j].tolist(), f"column {j}", first_row)
    elif values.dtype.kind not in "biuf":
        raise NotNumericError(f"X must hold numbers, but its type is {values.dtype}.")
    return np.where(np.ma.getmask(X), np.nan, values) if np.ma.is_masked(X) else values


def check_shape(shape: tuple[Any, ...]) -> None:
    for size, what in zip(shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"X is empty: found 0 {what}(s) (shape={shape}) while a minimum of 1 is required."
            )


def read_weights(given: Any, n_rows: int, first_row: int = 0) -> Floats | None:
    return _read_per_row("sample_weight", given, n_rows, first_row, 0)


def read_times(given: Any, n_rows: int, first_row: int = 0) -> Floats | None:
    return _read_per_row("diffusion_time", given, n_rows, first_row, 1e-100)


def _read_per_row(name: str, given: Any, n_rows: int, first_row: int, least: float) -> Any:
    if given is None:
        return None
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        values = np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, but {error}.") from None
    if np.ma.is_masked(given):
        values = np.where(np.ma.getmask(given), np.nan, values)
    if values.ndim == 0:
        values = np.full(n_rows, values)
    if values.shape != (n_rows,):
        raise ValueError(
            f"{name} must have one value for each of the {n_rows} rows, got shape {values.shape}."
        )
    for row in np.flatnonzero(~((values >= least) & (values <= 1e100)))[:1]:
        raise ValueError(
            f"{name} must be finite and {'positive' if least else 'not negative'}, but it is "
            f"{values[row]} in row {first_row + row}."
        )
    return np.require(values, requirements=["C", "A"])


def distinct_times(source: Source) -> Floats | None:
    times = source.distinct_times()
    if times is not None and len(times) > MAX_TIMES:
        raise ValueError(
            f"diffusion_time has {len(times)} distinct values, and at most {MAX_TIMES} are "
            "supported, since each has its own statistics. Round the times to a few values."
        )
    return times


def check_size(n_components: int, n_nodes: int, n_times: int = 1) -> None:
    entries = n_times * n_components * n_nodes**2
    if entries > MAX_ENTRIES:
        times = f" at {n_times} diffusion times" if n_times > 1 else ""
        raise ValueError(
            f"X has {n_nodes} columns, so {n_components} cluster(s){times} need K x N x N arrays "
            f"of {entries:,} entries, above the limit of {MAX_ENTRIES:,}. Rows are signals and "
            "columns are nodes: the table may be transposed."
        )


def check_enough_rows(summary: Summary, n_components: int, weighted: bool) -> None:
    if weighted and summary.n_rows == 0:
        raise ValueError("sample_weight is zero for every row: at least one must be non-zero.")
    if summary.weight < n_components * (1 - 1e-9):
        found = f"X has {summary.n_rows} row(s) (n_samples={summary.n_rows})"
        if weighted:
            found = f"sample_weight holds frequencies, which add up to {summary.weight:g} row(s)"
        raise ValueError(f"{found}, fewer than n_components={n_components}.")


def check_columns(summary: Summary, names: Sequence[str] | None) -> None:
    ranges = summary.high - summary.low
    if np.isnan(ranges).any():
        empty = name_columns(np.flatnonzero(np.isnan(ranges)), names)
        raise ValueError(f"X has no observed value in {empty}: every cell is missing.")
    faint = np.flatnonzero((ranges > 0) & (ranges < 1e-100))
    if len(faint):
        raise ValueError(
            f"X varies by less than 1e-100 in {name_columns(faint, names)}, too little to square "
            "safely: rescale it."
        )


def check_same_columns(estimator: Any, n_nodes: int, names: Sequence[str] | None) -> None:
    """Refuse columns that are not those of the fit, in the same order."""
    owner = type(estimator).__name__
    fitted = getattr(estimator, "feature_names_in_", None)
    expected = [str(j) for j in range(estimator.n_features_in_)] if fitted is None else [*fitted]
    if names is not None and names != expected:
        if set(names) == set(expected):
            raise ValueError(
                "The feature names should match those that were passed during fit.\n"
                "Feature names must be in the same order as they were in fit.\n"
                f"Select the columns of X in this order: {listing(map(repr, expected))}."
            )
        if fitted is not None:
            message = "The feature names should match those that were passed during fit.\n"
            for label, odd in (
                ("unseen at fit time", set(names) - set(expected)),
                ("seen at fit time, yet now missing", set(expected) - set(names)),
            ):
                if odd:
                    message += f"Feature names {label}:\n"
                    message += "".join(f"- {name}\n" for name in sorted(odd)[:8])
            raise ValueError(message)
    if n_nodes != estimator.n_features_in_:
        raise ValueError(
            f"X has {n_nodes} features, but {owner} is expecting {estimator.n_features_in_} "
            "features as input."
        )
    if (names is None) != (fitted is None):
        has = "does not have valid" if names is None else "has"
        warnings.warn(
            f"X {has} feature names, but {owner} was fitted "
            f"{'with' if names is None else 'without'} feature names, so columns go by position.",
            UserWarning,
            stacklevel=4,
        )
