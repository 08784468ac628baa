"""Graphs that no heat kernel made, beside two untuned graphical lassos.

GHMM_DATA=... python benchmarks/networks.py [real|gaussian]
"""

import sys
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from common import header, real_table, row
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist
from sklearn.covariance import GraphicalLassoCV, graphical_lasso

from ghmm import GraphHeatMixture
from ghmm.metrics import edge_f_measure

NETWORKS = {
    "netsim3": "netsim3/edges.csv",
    "netsim4": "netsim4/edges.csv",
    "danube": "danube/edges.csv",
    "sachs": "sachs/edges.csv",
    "bfi": "bfi/nodes.csv",
    "stocks": "stocks/nodes.csv",
    "molene": "molene/nodes.csv",
    "uber": "uber_manhattan/edges_geographic.csv",
    "metro": "hangzhou_metro/edges_track.csv",
}


def network(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a table, and the pairs that are joined, share a group, or are among four nearest."""
    table = real_table(NETWORKS[name].split("/")[0] + "/signals.csv")
    known, nodes = real_table(NETWORKS[name]), table.columns
    truth = np.zeros((len(nodes), len(nodes)), dtype=bool)
    if "target" in known:
        truth[nodes.get_indexer(known.index), nodes.get_indexer(known.target)] = True
    elif "group" in known:
        codes = pd.factorize(known.group[nodes])[0]
        truth = codes == codes[:, None]
    else:
        east = known.lon[nodes] * np.cos(np.radians(known.lat.mean()))
        places = np.c_[east, known.lat[nodes]]
        np.put_along_axis(truth, cdist(places, places).argsort(axis=1)[:, 1:5], True, axis=1)
    return np.log(table.to_numpy(float)) if name == "sachs" else table.to_numpy(float), truth


def graphical_model(n_rows: int, negative: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """30 nodes of mean degree 3. Entries are 0.5 to 1, and the least eigenvalue is 0.3."""
    rng = np.random.default_rng(seed)
    sizes = np.triu(rng.random((30, 30)) < 3 / 29, 1) * rng.uniform(0.5, 1, (30, 30))
    W = sizes * np.where(rng.random((30, 30)) < negative, -1, 1)
    W += W.T
    precision = (np.linalg.eigvalsh(W)[-1] + 0.3) * np.eye(30) - W
    return rng.multivariate_normal(np.zeros(30), np.linalg.inv(precision), n_rows), W


def lasso_by_cv(X: np.ndarray) -> np.ndarray:
    return GraphicalLassoCV().fit((X - X.mean(axis=0)) / X.std(axis=0)).precision_


def lasso_by_ebic(X: np.ndarray) -> np.ndarray:
    """Foygel and Drton's criterion with gamma 0.5, over two decades of penalties."""
    (n_rows, n_nodes), S, fits = X.shape, np.corrcoef(X.T), []
    for alpha in np.abs(np.triu(S, 1)).max() * np.geomspace(1, 0.01, 20):
        with suppress(FloatingPointError):
            P = graphical_lasso(S, alpha)[1]
            price = np.count_nonzero(np.triu(P, 1)) * (np.log(n_rows) + 2 * np.log(n_nodes))
            fits.append((n_rows * (np.vdot(S, P) - np.linalg.slogdet(P)[1]) + price, P))
    return min(fits, key=lambda fit: fit[0])[1]


def listed(X: np.ndarray, **options: bool) -> np.ndarray:
    edges = GraphHeatMixture(random_state=0, n_jobs=1).fit(X).edges(**options)
    graph = np.zeros((X.shape[1], X.shape[1]))
    graph[edges.source, edges.target] = edges.weight
    return graph + graph.T


METHODS = {
    "GraphicalLassoCV": lasso_by_cv,
    "graphical lasso, EBIC": lasso_by_ebic,
    "`edges()`": listed,
    "`edges(backbone=False)`": partial(listed, backbone=False),
}


def score(method: str, X: np.ndarray, truth: np.ndarray) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return edge_f_measure(truth, METHODS[method](X))


def real() -> None:
    header("F", *NETWORKS, "mean")
    for method in METHODS:
        scores = Parallel(-1)(delayed(score)(method, *network(name)) for name in NETWORKS)
        row(method, *(f"{value:.2f}" for value in scores), f"{np.mean(scores):.3f}")


def gaussian() -> None:
    cases = [(n_rows, negative) for negative in (0, 0.5) for n_rows in (200, 2000, 20_000)]
    header("F; rows, negative", *(f"{n_rows:,}, {share:.0%}" for n_rows, share in cases))
    for method in METHODS:
        draws = [graphical_model(*case, seed) for case in cases for seed in range(100, 110)]
        scores = Parallel(-1)(delayed(score)(method, *draw) for draw in draws)
        row(
            method, *(f"{value:.2f}" for value in np.reshape(scores, (len(cases), -1)).mean(axis=1))
        )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (real, gaussian)}
    for name in sys.argv[1:] or parts:
        parts[name]()
