"""The estimators whose rows are independent."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from ghmm._common import Floats, Ints
from ghmm._estimators.base import GraphEstimator
from ghmm._estimators.families import Heat, Smooth
from ghmm._input import as_row, open_table
from ghmm._results.model import Prediction, model_of


@dataclass(repr=False, eq=False, kw_only=True)
class GraphMixture(GraphEstimator):
    init_params: Literal["auto", "kmeans", "random", "random_model"] = "auto"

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
        """Sort the rows into clusters and learn a graph for each, and return the estimator.

        If this fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array, data frame or Dask collection of shape (n_rows, n_nodes)
            The signals. NaN, NA, None and null mark missing cells. A list of tables is stacked.
        y : ignored
        labels : array of shape (n_rows,), optional
            The clusters that are known, from 0, with -1 or a missing value for the rest. Those
            rows stay in their clusters throughout the fit, and cluster k is label k. Words are
            numbered alphabetically and categories in their order, and kept in `cluster_names_`;
            but categories that are numbers are cluster numbers. A pandas series, here or for any
            other argument, is aligned to X by its index.
        sample_weight : array of shape (n_rows,), optional
            Frequencies: a weight of 3 counts as three copies of the row.
        diffusion_time : float or array of shape (n_rows,), optional
            Each row's known time, in place of ``tau``: at most 64 distinct values. For
            `GraphHeatMixture` only.
        groups : array of shape (n_rows,), optional
            Each row's subject, site or machine. `edge_errors_` and `compare` then count those as
            the evidence. By default they are X's recordings.
        """
        per_row = {"sample_weight": sample_weight, "diffusion_time": diffusion_time}
        self._fit(open_table(X, self._kept_names(), labels=labels, groups=groups, **per_row))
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
        data = open_table(X, self._kept_names(), labels=labels, groups=groups, **per_row)
        self._fit(data)
        return self._predict(model_of(self), data).evaluate("labels")

    def predict(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return each row's likeliest cluster, shape (n_rows,). Lazy for Dask input."""
        return self._open(X, None, diffusion_time).evaluate("labels")

    def predict_proba(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return each cluster's probability for each row, shape (n_rows, n_components)."""
        return self._open(X, None, diffusion_time).evaluate("responsibilities")

    def score_samples(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return the log-density of each row's observed cells, shape (n_rows,)."""
        return self._open(X, None, diffusion_time).evaluate("log_densities")

    def impute(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return a copy of X with each missing cell replaced by its expected value.

        A pandas or polars frame comes back as one, and Dask input as a lazy array.
        """
        return self._open(X, None, diffusion_time).impute(X)

    def anomalies(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return a pandas frame on X's index that says how odd each row is, and why.

        `cluster` is the row's, and `p_value` the chance that a row of that cluster is as far from
        its mean. `column` names the cell that fits worst with the rest of the row, and `expected`
        is the value that they would give it. Dask input is computed.
        """
        call = self._open(X, None, diffusion_time)
        return call.anomalies(call.evaluate("anomalies"))

    def occupancy(self, X: Any, *, groups: Any = None, diffusion_time: Any = None) -> Any:
        """Return a pandas frame of each `group`'s `share` of rows in each predicted `cluster`."""
        return self._open(X, None, diffusion_time, groups).occupancy(stays=False)

    def score(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, diffusion_time: Any = None
    ) -> float:
        """Return the mean log-density of the rows."""
        total, n_rows = self._open(X, sample_weight, diffusion_time).log_likelihood()
        return total / n_rows

    def bic(self, X: Any, *, sample_weight: Any = None, diffusion_time: Any = None) -> float:
        """Return the Bayesian information criterion, counting each edge. Lower is better."""
        return self._open(X, sample_weight, diffusion_time).bic()

    def aic(self, X: Any, *, sample_weight: Any = None, diffusion_time: Any = None) -> float:
        """Return Akaike's information criterion, counting each edge. Lower is better."""
        total, n_rows = self._open(X, sample_weight, diffusion_time).log_likelihood()
        return -2 * total + 2 * self._fitted.memory * self._fitted.mixture.n_parameters(n_rows)

    def sample(
        self, n_samples: int = 1, *, diffusion_time: Any = None, random_state: Any = None
    ) -> tuple[Floats, Ints]:
        """Return rows from the mixture and their labels. The default seed is the estimator's."""
        return self._sample(n_samples, diffusion_time, random_state)

    def _open(self, X: Any, weights: Any, times: Any, groups: Any = None) -> Prediction:
        model = model_of(self)
        X = as_row(X, model.names, model.n_nodes)
        data = open_table(X, sample_weight=weights, diffusion_time=times, groups=groups)
        return self._predict(model, data)


@dataclass(repr=False, eq=False, kw_only=True)
class GraphHeatMixture(GraphMixture):
    """Cluster signals and learn one sparse graph per cluster, by the graph heat mixture model.

    A row of cluster k is ``means_[k] + scales_[k] * (expm(-tau * laplacians_[k]) @ w)``, with w
    white noise. ``scale="none", beta=b, init_params="random_model", signed=False, robust=False``
    is the algorithm of Maretic, El Gheche and Frossard, "Graph heat mixture model learning".
    The attributes are read-only: `select` reorders or drops clusters, and `with_parameters` edits
    them, or builds a model from known parameters.

    Parameters
    ----------
    n_components : int or "auto", default=1
        The number of clusters, K. "auto" fits 1 to `max_components` and chooses by BIC.
    max_components : int, default=8
        The largest K that "auto" tries.
    signed : bool or "auto", default="auto"
        Allow negative edges, for columns that move against each other. The Laplacian is then
        diag(|W| 1) - W. "auto" allows them only if the data shows some beyond chance.
    robust : bool, default=True
        Make w a multivariate Student, with degrees of freedom fitted per cluster, so that wild
        rows and heavy tails count for little, and take a glitch or a code such as -999 as missing.
        Otherwise w is standard normal, and every cell counts.
    tau : float, default=0.5
        The diffusion time. Only tau L is identifiable, so this sets the unit of the weights.
    beta : float or "auto", default="auto"
        "auto" selects edges from the data and refits them by likelihood. A number is the paper's
        l1 penalty, and each graph then solves the paper's convex problem, with no refit.
    scale : {"node", "cluster", "none"}, default="node"
        One scale per node and cluster, one per cluster, or none, as in the paper. Only "node"
        is indifferent to the columns' units.
    edge_mask : matrix, networkx graph or pairs of nodes, optional
        The pairs that may be edges. Nodes are column names or positions.
    init_params : {"auto", "kmeans", "random", "random_model"}, default="auto"
        "auto" keeps the best of mixed starts, and tries split and merge. The others run `n_init`
        plain EM runs, from k-means, random responsibilities, or a random model.
    n_init : int or "auto", default="auto"
        The number of starts. "auto" is 7 for ``init_params="auto"`` (4 on very wide tables), and
        1 otherwise.
    max_iter : int, default=100
        The most iterations of each EM run.
    tol : float, default=1e-3
        EM stops once further iterations would add less to the mean log-likelihood. On long
        tables, and once the labels are at rest, it is scaled by the parameters for each row. 0 runs
        all `max_iter` iterations.
    warm_start : bool, default=False
        Start from the last fit, if there is one, and make no other start.
    random_state : int, RandomState or Generator, optional
        An integer gives the same result every time, for any `n_jobs`.
    n_jobs : int, optional
        The number of threads: by default as many as BLAS would use; -1 is all cores.
    verbose : int, default=0
        If not 0, show a progress bar.

    Attributes
    ----------
    weights_ : array of shape (K,)
        The mixing proportions: descending, unless labels or a warm start fix the numbers.
    means_, scales_ : arrays of shape (K, N)
    adjacency_, laplacians_ : arrays of shape (K, N, N)
        The graphs. A missing edge is an exact zero.
    backbone_ : array of shape (K, N, N)
        `adjacency_` with only its strong edges: the graphs to read on real data.
    degrees_of_freedom_ : array of shape (K,)
        From 1 to 1000, or infinite with ``robust=False``.
    edge_probabilities_ : array of shape (K, N, N)
        Each pair's probability of being an edge. With ``beta="auto"`` the edges are the pairs
        above one half.
    edge_errors_ : array of shape (K, N, N)
        The standard errors of the weights, computed at first use.
    covariances_ : array of shape (K, N, N)
        The covariances at time `tau`, for degrees of freedom of at least 3.
    memory_ : float
        The number of rows that are worth one independent row. The edges, their errors and BIC
        allow for it.
    tau_ : float
    n_components_, n_features_in_ : int
    candidates_ : dict of arrays
        For each K tried: "n_components", "bic", "log_likelihood" (per row), "n_parameters",
        "converged", and "error", which is empty unless the candidate failed. "bic_error" is the
        standard error of the distance from the best, and "contender" marks those within two.
    converged_, n_iter_ : bool, int
        Of the winning EM run on all the rows, before edges were selected.
    history_ : dict of arrays
        For each iteration of the winning run, its "stage" ("search", "em" or "refit"),
        mean "log_likelihood", and "objective", which is that less any penalty for shrinkage.
    feature_names_in_ : array of shape (N,)
        The node names. Defined only if X had column names.
    cluster_names_ : array of shape (K,)
        Defined only if the labels were words or categories.

    Examples
    --------
    >>> import ghmm
    >>> data = ghmm.datasets.make_heat_mixture(random_state=0)
    >>> model = ghmm.GraphHeatMixture(2, random_state=0).fit(data.X)
    >>> model.adjacency_.shape
    (2, 20, 20)
    """

    __module__ = "ghmm"
    _FAMILY = Heat()

    signed: bool | Literal["auto"] = "auto"
    tau: float = 0.5
    beta: float | Literal["auto"] = "auto"
    scale: Literal["node", "cluster", "none"] = "node"


@dataclass(repr=False, eq=False, kw_only=True)
class GraphLaplacianMixture(GraphMixture):
    """Cluster signals that are smooth on one of several graphs, and learn those graphs.

    Orthogonally to the constant vector, cluster k is a Student whose inverse shape matrix is
    ``laplacians_[k] + epsilons_[k] * I``; a row's own level is ignored. The columns must share
    one unit. This is the model of Maretic and Frossard, "Graph Laplacian mixture model", with
    `learn_smooth_graph` as its M-step.

    Parameters
    ----------
    n_components : int or "auto", default=1
        The number of clusters, K. "auto" fits 1 to `max_components` and chooses by BIC.
    mean_degree : float or "auto", default="auto"
        The mean number of neighbours to aim for. "auto" chooses it per cluster, from the data.
    max_components, robust, edge_mask, init_params, n_init, max_iter, tol, warm_start, \
random_state, n_jobs, verbose
        As for `GraphHeatMixture`.

    Attributes
    ----------
    epsilons_ : array of shape (K,)
        Fitted by likelihood, together with the size of the weights.
    scales_ : array of shape (K, N)
        All ones.
    covariances_ : array of shape (K, N, N)
        Singular: they have no variance along the constant vector.
    edge_probabilities_ : array of shape (K, N, N)
        Each pair's probability of being an edge. They do not decide the edges.

    The other attributes are those of `GraphHeatMixture`, but for ``tau_``.
    """

    __module__ = "ghmm"
    _FAMILY = Smooth()

    mean_degree: float | Literal["auto"] = "auto"
