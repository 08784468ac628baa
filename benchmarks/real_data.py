"""Real tables beside GaussianMixture(n_init=5), and how far the choice of K depends on the seed.

GHMM_DATA=... python benchmarks/real_data.py [recovery|prediction|steadiness]
"""

import sys
from itertools import combinations, islice

import numpy as np
from common import header, quietly, real_table, row
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from ghmm import GraphHeatMixture

TABLES = {
    "Uber, June": ("uber_manhattan/signals_june_workdays.csv", 4),
    "Hangzhou metro": ("hangzhou_metro/signals.csv", 5),
    "Molene": ("molene/signals.csv", 3),
    "bfi": ("bfi/signals.csv", 3),
    "Sachs, a cluster per condition": ("sachs/signals.csv", 9),
    "stocks": ("stocks/signals.csv", 2),
}
RIDGES = (1e-6, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)


def sports(seed: int) -> list[float]:
    X = real_table("sports_activities/signals.csv")
    truth = real_table("sports_activities/labels.csv").activity
    models = GraphHeatMixture(5, random_state=seed), GaussianMixture(5, n_init=5, random_state=seed)
    return [adjusted_rand_score(truth, model.fit_predict(X)) for model in models]


def held_out(file: str, n_components: int, offset: int) -> tuple[float, list[float]]:
    """Return the peer's best score per cell, chosen on the held-out rows, and ours by seed."""
    table = real_table(file)
    days = table.index.str[:10] if table.index.inferred_type == "string" else range(len(table))
    held = np.unique(days, return_inverse=True)[1] % 3 == offset
    X = np.log(table.to_numpy(float)) if "sachs" in file else table.to_numpy(float)
    X = (X - X[~held].mean(axis=0)) / X[~held].std(axis=0)
    peers = [GaussianMixture(n_components, n_init=5, reg_covar=r, random_state=0) for r in RIDGES]
    ours = [GraphHeatMixture(n_components, random_state=seed) for seed in range(3)]
    scores = [model.fit(X[~held]).score(X[held]) / X.shape[1] for model in peers + ours]
    return max(scores[: len(peers)]), scores[len(peers) :]


def recovery() -> None:
    indices = np.array(Parallel(-1)(delayed(quietly)(sports, seed) for seed in range(20)))
    header("sports activities, adjusted Rand index", "mean", "least")
    for name, column in zip(("ghmm", "GaussianMixture"), indices.T, strict=True):
        row(name, f"{column.mean():.3f}", f"{column.min():.3f}")


def prediction() -> None:
    header("table, K", "GaussianMixture", "ghmm's lead")
    cases = [(*table, offset) for table in TABLES.values() for offset in range(3)]
    results = Parallel(-1, return_as="generator")(delayed(quietly)(held_out, *c) for c in cases)
    for name, (_, k) in TABLES.items():
        peers, ours = map(np.array, zip(*islice(results, 3), strict=True))
        lead = ours - peers[:, None]
        span = f"{lead.mean():+.3f} ({lead.min():+.3f} to {lead.max():+.3f})"
        row(f"{name}, {k}", f"{peers.mean():.3f}", span)


def chosen(name: str, seed: int) -> tuple[int, np.ndarray]:
    model = GraphHeatMixture("auto", random_state=seed)
    labels = model.fit_predict(real_table(f"{name}/signals.csv"))
    return model.n_components_, labels


def steadiness() -> None:
    header("table", "K by seed", "mean adjusted Rand index between seeds")
    for name in ("hangzhou_metro", "uber_manhattan"):
        fits = Parallel(-1)(delayed(quietly)(chosen, name, seed) for seed in range(10))
        sizes, labels = zip(*fits, strict=True)
        agreement = np.mean([adjusted_rand_score(*pair) for pair in combinations(labels, 2)])
        row(name, ", ".join(map(str, sizes)), f"{agreement:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recovery, prediction, steadiness)}
    for name in sys.argv[1:] or parts:
        parts[name]()
