"""Graphs of related clusters, beside a graphical lasso for each and GGLasso's joint fit.

GHMM_DATA=... python benchmarks/sharing.py [related|networks|genes|calibration] [--alone]

Every method is given the labels. `--alone` leaves out the peers.
"""

import io
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from itertools import product

import numpy as np
import pandas as pd
from common import header, quietly, real_path, row
from joblib import Parallel, delayed
from networks import NETWORKS, network
from scipy.linalg import expm
from scipy.spatial.distance import squareform

from ghmm import GraphHeatMixture
from ghmm.metrics import edge_f_measure

# The penalties on each entry, and on each pair over all the clusters.
SINGLE = [(own, 0.0) for own in (0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6)]
JOINT = list(product((0.01, 0.05, 0.1, 0.2), (0.1, 0.2, 0.35, 0.6, 0.9)))
PEERS = {"a lasso each": SINGLE, "GGLasso": JOINT} if "--alone" not in sys.argv else {}


def related_clusters(kept: float, seed: int, n_rows: int = 60) -> tuple[np.ndarray, ...]:
    """Four graphs of mean degree 3.5 on 30 nodes, which each keep a share of a common one."""
    rng, shape = np.random.default_rng(seed), (5, 435)
    common, *own = (rng.random(shape) < 3.5 / 30) * rng.uniform(0.6, 1.4, shape)
    graphs = np.array([squareform(np.where(rng.random(435) < kept, common, w)) for w in own])
    kernels = [expm(0.15 * (W - np.diag(W.sum(axis=1)))) for W in graphs]
    X = np.vstack([rng.normal(size=(n_rows, 30)) @ H + rng.normal(size=30) for H in kernels])
    return X, np.repeat(np.arange(4), n_rows), graphs


def fit(X: np.ndarray, labels: np.ndarray) -> GraphHeatMixture:
    model = GraphHeatMixture(labels.max() + 1, random_state=0, n_jobs=1)
    return quietly(lambda: model.fit(X, labels=labels))


def lassos(X: np.ndarray, labels: np.ndarray, grid: list) -> list[np.ndarray]:
    """Return the partial correlations under each pair of penalties, and first under the EBIC's."""
    from gglasso.solver.admm_solver import ADMM_MGL

    tables = [X[labels == k] for k in range(labels.max() + 1)]
    with warnings.catch_warnings(action="ignore"):
        S = np.nan_to_num([np.corrcoef(table.T) for table in tables])
    sizes, eye, fits = np.bincount(labels), np.eye(X.shape[1]), []
    S[:, eye > 0] = 1
    for own, joint in grid:
        with redirect_stdout(io.StringIO()):
            found = ADMM_MGL(
                S, own, joint + 1e-9, "GGL", 0 * S + eye, max_iter=300, tol=1e-5, rtol=1e-4
            )[0]
        P, roots = found["Omega"], np.sqrt(found["Omega"].diagonal(axis1=1, axis2=2))
        graphs = -found["Theta"] * (1 - eye) / roots[:, None] / roots[..., None]
        prices = np.count_nonzero(graphs, axis=(1, 2)) / 2 * np.log(sizes * len(eye) ** 0.4)
        losses = (S * P).sum(axis=(1, 2)) - np.linalg.slogdet(P)[1]
        fits.append((sizes @ losses + prices.sum(), graphs))
    return [min(fits, key=lambda own: own[0])[1], *(graphs for _, graphs in fits)]


def compare(cases: Iterable, scores: Callable, ours: str, spec: str) -> None:
    """Print rows of `scores(case, method)`, which gives one score for each setting and column.

    A peer's best setting is chosen by the score, for each case.
    """
    methods: dict[str, Callable] = {f"ghmm, `{ours}`": lambda *data: [getattr(fit(*data), ours)]}
    for name, grid in PEERS.items():
        methods[name] = lambda X, labels, grid=grid: lassos(X, labels, grid)
    for name, method in methods.items():
        found = Parallel(-1)(delayed(scores)(case, method) for case in cases)
        found = [np.reshape(own, (len(own), -1)) for own in found]
        lines = {name + ", EBIC" * (name in PEERS): [own[0] for own in found]}
        if name in PEERS:
            lines[f"{name}, best"] = [own[own.mean(axis=1).argmax()] for own in found]
        for title, line in lines.items():
            row(title, *(format(value, spec) for value in [*np.concatenate(line), np.mean(line)]))


