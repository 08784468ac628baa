"""A chain that follows rows as they come, and forecasts those to come.

A forecast is for the process that `sample` draws from. For each cluster it carries the moments of
the last L rows' offsets from that cluster's mean, given that the chain is there. A stay's first row
stands in for the lags that would reach back beyond it.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ghmm._common import Floats, Rows, working
from ghmm._common.checks import check_count, name_clusters, warn
from ghmm._em import variance_ratio
from ghmm._hmm.alarms import Monitor, StreamState, read_alarm
from ghmm._hmm.lags import Lags, damped
from ghmm._hmm.markov import Markov
from ghmm._input import MAX_CELLS, MAX_STEPS, RowReader
from ghmm._results.model import FittedModel

# A cluster with no finite covariance draws a warning from this probability.
_NEGLIGIBLE = 1e-3


class Update(NamedTuple):
    """What a stream makes of one row. The last three are missing if the row has no cell."""

    cluster: int
    probabilities: Floats
    p_value: float
    column: Any
    expected: float


class Forecast(NamedTuple):
    """One entry for each step ahead."""

    probabilities: Floats  # (steps, K)
    means: Floats  # (steps, N)
    covariances: Floats  # (steps, N, N)


class Stream:
    """It keeps the model as it was when `GraphHeatHMM.stream` made it, and the last few rows."""

    def __init__(self, kind: Callable[[], Any], model: FittedModel, past: Iterable[Rows]) -> None:
        self._kind, self._model, self._alarm = kind, model, read_alarm(model.arrays)
        self._monitor = Monitor(model.mixture, model.memory, self._alarm)
        self._read, self._names = RowReader(model.names, model.n_nodes), model.node_names.tolist()
        self._size = model.n_components
        for rows in past:
            self._monitor.judge(rows)

    def update(self, row: Any) -> Update:
        """Take the next row: an array, a pandas series or a dict, whose cells may be missing.

        The result has the likeliest `cluster`, the `probabilities` of `filter_proba`, and the
        `p_value`, `column` and `expected` of `anomalies`. A row that is refused changes nothing.
        """
        monitor, number = self._monitor, int(self._monitor.state.n_rows.item())
        values = self._read(row, number)
        if len(self._model.unseen):
            values[:, self._model.unseen] = np.nan
        if len(verdicts := monitor.attempt(values)) == 0:
            rows = Rows(values, numbers=range(number, number + 1), names=self._model.names)
            verdicts = monitor.judge(rows)
        # On so few numbers, lists are far quicker than arrays.
        verdict = verdicts.tolist()[0]
        shares, (p_value, column, expected) = verdict[: self._size], monitor.read(verdict)
        name = self._names[int(column)] if column >= 0 else None
        return Update(shares.index(max(shares)), np.array(shares), p_value, name, expected)

    def forecast(self, steps: int = 1) -> Forecast:
        """Return the `probabilities`, `means` and `covariances` of each of the next rows.

        The covariances include the tails, the lags and the doubt about the regime.
        """
        most = min(MAX_STEPS, MAX_CELLS // self._model.n_nodes**2)
        steps, prior = check_count("steps", steps, most=most), self._model.mixture.prior
        with working(1):
            return _forecast(cast(Markov, prior), self._regimes, self._monitor.snapshot(), steps)

    @cached_property
    def _regimes(self) -> "list[_Regime]":
        return [_Regime(self._model, self._alarm.lags, k) for k in range(self._size)]

    def __repr__(self) -> str:
        n_rows, n_nodes = int(self._monitor.state.n_rows[0]), self._model.n_nodes
        return f"<stream of {self._size} regimes on {n_nodes} nodes, after {n_rows} rows>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle has a bare estimator and the last rows, and names no private class."""
        estimator = self._kind()
        estimator._show(vars(estimator), self._model)
        return estimator.stream, (), self._monitor.snapshot()._asdict()

    def __setstate__(self, saved: dict[str, Floats]) -> None:
        for name, array in saved.items():
            getattr(self._monitor.state, name)[...] = array


class _Window(NamedTuple):
    """The moments of the last L rows, the newest first."""

    mean: Floats  # (L, N)
    covariance: Floats  # (L, L, N, N)

    def mixed(self, other: "_Window", share: float) -> "_Window":
        """Return the moments if `other` holds with this probability."""
        gap = other.mean - self.mean
        between = share * (1 - share) * gap[:, None, :, None] * gap[None, :, None]
        within = (1 - share) * self.covariance + share * other.covariance
        return _Window(self.mean + share * gap, within + between)

    def given(self, offsets: Floats) -> "_Window":
        """Return the moments once the newest row's cells that are not NaN are known."""
        seen = ~np.isnan(offsets)
        cross = self.covariance[:, 0][..., seen]
        # In correlations, so that the columns' units do not decide what is singular.
        sizes = np.outer(*[np.sqrt(cross[0, seen].diagonal())] * 2)
        gains = cross @ (np.linalg.pinv(cross[0, seen] / sizes, hermitian=True) / sizes)
        mean = self.mean + gains @ (offsets - self.mean[0])[seen]
        return _Window(mean, self.covariance - gains[:, None] @ cross.swapaxes(1, 2))


