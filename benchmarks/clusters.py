"""The classic tables of model-based clustering, beside GaussianMixture(n_init=5) and mclust.

GHMM_DATA=... python benchmarks/clusters.py [given|chosen|plant]
"""

import shutil
import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import header, quietly, real_table, row
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from ghmm import GraphHeatHMM, GraphHeatMixture

TABLES = "banknote", "crabs", "diabetes", "olive9", "seeds", "thyroid", "wdbc", "wine13"
MCLUST = """suppressMessages(library(mclust))
cat(Mclust(read.csv("stdin"), G = {}, verbose = FALSE)$classification)"""


def ours(X: pd.DataFrame, k: Any, seed: int) -> np.ndarray:
    return GraphHeatMixture(k or "auto", random_state=seed, n_jobs=1).fit_predict(X)


def gaussian(X: pd.DataFrame, k: int | None, seed: int) -> np.ndarray:
    X = (X - X.mean()) / X.std()
    sizes = [k] if k else range(1, 9)
    fits = [GaussianMixture(size, n_init=5, random_state=seed).fit(X) for size in sizes]
    return min(fits, key=lambda fit: fit.bic(X)).predict(X)


def mclust(X: pd.DataFrame, k: int, seed: int) -> np.ndarray:
    """It chooses its family by BIC, and draws no random numbers at these sizes."""
    command = ["Rscript", "-e", MCLUST.format(k)]
    found = subprocess.check_output(command, input=X.to_csv(index=False), text=True)
    return np.array(found.split(), dtype=int)


def has_mclust() -> bool:
    command = ["Rscript", "-e", "library(mclust)"]
    found = shutil.which("Rscript") is not None
    return found and subprocess.run(command, capture_output=True).returncode == 0


def chain(X: pd.DataFrame, k: int, seed: int) -> np.ndarray:
    return GraphHeatHMM(k, random_state=seed, n_jobs=1).fit_predict(X)


def trial(method: Any, name: str, given: bool, seed: int) -> tuple[float, int]:
    X = real_table(f"{name}.csv").reset_index()
    truth = X.pop("label")
    labels = quietly(method, X, truth.nunique() if given else None, seed)
    return adjusted_rand_score(truth, labels), len(set(labels))


def compare(given: bool) -> None:
    methods: dict[str, tuple[Any, int]] = {"ghmm": (ours, 10), "GaussianMixture": (gaussian, 10)}
    # One K takes it several minutes on wdbc.
    if given and has_mclust():
        methods["mclust"] = mclust, 1
    header("ARI, K given" if given else "ARI (median K), K chosen", *TABLES, "mean")
    for label, (method, n_seeds) in methods.items():
        trials = (
            delayed(trial)(method, f"clusters/{t}", given, s)
            for t in TABLES
            for s in range(n_seeds)
        )
        scores, sizes = np.reshape(Parallel(-1)(trials), (len(TABLES), n_seeds, 2)).T
        notes = ["" if given else f" ({size:g})" for size in np.median(sizes, axis=0)]
        cells = (f"{mean:.2f}{note}" for mean, note in zip(scores.mean(0), notes, strict=True))
        row(label, *cells, f"{scores.mean():.3f}")


def plant() -> None:
    header("Tennessee Eastman, ARI of the chain", "mean", "least")
    for name in "fault04", "fault08":
        trials = (delayed(trial)(chain, f"series/tep/{name}", True, s) for s in range(10))
        scores = np.array(Parallel(-1)(trials))[:, 0]
        row(name, f"{scores.mean():.2f}", f"{scores.min():.2f}")


if __name__ == "__main__":
    parts = {"given": partial(compare, True), "chosen": partial(compare, False), "plant": plant}
    for name in sys.argv[1:] or parts:
        parts[name]()
