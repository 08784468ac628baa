"""Whether the standard errors and the comparisons keep their promises.

GHMM_DATA=... python benchmarks/answers.py [synthetic|real]
"""

import sys
from typing import Any

import numpy as np
from common import header, quietly, real_table, row
from joblib import Parallel, delayed

import ghmm
from ghmm.datasets import make_heat_chain, make_heat_mixture, make_smooth_mixture

# What each case changes in the data, and in the estimator.
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "plain": ({}, {}),
    "the paper's: N 20, p 0.7, 100 rows a cluster": (
        {"n_samples": 200, "n_nodes": 20, "edge_probability": 0.7, "tau": 0.5},
        {"tau": 0.5},
    ),
    "15% of cells missing": ({"missing": 0.15}, {}),
    "nu 4": ({"degrees_of_freedom": 4}, {}),
    "half the edges negative": ({"negative_share": 0.5}, {}),
    "the same, with 15% of cells missing": ({"negative_share": 0.5, "missing": 0.15}, {}),
    "the same, complete, with tau 0.6": ({"negative_share": 0.5, "tau": 0.6}, {"tau": 0.6}),
    "M 4,000, autoregression 0.8": (
        {"n_samples": 4000, "autocorrelation": 0.8, "mean_stay": 200},
        {},
    ),
    "the same, by `GraphHeatHMM`": (
        {"n_samples": 4000, "autocorrelation": 0.8, "mean_stay": 200},
        {"kind": ghmm.GraphHeatHMM},
    ),
    "`GraphLaplacianMixture`, smooth signals": ({}, {"kind": ghmm.GraphLaplacianMixture}),
    "N 50, p 0.1, 40 rows a cluster": (
        {"n_samples": 80, "n_nodes": 50, "edge_probability": 0.1},
        {},
    ),
}


def draw(case: str, n_components: int, seed: int) -> tuple[Any, Any]:
    """Return the data and an estimator for two clusters."""
    shape = {"n_samples": 1000, "n_nodes": 15, "edge_probability": 0.3, "tau": 0.3} | CASES[case][0]
    settings = {"tau": 0.3} | CASES[case][1]
    kind, missing = settings.pop("kind", ghmm.GraphHeatMixture), shape.pop("missing", 0)
    make = make_heat_chain if "mean_stay" in shape else make_heat_mixture
    if kind is ghmm.GraphLaplacianMixture:
        make = make_smooth_mixture
        del shape["tau"], settings["tau"]
    data = make(n_components=n_components, random_state=seed, **shape)
    data.X[np.random.default_rng(seed).random(data.X.shape) < missing] = np.nan
    return data, kind(2, random_state=seed, **settings)


def covered(case: str, seed: int) -> float:
    data, model = draw(case, 2, seed)
    order = ghmm.metrics.match_clusters(data.labels, model.fit(data.X).predict_proba(data.X))
    inside = np.abs(model.adjacency_[order] - data.adjacency) < 1.96 * model.edge_errors_[order]
    return inside[data.adjacency != 0].mean()


def differ(model: Any, X: np.ndarray) -> bool:
    model.fit(X, labels=np.arange(len(X)) >= len(X) / 2)
    return model.compare(0, 1).q_value.min() < 0.05


def halves_differ(case: str, seed: int) -> bool:
    data, model = draw(case, 1, seed)
    return differ(model, data.X)


def synthetic() -> None:
    header("case", "true edges within 1.96 errors", "runs with a discovery between two halves")
    for case in CASES:
        coverage = Parallel(-1)(delayed(quietly)(covered, case, s) for s in range(100, 120))
        found = Parallel(-1)(delayed(quietly)(halves_differ, case, s) for s in range(100, 300))
        row(case, f"{np.mean(coverage):.1%}", f"{np.mean(found):.0%}")


def real() -> None:
    names = "bfi", "molene", "netsim4", "danube"
    header("", *names)
    model, shares = ghmm.GraphHeatMixture(2, random_state=0), []
    for name in names:
        X = real_table(f"{name}/signals.csv").to_numpy(float)
        orders = (np.random.default_rng(seed).permutation(X) for seed in range(40))
        shares.append(np.mean(Parallel(-1)(delayed(quietly)(differ, model, x) for x in orders)))
    row("runs with a discovery between random halves", *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (synthetic, real)}
    for name in sys.argv[1:] or parts:
        parts[name]()
