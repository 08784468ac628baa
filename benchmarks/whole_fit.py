"""Whole fits with all defaults, beside GaussianMixture(n_init=5).

GHMM_DATA=... python benchmarks/whole_fit.py
"""

from functools import partial
from typing import Any

import numpy as np
from common import header, heat_rows, interleaved, real_table, row, seconds
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import ghmm


def on_one_thread(model: Any, X: np.ndarray) -> float:
    with threadpool_limits(1):
        return seconds(model.fit, X)


def main() -> None:
    uber = real_table("uber_manhattan/signals.csv").to_numpy(float)
    tables = {"Uber, 2,184 x 29": (uber, None)}
    for name, variance in (("equal", 0), ("distinct", 0.1)):
        X = heat_rows(60_000, 50, 4, variance).X
        tables[f"50,000 x 50, {name} means"] = X[:50_000], X[50_000:]

    header(
        "table, K=4",
        "ghmm (s)",
        "scikit-learn / ghmm",
        "the same, with its BLAS on one thread",
        "held-out gain (nats a row)",
    )
    for name, (X, held) in tables.items():
        ours = ghmm.GraphHeatMixture(4, random_state=0)
        theirs = GaussianMixture(4, n_init=5, random_state=0)
        own, peer, lone_peer = interleaved(
            [
                partial(seconds, ours.fit, X),
                partial(seconds, theirs.fit, X),
                partial(on_one_thread, theirs, X),
            ],
            3 if held is None else 1,
        )
        gain = "" if held is None else f"{ours.score(held) - theirs.score(held):+.3f}"
        row(name, f"{own:.2f}", f"{peer / own:.1f}", f"{lone_peer / own:.1f}", gain)


if __name__ == "__main__":
    main()
