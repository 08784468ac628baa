"""How a fit scales with threads, rows and nodes, and what it allocates.

GHMM_DATA=... python benchmarks/scaling.py threads|interrupt|memory|growth|wide
"""

import os
import signal
import sys
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import header, heat_rows, interleaved, real_table, row, seconds
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import ghmm


def usual_fit(X: np.ndarray, n_components: int = 4, **settings: Any) -> ghmm.GraphHeatMixture:
    return ghmm.GraphHeatMixture(n_components, random_state=0, **settings).fit(X)


def time_and_peak(model: Any, X: np.ndarray) -> tuple[float, int]:
    """The kernels' workspaces come from Python, so tracemalloc sees all but BLAS's buffers."""
    tracemalloc.start()
    elapsed = seconds(model.fit, X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return elapsed, peak


def stolen_seconds() -> float:
    """The CPU time that a virtual machine's host has withheld so far. Only Linux tells."""
    if sys.platform != "linux":
        return np.nan
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def speed_up(run: Callable[[int], Any], repeats: int) -> tuple[str, str]:
    """The median and quartiles of the ratio within pairs of runs, and the cores withheld."""
    start, stolen = time.perf_counter(), stolen_seconds()
    ratios = [seconds(run, 1) / seconds(run, 2) for _ in range(repeats)]
    withheld = (stolen_seconds() - stolen) / (time.perf_counter() - start)
    quartiles = np.percentile(ratios, [50, 25, 75])
    return "{:.2f} ({:.2f} to {:.2f})".format(*quartiles), f"{withheld:.2f}"


def threads() -> None:
    header("fit, K=4", "one thread / two", "cores withheld by the host")
    a = np.random.default_rng(0).random((1000, 1000))

    def products(n_threads: int) -> None:
        with threadpool_limits(1), ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(np.matmul, [a] * 8, [a] * 8))

    row("the machine: independent matrix products", *speed_up(products, 9))
    plain = {"init_params": "random", "tol": 0, "max_iter": 30}
    for name, shape, settings, repeats in (
        ("200,000 x 30, 30 iterations", (200_000, 30), plain, 7),
        ("50,000 x 100, 30 iterations", (50_000, 100), plain, 7),
        ("2,000 x 30, 8 restarts of 30 iterations", (2000, 30), plain | {"n_init": 8}, 21),
        ("50,000 x 50, a whole fit", (50_000, 50), {}, 11),
        ("2,000 x 100, a whole fit", (2000, 100), {}, 7),
        ("2,000 x 30, a whole fit", (2000, 30), {}, 21),
    ):
        fit = partial(usual_fit, heat_rows(*shape, 4).X, **settings)
        row(name, *speed_up(lambda n, fit=fit: fit(n_jobs=n), repeats))
    for name, k, repeats in ("hangzhou_metro", 5, 11), ("stocks_huge", 2, 3):
        X = real_table(f"{name}/signals.csv")
        fit = partial(usual_fit, X, k)
        row(f"{name}, K={k}", *speed_up(lambda n, f=fit: f(n_jobs=n), repeats))


def interrupt() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    header("fit, K=3", "longest wait for KeyboardInterrupt (s)", "for the last thread to end (s)")
    for shape, moments in (
        ((2000, 30), np.linspace(0.02, 0.2, 10)),
        ((2_000_000, 50), np.linspace(0.1, 4, 10)),
        ((20_000, 500), np.linspace(0.5, 25, 6)),
        ((20_000, 2000), (2, 8, 20)),
    ):
        X, waits = heat_rows(*shape, 3).X, []
        for moment in moments:
            due = time.perf_counter() + moment
            threading.Timer(moment, signal.raise_signal, (signal.SIGINT,)).start()
            try:
                while True:
                    usual_fit(X, 3)
            except KeyboardInterrupt:
                raised = time.perf_counter()
            while threading.active_count() > 1:
                time.sleep(0.001)
            waits.append((raised - due, time.perf_counter() - due))
        row("{:,} x {:,}".format(*shape), *(f"{wait:.2f}" for wait in np.max(waits, axis=0)))


def memory() -> None:
    X = heat_rows(2_000_000, 50, 4).X
    usual_fit(X[:1000])
    header("2,000,000 x 50, K=4", "peak allocation (MB)", "share of the input")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "rows.npy", X)
        mapped = np.load(Path(folder) / "rows.npy", mmap_mode="r")
        for name, table in {"float64": X, "float32": X.astype("f4"), "memory map": mapped}.items():
            peak = time_and_peak(ghmm.GraphHeatMixture(4, random_state=0), table)[1]
            row(name, f"{peak / 1e6:.0f}", f"{peak / table.nbytes:.1%}")


def growth() -> None:
    X = heat_rows(2_000_000, 50, 4).X
    sizes = (20_000, 200_000, 2_000_000)
    times = interleaved([partial(seconds, usual_fit, X[:size]) for size in sizes], 3)
    header("rows x 50, K=4", "time (s)", "over a tenth of the rows")
    for i, size in enumerate(sizes):
        row(f"{size:,}", f"{times[i]:.2f}", f"{times[i] / times[i - 1]:.1f}" if i else "")


def wide() -> None:
    data = heat_rows(23_000, 2000, 3, mean_variance=0.1)
    X, labels, held = data.X[:20_000], data.labels[:20_000], data.X[20_000:]
    models = {
        "ghmm": ghmm.GraphHeatMixture(3, random_state=0),
        "GaussianMixture(n_init=5)": GaussianMixture(3, n_init=5, random_state=0),
    }
    columns = "time (s)", "peak allocation (GB)", "NMSE (%)", "held-out (nats a row)", "F"
    header("20,000 x 2,000, K=3", *columns)
    for name, model in models.items():
        elapsed, peak = time_and_peak(model, X)
        nmse = ghmm.metrics.clustering_nmse(labels, model.predict_proba(X))
        cells = [f"{elapsed:.0f}", f"{peak / 1e9:.1f}", f"{nmse:.2f}", f"{model.score(held):.0f}"]
        if hasattr(model, "adjacency_"):
            cells.append(f"{ghmm.metrics.edge_f_measure(data.adjacency, model.adjacency_):.3f}")
        row(name, *cells)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (threads, interrupt, memory, growth, wide)}
    for name in sys.argv[1:] or parts:
        parts[name]()
