"""Fit a table on disk that is four times the workers' memory, on a local Dask cluster.

python benchmarks/dask_cluster.py
"""

import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np
import psutil
from common import header, heat_rows, row, seconds
from distributed import Client, LocalCluster

import ghmm
from ghmm._em.dask import DaskRows

N_WORKERS, WORKER_BYTES = 2, 400_000_000
N_NODES, CHUNK_ROWS = 50, 50_000


def write_table(path: Path) -> None:
    n_rows = 4 * N_WORKERS * WORKER_BYTES // (8 * N_NODES)
    source = ghmm.GraphHeatMixture(4, random_state=np.random.default_rng(0))
    source.fit(heat_rows(20_000, N_NODES, 4).X)
    with path.open("wb") as file:
        for _ in range(n_rows // CHUNK_ROWS):
            source.sample(CHUNK_ROWS)[0].tofile(file)


def loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(found.bytes_sent for name, found in counters.items() if name.startswith("lo"))


def main(path: Path) -> None:
    write_table(path)
    size = path.stat().st_size
    in_memory, on_cluster = (ghmm.GraphHeatMixture(4, random_state=0) for _ in range(2))
    local = seconds(in_memory.fit, np.fromfile(path).reshape(-1, N_NODES))

    def read(offset: int) -> np.ndarray:
        return np.fromfile(path, count=CHUNK_ROWS * N_NODES, offset=offset).reshape(-1, N_NODES)

    X = da.concatenate(
        [
            da.from_delayed(dask.delayed(read)(offset), (CHUNK_ROWS, N_NODES), float)
            for offset in range(0, size, 8 * CHUNK_ROWS * N_NODES)
        ]
    )
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": WORKER_BYTES}
    with (
        LocalCluster(n_workers=N_WORKERS, threads_per_worker=1, **options) as cluster,
        Client(cluster),
    ):
        moved, e_step = [], DaskRows.e_step

        def metered(*arguments: Any, **options: Any) -> Any:
            before = loopback_bytes()
            statistics = e_step(*arguments, **options)
            moved.append(loopback_bytes() - before)
            return statistics

        with mock.patch.object(DaskRows, "e_step", metered):
            remote = seconds(on_cluster.fit, X)

    header(
        "table",
        "workers' memory",
        "in memory (s)",
        "Dask / in memory",
        "moved per iteration",
        "largest difference in a weight",
    )
    row(
        f"{len(X):,} x {N_NODES}, {size / 1e9:.1f} GB",
        f"{N_WORKERS} x {WORKER_BYTES / 1e6:.0f} MB",
        f"{local:.0f}",
        f"{remote / local:.1f}",
        f"{np.median(moved) / 1e6:.1f} MB",
        f"{np.abs(in_memory.adjacency_ - on_cluster.adjacency_).max():.0e}",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "rows.bin")
