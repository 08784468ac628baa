"""The estimator for rows in time order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ghmm._common import Arrays, Bools, Floats, Ints, Rows, Workers, working
from ghmm._common.checks import check_count, check_number, check_range, refuse
from ghmm._em import IndependentRows, Mixture, Source
from ghmm._estimators.base import GraphEstimator
from ghmm._estimators.families import Heat, State
from ghmm._hmm.alarms import ALARM_ARRAYS, read_alarm
from ghmm._hmm.e_step import OrderedRows, blocks
from ghmm._hmm.filled import without_filled_rows
from ghmm._hmm.lags import LAG_ARRAYS, read_lags
from ghmm._hmm.markov import Markov, stationary
from ghmm._hmm.memory import ChainSettings, in_order
from ghmm._hmm.report import chain_arrays, check_chain
from ghmm._hmm.stream import Stream
from ghmm._input import MAX_LAGS, Input, as_row, open_series
from ghmm._results.model import Prediction, model_of
from ghmm._search import DataSummary, FitReport, Problem


class HeatChain(Heat):
    shapes = Heat.shapes | {"startprob_": "K", "transmat_": "KK"} | LAG_ARRAYS | ALARM_ARRAYS

    def defaults(self, state: State) -> Arrays:
        # Transitions that are no probabilities are refused later.
        shares = stationary(np.nan_to_num(state["transmat_"]).clip(0, 1))
        memory = check_range("memory", state["memory"], 1, 1e9, auto=True)
        found = {"weights_": shares, "startprob_": shares, "memory_": memory or 1}
        return found | super().defaults(state)

    def prior(self, arrays: Arrays) -> Markov:
        own = arrays["weights_"], arrays["startprob_"], arrays["transmat_"]
        return Markov(*own, lags=read_lags(arrays))

    def source(self, data: Input, memory: float) -> Source:
        if isinstance(data.rows, Rows):
            return OrderedRows(IndependentRows(**vars(data.rows)), data.cuts, memory)
        from ghmm._hmm.dask import DaskSeries

        return DaskSeries(**vars(data.rows), memory=memory)

    def readings(self, summary: DataSummary, workers: Workers) -> DataSummary:
        return without_filled_rows(summary, workers)

    def adapter(self, state: State) -> Callable[[Problem, Mixture | None], Problem]:
        memory, stay = check_range("memory", state["memory"], 1, 1e9, auto=True), state["mean_stay"]
        n_lags = check_count("lags", state["lags"], 0, MAX_LAGS, auto=True)
        if stay is not None and not 1 < check_number("mean_stay", stay) <= 1e15:
            raise refuse("mean_stay", "None, or a number of rows above 1", stay)
        settings = ChainSettings(memory, (n_lags or 0) if memory else n_lags, stay and float(stay))
        return lambda problem, earlier: in_order(problem, settings, earlier)

    def arrays(self, report: FitReport, mask: Bools | None) -> Arrays:
        return super().arrays(report, mask) | chain_arrays(report)

    def check(self, report: FitReport) -> Iterator[str]:
        return check_chain(report)


@dataclass(repr=False, eq=False, kw_only=True)
class GraphHeatHMM(GraphEstimator):
    """Cut a time series into regimes, and learn one sparse graph for each.

    The clusters are those of `GraphHeatMixture`, and their labels follow a Markov chain.

    Parameters
    ----------
    n_components : int or "auto", default=1
        The number of regimes, K. "auto" fits 1 to `max_components` and chooses by BIC.
    max_components : int, default=12
    memory : float or "auto", default="auto"
        The number of rows that are worth one independent row. Each row's evidence is divided by
        it, so a larger number gives longer regimes and fewer edges, and 1 the plain chain.
        "auto" estimates it from how the rows depend on their neighbours within regimes.
    lags : int or "auto", default="auto"
        Each regime also predicts every column from so many of its own last values, which shows
        rhythms and tells jumps from swings. "auto" is 2, or more where they pay, or 0 if they
        explain nothing or `memory` is a number.
    mean_stay : float, optional
        The number of rows that a regime lasts on average, which sets the time scale to look at.
        By default it is learned.
    n_init : int or "auto", default="auto"
        The number of starts: 11 for "auto", or 4 on very wide tables.
    signed, robust, tau, edge_mask, max_iter, tol, warm_start, random_state, n_jobs, verbose
        As for `GraphHeatMixture`.

    Attributes
    ----------
    transmat_ : array of shape (K, K)
        The probability that a row of one regime is followed by a row of another.
    startprob_ : array of shape (K,)
        The probabilities of a recording's first regime.
    weights_ : array of shape (K,)
        The shares of time.
    memory_, lags_ : float, int
    autoregression_ : array of shape (K, lags_, N)
        Each column's coefficients, the first lag first, about `means_`.
    innovation_means_, innovation_covariances_, innovation_freedoms_, innovation_memory_
        As `means_`, `covariances_`, `degrees_of_freedom_` and `memory_`, for what the
        autoregression leaves unexplained; but the matrices are the Students' shapes. Without lags
        they are not used.

    The other attributes are those of `GraphHeatMixture`. In `candidates_` and `history_`, the
    log-likelihoods are per independent row.

    Examples
    --------
    >>> import ghmm
    >>> data = ghmm.datasets.make_heat_chain(random_state=0)
    >>> model = ghmm.GraphHeatHMM(3, random_state=0).fit(data.X)
    >>> model.transmat_.shape
    (3, 3)
    """

    __module__ = "ghmm"
    _FAMILY = HeatChain()
    # With metadata routing, a Pipeline offers `score` its weights even if they are None.
    __metadata_request__score: ClassVar = {"sample_weight": None, "groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True}

    max_components: int = 12
    signed: bool | Literal["auto"] = "auto"
    memory: float | Literal["auto"] = "auto"
    lags: int | Literal["auto"] = "auto"
    mean_stay: float | None = None
    tau: float = 0.5

    @property
    def lags_(self) -> int:
        return int(model_of(self).arrays["autoregression_"].shape[1])

    def fit(
        self, X: Any, y: Any = None, *, labels: Any = None, lengths: Any = None, groups: Any = None
    ) -> Self:
        """Find the regimes and learn a graph for each, and return the estimator.

        If this fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array, data frame or Dask collection of shape (n_rows, n_nodes)
            The signals, oldest first and at even steps, unless a time index says otherwise. A
            lost row is a row of missing cells. Several recordings can be a list of tables, a 3-D
            array, or a frame with a (subject, time) index. Results are in the order of X.
        y, labels
            As for `GraphHeatMixture.fit`.
        lengths : list of int, optional
            If X stacks several recordings, the number of rows in each. In a Dask collection, each
            chunk is a recording.
        groups : array of shape (n_rows,), optional
            Each row's subject, site or machine. `edge_errors_` and `compare` then count those as
            the evidence. By default they are the recordings. No recording has two groups, and
            those whose rows take turns are gathered.
        """
        self._fit(open_series(X, lengths, y, self._kept_names(), labels=labels, groups=groups))
        return self

    def fit_predict(
        self, X: Any, y: Any = None, *, labels: Any = None, lengths: Any = None, groups: Any = None
    ) -> Any:
        """Return the labels that `fit` and then `predict` give, but through any known labels."""
        data = open_series(X, lengths, y, self._kept_names(), labels=labels, groups=groups)
        self._fit(data)
        return self._predict(model_of(self), data).evaluate("labels")

    def predict(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return the likeliest sequence of regimes, shape (n_rows,). Lazy for Dask input."""
        return self._open(X, lengths, groups).evaluate("labels")

    def predict_proba(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return each regime's probability at each row, given the whole recording."""
        return self._open(X, lengths, groups).evaluate("responsibilities")

    def filter_proba(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return each regime's probability at each row, given that row and the earlier ones."""
        return self._open(X, lengths, groups).evaluate("filtered")

    def segments(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return a pandas frame of the stays in `predict`'s regimes: start, end and cluster.

        The start and end are the first and last rows, by X's index if it is a pandas frame. Given
        `groups`, there is a further column, group.
        """
        return self._open(X, lengths, groups).segments()

    def occupancy(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return a pandas frame with a line for each `group` and `cluster`, by `predict`.

        It has the `share` of the group's rows, `n_stays`, and `mean_stay` in rows. Without
        `groups`, each recording is one.
        """
        return self._open(X, lengths, groups).occupancy(stays=True)

    def anomalies(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return a pandas frame on X's index that says how odd each row is, and why.

        `cluster` is `predict`'s. The rest goes by the row and those before it, as in a `stream`.
        `p_value` is low if the row neither continues its regime nor starts another, and zero if a
        column is frozen. `column` names the cell that fits worst, and `expected` is the value that
        the others and the past would give it. Dask input is computed.
        """
        call = self._open(X, lengths, groups)
        return call.anomalies(call.each_row(call.source.alarms, read_alarm(call.model.arrays)))

    def stream(self, X: Any = None, *, lengths: Any = None, groups: Any = None) -> Stream:
        """Return an object that follows new rows, with ``update(row)`` and ``forecast(steps)``.

        It goes on from X's last recording, or without X begins one. It can be pickled, and later
        changes to the estimator leave it as it is.
        """
        if X is None:
            return Stream(self._kind(), model_of(self), ())
        call = self._open(X, lengths, groups)
        with working(call.n_jobs) as workers:
            source = call.as_given.summarise(workers)[0]
        # A few megabytes at a time.
        last = blocks(np.r_[0, source.cuts][-2], source.cuts[-1], max(source.n_nodes // 16, 1))
        past = (source.take(np.arange(at.start, at.stop) + 0.5) for at in last)
        return Stream(self._kind(), call.model, past)

    def impute(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return a copy of X with each missing cell at its expected value, given all the rows."""
        return self._open(X, lengths, groups).impute(X)

    def score_samples(self, X: Any, *, lengths: Any = None, groups: Any = None) -> Any:
        """Return each row's log-density given the earlier ones, under the process of `sample`."""
        return self._open(X, lengths, groups).evaluate("scores")

    def score(self, X: Any, y: Any = None, *, lengths: Any = None, groups: Any = None) -> float:
        """Return the mean of `score_samples`."""
        if np.isnan(mean := float(self._open(X, lengths, groups, y).evaluate("scores").mean())):
            raise ValueError("There is nothing to score: X is empty.")
        return mean

    def bic(self, X: Any, *, lengths: Any = None, groups: Any = None) -> float:
        """Return the Bayesian information criterion for the independent rows. Lower is better.

        It compares models that have the same memories and lags.
        """
        return self._open(X, lengths, groups).bic()

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> tuple[Floats, Ints]:
        """Draw one recording and its labels, using `random_state`, or by default the estimator's.

        Each stay begins afresh, and goes on by its regime's autoregression. Without lags, the rows
        are independent given the labels, whatever the memory.
        """
        return self._sample(n_samples, None, random_state)

    def _open(self, X: Any, lengths: Any, groups: Any, y: Any = None) -> Prediction:
        model = model_of(self)
        X = as_row(X, model.names, model.n_nodes)
        return self._predict(model, open_series(X, lengths, y, (), groups=groups))
