"""The methods of the estimators whose rows are independent."""

from typing import Any, Self

from ghmm._common.types import Floats, Ints
from ghmm._estimators.base import GraphEstimator
from ghmm._input.table import as_row
from ghmm._passes.opening import open_input
from ghmm._passes.source import Input
from ghmm._results import prediction
from ghmm._results.model import FittedModel, model_of
from ghmm._results.prediction import evaluate


class GraphMixture(GraphEstimator):
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        labels: Any = None,
        sample_weight: Any = None,
        diffusion_time: Any = None,
        groups: Any = None,
    ) -> Self:
        """Sort the rows into clusters and learn a graph for each.

        If this fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array, data frame or Dask collection of shape (n_rows, n_nodes)
            The signals. NaN, NA, None and null mark missing cells. A list of tables is stacked.
        y : ignored
            Known clusters go in `labels`.
        labels : array of shape (n_rows,), optional
            The clusters that are known, from 0, with -1 or a missing value for the rest. Those
            rows stay in their clusters throughout the fit, and cluster k is label k. Words and
            categories are numbered in their order, and kept in `cluster_names_`.
        sample_weight : array of shape (n_rows,), optional
            Frequencies: a weight of 3 counts as three copies of the row.
        diffusion_time : float or array of shape (n_rows,), optional
            Each row's known time, in place of ``tau``: at most 64 distinct values. For
            `GraphHeatMixture` only.
        groups : array of shape (n_rows,), optional
            Each row's subject, site or machine. `edge_errors_` and `compare` then count those as
            the evidence. By default they are X's recordings.

        Returns
        -------
        self
        """
        per_row = {"sample_weight": sample_weight, "diffusion_time": diffusion_time}
        self._fit(open_input(X, self._kept_names(), labels=labels, groups=groups, **per_row))
        return self

    def fit_predict(
        self,
        X: Any,
        y: Any = None,
        *,
        labels: Any = None,
        sample_weight: Any = None,
        diffusion_time: Any = None,
        groups: Any = None,
    ) -> Any:
        """Return the labels that `fit` and then `predict` give, but known labels as they are."""
        per_row = {"sample_weight": sample_weight, "diffusion_time": diffusion_time}
        data = open_input(X, self._kept_names(), labels=labels, groups=groups, **per_row)
        self._fit(data)
        return evaluate(*self._admit(model_of(self), data), "labels")

    def predict(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return each row's likeliest cluster, shape (n_rows,). Lazy for Dask input."""
        return evaluate(*self._open(X, None, diffusion_time), "labels")

    def predict_proba(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return each cluster's probability for each row, shape (n_rows, n_components)."""
        return evaluate(*self._open(X, None, diffusion_time), "responsibilities")

    def score_samples(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return the log-density of each row's observed cells, shape (n_rows,)."""
        return evaluate(*self._open(X, None, diffusion_time), "log_densities")

    def impute(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return a copy of X with each missing cell replaced by its expected value.

        A pandas or polars frame comes back as one, and Dask input as a lazy array.
        """
        return prediction.impute(*self._open(X, None, diffusion_time), X)

    def anomalies(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return a pandas frame on X's index that says how odd each row is, and why.

        `cluster` is the row's, and `p_value` the chance that a row of that cluster is as far from
        its mean. `column` names the cell that fits worst with the rest of the row, and `expected`
        is the value that they would give it. Dask input is computed.
        """
        return prediction.anomalies(*self._open(X, None, diffusion_time))

    def occupancy(self, X: Any, *, groups: Any = None, diffusion_time: Any = None) -> Any:
        """Return a pandas frame of each `group`'s `share` of rows in each predicted `cluster`."""
        return prediction.occupancy(*self._open(X, None, diffusion_time, groups))

    def score(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, diffusion_time: Any = None
    ) -> float:
        """Return the mean log-density of the rows."""
        total, n_rows = prediction.log_likelihood(*self._open(X, sample_weight, diffusion_time))
        return total / n_rows

    def bic(self, X: Any, *, sample_weight: Any = None, diffusion_time: Any = None) -> float:
        """Return the Bayesian information criterion, counting each edge. Lower is better."""
        return prediction.bic(*self._open(X, sample_weight, diffusion_time))

    def aic(self, X: Any, *, sample_weight: Any = None, diffusion_time: Any = None) -> float:
        """Return Akaike's information criterion, counting each edge. Lower is better."""
        model, data, n_jobs = self._open(X, sample_weight, diffusion_time)
        total, n_rows = prediction.log_likelihood(model, data, n_jobs)
        return -2 * total + 2 * model.memory * model.mixture.n_parameters(n_rows)

    def sample(
        self, n_samples: int = 1, *, diffusion_time: Any = None, random_state: Any = None
    ) -> tuple[Floats, Ints]:
        """Draw rows from the mixture, using `random_state`, or by default the estimator's.

        Returns
        -------
        X : array of shape (n_samples, n_nodes)
        labels : array of shape (n_samples,)
        """
        return self._sample(n_samples, diffusion_time, random_state)

    def _open(
        self, X: Any, sample_weight: Any, diffusion_time: Any, groups: Any = None
    ) -> tuple[FittedModel, Input, int | None]:
        model = model_of(self)
        X = as_row(X, model.names, model.n_nodes)
        data = open_input(
            X, sample_weight=sample_weight, diffusion_time=diffusion_time, groups=groups
        )
        return self._admit(model, data)
