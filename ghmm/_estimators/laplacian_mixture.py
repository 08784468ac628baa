"""The graph Laplacian mixture estimator."""

from typing import Any, Literal

import numpy as np

from ghmm._estimators.families import Smooth
from ghmm._estimators.mixture import GraphMixture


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

    # Pickles then name the public path, and survive a reorganisation.
    __module__ = "ghmm"
    _FAMILY = Smooth()

    def __init__(
        self,
        n_components: int | Literal["auto"] = 1,
        *,
        max_components: int = 8,
        robust: bool = True,
        mean_degree: float | Literal["auto"] = "auto",
        edge_mask: Any = None,
        init_params: Literal["auto", "kmeans", "random", "random_model"] = "auto",
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 100,
        tol: float = 1e-3,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.max_components = max_components
        self.robust = robust
        self.mean_degree = mean_degree
        self.edge_mask = edge_mask
        self.init_params = init_params
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
