"""Readings that were lost, and then filled in with zeros or with the last value.

Counts and coarse sensors have zeros and repeats of their own. But they have near misses too: rows
that are almost all zero, and steps to the next value up or down. So those set the bar.
"""

from collections.abc import Iterator

import numpy as np

from ghmm._common.checks import name_columns
from ghmm._common.types import Bools, Floats
from ghmm._em.rows import IndependentRows
from ghmm._search.problem import DataSummary

# Fewer rows than this, or a smaller share, could not make a cluster.
_FEWEST, _LEAST_SHARE = 8, 0.03
# A run of one value was filled in if it is less likely than this.
_CHANCE = 0.01
_HARM = "Such rows can become a cluster of their own, and they distort the graphs."


def filled_in(summary: DataSummary) -> Iterator[str]:
    zeros = _zero_rows(summary.sample.values)
    if zeros.any():
        yield (
            f"X is zero throughout {_describe(summary.sample, zeros)}. {_HARM} If they stand for "
            "no reading, as at weekends, make them missing: X[(X == 0).all(axis=1)] = np.nan."
        )
    # Stretches of a long table show short runs, and the sample that is spread over it long ones.
    for rows in (summary.sample,) if summary.whole else (summary.stretches, summary.sample):
        if notes := list(_repeats(rows, summary, bool(zeros.any()))):
            yield from notes
            return


def _zero_rows(values: Floats) -> Bools:
    sizes = np.abs(values)
    zeros = np.fmax.reduce(sizes, axis=1) == 0
    if _enough(zeros) and not zeros.all():
        least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        nearly = ~zeros & (~(sizes > least).any(axis=1) | ((sizes == 0).mean(axis=1) > 0.5))
        # Counts pile up at zero. Columns that take both signs have no such reason.
        if zeros.sum() > (2 if (values < 0).any(axis=0).all() else 10) * nearly.sum():
            return zeros
    return np.zeros(len(values), dtype=bool)


def _repeats(rows: IndependentRows, summary: DataSummary, zeros_are_told: bool) -> Iterator[str]:
    # A draw can hit one row twice.
    rows = rows[np.r_[True, np.diff(rows.numbers) != 0]]
    if zeros_are_told:
        rows = rows[np.fmax.reduce(np.abs(rows.values), axis=1) != 0]
    later, low, high = rows.values[1:], summary.low, summary.high
    same = (later == rows.values[:-1]) & (low < high)
    # A sensor may well rest at either end of its range, as rain does.
    still = same & (later != low) & (later != high)
    suspects = np.flatnonzero(_enough(still))
    if not len(suspects):
        return
    # The jump from one stretch to the next is no step.
    apart = np.diff(rows.numbers)[:, None]
    moved = (np.abs(np.diff(rows.values, axis=0)) > 0) & (apart <= 10 * np.median(apart))
    n_moved = moved.sum(axis=1)
    whole = (n_moved == 0) & (still.sum(axis=1) > 1)
    copies = _held(whole, n_moved > 0, n_moved <= same.sum(axis=1))
    if _enough(copies):
        yield (
            f"X copies the row before in {_describe(rows, np.r_[False, copies])}. {_HARM} If they "
            "were filled forward, make them missing: X[(X.diff() == 0).all(axis=1)] = np.nan."
        )
        still[copies] = False

    # A sensor that is read less often than the rest holds every reading.
    steps = np.abs(np.diff(summary.stretches.values, axis=0)) > 0
    slow = (steps[1:] & steps[:-1]).sum(axis=0) < 0.05 * (steps.sum(axis=0) - _FEWEST)
    suspects = suspects[~slow[suspects]]
    held = [j for j in suspects.tolist() if _is_held(rows.values[:, j], still[:, j], moved[:, j])]
    if held:
        yield (
            f"X holds one value for several rows in {name_columns(held, summary.names)}, far "
            f"more often than its other steps would suggest. {_HARM} If lost readings were filled "
            "forward, make them missing: X[columns] = X[columns].mask(X[columns].diff() == 0)."
        )


def _is_held(column: Floats, still: Bools, moved: Bools) -> bool:
    # A value that the column rests on at other times too, such as a set point, may well repeat.
    ranks, runs = np.unique(column, return_inverse=True)[1], np.cumsum(~still)
    stays = np.bincount(ranks[1:], still)[ranks[1:]] - np.bincount(runs, still)[runs]
    resting = stays / np.maximum(stays + np.bincount(ranks[1:], moved)[ranks[1:]], 1)
    if not _enough(_held(still, moved, np.abs(np.diff(ranks)) == 1, resting)):
        return False
    # A sensor that is merely at rest takes small steps before and after.
    steps = np.abs(np.diff(column))
    around = moved & (np.r_[False, still[:-1]] | np.r_[still[1:], False])
    return not (around.sum() > _FEWEST and np.median(steps[around]) < steps[moved].mean() / 4)


def _held(still: Bools, moved: Bools, near: Bools, resting: Floats | float = 0) -> Bools:
    """Return the steps in runs that are too long, if standing still is as likely as a near miss."""
    chance = (np.count_nonzero(moved & near) + 1) / (np.count_nonzero(moved) + 1) + resting
    runs = np.cumsum(~still)
    # Where most steps are near misses, a run of any length can be natural.
    return still & (np.where(chance < 0.5, chance, 1) ** np.bincount(runs, still)[runs] < _CHANCE)


def _enough(found: Bools) -> Bools:
    return found.sum(axis=0) >= max(_FEWEST, _LEAST_SHARE * len(found))


def _describe(rows: IndependentRows, found: Bools) -> str:
    return f"{found.mean():.0%} of the rows looked at, such as row {rows.numbers[found.argmax()]}"
