"""Wide, skewed and dirty tables, beside k-means and GaussianMixture, over ten seeds.

GHMM_DATA=... python benchmarks/awkward.py [wide|spoilt|subtle]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import header, quietly, real_path, real_table, row
from joblib import Parallel, delayed
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from ghmm import GraphHeatMixture
from ghmm.datasets import make_heat_mixture

SEEDS = range(10)
GENES = "alon", "golub", "khan", "lymphoma", "nakayama", "sorlie", "su", "tissue"
# From a seed to a table and its true labels.
Draw = Callable[[int], tuple[np.ndarray, np.ndarray]]
METHODS: dict[str, Callable[[int, int], Any]] = {
    "ghmm": lambda k, seed: GraphHeatMixture(k, random_state=seed, n_jobs=1),
    "k-means": lambda k, seed: KMeans(k, n_init=10, random_state=seed),
    "GaussianMixture": lambda k, seed: GaussianMixture(k, n_init=5, random_state=seed),
}


def trial(draw: Draw, seed: int, auto: bool) -> list[float]:
    """The peers get standardised columns."""
    X, truth = draw(seed)
    models = [make(len(set(truth)), seed) for make in METHODS.values()]
    models += [GraphHeatMixture("auto", random_state=seed, n_jobs=1)] * auto
    tables = (X if isinstance(model, GraphHeatMixture) else scale(X) for model in models)
    found = [
        adjusted_rand_score(truth, m.fit_predict(t)) for m, t in zip(models, tables, strict=True)
    ]
    return [*found, models[-1].n_components_] if auto else found


def compare(draws: dict[str, Draw], auto: bool = False) -> None:
    header("ARI", *METHODS, *['`"auto"`', "its median K"] * auto, "ghmm's worst seed")
    means = []
    for name, draw in draws.items():
        found = np.array(Parallel(-1)(delayed(quietly)(trial, draw, seed, auto) for seed in SEEDS))
        means.append(found.mean(axis=0)[:4])
        sizes = [f"{np.median(found[:, -1]):g}"] * auto
        row(name, *(f"{mean:.2f}" for mean in means[-1]), *sizes, f"{found[:, 0].min():.2f}")
    row("mean", *(f"{mean:.3f}" for mean in np.mean(means, axis=0)), *[""] * (1 + auto))


def labelled(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    table = pd.read_csv(real_path(f"{name}.csv"))
    return table.drop(columns="label").to_numpy(float), table.label.to_numpy()


def few_digits(seed: int) -> tuple[np.ndarray, np.ndarray]:
    X, digits = load_digits(n_class=5, return_X_y=True)
    rows = np.random.default_rng(seed).choice(len(X), 100, replace=False)
    return X[rows], digits[rows]


def wide() -> None:
    compare({name: partial(labelled, f"wide/{name}") for name in GENES}, auto=True)
    others = {name: partial(labelled, f"tumours/{name}") for name in ("first", "second")}
    compare(others | {"100 digits": few_digits}, auto=True)


FAULTS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "unspoilt": lambda X, rng: X,
    "a skewed column": lambda X, rng: np.c_[X[:, :-1], np.exp(1.5 * X[:, -1])],
    "a detection limit": lambda X, rng: np.c_[X[:, :8], np.where(X[:, 8:] < -0.8, -4, X[:, 8:])],
    "dummy columns": lambda X, rng: np.c_[X, np.eye(5)[rng.integers(5, size=len(X)), 1:]],
    "a column of totals": lambda X, rng: np.c_[X, X[:, 4:].sum(axis=1).round(3)],
    "row numbers": lambda X, rng: np.c_[np.arange(len(X)), X],
    "glitches in 3% of cells": lambda X, rng: (
        X + rng.choice([0, -1, 1], X.shape, p=[0.97, 0.015, 0.015]) * rng.uniform(8, 30, X.shape)
    ),
    "-999 in 5% of cells": lambda X, rng: np.where(rng.random(X.shape) < 0.05, -999, X),
}


def two_clusters(fault: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """600 x 10, with their own graphs, and apart in the first four columns."""
    data = make_heat_mixture(
        600, 10, edge_probability=0.25, tau=0.25, mean_variance=0, random_state=seed
    )
    X = scale(data.X) + np.outer(data.labels, [1.5, -1.5] * 2 + [0] * 6)
    return FAULTS[fault](X, np.random.default_rng(seed)), data.labels


def spoilt() -> None:
    compare({fault: partial(two_clusters, fault) for fault in FAULTS})


def graphs_alone(n_rows: int, n_nodes: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    settings: Any = {"edge_probability": 6 / n_nodes, "tau": 0.3, "mean_variance": 0}
    data = make_heat_mixture(n_rows, n_nodes, **settings, random_state=seed)
    return data.X, data.labels


def step(n_rows: int, n_nodes: int, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X, labels = rng.standard_normal((n_rows, n_nodes)), rng.random(n_rows) < share
    X[:, 0] += (6 if share > 0.1 else 12) * labels
    return X, labels


def tight(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X, labels = rng.standard_normal((200_000, 10)), rng.permutation(200_000) < 100
    X[labels] = 0.2 * X[labels] + 4 * np.eye(10)[0]
    return X, labels


def crashes(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Real returns, with 3% of the days lower by six of each stock's deviations."""
    X = real_table("stocks/signals.csv").to_numpy()[:, ::4]
    labels = np.random.default_rng(seed).random(len(X)) < 0.03
    return X - 6 * np.outer(labels, X.std(axis=0)), labels


def subtle() -> None:
    shapes = (400, 20), (200, 50), (200, 100), (400, 200)
    draws: dict[str, Draw] = {
        f"graphs alone, {m} x {n}": partial(graphs_alone, m, n) for m, n in shapes
    }
    draws |= {
        "a step in one of 24 columns, 900 rows": partial(step, 900, 24, 1 / 3),
        "a step in one of 100 columns, 300 rows": partial(step, 300, 100, 1 / 3),
        "4% of 1,000 rows far out in one of 12 columns": partial(step, 1000, 12, 0.04),
        "100 tight rows in 200,000": tight,
        "crashes of 20 stocks": crashes,
    }
    compare(draws)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (wide, spoilt, subtle)}
    for name in sys.argv[1:] or parts:
        parts[name]()
