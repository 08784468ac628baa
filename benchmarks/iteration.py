"""The time of one EM iteration, beside scikit-learn's GaussianMixture and gmmx.

python benchmarks/iteration.py [case numbers]
"""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import gmmx
import jax
import numpy as np
from common import header, heat_rows, interleaved, row, seconds
from scipy.linalg.blas import dgemm
from sklearn.mixture import GaussianMixture

import ghmm
from ghmm._progress import Progress

# Rows, nodes, clusters; the extra iterations for ghmm and for the peers; repeats.
CASES = [
    (600, 20, 2, 300, 300, 11),
    (200_000, 30, 4, 30, 2, 3),
    (100_000, 100, 4, 20, 2, 3),
    (20_000, 500, 4, 12, 2, 1),
]
# By now the clusters have formed, so both of ghmm's fits end with the same edge selection.
SETTLED = 12


def dgemm_rate() -> float:
    a = np.asfortranarray(np.random.default_rng(0).random((2000, 2000)))
    return 2 * 2000**3 / min(seconds(dgemm, 1.0, a, a) for _ in range(5))


def fit(kind: Any, X: np.ndarray, n_components: int, max_iter: int) -> None:
    kind(
        n_components, tol=0, init_params="random", n_init=1, max_iter=max_iter, random_state=0
    ).fit(X)


def by_difference(run: Callable[[int], Any], base: int, extra: int) -> float:
    return (seconds(run, base + extra) - seconds(run, base)) / extra


def early_iterations(X: np.ndarray, n_components: int) -> float:
    """Time the second and third iterations, in which most rows still count in every cluster."""
    stamps: list[float] = []

    def stamp(*_: Any) -> None:
        stamps.append(time.perf_counter())
        if len(stamps) == 3:
            raise StopIteration

    with mock.patch.object(Progress, "iteration", stamp):
        try:
            fit(ghmm.GraphHeatMixture, X, n_components, 3)
        except StopIteration:
            return (stamps[2] - stamps[0]) / 2
    raise AssertionError("the fit ended early")


def gmmx_runner(X: np.ndarray, n_components: int, counts: tuple[int, int]) -> Callable[[int], None]:
    """gmmx in float32, its default, with compilation done beforehand."""
    x = jax.numpy.asarray(X, dtype="float32")
    shares = np.random.default_rng(0).dirichlet(np.ones(n_components), len(X)).astype("float32")
    start = gmmx.GaussianMixtureModelJax.from_responsibilities(
        x[:, None, :, None], jax.numpy.asarray(shares)[:, :, None, None], reg_covar=1e-6
    )

    def run(max_iter: int) -> None:
        result = gmmx.EMFitter(max_iter=max_iter, tol=0.0).fit(x=x, gmm=start)
        assert int(result.n_iter) == max_iter

    for count in counts:
        run(count)
    return run


def gmmx_iteration(X: np.ndarray, n_components: int, extra: int) -> float:
    """NaN if it takes over 90 seconds: at 500 nodes it has been seen never to return."""
    found = [np.nan]

    def measure() -> None:
        found[0] = by_difference(gmmx_runner(X, n_components, (1, 1 + extra)), 1, extra)

    thread = threading.Thread(target=measure, daemon=True)
    thread.start()
    thread.join(90)
    return found[0]


def main() -> None:
    rate = dgemm_rate()
    print(f"dgemm: {rate / 1e9:.0f} GFLOP/s")
    header(
        "M x N, K",
        "ghmm (ms)",
        "scikit-learn / ghmm",
        "the same, early",
        "gmmx / ghmm",
        "share of dgemm",
    )
    for case in map(int, sys.argv[1:] or range(len(CASES))):
        n_rows, n_nodes, n_components, ours, theirs, repeats = CASES[case]
        X = heat_rows(n_rows, n_nodes, n_components).X
        own, early, sklearn, fastest_peer = interleaved(
            [
                partial(
                    by_difference,
                    partial(fit, ghmm.GraphHeatMixture, X, n_components),
                    SETTLED,
                    ours,
                ),
                partial(early_iterations, X, n_components),
                partial(by_difference, partial(fit, GaussianMixture, X, n_components), 1, theirs),
                partial(gmmx_iteration, X, n_components, theirs),
            ],
            repeats,
        )
        row(
            f"{n_rows:,} x {n_nodes}, {n_components}",
            f"{1e3 * own:.4g}",
            f"{sklearn / own:.1f}",
            f"{sklearn / early:.1f}",
            f"{fastest_peer / own:.1f}",
            f"{2 * n_components * n_rows * n_nodes**2 / own / rate:.0%}",
        )


if __name__ == "__main__":
    main()
