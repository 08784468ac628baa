"""GraphHeatHMM with its defaults, beside hmmlearn, fast-ticc and dynamax.

GHMM_DATA=... python benchmarks/regimes.py [real|chosen|peers|others|ticc|synthetic|...]
"""

import contextlib
import io
import logging
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import header, in_release, interleaved, quietly, real_path, real_table, row, seconds
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from ghmm import GraphHeatHMM, GraphHeatMixture
from ghmm.datasets import make_heat_chain

SETS = "mocap4", "actrectut10", "skab", "uschad", "t2s_synthetic", "tep", "bees", "haxby", "nber"
# These had no part in the method.
OTHERS = "eyes", "emg", "water", "hydraulic", "sleep", "road"
Method = Callable[[np.ndarray, int], np.ndarray]


def recordings(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    if (folder := real_path(f"{'more_' * (name in OTHERS)}series/{name}")).is_dir():
        tables = [pd.read_csv(file) for file in sorted(folder.glob("*.csv"))]
        return [(t.drop(columns="label").to_numpy(float), pd.factorize(t.label)[0]) for t in tables]
    X, known = real_table(f"{name}/signals.csv").to_numpy(float), real_table(f"{name}/labels.csv")
    labels = known.label.fillna("null").to_numpy()
    groups = known.reset_index().groupby("sequence", sort=False).indices.values()
    return [(X[rows], pd.factorize(labels[rows])[0]) for rows in groups]


def standardised(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=0)) / X.std(axis=0)


def chain(X: np.ndarray, k: Any, seed: int = 0, **options: Any) -> np.ndarray:
    return GraphHeatHMM(k, random_state=seed, n_jobs=1, **options).fit_predict(X)


def mixture(X: np.ndarray, k: int) -> np.ndarray:
    return GraphHeatMixture(k, random_state=0, n_jobs=1).fit_predict(X)


def gaussian(X: np.ndarray, k: int) -> np.ndarray:
    return GaussianMixture(k, n_init=5, random_state=0).fit_predict(standardised(X))


def plain_hmm(k: int, n_iter: int, seed: int, tol: float = 1e-2) -> Any:
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    return GaussianHMM(
        k, "full", n_iter=n_iter, tol=tol, implementation="scaling", random_state=seed
    )


def hmmlearn(X: np.ndarray, k: int) -> np.ndarray:
    """The likeliest of three starts, each run until a row gains under 1e-5."""
    X, fits = standardised(X), []
    for seed in range(3):
        # Its scaling underflows on some starts.
        for implementation in ("scaling", "log"):
            with contextlib.suppress(ValueError):
                model = plain_hmm(k, 500, seed, 1e-5 * len(X))
                model.set_params(implementation=implementation).fit(X)
                fits.append((model.score(X), model.predict(X)))
                break
    return max(fits, key=lambda fit: fit[0])[1]


def fast_ticc(X: np.ndarray, k: int) -> np.ndarray:
    """Its defaults, but for a window of three. Rows at the ends take their neighbours' labels."""
    from fast_ticc import ticc_labels

    np.random.seed(0)  # noqa: NPY002
    with contextlib.redirect_stdout(io.StringIO()):
        found = ticc_labels(standardised(X), window_size=3, num_clusters=k, iteration_limit=30)
    labels = pd.Series(found.point_labels)
    return labels.where(labels >= 0).ffill().bfill().to_numpy()


def index_of(method: Method, X: np.ndarray, truth: np.ndarray) -> float:
    return adjusted_rand_score(truth, quietly(method, X, truth.max() + 1))


def index_with_true_stay(X: np.ndarray, truth: np.ndarray) -> float:
    stay = len(truth) / (1 + np.count_nonzero(np.diff(truth)))
    return index_of(partial(chain, mean_stay=stay), X, truth)


def each_set(trial: Callable[..., Any], sets: tuple[str, ...] = SETS) -> list[np.ndarray]:
    """Return the results of a trial on each recording, set by set."""
    return [np.array(Parallel(-1)(delayed(trial)(*r) for r in recordings(s))) for s in sets]


def show(name: str, indices: list[np.ndarray]) -> None:
    means = [own.mean() for own in indices]
    row(name, *(f"{mean:.2f}" for mean in means), f"{np.mean(means):.3f}")


def real() -> None:
    header("ARI", *SETS, "mean")
    by_seed = [each_set(partial(index_of, partial(chain, seed=seed))) for seed in range(10)]
    by_set = [np.mean(own, axis=1) for own in zip(*by_seed, strict=True)]
    show("`GraphHeatHMM`", by_set)
    show("the worst of its ten seeds", [own.min(keepdims=True) for own in by_set])
    show("with the true `mean_stay`", each_set(index_with_true_stay))
    show("with `lags=0`", each_set(partial(index_of, partial(chain, lags=0))))
    show("`GraphHeatMixture`", each_set(partial(index_of, mixture)))


def chosen_trial(X: np.ndarray, truth: np.ndarray) -> tuple[float, int, int]:
    model = GraphHeatHMM("auto", random_state=0, n_jobs=1)
    index = adjusted_rand_score(truth, quietly(model.fit_predict, X))
    return index, model.n_components_, truth.max() + 1


def chosen() -> None:
    header("set", "ARI", "K chosen", "true K")
    for name, trials in zip(SETS, found := each_set(chosen_trial), strict=True):
        counts = (", ".join(f"{k:.0f}" for k in trials[:, i]) for i in (1, 2))
        row(name, f"{trials[:, 0].mean():.2f}", *counts)
    row("mean", f"{np.mean([trials[:, 0].mean() for trials in found]):.3f}", "", "")


