"""Rows that were filled in, with the last row or along a line. A chain's fit takes them as lost."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ghmm._common import Bools, Floats, Ints, Workers
from ghmm._search import DataSummary, last_digit

# A long series is judged at this many places.
_N_PLACES = 1000


def without_filled_rows(summary: DataSummary, workers: Workers) -> DataSummary:
    """Coarse or smooth sensors give such rows of their own. But they give near misses too."""
    rows, varying, (centre, spread) = summary.sample, summary.low < summary.high, summary.spread
    if not summary.whole:
        firsts = np.linspace(0.5, summary.n_rows - 3.5, _N_PLACES)
        rows = summary.source.take(np.sort(firsts[:, None] + np.arange(4), axis=None))
    at = np.flatnonzero(np.subtract(rows.numbers[3:], rows.numbers[:-3]) == 3)
    # What rounding can do to a second difference.
    slack = 2.01 * last_digit(rows.values[:200]) + 3e-7 * np.abs(centre) + 1e-6 * spread
    steps = [rows.values[at + i] for i in range(4)]
    shares, later = _fitting(slack, varying, *steps[:3]), _fitting(slack, varying, *steps[1:])
    found, near = (shares == 1).sum(axis=1), ((shares >= 0.5) & (shares < 1)).sum(axis=1)
    # A series that was resampled throughout has most of its rows filled in, or short lines.
    lasting = [True, 3 * np.minimum(shares, later)[1].astype(int).sum() > 2 * found[1]]
    if not (rules := (found >= 2 * near + 3) & (2 * found < len(at)) & lasting).any():
        return summary
    kept = summary.without(partial(_find, rules | [near[0] == 0, False], slack, varying), workers)
    return replace(kept, n_filled=int((kept.n_missing - summary.n_missing).sum()))


def _fitting(slack: Floats, varying: Bools, before: Floats, rows: Floats, after: Floats) -> Floats:
    """Return the share of each row's cells that copy the last, and the share that lie on a line.

    Rows of zeros may be a real regime, and a line that is flat but for rounding shows nothing.
    """
    seen, sloped = varying & ~np.isnan(rows), np.abs(after - before) > slack
    straight = np.abs(before + after - 2 * rows) <= slack
    fits = rows == before, straight & sloped.any(axis=1, keepdims=True)
    shares = (seen & fits).sum(axis=2) / np.maximum(seen.sum(axis=1), 2)
    return shares * (seen & (rows != 0)).any(axis=1)


def _find(
    rules: Bools, slack: Floats, varying: Bools, values: Floats, beside: Any
) -> tuple[Ints, Bools]:
    before, after = (beside(np.arange(len(values)), step) for step in (-1, 1))
    rows = np.flatnonzero((_fitting(slack, varying, before, values, after)[rules] == 1).any(axis=0))
    return rows, np.ones((len(rows), len(varying)), bool)
