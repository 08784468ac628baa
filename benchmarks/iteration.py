"""The time of one EM iteration, beside GaussianMixture and gmmx.

python benchmarks/iteration.py [case numbers]
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from multiprocessing.pool import Pool
from typing import Any
from unittest import mock

import numpy as np
from common import header, heat_rows, interleaved, row, seconds
from scipy.linalg.blas import dgemm
from sklearn.mixture import GaussianMixture

import ghmm
from ghmm._common.threads import Progress

# Rows, nodes, clusters; the extra iterations for ghmm and for the peers; repeats.
CASES = [
    (600, 20, 2, 300, 300, 21),
    (200_000, 30, 4, 30, 2, 5),
    (100_000, 100, 4, 20, 2, 5),
    (20_000, 500, 4, 12, 2, 3),
]
# By now the clusters have formed, so both of ghmm's fits end with the same edge selection.
SETTLED = 12
# The peers fit Gaussians, and the paper makes a graph step in every iteration.
GAUSSIAN = partial(ghmm.GraphHeatMixture, signed=False, robust=False)


def dgemm_rate() -> float:
    a = np.asfortranarray(np.random.default_rng(0).random((2000, 2000)))
    return 2 * 2000**3 / min(seconds(dgemm, 1.0, a, a) for _ in range(5))


def fit(kind: Any, X: np.ndarray, n_components: int, max_iter: int) -> None:
    kind(
        n_components, tol=0, init_params="random", n_init=1, max_iter=max_iter, random_state=0
    ).fit(X)


def by_difference(run: Callable[[int], Any], base: int, extra: int) -> float:
    return (seconds(run, base + extra) - seconds(run, base)) / extra


@cache
def rows_of(case: int) -> np.ndarray:
    return heat_rows(*CASES[case][:3]).X


def own_iteration(case: int, robust: bool = False) -> float:
    kind = partial(GAUSSIAN, robust=robust)
    return by_difference(partial(fit, kind, rows_of(case), CASES[case][2]), SETTLED, CASES[case][3])


def watch(X: np.ndarray, n_components: int, go_on: Callable[[list[float]], bool]) -> list[float]:
    """Iterate for as long as `go_on` says, given the times at which iterations have ended."""
    stamps: list[float] = []

    def stamp(*_: Any) -> None:
        stamps.append(time.perf_counter())
        if not go_on(stamps):
            raise InterruptedError

    with mock.patch.object(Progress, "iteration", stamp), suppress(InterruptedError):
        fit(GAUSSIAN, X, n_components, 10**9)
    return stamps


def early_iterations(X: np.ndarray, n_components: int) -> float:
    """Time the second and third iterations, in which most rows still count in every cluster."""
    stamps = watch(X, n_components, lambda stamps: len(stamps) < 3)
    return (stamps[2] - stamps[0]) / 2


@cache
def gmmx_runner(case: int) -> Callable[[int], None]:
    """gmmx in float32, its default, with compilation done beforehand."""
    import gmmx
    import jax.numpy as jnp

    n_rows, _, n_components, _, extra, _ = CASES[case]
    x = jnp.asarray(rows_of(case), dtype="float32")
    shares = np.random.default_rng(0).dirichlet(np.ones(n_components), n_rows).astype("float32")
    start = gmmx.GaussianMixtureModelJax.from_responsibilities(
        x[:, None, :, None], jnp.asarray(shares)[:, :, None, None], reg_covar=1e-6
    )

    def run(max_iter: int) -> None:
        result = gmmx.EMFitter(max_iter=max_iter, tol=0.0).fit(x=x, gmm=start)
        assert int(result.n_iter) == max_iter

    run(1)
    run(1 + extra)
    return run


def gmmx_iteration(case: int) -> float:
    return by_difference(gmmx_runner(case), 1, CASES[case][4])


def unless_it_hangs(pool: Pool, case: int) -> float:
    """At 500 nodes gmmx sometimes never returns, so it has a process that can be ended."""
    try:
        return pool.apply_async(gmmx_iteration, (case,)).get(120)
    except multiprocessing.TimeoutError:
        pool.terminate()
    except ValueError:
        pass  # The pool was ended in an earlier repeat.
    return np.nan


def main() -> None:
    rate = dgemm_rate()
    print(f"dgemm: {rate / 1e9:.0f} GFLOP/s")
    header(
        "M x N, K",
        "ghmm (ms)",
        "robust / ghmm",
        "scikit-learn / ghmm",
        "the same, early",
        "gmmx / ghmm",
        "share of dgemm",
    )
    for case in map(int, sys.argv[1:] or range(len(CASES))):
        n_rows, n_nodes, n_components, _, theirs, repeats = CASES[case]
        X = rows_of(case)
        peer_fit = partial(fit, GaussianMixture, X, n_components)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            own, robust, early, sklearn, fastest_peer = interleaved(
                [
                    partial(own_iteration, case),
                    partial(own_iteration, case, robust=True),
                    partial(early_iterations, X, n_components),
                    partial(by_difference, peer_fit, 1, theirs),
                    partial(unless_it_hangs, pool, case),
                ],
                repeats,
            )
        row(
            f"{n_rows:,} x {n_nodes}, {n_components}",
            f"{1e3 * own:.4g}",
            f"{robust / own:.2f}",
            f"{sklearn / own:.1f}",
            f"{sklearn / early:.1f}",
            f"{fastest_peer / own:.1f}",
            f"{2 * n_components * n_rows * n_nodes**2 / own / rate:.0%}",
        )


if __name__ == "__main__":
    main()
