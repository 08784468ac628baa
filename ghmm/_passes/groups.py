"""Passes that keep the groups apart."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from ghmm._common.rows import Rows, rows_by_code
from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Ints
from ghmm._models.clusters import Moments
from ghmm._models.mixture import Mixture
from ghmm._passes import segment


@dataclass(frozen=True)
class Occupancy:
    """Each group's rows in each cluster, and if they are in order, its stays there."""

    n_rows: Ints
    n_stays: Ints | None

    def __add__(self, other: Occupancy) -> Occupancy:
        if self.n_stays is None or other.n_stays is None:
            return Occupancy(self.n_rows + other.n_rows, None)
        return Occupancy(self.n_rows + other.n_rows, self.n_stays + other.n_stays)


def first_rows(labels: Ints, cuts: Ints) -> Ints:
    """Return where each stay begins."""
    return np.union1d(cuts[:-1], np.flatnonzero(np.diff(labels)) + 1)


def count_occupancy(
    labels: Ints, groups: Ints | None, cuts: Ints | None, n_groups: int, n_components: int
) -> Occupancy:
    def count(cells: Ints) -> Ints:
        return np.bincount(cells, minlength=n_groups * n_components).reshape(n_groups, -1)

    cells = labels if groups is None else groups * n_components + labels
    return Occupancy(count(cells), None if cuts is None else count(cells[first_rows(labels, cuts)]))


def pooled_moments(
    rows: Rows, mixture: Mixture, pools: Ints, workers: Workers, **known: Floats | None
) -> Iterator[Moments]:
    """Yield the moments of each pool that has rows, in turn. Pool -1 is left out.

    `known` is as for `segment.e_step`.
    """

    def add_up(at: Ints) -> Moments:
        # Neighbouring rows need no copy.
        where = slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at
        given = {name: array[where] for name, array in known.items() if array is not None}
        return segment.e_step(rows[where], mixture, False, **given).clusters

    def plan(n_rows: int) -> tuple[list[slice], float]:
        return segment.plan((n_rows, rows.n_nodes), mixture.n_components * rows.row_cost, True)

    def total(own: Ints) -> Moments:
        segments, cost = plan(len(own))
        return cast(Moments, workers.sum(add_up, [own[at] for at in segments], cost))

    # Short integers are sorted in linear time.
    each = rows_by_code(pools.astype(np.int16)[rows.groups])
    for first in range(0, len(each), 4 * workers.n_threads):
        some = each[first : first + 4 * workers.n_threads]
        yield from workers.map(total, some, plan(max(map(len, some)))[1])