def related() -> None:
    def scores(kept: float, method: Callable) -> np.ndarray:
        draws = [related_clusters(kept, seed) for seed in range(10)]
        found = [[edge_f_measure(W, abs(own)) for own in method(X, y)] for X, y, W in draws]
        return np.mean(found, axis=0)

    shares = 0, 0.5, 0.8, 1
    header("F; pairs in common", *(f"{kept:.0%}" for kept in shares), "mean")
    compare(shares, scores, "adjacency_", ".3f")


def networks() -> None:
    """Up to 1,200 rows, in the four clusters that the default fit finds."""

    def scores(name: str, method: Callable) -> list[float]:
        X, truth = network(name)
        # The cells of sachs are sorted by condition.
        X = X[:: len(X) // 1200 if name == "sachs" else 1][:1200]
        labels = quietly(GraphHeatMixture(4, random_state=0, n_jobs=1).fit_predict, X)
        found = method(X, np.unique(labels, return_inverse=True)[1])
        return [np.mean([edge_f_measure(truth, abs(W)) for W in graphs]) for graphs in found]

    header("F", *NETWORKS, "mean")
    compare(NETWORKS, scores, "backbone_", ".3f")


def genes() -> None:
    def labelled(name: str) -> tuple[np.ndarray, np.ndarray]:
        table = pd.read_csv(real_path(name))
        labels = np.unique(table.pop("label"), return_inverse=True)[1]
        return table.select_dtypes("number").to_numpy(float), labels

    def heaviest(W: np.ndarray) -> set[int]:
        sizes = np.abs(W[np.triu_indices(len(W), 1)])
        return {pair for pair in np.argsort(-sizes)[:100].tolist() if sizes[pair]}

    def scores(_: None, method: Callable) -> list[list[int]]:
        fits = zip(*(method(*cohort) for cohort in cohorts), strict=True)
        return [[len(heaviest(A) & heaviest(B)) for A, B in zip(*p, strict=True)] for p in fits]

    cohorts = labelled("tumours/first.csv"), labelled("tumours/second.csv")
    header("of the 100 heaviest edges, recur", "Basal", "Her2", "LumA", "mean")
    compare([None], scores, "adjacency_", ".0f")
    header("table", "rows", "edges")
    for name in "tumours/first.csv", "tumours/second.csv", "wide/khan.csv":
        X, labels = labelled(name)
        row(name, np.bincount(labels), np.count_nonzero(fit(X, labels).adjacency_, (1, 2)) // 2)


def calibration() -> None:
    """Pairs on which the true graphs agree, and the rest, could only be told apart by the truth.

    So the pairs are split by the other clusters' estimates.
    """

    def pairs(kept: float, seed: int) -> np.ndarray:
        X, labels, graphs = related_clusters(kept, seed)
        chances, upper = fit(X, labels).edge_probabilities_, np.triu_indices(30, 1)
        elsewhere = (chances > 0.5).sum(axis=0) - (chances > 0.5) >= 2
        return np.array([chances, graphs > 0, elsewhere])[..., *upper].reshape(3, -1)

    bounds = 0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.01
    header("stated / true", *(f"from {low}" for low in bounds[:-1]))
    for kept in 0, 0.5, 0.8:
        found = Parallel(-1)(delayed(pairs)(kept, seed) for seed in range(40))
        chances, truth, elsewhere = np.hstack(found)
        bins = np.digitize(chances, bounds) - 1
        for name, among in ("most others have it", elsewhere > 0), ("the rest", elsewhere == 0):
            cells = [among & (bins == b) for b in range(len(bounds) - 1)]
            means = [(chances[c].mean(), truth[c].mean()) if c.sum() >= 30 else () for c in cells]
            row(f"{kept:.0%}, {name}", *(" / ".join(f"{v:.2f}" for v in m) for m in means))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (related, networks, genes, calibration)}
    for name in [word for word in sys.argv[1:] if word != "--alone"] or parts:
        parts[name]()
