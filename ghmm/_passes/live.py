"""A pass that takes rows one at a time, and judges each by those before it."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.special.cython_special import chdtrc, fdtrc

from ghmm import _core
from ghmm._common.rows import Rows
from ghmm._common.types import Floats
from ghmm._models.alarm import Alarm
from ghmm._models.lags import Lags
from ghmm._models.markov import Markov
from ghmm._models.mixture import Mixture
from ghmm._passes import segment

# A trail has this many rows more than the lags, for a forecast to bridge missing cells.
_SPARE_ROWS = 16


class Trail(NamedTuple):
    """All that later rows need of the earlier ones. The kernel changes it in place."""

    n_rows: Floats  # (1,)
    log_probabilities: Floats  # (K,)
    # The last rows, oldest first, and the chance that each continued its stay in each cluster.
    rows: Floats
    continued: Floats
    # (2, N): each column's last reading, and how many times in a row it has come.
    runs: Floats

    @staticmethod
    def empty(mixture: Mixture) -> Trail:
        (size, n_nodes), depth = mixture.clusters.means.shape, mixture.lags.n_lags + _SPARE_ROWS
        shapes = 1, size, (depth, n_nodes), (depth, size), (2, n_nodes)
        return Trail._make(map(np.zeros, shapes))

    def clear(self) -> None:
        for array in self:
            array.fill(0)


class Monitor:
    """It gives each row a verdict, as kernels/rows/alarm.pxi lays that out.

    First come the filter's K probabilities, and last the column to blame and its expected value.
    """

    def __init__(self, mixture: Mixture, memory: float, alarm: Alarm) -> None:
        law, lags, own = mixture.law, mixture.lags, alarm.lags
        assert isinstance(law, Markov)
        self.trail, size = Trail.empty(mixture), mixture.n_components
        freedoms, past = np.full((size, 2), np.inf), None
        freedoms[:, 0] = [mixture.tails.freedom(k) for k in range(size)]
        if isinstance(lags, Lags) and isinstance(own, Lags):
            past = lags.coefficients, lags.density, lags.memory, own.density
            freedoms[:, 1] = [own.tails.freedom(k) for k in range(size)]
        # Each account's places in a verdict, and its degrees of freedom.
        self._accounts = [
            (size + a, 3 * size + a, 5 * size + a, freedom)
            for a, freedom in enumerate(freedoms.ravel().tolist())
        ]
        levels = mixture.clusters.density(mixture.tails.freedoms)
        chain = law.weights, law.startprob, law.transmat
        # It stops at a row that it cannot judge.
        self.attempt = _core.Judge(chain, levels, memory, past, alarm.limits, self.trail).run

    def judge(self, rows: Rows) -> Floats:
        """Return the rows' verdicts, and add them to the trail."""
        verdicts = self.attempt(segment.checked(rows).values)
        if len(verdicts) < len(rows):
            raise ValueError(
                f"Row {rows.numbers[len(verdicts)]} is so far from every cluster that its "
                "log-density overflows."
            )
        return verdicts

    def p_value(self, verdict: list[float]) -> float:
        """Each account of a row has a p-value, and counts by its probability."""
        total = 0.0
        for weight, ratio, n_seen, freedom in self._accounts:
            if (share := verdict[weight]) != 0:
                p, mean = verdict[n_seen], verdict[ratio]
                total += share * (fdtrc(p, freedom, mean) if freedom < inf else chdtrc(p, p * mean))
        return min(total, 1.0)
