"""A chain's imputation beside a straight line, and its forecast beside a vector autoregression.

GHMM_DATA=... python benchmarks/gaps.py [impute|ozone]
"""

import sys

import numpy as np
import pandas as pd
from common import header, quietly, real_path, row
from joblib import Parallel, delayed
from regimes import recordings

from ghmm import ConfoundRemover, GraphHeatHMM

KINDS = "single cells", "one column", "all columns"
AHEAD, N_LAGS = 12, 26


def beijing(name: str) -> pd.DataFrame:
    return pd.read_csv(real_path(f"beijing/{name}.csv"), index_col=0, parse_dates=True)


def hidden(shape: tuple[int, ...], kind: str, gap: int) -> np.ndarray:
    """5% of the cells; a column for `gap` rows in each three; or 1 to 12 rows in each 100."""
    rng, mask = np.random.default_rng(0), np.zeros(shape, bool)
    if kind == KINDS[0]:
        return rng.random(shape) < 0.05
    for first in range(gap, shape[0] - 2 * gap, 3 * gap) if kind == KINDS[1] else ():
        mask[first : first + gap, rng.integers(shape[1])] = True
    for first in range(30, shape[0] - 30, 100) if kind == KINDS[2] else ():
        mask[first : first + rng.integers(1, 13)] = True
    return mask


def squared_errors(X: np.ndarray, k: int, kind: str, gap: int) -> list[float]:
    holed = np.where(mask := hidden(X.shape, kind, gap), np.nan, X)
    model = GraphHeatHMM(k, random_state=0, n_jobs=1).fit(holed)
    plain = model.with_parameters(autoregression_=model.autoregression_[:, :0])
    line = pd.DataFrame(holed).interpolate(limit_direction="both").to_numpy()
    found = model.impute(holed), line, plain.impute(holed)
    return [np.nanmean((((own - X) / np.nanstd(X, axis=0)) ** 2)[mask]) for own in found]


def impute() -> None:
    year = beijing("pm25")["2016-03":].to_numpy(float)
    sets = {"mocap4": [(X, truth.max() + 1, 100) for X, truth in recordings("mocap4")]}
    sets |= {f"PM2.5, K {k}": [(year, k, 168)] for k in (1, 3)}
    header("RMSE, in deviations", "`impute`", "a straight line", "each row alone")
    for name, cases in sets.items():
        for kind in KINDS:
            trials = (delayed(quietly)(squared_errors, X, k, kind, gap) for X, k, gap in cases)
            errors = np.sqrt(np.mean(Parallel(-1)(trials), axis=0))
            row(f"{name}, {kind}", *(f"{error:.3f}" for error in errors))


def chain_forecasts(past: pd.DataFrame, later: pd.DataFrame, origins: range) -> np.ndarray:
    stream, found = quietly(GraphHeatHMM(3, random_state=0).fit, past).stream(past), []
    for t, values in enumerate(later.to_numpy()):
        if t in origins:
            found.append(stream.forecast(AHEAD).means[-1])
        stream.update(values)
    return np.array(found)


def var_forecasts(past: pd.DataFrame, later: pd.DataFrame, origins: range) -> np.ndarray:
    """Least squares on all the columns' lags, with gaps filled forward."""
    X = (pd.concat([past, later]).ffill() - past.mean()).fillna(0).to_numpy()
    windows = np.hstack([X[N_LAGS - lag : -lag] for lag in range(1, N_LAGS + 1)])
    gains = np.linalg.lstsq(windows[: len(past) - N_LAGS], X[N_LAGS : len(past)])[0]
    state = windows[len(past) - N_LAGS + np.array(origins)]
    for _ in range(AHEAD):
        state = np.hstack([state @ gains, state[:, : -X.shape[1]]])
    return state[:, : X.shape[1]] + past.mean().to_numpy()


def ozone() -> None:
    table = np.sqrt(beijing("ozone"))
    raw = table["2015-03":"2016-02"], table["2016-03":]
    remover, origins = (
        ConfoundRemover(["1D", "365.25D"]).fit(raw[0]),
        range(0, len(raw[1]) - AHEAD, 5),
    )
    header(f"RMSE, {AHEAD} hours ahead", "`GraphHeatHMM(3)`", f"VAR({N_LAGS})", "the mean")
    for name, (past, later) in {"raw": raw, "cycles removed": map(remover.transform, raw)}.items():
        truth = later.to_numpy()[np.array(origins) + AHEAD - 1]
        found = [method(past, later, origins) for method in (chain_forecasts, var_forecasts)]
        errors = (own - truth for own in (*found, past.mean().to_numpy()))
        row(name, *(f"{np.sqrt(np.nanmean(own**2)):.2f}" for own in errors))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (impute, ozone)}
    for name in sys.argv[1:] or parts:
        parts[name]()
