"""The rows of least density that a pass met, if that was unusually low."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ghmm._common.rows import Rows
from ghmm._common.types import Floats


@dataclass(frozen=True)
class Outliers:
    rows: Rows
    log_densities: Floats

    def __add__(self, other: Outliers) -> Outliers:
        rows = Rows.concatenate([self.rows, other.rows])
        return _worst(rows, np.r_[self.log_densities, other.log_densities], np.inf)


def find_outliers(rows: Rows, log_densities: Floats) -> Outliers | None:
    if rows.weights is not None:
        log_densities = np.where(rows.weights > 0, log_densities, np.inf)
    some = np.sort(log_densities[:: len(rows) // 64 + 1])
    some = some[some < np.inf]
    # A Gaussian's log density has a deviation of sqrt(N / 2), so this leaves few rows to sort.
    usual = some[len(some) // 2] if len(some) else np.inf
    limit = usual - 6 - 4 * math.sqrt(rows.n_nodes / 2)
    return _worst(rows, log_densities, limit) if (log_densities < limit).any() else None


def _worst(rows: Rows, log_densities: Floats, limit: float) -> Outliers:
    below = np.flatnonzero(log_densities < limit)
    kept = below[np.argsort(log_densities[below])[: max(100, 2 * rows.n_nodes)]]
    return Outliers(rows[kept], log_densities[kept])
