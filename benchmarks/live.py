"""A stream's alarms, forecasts and speed.

GHMM_DATA=... python benchmarks/live.py [skab|calibration|speed]
"""

import pickle
import sys
import time
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import header, interleaved, quietly, real_table, row
from joblib import Parallel, delayed
from scipy import stats

import ghmm
from ghmm.datasets import make_heat_chain

ALARM = 0.001
# What each case changes in the data.
CASES: dict[str, dict[str, Any]] = {
    "independent rows": {},
    "autoregression 0.9": {"autocorrelation": 0.9},
    "nu 5": {"degrees_of_freedom": 5},
    "10% of cells missing": {"missing": 0.1},
    "all three": {"autocorrelation": 0.9, "degrees_of_freedom": 5, "missing": 0.1},
    "autoregression 0.6, stays of 20, regimes that overlap": {
        "autocorrelation": 0.6, "mean_stay": 20, "tau": 0.1, "mean_variance": 0
    },
    "the same, independent rows": {"mean_stay": 20, "tau": 0.1, "mean_variance": 0},
    "autoregression 0.9, N 20, p 0.7, tau 0.5": {
        "autocorrelation": 0.9, "n_nodes": 20, "edge_probability": 0.7, "tau": 0.5
    },
    "rhythms, 10% missing": {"autocorrelation": 0.9, "periods": [6, 12, 25], "missing": 0.1},
}  # fmt: skip


def hotelling(train: np.ndarray, later: np.ndarray) -> np.ndarray:
    (n, p), offsets = train.shape, later - train.mean(axis=0)
    squares = np.einsum("ij,ji->i", offsets, np.linalg.solve(np.cov(train.T), offsets.T))
    return stats.f.sf(squares * n * (n - p) / (p * (n + 1) * (n - 1)), p, n - p)


def streamed(train: np.ndarray, later: np.ndarray) -> np.ndarray:
    stream = ghmm.GraphHeatHMM(random_state=0).fit(train).stream(train)
    return np.array([stream.update(own).p_value for own in later])


def skab() -> None:
    signals, labels = real_table("skab/signals.csv"), real_table("skab/labels.csv")
    header("p < 0.001", "the last third", "faulty rows", "recordings with a faulty row flagged")
    for name, judge in {
        "`stream`": streamed,
        "Hotelling's T²": hotelling,
    }.items():
        normal, faulty = [], []
        for _, own in labels.groupby("sequence"):
            X, faults = signals.loc[own.index].to_numpy(), own.label.to_numpy() > 0
            cut = 2 * faults.argmax() // 3
            flagged = quietly(judge, X[:cut], X[cut:]) < ALARM
            normal.append(flagged[: faults.argmax() - cut])
            faulty.append(flagged[faults[cut:]])
        shares = (f"{np.concatenate(own).mean():.1%}" for own in (normal, faulty))
        row(name, *shares, sum(map(np.any, faulty)))


def calibrated(case: str, seed: int) -> list[float]:
    """Fit to 3,000 rows, follow 3,000 more, and forecast from every tenth."""
    shape = {"n_nodes": 10, "edge_probability": 0.3, "tau": 0.3, "mean_stay": 100} | CASES[case]
    missing = shape.pop("missing", 0)
    truth = make_heat_chain(6010, n_components=3, random_state=seed, **shape).X
    X = np.where(np.random.default_rng(seed).random(truth.shape) < missing, np.nan, truth)
    stream = ghmm.GraphHeatHMM(3, random_state=seed).fit(X[:3000]).stream(X[:3000])
    p_values, inside = [], []
    for t in range(3000, 6000):
        if t % 10 == 0:
            _, means, covariances = stream.forecast(10)
            spreads = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
            inside.append((np.abs(truth[t : t + 10] - means) < 1.645 * spreads)[[0, 9]])
        p_values.append(stream.update(X[t]).p_value)
    return [*(np.mean(np.less(p_values, p)) for p in (0.01, ALARM)), *np.mean(inside, axis=(0, 2))]


def calibration() -> None:
    header("case", "p < 0.01 (least, most)", "p < 0.001", "90% intervals, 1 step", "10 steps")
    for case in CASES:
        found = np.array(Parallel(-1)(delayed(quietly)(calibrated, case, s) for s in range(10)))
        low, rare, near, far = found.mean(axis=0)
        low = f"{low:.1%} ({found[:, 0].min():.1%}, {found[:, 0].max():.1%})"
        row(case, low, f"{rare:.2%}", f"{near:.1%}", f"{far:.1%}")


def fitted(autocorrelation: float, **switches: bool) -> tuple[Any, pd.DataFrame]:
    shape = {"edge_probability": 0.2, "tau": 0.2, "autocorrelation": autocorrelation}
    X = pd.DataFrame(make_heat_chain(3000, 30, 4, random_state=0, **shape).X).add_prefix("s")
    return quietly(ghmm.GraphHeatHMM(4, random_state=0, **switches).fit, X.to_numpy()), X


def per_call(function: Any, items: list[Any]) -> float:
    start = time.perf_counter()
    for item in items:
        function(item)
    return (time.perf_counter() - start) / len(items)


def speed() -> None:
    header("N 30, K 4", "an update (µs)", "`filter_proba` of one row, as a multiple")
    for name, autocorrelation in {"no lags": 0, "lags": 0.8}.items():
        model, X = fitted(autocorrelation)
        rows = X.to_numpy()
        gappy = np.where(np.random.default_rng(0).random(rows.shape) < 0.1, np.nan, rows)
        forms = {"array": list(rows)}
        if autocorrelation:
            forms["10% missing"] = list(gappy)
            forms["series"] = [own for _, own in pd.DataFrame(rows).iterrows()]
            forms["dict"] = pd.DataFrame(rows).to_dict("records")
        calls = [partial(per_call, model.stream().update, own) for own in forms.values()]
        calls.append(partial(per_call, model.filter_proba, list(rows[:500, None])))
        *ours, whole = interleaved(calls, 5)
        for form, own in zip(forms, ours, strict=True):
            row(f"{name}, {form}", f"{1e6 * own:.0f}", f"{whole / own:.0f}")

    young, aged = model.stream(rows), model.stream(rows)
    tracemalloc.start()
    for _ in range(334):
        per_call(aged.update, forms["array"])
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    first, last = interleaved(
        (partial(per_call, s.update, forms["array"]) for s in (young, aged)), 9
    )
    header("after a million rows", "time, as a multiple", "bytes kept", "pickle, as a multiple")
    row("", f"{last / first:.2f}", grown, len(pickle.dumps(aged)) / len(pickle.dumps(young)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (skab, calibration, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
