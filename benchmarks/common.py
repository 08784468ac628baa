"""What the benchmarks share: the real tables, timing, and printing."""

import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import ghmm


def quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    """A fixed number of iterations and few rows per cluster are the point here, not a surprise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ghmm.DataWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        return function(*arguments)


def real_path(name: str) -> Path:
    if "GHMM_DATA" not in os.environ:
        raise SystemExit("Set GHMM_DATA to the folder of real tables.")
    return Path(os.environ["GHMM_DATA"]) / name


def real_table(name: str) -> pd.DataFrame:
    """Read a CSV file from the folder that GHMM_DATA names, indexed by its first column."""
    return pd.read_csv(real_path(name), index_col=0)


def heat_rows(n_rows: int, n_nodes: int, n_components: int, mean_variance: float = 0) -> Any:
    """Heat data with tau 0.2, on graphs of mean degree about 10."""
    return ghmm.datasets.make_heat_mixture(
        n_rows,
        n_nodes,
        n_components,
        edge_probability=10 / n_nodes,
        tau=0.2,
        mean_variance=mean_variance,
        random_state=0,
    )


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    quietly(function, *arguments)
    return time.perf_counter() - start


def interleaved(measurements: Iterable[Callable[[], float]], repeats: int) -> list[float]:
    """Take turns, so that a change in the machine's speed hits all alike; return the medians."""
    measurements = list(measurements)
    return np.median([[m() for m in measurements] for _ in range(repeats)], axis=0).tolist()


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


@contextmanager
def in_release() -> Iterator[Callable[..., float]]:
    """Yield a function that takes a measurement under the ghmm installed in GHMM_RELEASE."""
    if "GHMM_RELEASE" not in os.environ:
        raise SystemExit("Set GHMM_RELEASE to a folder with an earlier release installed.")
    with mock.patch.object(sys, "path", [os.environ["GHMM_RELEASE"], *sys.path]):
        pool = multiprocessing.get_context("spawn").Pool(1)
    with pool:
        if pool.apply(_location) == _location():
            raise SystemExit("GHMM_RELEASE holds no ghmm of its own.")
        yield lambda function, *arguments: pool.apply(function, arguments)


def _location() -> str:
    return ghmm.__file__
