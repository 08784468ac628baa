"""Recovery on synthetic signals, as means over seeds.

python benchmarks/synthetic.py [recovery|signs|components|times|smooth|missing|calibration]
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import header, quietly, row, seconds
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture
from ghmm.datasets import make_heat_chain, make_heat_mixture, make_smooth_mixture
from ghmm.metrics import clustering_nmse, edge_f_measure, match_clusters

# Seeds that the tests do not use.
SEEDS = range(100, 120)
# N, p, M, K, tau and v.
SETTINGS = (
    (20, 0.7, 200, 2, 0.5, 0.1),
    (20, 0.7, 50, 2, 0.5, 0.1),
    (20, 0.7, 200, 2, 0.1, 0.1),
    (20, 0.7, 200, 2, 0.3, 0),
    (30, 0.15, 600, 3, 0.4, 0),
    (50, 0.1, 80, 2, 0.3, 0.1),
    (30, 0.15, 2400, 8, 0.3, 0),
    # Long diffusion, and clusters that overlap.
    (20, 0.3, 400, 2, 1.0, 0.1),
    (30, 0.33, 400, 2, 0.1, 0),
)


def over_seeds(trial: Callable[[int], Any], seeds: range = SEEDS) -> np.ndarray:
    return np.array(Parallel(-1)(delayed(quietly)(trial, s) for s in seeds))


def scores(data: Any, model: Any, X: np.ndarray, **times: Any) -> tuple[float, float, float]:
    """Return the NMSE, the F-measure and the relative error of the weights."""
    shares = model.predict_proba(X, **times)
    graphs = model.adjacency_[match_clusters(data.labels, shares)]
    f_measure = np.mean(list(map(edge_f_measure, data.adjacency, graphs)))
    error = np.linalg.norm(graphs - data.adjacency) / np.linalg.norm(data.adjacency)
    return clustering_nmse(data.labels, shares), f_measure, error


def heat(
    n_nodes: int, p: float, n_rows: int, k: int, tau: Any, v: float, seed: int, **kind: float
) -> Any:
    return make_heat_mixture(
        n_rows, n_nodes, k, edge_probability=p, tau=tau, mean_variance=v, random_state=seed, **kind
    )


def recovery_trial(setting: tuple[Any, ...], seed: int) -> Any:
    data = heat(*setting, seed)
    model = GraphHeatMixture(setting[3], tau=setting[4], random_state=seed, n_jobs=1)
    index = adjusted_rand_score(data.labels, model.fit_predict(data.X))
    return index, *scores(data, model, data.X), model.adjacency_.min() < 0


def recovery() -> None:
    columns = "ARI", "NMSE (%)", "F", "weight error", "fits with a negative edge"
    header("N", "p", "M", "K", "tau", "v", *columns)
    for setting in SETTINGS:
        index, nmse, f_measure, error, signed = over_seeds(partial(recovery_trial, setting)).mean(0)
        cells = f"{index:.3f}", f"{nmse:.2f}", f"{f_measure:.3f}", f"{error:.2f}", f"{signed:.0%}"
        row(*setting, *cells)


def signs_trial(setting: tuple[Any, ...], seed: int) -> list[float]:
    def fitted(data: Any) -> list[float]:
        model = GraphHeatMixture(setting[3], random_state=seed, n_jobs=1)
        index = adjusted_rand_score(data.labels, model.fit_predict(data.X))
        return [scores(data, model, data.X)[1], index]

    plain = heat(*setting, seed)
    flips = np.random.default_rng([seed, 2]).choice([-1, 1], setting[0])
    harder = replace(plain, X=plain.X * flips), heat(*setting, seed, negative_share=0.5)
    return np.ravel([*map(fitted, harder)]).tolist()


def signs() -> None:
    header("F, ARI; N, p, M, K, tau, v", "columns negated", "half negative")
    for setting in SETTINGS:
        found = over_seeds(partial(signs_trial, setting)).mean(axis=0).reshape(-1, 2)
        row(", ".join(map(str, setting)), *(f"{f:.3f}, {index:.3f}" for f, index in found))


def components_trial(k: int, seed: int) -> int:
    X = heat(20, 0.3, 150 * k, k, 0.3, 0, seed).X
    return GraphHeatMixture("auto", random_state=seed, n_jobs=1).fit(X).n_components_


def components() -> None:
    header("true K", "found, of 5")
    for k in range(1, 6):
        row(k, (over_seeds(partial(components_trial, k), SEEDS[:5]) == k).sum())


def times_trial(seed: int) -> Any:
    mixed = np.resize([0.1, 0.25, 0.5], 1200)
    data = heat(20, 0.3, 1200, 2, mixed, 0, seed)
    model = GraphHeatMixture(2, tau=0.25, random_state=seed, n_jobs=1)
    found = ghmm.estimate_diffusion_times(model, data.X, mixed, 0.25)
    worst = max(abs(estimate / true - 1) for true, estimate in found.items())
    return *scores(
        data, model.fit(data.X, diffusion_time=mixed), data.X, diffusion_time=mixed
    ), worst


def times() -> None:
    header("mixed times: NMSE (%)", "F", "weight error", "largest error of an estimated time")
    row(*over_seeds(times_trial).mean(axis=0).round(3))


def smooth_trial(seed: int) -> Any:
    data = make_smooth_mixture(random_state=seed)
    return scores(
        data, ghmm.GraphLaplacianMixture(2, random_state=seed, n_jobs=1).fit(data.X), data.X
    )[:2]


def smooth() -> None:
    header("smooth signals: NMSE (%)", "F")
    row(*over_seeds(smooth_trial).mean(axis=0).round(3))


def punch(X: np.ndarray, share: float, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng([seed, 1]).random(X.shape) < share, np.nan, X)


def missing_trial(seed: int) -> Any:
    data = heat(20, 0.3, 1000, 2, 0.3, 0, seed)
    X, model = punch(data.X, 0.15, seed), GraphHeatMixture(2, tau=0.3, random_state=seed, n_jobs=1)
    complete, incomplete = seconds(model.fit, data.X), seconds(model.fit, X)
    return *scores(data, model, X), incomplete / complete


def missing() -> None:
    header("15% missing: NMSE (%)", "F", "weight error", "time / complete fit")
    row(*over_seeds(missing_trial).mean(axis=0).round(3))


def calibration_trial(case: str, seed: int) -> Any:
    # An autoregression of 0.9 makes 950 rows worth 100.
    setting = (20, 0.7, 100, 1, 0.1) if case == "dense" else (30, 0.2, 100, 1, 0.15)
    data = heat(*setting, 0, seed, negative_share=0.5 * ("half negative" in case))
    if "autoregression" in case:
        shape = {"tau": 0.15, "negative_share": 0.5 * ("half negative" in case)}
        data = make_heat_chain(950, 30, 1, autocorrelation=0.9, random_state=seed, **shape)
    X = punch(data.X, 0.15, seed) if case == "15% missing" else data.X
    model = (GraphHeatHMM if "HMM" in case else GraphHeatMixture)(n_jobs=1).fit(X)
    pairs = np.triu_indices(X.shape[1], 1)
    return model.edge_probabilities_[0][pairs], data.adjacency[0][pairs] != 0


def calibration() -> None:
    edges = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
    header("claimed, true", *(f"{edges[i]} to {edges[i + 1]}" for i in range(6)))
    dependent = "autoregression", "autoregression, half negative", "autoregression, `GraphHeatHMM`"
    for case in "sparse", "dense", "15% missing", "half negative", *dependent:
        claimed, true = over_seeds(partial(calibration_trial, case), range(100, 200)).swapaxes(0, 1)
        bins = np.digitize(claimed, edges[1:-1])
        row(
            case,
            *(f"{claimed[bins == i].mean():.2f}, {true[bins == i].mean():.2f}" for i in range(6)),
        )


if __name__ == "__main__":
    parts = {
        f.__name__: f for f in (recovery, signs, components, times, smooth, missing, calibration)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