def peers() -> None:
    header("ARI", *SETS, "mean")
    show("hmmlearn", each_set(partial(index_of, hmmlearn)))


def others() -> None:
    header("ARI", *OTHERS, "mean")
    by_seed = [each_set(partial(index_of, partial(chain, seed=s)), OTHERS) for s in range(10)]
    show("`GraphHeatHMM`", [np.mean(own, axis=1) for own in zip(*by_seed, strict=True)])
    show("with K chosen", [trials[:, 0] for trials in each_set(chosen_trial, OTHERS)])
    show("hmmlearn", each_set(partial(index_of, hmmlearn), OTHERS))
    show("`GraphHeatMixture`", each_set(partial(index_of, mixture), OTHERS))
    show("`GaussianMixture`", each_set(partial(index_of, gaussian), OTHERS))


def ticc() -> None:
    header("ARI", *SETS[:3], "mean")
    show("fast-ticc", each_set(partial(index_of, fast_ticc), SETS[:3]))


def synthetic_trial(tau: float, stay: float, seed: int) -> list[float]:
    data = make_heat_chain(tau=tau, mean_stay=stay, random_state=seed)
    model = GraphHeatHMM(3, random_state=seed, n_jobs=1).fit(data.X)
    truth = GraphHeatHMM(3, tau=tau)
    truth = truth.with_parameters(
        means_=data.means,
        adjacency_=data.adjacency,
        transmat_=np.where(np.eye(3), 1 - 1 / stay, 0.5 / stay),
    )
    found = model.predict(data.X), truth.predict(data.X), mixture(data.X, 3)
    return [*(adjusted_rand_score(data.labels, labels) for labels in found), model.memory_]


def synthetic() -> None:
    header("tau", "mean stay", "ARI", "with the true parameters", "of the mixture", "`memory_`")
    for case in (0.1, 20), (0.2, 5):
        trials = Parallel(-1)(delayed(quietly)(synthetic_trial, *case, s) for s in range(100, 120))
        row(*case, *(f"{value:.3f}" for value in np.mean(trials, axis=0)))


def long_chain(n_rows: int, mean_variance: float = 0, autocorrelation: float = 0) -> np.ndarray:
    options = {"mean_variance": mean_variance, "autocorrelation": autocorrelation}
    return make_heat_chain(n_rows, 30, 4, random_state=0, **options).X


def chain_seconds(X: np.ndarray, k: int) -> float:
    return seconds(GraphHeatHMM(k, random_state=0).fit, X)


def durations() -> None:
    """Of all the recordings, one after another, and as a multiple of GHMM_RELEASE's."""
    header("set", "GraphHeatHMM (s)", "that / the release")
    with in_release() as old:
        sides, totals = (chain_seconds, partial(old, chain_seconds)), np.zeros(2)
        old(chain_seconds, recordings(SETS[-1])[0][0], 2)
        for name in SETS:
            fits = [(X, truth.max() + 1) for X, truth in recordings(name)]
            own = np.sum([[side(*fit) for side in sides] for fit in fits], axis=0)
            totals += own
            row(name, f"{own[0]:.1f}", f"{own[0] / own[1]:.2f}")
    row("all", f"{totals[0]:.1f}", f"{totals[0] / totals[1]:.2f}")


def speed() -> None:
    header("100,000 x 30, K=4", "ghmm (s)", "hmmlearn / ghmm", "ten times the rows / ghmm")
    for name, *options in ("equal means", 0), ("distinct means", 0.1), ("and lags", 0.1, 0.8):
        X, more = long_chain(100_000, *options), long_chain(1_000_000, *options)
        fits = (GraphHeatHMM(4, random_state=0).fit, X), (plain_hmm(4, 20, 0).fit, X)
        fits += ((GraphHeatHMM(4, random_state=0).fit, more),)
        ours, theirs, longer = interleaved([partial(seconds, *fit) for fit in fits], 3)
        row(name, f"{ours:.2f}", f"{theirs / ours:.1f}", f"{longer / ours:.1f}")


def iteration() -> None:
    """dynamax runs in float32, compiled beforehand."""
    import jax
    from dynamax.hidden_markov_model import GaussianHMM

    X, peer = long_chain(100_000), GaussianHMM(4, 30)
    rows, (parameters, properties) = jax.numpy.asarray(X)[None], peer.initialize()
    state = peer.initialize_m_step_state(parameters, properties)

    @jax.jit
    def step(parameters: Any) -> Any:
        statistics = jax.vmap(partial(peer.e_step, parameters))(rows, None)[0]
        return peer.m_step(parameters, properties, statistics, state)[0]

    def theirs() -> float:
        start = time.perf_counter()
        jax.block_until_ready(step(parameters))
        return time.perf_counter() - start

    model = quietly(GraphHeatHMM(4, memory=1, warm_start=True, random_state=0).fit, X)

    def ours() -> float:
        short, long = (seconds(model.set_params(tol=0, max_iter=n).fit, X) for n in (2, 12))
        return (long - short) / 10

    theirs()
    mine, peers = interleaved([ours, theirs], 3)
    header("an iteration of ghmm (ms)", "dynamax / ghmm")
    row(f"{1e3 * mine:.0f}", f"{peers / mine:.1f}")


if __name__ == "__main__":
    usual = real, chosen, peers, others, ticc, synthetic, speed, iteration
    parts = {part.__name__: part for part in (*usual, durations)}
    for name in sys.argv[1:] or [part.__name__ for part in usual]:
        parts[name]()
