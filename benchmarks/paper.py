"""The paper's two synthetic experiments, and the same on sparse graphs with equal means.

python benchmarks/paper.py rows|tau [--quick] [--out FOLDER]

Every method picks among its restarts by its own objective. All but the first two then get, for
each graph, the penalty, density or threshold that is best against the true graph.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common import header, quietly, row
from joblib import Parallel, delayed
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

import ghmm
from ghmm._graphs.smooth import SmoothProblem
from ghmm.metrics import clustering_nmse, edge_f_measure, match_clusters

SWEEPS = {
    "rows": ("rows, M", [50, 100, 200, 400, 600]),
    "tau": ("diffusion time, tau", [0.1, 0.2, 0.4, 0.6, 0.8]),
}
SETTINGS = {
    "the paper's setting": {"edge_probability": 0.7, "mean_variance": 0.1},
    "sparse graphs, equal means": {"edge_probability": 0.2, "mean_variance": 0},
}
METHODS = {
    "ghmm": ("#0072B2", "o"),
    "paper's algorithm": ("#D55E00", "s"),
    "Laplacian mixture": ("#009E73", "^"),
    "Gaussian mixture": ("#CC79A7", "D"),
    "k-means + graph": ("#E69F00", "v"),
}


def best_f(truth: np.ndarray, graphs: Iterable[np.ndarray]) -> float:
    """The best F-measure among the candidates, quickly."""
    edges = truth > 0
    return max(2 * (edges & (g > 0)).sum() / (edges.sum() + (g > 0).sum()) for g in graphs)


def scatter(X: np.ndarray, shares: np.ndarray) -> np.ndarray:
    shares = shares + 1e-12
    centred = X - np.average(X, axis=0, weights=shares)
    return (centred.T * shares) @ centred / shares.sum()


def penalty_path(S: np.ndarray, tau: float) -> Iterable[np.ndarray]:
    return (ghmm.learn_heat_graph(S, tau, 2 * tau * b) for b in [0, *np.geomspace(0.05, 30, 12)])


def density_path(S: np.ndarray) -> Iterable[np.ndarray]:
    # learn_smooth_graph's solver, without the search for a given degree at each point.
    return map(SmoothProblem(S, None).graph, np.geomspace(0.5, 100, 30))


def threshold_path(precision: np.ndarray) -> Iterable[np.ndarray]:
    """Threshold by magnitude, and by negative sign, whichever serves the baseline better."""
    pairs = np.triu_indices(len(precision), 1)
    for strength in (np.abs(precision), -precision):
        np.fill_diagonal(strength, -np.inf)
        strength = np.maximum(strength, strength.T)
        yield from (strength >= level for level in strength[pairs])


def trial(
    n_rows: int, tau: float, setting: dict[str, float], seed: int
) -> list[tuple[float, float]]:
    data = ghmm.datasets.make_heat_mixture(n_rows, tau=tau, random_state=seed, **setting)
    X, common = data.X, {"random_state": seed}

    def judge(shares: np.ndarray, candidates: Any) -> tuple[float, float]:
        matches = zip(data.adjacency, match_clusters(data.labels, shares), strict=True)
        f_measure = np.mean([best_f(truth, candidates(k, shares[:, k])) for truth, k in matches])
        return clustering_nmse(data.labels, shares), f_measure

    ours = ghmm.GraphHeatMixture(2, **common).fit(X)
    settings = {"beta": 0.1, "scale": "none", "signed": False, "robust": False, **common}
    paper = ghmm.GraphHeatMixture(2, tau=tau, init_params="random_model", n_init=5, **settings)
    paper.fit(X)
    smooth = ghmm.GraphLaplacianMixture(2, **common).fit(X)
    # The default reg_covar would drown the small eigenvalues that carry the graph.
    gaussian = GaussianMixture(2, n_init=5, reg_covar=1e-12, **common).fit(X)
    kmeans = KMeans(2, n_init=5, **common).fit(X)
    complete = np.mean([edge_f_measure(truth, 1 - np.eye(20)) for truth in data.adjacency])
    return [
        judge(ours.predict_proba(X), lambda k, r: [ours.adjacency_[k]]),
        judge(
            paper.predict_proba(X),
            lambda k, r: [
                paper.adjacency_[k],
                *penalty_path(scatter(X, r) + 1e-15 * np.eye(20), tau),
            ],
        ),
        judge(smooth.predict_proba(X), lambda k, r: density_path(scatter(X, r))),
        judge(gaussian.predict_proba(X), lambda k, r: threshold_path(gaussian.precisions_[k])),
        judge(np.eye(2)[kmeans.labels_], lambda k, r: density_path(scatter(X, r))),
        (np.nan, complete),
    ]


def draw(sweep: str, results: np.ndarray, folder: Path) -> None:
    """`results` is indexed by setting, swept value, method and score."""
    label, values = SWEEPS[sweep]
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, layout="constrained")
    for name, means, panels in zip(SETTINGS, results, axes.T, strict=True):
        for ax, curves in zip(panels, means.T, strict=True):
            for (method, (colour, marker)), curve in zip(METHODS.items(), curves, strict=False):
                on_top = 3 if marker == "o" else 2
                ax.plot(values, curve, color=colour, marker=marker, label=method, zorder=on_top)
        panels[1].plot(values, means[:, -1, 1], "k:", label="complete graph")
        panels[0].set(title=name, ylabel="clustering NMSE (%)")
        panels[1].set(xlabel=label, ylabel="edge F-measure")
    entries = axes[1, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(folder / f"paper_{sweep}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sweep", choices=SWEEPS)
    parser.add_argument("--quick", action="store_true", help="3 repeats instead of 100")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    seeds = range(1000, 1003 if options.quick else 1100)
    results = []
    for name, setting in SETTINGS.items():
        header(f"{name}: NMSE (%), F", *METHODS)
        means = []
        for value in SWEEPS[options.sweep][1]:
            point = (value, 0.5) if options.sweep == "rows" else (200, value)
            trials = Parallel(-1)(delayed(quietly)(trial, *point, setting, seed) for seed in seeds)
            means.append(np.mean(trials, axis=0))
            row(value, *(f"{nmse:.1f}, {f_measure:.3f}" for nmse, f_measure in means[-1][:-1]))
        results.append(means)
    draw(options.sweep, np.array(results), options.out)


if __name__ == "__main__":
    main()
