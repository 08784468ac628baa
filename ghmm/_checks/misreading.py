"""Warnings about a table that holds more, or less, than its user thinks."""

import re
from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Survey
from ghmm._common.errors import listing, name_columns
from ghmm._common.types import Floats
from ghmm._input.text import is_number

# Fewer rows than this can rise steadily by chance.
_ENOUGH_ROWS = 12


def counters(survey: Survey) -> Iterator[str]:
    rows, names = survey.sample.values, survey.data.names
    # A draw can hit one row twice.
    different = rows[np.r_[True, (np.abs(np.diff(rows, axis=0)) > 0).any(axis=1)]]
    found = [
        j
        for j in _suspects(different)
        if _is_clock(rows[:, j]) or _is_count(different[:, j], None if names is None else names[j])
    ]
    if found:
        yield (
            f"X seems only to number or time its rows in {name_columns(found, names)}, but "
            "every column becomes a node. Make such a column the index (index_col in read_csv), "
            "or drop it."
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


def _suspects(rows: Floats) -> list[int]:
    """Rule out most columns at a glance: a counter is steady, or has no fractions or repeats."""
    steps = np.diff(rows, axis=0)
    steady = np.minimum((steps > 0).sum(axis=0), (steps < 0).sum(axis=0)) <= 0.2 * len(steps)
    some = np.sort(rows[:200], axis=0)
    plain = ~((np.floor(some) < some).any(axis=0) | (some[1:] == some[:-1]).any(axis=0))
    return np.flatnonzero(steady | plain).tolist()


def _is_clock(column: Floats) -> bool:
    """Whether it is a straight line, to within the unevenness of a draw."""
    n_rows, rise = len(column), column[-1] - column[0]
    if n_rows < _ENOUGH_ROWS or rise == 0:
        return False
    error = np.abs(column - column[0] - np.arange(n_rows) * (rise / (n_rows - 1))).max()
    return bool(error <= abs(rise) * min(1e-3, 3 / n_rows))


def _is_count(column: Floats, name: str | None) -> bool:
    if (np.floor(column) < column).any():
        return False
    column = column[~np.isnan(column)]
    n_rows, steps = len(column), np.diff(column)
    distinct = len(np.unique(column)) == n_rows
    if distinct and name is not None and re.fullmatch(r"Unnamed: \d+|__index_level_\d+__|", name):
        return True
    if n_rows < _ENOUGH_ROWS:
        return False
    # It counts, perhaps afresh in each recording; or it is in no order, but has too few repeats
    # for chance.
    steady = max((steps > 0).mean(), (steps < 0).mean()) > 0.95
    return bool(steady or (distinct and n_rows**2 > 25 * np.ptp(column)))
