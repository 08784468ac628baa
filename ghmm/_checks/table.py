"""Warnings from a first look at the rows, such as of a table that holds more than it should."""

from collections.abc import Iterator

import numpy as np

from ghmm._common.checks import listing, name_columns
from ghmm._input.table import is_number
from ghmm._search.problem import DataSummary

# Fewer rows than this can rise steadily by chance.
_ENOUGH_ROWS = 12


def counters(summary: DataSummary) -> Iterator[str]:
    """A clock is a straight line. A count rises, or has too few repeats for chance."""
    rows = summary.sample.values
    if len(rows) < _ENOUGH_ROWS:
        return
    rises, ramp = rows[-1] - rows[0], np.linspace(0, 1, len(rows))[:, None]
    # To within the unevenness of a draw, which can also hit one row twice.
    found = np.ptp(rows - ramp * rises, axis=0) < np.abs(rises) * min(1e-3, 3 / len(rows))
    rows = rows[np.r_[True, np.diff(summary.sample.numbers) != 0]]
    for j in np.flatnonzero(~(np.floor(rows) < rows).any(axis=0)):
        steps = np.diff(column := rows[~np.isnan(rows[:, j]), j])
        if len(column) >= _ENOUGH_ROWS:
            dense = len(np.unique(column)) == len(column) and len(column) ** 2 > 25 * np.ptp(column)
            found[j] |= dense or max((steps > 0).mean(), (steps < 0).mean()) > 0.95
    if found.any():
        yield (
            "X seems only to number or time its rows in "
            f"{name_columns(np.flatnonzero(found), summary.names)}, but every column becomes a "
            "node. Make such a column the index (index_col in read_csv), or drop it."
        )


def line_of_totals(summary: DataSummary) -> Iterator[str]:
    rows = summary.sample.values
    others = np.nansum(rows[:-1], axis=0)
    if len(rows) >= _ENOUGH_ROWS and np.ptp(others) > 0 and np.allclose(rows[-1], others, 1e-3, 0):
        yield "The last row of X is the sum of the others. If it is a line of totals, leave it out."


def data_as_names(summary: DataSummary) -> Iterator[str]:
    names = summary.names
    if names is not None and all(map(is_number, names)):
        values, reach = np.array(names, dtype=float), (summary.high - summary.low) / 2
        inside = (summary.low - reach <= values) & (values <= summary.high + reach)
        steps = np.diff(values)
        if inside.all() and (values % 1).any() and (steps > 0).any() and (steps < 0).any():
            yield (
                f"The column names of X ({listing(names, 3)}) look like a row of its data. If the "
                "file has no header, pass header=None to read_csv."
            )


def too_many_components(summary: DataSummary) -> Iterator[str]:
    last = summary.settings.candidates[-1]
    for n_components in summary.settings.candidates:
        try:
            summary.check_room(n_components)
        except ValueError as error:
            which = f"{n_components}" if n_components == last else f"{n_components} to {last}"
            yield (
                f"n_components='auto' cannot try K = {which}; max_components={n_components - 1} "
                f"leaves that out. {error}"
            )
            return


def few_values(summary: DataSummary) -> Iterator[str]:
    """Yield a message if columns have so few distinct values that each could become a cluster."""
    if len(summary.settings.candidates) == 1:
        return
    values, names = summary.sample.values, summary.names
    steps = np.diff(np.sort(values[:: len(values) // 500 + 1], axis=0), axis=0)
    n_values = 1 + np.count_nonzero(steps > 0, axis=0)
    few = (n_values > 1) & (n_values <= min(10, len(values) / 10))
    if few.any():
        yield (
            f"X has few distinct values in {name_columns(np.flatnonzero(few), names)}, so clusters "
            "gain by settling on single values, and n_components='auto' tends to choose too many. "
            "Give n_components, or drop or pool such columns."
        )


def small_weights(summary: DataSummary) -> Iterator[str]:
    if summary.weight < 0.1 * summary.n_rows:
        yield (
            f"sample_weight holds frequencies, so the {summary.n_rows} rows count as only "
            f"{summary.weight:.3g}. If they are relative weights, scale them to a mean of one."
        )


def constant_columns(summary: DataSummary) -> Iterator[str]:
    constant = np.flatnonzero(summary.low == summary.high)
    if len(constant):
        yield (
            f"X is constant in {name_columns(constant, summary.names)}. A constant column "
            "gets a nominal variance and no edges."
        )
