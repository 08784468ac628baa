"""How a fit scales with threads, rows and nodes, and what it allocates.

python benchmarks/scaling.py threads|memory|growth|wide
"""

import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import header, heat_rows, interleaved, row, seconds
from threadpoolctl import threadpool_limits

import ghmm


def default_fit(X: np.ndarray, n_components: int = 4, **settings: Any) -> ghmm.GraphHeatMixture:
    return ghmm.GraphHeatMixture(n_components, random_state=0, **settings).fit(X)


def peak_allocation(X: np.ndarray, n_components: int = 4) -> tuple[int, ghmm.GraphHeatMixture]:
    """The kernels' workspaces are NumPy arrays, so tracemalloc sees all but BLAS's buffers."""
    tracemalloc.start()
    model = default_fit(X, n_components)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, model


def threads() -> None:
    plain = {"init_params": "random", "tol": 0, "max_iter": 30}
    header("fit, K=4", "one thread / two")
    a = np.random.default_rng(0).random((1000, 1000))
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        pair = [
            partial(seconds, lambda m=m: list(m(np.matmul, [a] * 8, [a] * 8)))
            for m in (map, pool.map)
        ]
        one, two = interleaved(pair, 5)
    row("the machine: independent matrix products", f"{one / two:.2f}")
    for name, shape, settings in (
        ("200,000 x 30, 30 iterations", (200_000, 30), plain),
        ("50,000 x 100, 30 iterations", (50_000, 100), plain),
        ("2,000 x 30, 8 restarts", (2000, 30), plain | {"n_init": 8}),
        ("2,000 x 30, defaults", (2000, 30), {}),
        ("50,000 x 50, defaults", (50_000, 50), {}),
    ):
        fit = partial(default_fit, heat_rows(*shape, 4).X, **settings)
        one, two = interleaved([partial(seconds, partial(fit, n_jobs=n)) for n in (1, 2)], 3)
        row(name, f"{one / two:.2f}")


def memory() -> None:
    X = heat_rows(2_000_000, 50, 4).X
    default_fit(X[:1000])
    header("2,000,000 x 50, K=4", "peak allocation (MB)", "share of the input")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "rows.npy", X)
        mapped = np.load(Path(folder) / "rows.npy", mmap_mode="r")
        for name, table in {"float64": X, "float32": X.astype("f4"), "memory map": mapped}.items():
            peak = peak_allocation(table)[0]
            row(name, f"{peak / 1e6:.0f}", f"{peak / table.nbytes:.1%}")


def growth() -> None:
    X = heat_rows(2_000_000, 50, 4).X
    sizes = (20_000, 200_000, 2_000_000)
    times = interleaved([partial(seconds, default_fit, X[:size]) for size in sizes], 3)
    header("rows x 50, K=4", "time (s)", "over a tenth of the rows")
    for i, size in enumerate(sizes):
        row(f"{size:,}", f"{times[i]:.2f}", f"{times[i] / times[i - 1]:.1f}" if i else "")


def wide() -> None:
    data = heat_rows(20_000, 2000, 3, mean_variance=0.1)
    results, start = [], time.process_time()
    elapsed = seconds(lambda: results.extend(peak_allocation(data.X, 3)))
    peak, model = results
    header(
        "20,000 x 2,000, K=3", "time (s)", "CPU time (s)", "peak allocation (GB)", "NMSE (%)", "F"
    )
    row(
        "defaults",
        f"{elapsed:.0f}",
        f"{time.process_time() - start:.0f}",
        f"{peak / 1e9:.1f}",
        f"{ghmm.metrics.clustering_nmse(data.labels, model.predict_proba(data.X)):.2f}",
        f"{ghmm.metrics.edge_f_measure(data.adjacency, model.adjacency_):.3f}",
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (threads, memory, growth, wide)}
    for name in sys.argv[1:] or parts:
        parts[name]()
