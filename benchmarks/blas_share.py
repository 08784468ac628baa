"""Where an EM iteration's CPU time goes, by shared library. It needs Linux's perf.

python benchmarks/blas_share.py [case numbers]
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from common import header, heat_rows, row
from iteration import CASES, SETTLED, watch

SECONDS = 8
GROUPS = {"BLAS and LAPACK": "blas", "ghmm's loops": "_core.", "Python": "python"}


def record(X: np.ndarray, n_components: int, path: Path) -> None:
    command = ["perf", "record", "-q", "-e", "cpu-clock", "-o", path, "-p", str(os.getpid())]
    recorders: list[subprocess.Popen] = []

    def go_on(stamps: list[float]) -> bool:
        if len(stamps) == SETTLED:
            recorders.append(subprocess.Popen(command))
        return len(stamps) <= SETTLED or time.perf_counter() < stamps[SETTLED] + SECONDS

    watch(X, n_components, go_on)
    recorders[0].send_signal(signal.SIGINT)
    recorders[0].wait()


def shares(path: Path) -> list[float]:
    command = ["perf", "report", "-q", "--stdio", "--sort", "dso", "-i", path]
    found: Counter[str] = Counter()
    for line in subprocess.check_output(command, text=True).splitlines():
        if line.strip():
            share, library = line.split(maxsplit=1)
            group = next((name for name, part in GROUPS.items() if part in library), "")
            found[group] += float(share.rstrip("%"))
    return [found[name] for name in (*GROUPS, "")]


def main() -> None:
    header("M x N, K", *GROUPS, "other")
    for case in map(int, sys.argv[1:] or range(len(CASES))):
        n_rows, n_nodes, n_components = CASES[case][:3]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "perf.data"
            record(heat_rows(n_rows, n_nodes, n_components).X, n_components, path)
            row(f"{n_rows:,} x {n_nodes}, {n_components}", *(f"{s:.0f}%" for s in shares(path)))


if __name__ == "__main__":
    main()
