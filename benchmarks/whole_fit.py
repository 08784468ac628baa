"""Whole fits, beside GaussianMixture(n_init=5), that and a lasso, or an earlier release.

GHMM_DATA=... [GHMM_RELEASE=...] python benchmarks/whole_fit.py mixture|lasso|release [tables]
"""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from common import header, heat_rows, in_release, interleaved, real_table, row, seconds
from scipy.stats import gmean
from sklearn.covariance import GraphicalLassoCV
from sklearn.datasets import load_digits
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import ghmm

# Where the rows come from, K, and the number of seeds.
CASES: dict[str, tuple[Any, Any, int]] = {
    "small": (partial(heat_rows, 600, 20, 2, 0.1), 2, 25),
    "uber": ("uber_manhattan", 4, 9),
    "molene": ("molene", 3, 9),
    "sports": ("sports_activities", 5, 9),
    "digits": (load_digits, 10, 5),
    "metro": ("hangzhou_metro", 5, 5),
    "stocks_huge": ("stocks_huge", 2, 2),
    "wide": (partial(heat_rows, 5000, 300, 4, 0.1), 4, 2),
    "metro_auto": ("hangzhou_metro", "auto", 1),
    "long": (partial(heat_rows, 50_000, 50, 4, 0.1), 4, 1),
    "long_equal_means": (partial(heat_rows, 50_000, 50, 4), 4, 1),
}
# The tables that all parts take by default.
USUAL = list(CASES)[:8]
# The seconds after which the lasso is stopped.
LIMIT = 60


@cache
def rows_of(name: str) -> np.ndarray:
    source = CASES[name][0]
    if isinstance(source, str):
        return real_table(f"{source}/signals.csv").to_numpy(float)
    return source().data if source is load_digits else source().X


def describe(name: str) -> tuple[str, str]:
    return name, "{:,} x {}, {}".format(*rows_of(name).shape, CASES[name][1])


def ours(name: str, seed: int, **switches: bool) -> float:
    model = ghmm.GraphHeatMixture(CASES[name][1], random_state=seed, **switches)
    return seconds(model.fit, rows_of(name))


def theirs(name: str, n_threads: int | None, seed: int) -> float:
    sizes = range(1, 9) if CASES[name][1] == "auto" else [CASES[name][1]]
    with threadpool_limits(n_threads):
        models = [GaussianMixture(k, n_init=5, random_state=seed) for k in sizes]
        return sum(seconds(model.fit, rows_of(name)) for model in models)


def mean_times(name: str, sides: Sequence[Any]) -> list[float]:
    """The sides take turns, on one seed after another."""
    turns = ([partial(side, seed) for side in sides] for seed in range(CASES[name][2]))
    return np.mean([interleaved(turn, 1) for turn in turns], axis=0).tolist()


def mixture(names: Sequence[str]) -> None:
    header("table", "M x N, K", "ghmm (s)", "GaussianMixture / ghmm")
    theirs("small", None, 0)
    for name in names or CASES:
        sides = partial(ours, name), partial(theirs, name, 1), partial(theirs, name, None)
        own, *peer = mean_times(name, sides)
        row(*describe(name), f"{own:.2f}", f"{min(peer) / own:.2f}")


def cluster_and_lasso(name: str, n_threads: int | None) -> tuple[float, int]:
    """Return the time, and how many lassos failed. They get standardised columns that vary."""
    X, start, n_failed = rows_of(name), time.perf_counter(), 0
    with threadpool_limits(n_threads), warnings.catch_warnings(action="ignore"):
        labels = GaussianMixture(CASES[name][1], n_init=5, random_state=0).fit_predict(X)
        for own in (X[labels == k] for k in np.unique(labels)):
            own = own[:, own.std(axis=0) > 0]
            try:
                GraphicalLassoCV().fit((own - own.mean(axis=0)) / own.std(axis=0))
            except (FloatingPointError, ValueError):
                n_failed += 1
    return time.perf_counter() - start, n_failed


def lasso(names: Sequence[str]) -> None:
    columns = "ghmm (s)", "mixture and lassos / ghmm", "lassos that failed"
    header("table", "M x N, K", *columns)
    for name in names or USUAL:
        (own,), results = mean_times(name, [partial(ours, name)]), []
        for n_threads in 1, None:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.apply(describe, (name,))
                with suppress(multiprocessing.TimeoutError):
                    results.append(
                        pool.apply_async(cluster_and_lasso, (name, n_threads)).get(LIMIT)
                    )
        peer, n_failed = min(results, default=(LIMIT, ""))
        row(
            *describe(name), f"{own:.2f}", f"{'' if results else 'over '}{peer / own:.0f}", n_failed
        )


def release(names: Sequence[str]) -> None:
    """The release gets the switches that give it the same model."""
    header("table", "M x N, K", "release / ghmm")
    ratios, full = [], partial(ours, signed=True, robust=True)
    with in_release() as old:
        old(full, "small", 0)
        for name in names or USUAL:
            own, earlier = mean_times(name, [partial(ours, name), partial(old, full, name)])
            ratios.append(earlier / own)
            row(*describe(name), f"{ratios[-1]:.2f}")
    row("geometric mean", "", f"{gmean(ratios):.2f}")


if __name__ == "__main__":
    ours("small", 0)
    {part.__name__: part for part in (mixture, lasso, release)}[sys.argv[1]](sys.argv[2:])
