"""Warnings about a table that holds more, or less, than its user thinks."""

from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Survey
from ghmm._common.errors import listing, name_columns
from ghmm._input.table import is_number

# Fewer rows than this can rise steadily by chance.
_ENOUGH_ROWS = 12


def counters(survey: Survey) -> Iterator[str]:
    """A clock is a straight line. A count rises, or has too few repeats for chance."""
    rows = survey.sample.values
    if len(rows) < _ENOUGH_ROWS:
        return
    rises, ramp = rows[-1] - rows[0], np.linspace(0, 1, len(rows))[:, None]
    # To within the unevenness of a draw, which can also hit one row twice.
    found = np.ptp(rows - ramp * rises, axis=0) < np.abs(rises) * min(1e-3, 3 / len(rows))
    rows = rows[np.r_[True, np.diff(survey.sample.numbers) != 0]]
    for j in np.flatnonzero(~(np.floor(rows) < rows).any(axis=0)):
        steps = np.diff(column := rows[~np.isnan(rows[:, j]), j])
        if len(column) >= _ENOUGH_ROWS:
            dense = len(np.unique(column)) == len(column) and len(column) ** 2 > 25 * np.ptp(column)
            found[j] |= dense or max((steps > 0).mean(), (steps < 0).mean()) > 0.95
    if found.any():
        yield (
            "X seems only to number or time its rows in "
            f"{name_columns(np.flatnonzero(found), survey.data.names)}, but every column becomes a "
            "node. Make such a column the index (index_col in read_csv), or drop it."
        )


def line_of_totals(survey: Survey) -> Iterator[str]:
    rows = survey.sample.values
    others = np.nansum(rows[:-1], axis=0)
    if len(rows) >= _ENOUGH_ROWS and np.ptp(others) > 0 and np.allclose(rows[-1], others, 1e-3, 0):
        yield "The last row of X is the sum of the others. If it is a line of totals, leave it out."


def data_as_names(survey: Survey) -> Iterator[str]:
    names, summary = survey.data.names, survey.summary
    if names is not None and all(map(is_number, names)):
        values, reach = np.array(names, dtype=float), (summary.high - summary.low) / 2
        inside = (summary.low - reach <= values) & (values <= summary.high + reach)
        steps = np.diff(values)
        if inside.all() and (values % 1).any() and (steps > 0).any() and (steps < 0).any():
            yield (
                f"The column names of X ({listing(names, 3)}) look like a row of its data. If the "
                "file has no header, pass header=None to read_csv."
            )
