"""Judging each new row by those before it: its innovations, its level, and runs of one value."""

from math import inf, prod
from typing import NamedTuple

import numpy as np
from scipy.special.cython_special import chdtrc, fdtrc

from ghmm import _core
from ghmm._common import LARGEST, Arrays, Floats, Rows, checked
from ghmm._em import Mixture, Screen, read_screen
from ghmm._hmm.lags import Lags, read_lags
from ghmm._hmm.markov import Markov, lags_of

# What a fit records, with its axes. Zeros mark what is not known.
# - The innovations of a new row. Those of the mixture are shrunk to tell regimes apart, which makes
#   them too wide to judge a row by.
# - The degrees of freedom of each column's level, given the other columns.
# - The longest run of one value in each column.
PREDICTIVE_ARRAYS = {"_predictive_covariances": "KNN", "_predictive_freedoms": "K"}
PREDICTIVE_ARRAYS["_level_freedoms"] = "KN"
ALARM_ARRAYS = PREDICTIVE_ARRAYS | {"_longest_runs": "N"}
# A stream keeps this many rows more than the lags, for a forecast to bridge missing cells.
_SPARE_ROWS = 16
# The test of the level comes second, and may add one false alarm to so many of the first.
_SECOND = 4


class Alarm(NamedTuple):
    lags: Lags | None
    drifts: Floats
    # For each column, the longest run of one value that is not frozen.
    limits: Floats
    screen: Screen


def read_alarm(arrays: Arrays) -> Alarm:
    covariances, freedoms, drifts, runs = (arrays[name] for name in ALARM_ARRAYS)
    known, fitted = freedoms > 0, arrays["innovation_covariances_"]
    predictive = {"innovation_covariances_": np.where(known[:, None, None], covariances, fitted)}
    predictive["innovation_freedoms_"] = np.where(known, freedoms, arrays["innovation_freedoms_"])
    # If runs end at a steady rate, one three times the longest of M has a chance of 1 / M^3.
    limits = np.where(runs > 0, 3 * runs + 5, np.inf)
    return Alarm(read_lags(arrays | predictive), drifts, limits, read_screen(arrays))


class StreamState(NamedTuple):
    """All that later rows need of the earlier ones. The kernel changes it in place."""

    n_rows: Floats  # (1,)
    log_probabilities: Floats  # (K,)
    # The last rows, oldest first, and the chance that each continued its stay in each cluster.
    rows: Floats
    continued: Floats
    runs: Floats  # (2, N): each column's last reading, and how many times in a row it has come
    given: Floats  # (1, N): the last row with its bad cells, which `rows` lacks


class Monitor:
    """It gives each row a verdict as in kernels/rows/alarm.pxi, first the K probabilities."""

    def __init__(self, mixture: Mixture, memory: float, alarm: Alarm) -> None:
        prior, lags, own = mixture.prior, lags_of(mixture), alarm.lags
        assert isinstance(prior, Markov)
        size = mixture.n_components
        n_nodes, depth = len(alarm.limits), _SPARE_ROWS + (lags.n_lags if lags else 0)
        shapes = [(1,), (size,), (depth, n_nodes), (depth, size), (2, n_nodes), (1, n_nodes)]
        self._cells, self._shapes = np.zeros(sum(map(prod, shapes))), shapes
        self.state = self._unpack(self._cells)
        freedoms, past = np.full((size, 2), np.inf), None
        freedoms[:, 0] = mixture.tails.as_array(size)
        if lags and own:
            past = lags.coefficients, lags.density, lags.memory, own.density, alarm.drifts
            freedoms[:, 1] = own.tails.as_array(size)
        self._freedoms = freedoms.ravel().tolist()
        levels = mixture.clusters.density(mixture.tails.freedoms)
        chain = prior.weights, prior.startprob, prior.transmat
        self._screen, bounds = alarm.screen, alarm.screen.bounds.clip(-LARGEST, LARGEST)
        # It stops at a row that it cannot judge, or that may have a bad cell which is not marked.
        judge = _core.Judge(chain, levels, memory, past, alarm.limits, bounds, self.state)
        self.attempt = judge.run

    def snapshot(self) -> StreamState:
        """Return a copy of the state, which is made in one step so that no update can tear it."""
        return self._unpack(np.frombuffer(self._cells.tobytes()).copy())

    def _unpack(self, cells: Floats) -> StreamState:
        parts = np.split(cells, np.cumsum([*map(prod, self._shapes[:-1])]))
        return StreamState._make(map(np.reshape, parts, self._shapes))

    def judge(self, rows: Rows) -> Floats:
        """Return the rows' verdicts, and add their sound cells to the state."""
        values, last = checked(rows).values, np.where(self.state.n_rows, self.state.given, np.nan)
        some, bad = self._screen.find(values, lambda at, _: np.r_[last, values][at])
        sound = values.copy()
        sound[some] = np.where(bad, np.nan, values[some])
        if len(verdicts := self.attempt(values, sound)) < len(rows):
            row = rows.numbers[len(verdicts)]
            raise ValueError(f"Row {row} is so far from every cluster that its density overflows.")
        return verdicts

    def read(self, verdict: list[float]) -> tuple[float, float, float]:
        """Return the p-value, the column to blame and its expected value.

        Each account of a row has a p-value, and counts by its probability.
        """
        total, freedoms, size = 0.0, self._freedoms, len(self._freedoms)
        column, expected, drifting = verdict[-7:-4]
        for at in range(first := size // 2, first + size):
            if share := verdict[at]:
                mean, n, freedom = verdict[at + size], verdict[at + 2 * size], freedoms[at - first]
                p = fdtrc(n, freedom, mean) if freedom < inf else chdtrc(n, n * mean)
                if at - first == drifting:
                    level = _SECOND * n * fdtrc(1.0, verdict[-3], verdict[-4])
                    if level < p:
                        p, (column, expected) = level, verdict[-2:]
                total += share * p
        return min(total, 1.0), column, expected
