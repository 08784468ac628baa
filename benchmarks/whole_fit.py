"""Whole fits, beside GaussianMixture(n_init=5), that and a lasso, and an earlier release.

GHMM_DATA=... GHMM_RELEASE=... python benchmarks/whole_fit.py mixture|lasso|others|columns [tables]
"""

import io
import multiprocessing
import re
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, suppress
from functools import cache, partial
from typing import Any

import numpy as np
from common import header, heat_rows, in_release, interleaved, real_table, row, seconds
from live import fitted, per_call
from regimes import long_chain
from scaling import time_and_peak
from scipy.stats import gmean
from sklearn.covariance import GraphicalLassoCV
from sklearn.datasets import load_digits
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import ghmm


def holed(share: float) -> Any:
    data = heat_rows(3000, 50, 3, 0.1)
    data.X[np.random.default_rng(0).random(data.X.shape) < share] = np.nan
    return data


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
    "long": (partial(heat_rows, 50_000, 50, 4, 0.1), 4, 3),
    "long_equal_means": (partial(heat_rows, 50_000, 50, 4), 4, 3),
    "longer": (partial(heat_rows, 1_000_000, 50, 4), 4, 2),
    "complete": (partial(holed, 0), 3, 9),
    "30% missing": (partial(holed, 0.3), 3, 9),
}
# The tables that make the headline.
USUAL = list(CASES)[:8]
# The seconds after which the lasso is stopped.
LIMIT = 60
# What gives a release the same model.
SWITCHES = {"signed": True, "robust": True}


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
    header("table", "M x N, K", "ghmm (s)", "GaussianMixture / ghmm", "release / ghmm")
    ratios, full = [], partial(ours, **SWITCHES)
    with in_release() as old:
        old(full, "small", 0), theirs("small", None, 0)
        for name in names or USUAL:
            peers = partial(old, full, name), partial(theirs, name, 1), partial(theirs, name, None)
            own, earlier, *peer = mean_times(name, [partial(ours, name), *peers])
            ratios.append((min(peer) / own, earlier / own))
            row(*describe(name), f"{own:.3f}", *(f"{ratio:.2f}" for ratio in ratios[-1]))
    row("geometric mean", "", "", *(f"{ratio:.2f}" for ratio in gmean(ratios)))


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
    header("table", "M x N, K", "ghmm (s)", "mixture and lassos / ghmm", "lassos that failed")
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


def chain(options: tuple[float, ...], **switches: bool) -> float:
    model = ghmm.GraphHeatHMM(4, random_state=0, **switches)
    return seconds(model.fit, long_chain(100_000, *options))


def update(autocorrelation: float, **switches: bool) -> float:
    model, X = fitted(autocorrelation, **switches)
    return min(per_call(model.stream().update, list(X.to_numpy())) for _ in range(5))


def others(names: Sequence[str]) -> None:
    """Long and incomplete tables, the chain and a stream."""
    cases = {name: partial(ours, name, 0) for name in list(CASES)[len(USUAL) :]}
    for name, *options in ("equal means", 0), ("distinct means", 0.1), ("lags", 0.1, 0.8):
        cases[f"chain, {name}"] = partial(chain, options)
    cases |= {"an update": partial(update, 0), "an update, lags": partial(update, 0.8)}
    header("case", "ghmm (s)", "release / ghmm")
    with in_release() as old:
        for name in names or cases:
            own, earlier = interleaved(
                [cases[name], partial(old, partial(cases[name], **SWITCHES))], 5
            )
            row(name, f"{own:.2g}", f"{earlier / own:.2f}")


def genes(n_nodes: int) -> np.ndarray:
    return real_table("tumours/khan2000.csv").select_dtypes("number").to_numpy()[:, :n_nodes]


def wide_fit(n_nodes: int, **switches: bool) -> float:
    return seconds(ghmm.GraphHeatMixture(4, random_state=0, **switches).fit, genes(n_nodes))


class Watch(io.StringIO):
    """Notes when each percentage of a progress bar first shows."""

    def __init__(self) -> None:
        self.times: dict[str, float] = {}

    def write(self, text: str) -> int:
        for share in re.findall(r"(\d+)%", text):
            self.times.setdefault(share, time.perf_counter())
        return len(text)


def columns(sizes: Sequence[str]) -> None:
    """The release is left out where it takes minutes."""
    names = "time (s)", "release / ghmm", "peak allocation (GB)", "the bar's longest rest (s)"
    header("63 rows of genes, K=4; columns", *names)
    with in_release() as old:
        for size in map(int, sizes or (250, 500, 1000, 2000)):
            own = wide_fit(size)
            earlier = old(partial(wide_fit, **SWITCHES), size) if size <= 1000 else np.nan
            with redirect_stderr(watch := Watch()):
                peak = time_and_peak(ghmm.GraphHeatMixture(4, verbose=1), genes(size))[1]
            rest = np.diff([*watch.times.values()]).max()
            row(size, f"{own:.1f}", f"{earlier / own:.1f}", f"{peak / 1e9:.2f}", f"{rest:.1f}")


if __name__ == "__main__":
    ours("small", 0)
    {part.__name__: part for part in (mixture, lasso, others, columns)}[sys.argv[1]](sys.argv[2:])
