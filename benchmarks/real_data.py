"""The defaults on real tables, beside GaussianMixture(n_init=5).

GHMM_DATA=... python benchmarks/real_data.py
"""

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
}
RIDGES = (1e-6, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)


def sports(seed: int) -> list[float]:
    X = real_table("sports_activities/signals.csv")
    truth = real_table("sports_activities/labels.csv").activity
    models = GraphHeatMixture(5, random_state=seed), GaussianMixture(5, n_init=5, random_state=seed)
    return [adjusted_rand_score(truth, model.fit_predict(X)) for model in models]


def held_out(file: str, n_components: int, offset: int) -> tuple[float, list[float]]:
    """Return the peer's best score per cell, chosen on the held-out days, and ours by seed."""
    table = real_table(file)
    held = np.unique(table.index.str[:10], return_inverse=True)[1] % 3 == offset
    X = table.to_numpy(float)
    X = (X - X[~held].mean(axis=0)) / X[~held].std(axis=0)
    peers = [GaussianMixture(n_components, n_init=5, reg_covar=r, random_state=0) for r in RIDGES]
    ours = [GraphHeatMixture(n_components, random_state=seed) for seed in range(3)]
    scores = [model.fit(X[~held]).score(X[held]) / X.shape[1] for model in peers + ours]
    return max(scores[: len(peers)]), scores[len(peers) :]


def main() -> None:
    indices = np.array(Parallel(-1)(delayed(quietly)(sports, seed) for seed in range(20)))
    header("sports activities, adjusted Rand index", "mean", "least")
    for name, column in zip(("ghmm", "GaussianMixture"), indices.T, strict=True):
        row(name, f"{column.mean():.3f}", f"{column.min():.3f}")

    header("table, K", "first day held out", "GaussianMixture", "ghmm's lead, seeds 0 to 2")
    for name, (file, k) in TABLES.items():
        results = Parallel(-1)(delayed(quietly)(held_out, file, k, offset) for offset in range(3))
        for offset, (peer, ours) in enumerate(results):
            row(
                f"{name}, {k}",
                offset + 1,
                f"{peer:.3f}",
                ", ".join(f"{s - peer:+.3f}" for s in ours),
            )


if __name__ == "__main__":
    main()