class _Regime:
    def __init__(self, model: FittedModel, lags: Lags | None, k: int) -> None:
        self.mean, freedoms = model.mixture.clusters.means[k], [model.mixture.tails.freedom(k)]
        level = model.covariances[k]
        self._drift, self._noise = np.zeros(len(level)), level
        self._coefficients = np.zeros((1, len(level)))
        if lags:
            freedoms.append(lags.tails.freedom(k))
            root = np.linalg.inv(lags.innovations.factors[0, k])
            self._drift = lags.innovations.means[k]
            self._noise = variance_ratio(freedoms[1]) * root.T @ root
            self._coefficients = damped(lags.coefficients[k].T).T
        self.finite, size = min(freedoms) > 2, len(self._coefficients)
        alike = np.broadcast_to(level, (size, size, *level.shape))
        self.fresh = _Window(np.zeros((size, len(level))), alike)

    def advance(self, window: _Window) -> _Window:
        """Return the moments one row later in the same stay."""
        own, (mean, covariance) = self._coefficients, window
        cross = np.einsum("li,lmij->mij", own, covariance)
        moved = np.empty(covariance.shape)
        newest = np.einsum("mij,mj->ij", cross, own) + self._noise
        # Rounding errors that are not symmetric would grow with each step.
        moved[0, 0] = (newest + newest.T) / 2
        moved[0, 1:], moved[1:, 0] = cross[:-1], cross[:-1].swapaxes(1, 2)
        moved[1:, 1:] = covariance[:-1, :-1]
        return _Window(np.vstack([self._drift + (own * mean).sum(axis=0), mean[:-1]]), moved)

    def recall(self, rows: Floats, continued: Floats) -> _Window:
        """Return the moments after these rows, which each continued the stay with some chance."""
        window, size = self.fresh, len(self._coefficients)
        complete = np.isnan(rows).sum(axis=1) == 0
        # Nothing before L complete rows matters.
        first = max(t for t in range(len(rows) + 1) if not t or complete[t:][:size].sum() == size)
        for t, offsets in enumerate(rows[first:] - self.mean, first):
            if complete[t]:
                fresh = _Window(np.tile(offsets, (size, 1)), np.zeros(window.covariance.shape))
                kept = _Window(np.vstack([offsets, window.mean[:-1]]), fresh.covariance.copy())
                kept.covariance[1:, 1:] = window.covariance[:-1, :-1]
            else:
                fresh, kept = self.fresh.given(offsets), self.advance(window).given(offsets)
            window = fresh.mixed(kept, continued[t] if t > first else 0)
        return window


def _forecast(prior: Markov, regimes: list[_Regime], state: StreamState, steps: int) -> Forecast:
    kept = slice(max(len(state.rows) - int(state.n_rows[0]), 0), None)
    windows = [r.recall(state.rows[kept], state.continued[kept, k]) for k, r in enumerate(regimes)]
    n_nodes = state.rows.shape[1]
    shapes = (steps, len(regimes)), (steps, n_nodes), (steps, n_nodes, n_nodes)
    found = Forecast._make(map(np.empty, shapes))
    shares = np.exp(state.log_probabilities) * (state.n_rows[0] > 0)
    for step in range(steps):
        staying = shares * prior.transmat.diagonal()
        shares = shares @ prior.transmat if shares.any() else prior.startprob
        each = zip(regimes, windows, staying / np.maximum(shares, 1e-300), strict=True)
        windows = [r.fresh.mixed(r.advance(window), chance) for r, window, chance in each]
        means = np.array([r.mean + w.mean[0] for r, w in zip(regimes, windows, strict=True)])
        found.probabilities[step], found.means[step] = shares, shares @ means
        spread = np.tensordot(shares, [window.covariance[0, 0] for window in windows], 1)
        spread += (gaps := means - found.means[step]).T * shares @ gaps
        found.covariances[step] = (spread + spread.T) / 2
    wild = found.probabilities.max(axis=0) * [not r.finite for r in regimes] > _NEGLIGIBLE
    if wild.any():
        warn(
            f"The tails of {name_clusters(wild)} have two degrees of freedom or fewer, and so no "
            "finite covariance. The forecast takes three, which understates the risk."
        )
    return found
