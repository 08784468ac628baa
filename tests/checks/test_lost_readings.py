"""Readings that were filled in are named, and zeros and repeats that belong to the data are not."""

import re
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

import ghmm

pd = pytest.importorskip("pandas")


def said(X, kind=ghmm.GraphHeatMixture):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kind(random_state=0).fit(X)
    return " ".join(m for w in caught if "make them missing" in (m := str(w.message)))


def draw(n_rows, n_nodes=5, seed=0):
    data = ghmm.datasets.make_heat_chain(
        n_rows, n_nodes, 2, mean_stay=80, edge_probability=0.6, random_state=seed
    )
    return pd.DataFrame(data.X * (1 + data.labels[:, None])).add_prefix("s"), data.labels


def follow(message, X):
    scope = {"X": X.copy(), "np": np, "columns": re.findall(r"'(s\d)'", message)}
    exec(re.search(r"make them missing: (.*)\.$", message)[1], scope)
    return scope["X"]


@pytest.mark.parametrize("n_rows", [210, 2100, 21_000])
@pytest.mark.parametrize(
    ("n_nodes", "fill"), [(1, pd.DataFrame.ffill), *((n, lambda X: X.fillna(0)) for n in (1, 5))]
)
def test_weekends(n_rows, fill, n_nodes):
    X, labels = draw(n_rows, n_nodes)
    X[np.arange(n_rows) % 7 >= 5] = np.nan
    message = said(fill(X), ghmm.GraphHeatHMM)
    pd.testing.assert_frame_equal(mended := follow(message, fill(X)), X)
    assert not said(mended)
    if n_rows == 2100 and n_nodes == 5:
        found = ghmm.GraphHeatHMM(2, random_state=0).fit_predict(mended)
        assert adjusted_rand_score(labels, found) > 0.85


@pytest.mark.parametrize("n_rows", [1000, 30_000])
@pytest.mark.parametrize("outage", ["one long", "many short"])
def test_a_sensor_that_was_filled_forward(n_rows, outage, estimator):
    X, lost = draw(n_rows)[0], np.random.default_rng(0).random(n_rows) < 0.15
    if outage == "one long":
        lost = np.abs(np.arange(n_rows) / n_rows - 0.3) < 0.04
    X.loc[lost & (X.index > 0), "s3"] = np.nan
    message = said(X.ffill(), estimator)
    assert "column 's3'" in message
    pd.testing.assert_frame_equal(follow(message, X.ffill()), X)


def test_coarse_sensors():
    X = (3 * draw(2100, 8)[0]).round()
    assert not said(X)
    frozen = X.copy()
    frozen.loc[500:700, "s1"] = 1
    assert "column 's1'" in said(frozen)
    X[np.arange(2100) % 7 >= 5] = np.nan
    assert not said(X.ffill())
    whole = X.fillna(0).astype(int)
    assert follow(said(whole), whole)[5::7].isna().all(axis=None)


@pytest.mark.parametrize("n_rows", [300, 10_000])
@pytest.mark.parametrize("seed", range(3))
def test_natural_zeros_and_repeats(n_rows, seed):
    rng = np.random.default_rng(seed)
    noise, day = rng.normal(size=(n_rows, 4)), np.sin(np.arange(n_rows) * np.pi / 12)[:, None]
    smooth = lfilter([1], [1, -0.98], noise, axis=0)
    counts = rng.poisson(np.exp(3 * day), (n_rows, 4))
    for X in (
        counts,
        np.sqrt(counts),
        noise > 0,
        (smooth / 5).round(),
        (noise.cumsum(axis=0) / 20).round(),
        noise.round(2),
        noise * (rng.random(noise.shape) > 0.15),
        np.c_[noise, np.maximum(day + 0.1 * noise[:, :1], 0)],
        (noise * np.where(np.arange(n_rows) % 200 < 80, 0.6, 50)[:, None]).round(),
        np.unique((3 * noise).round(), axis=0),
        np.c_[noise[:, 1:], np.repeat(noise[::5, 0], 5)],
        np.where(rng.random((n_rows // 5, 4)).repeat(5, axis=0) < 0.4, 0.5, noise),
    ):
        assert not said(X)


@pytest.mark.parametrize("name", ["uber_manhattan", "hangzhou_metro", "molene", "stocks", "bfi"])
def test_real_tables_that_have_none(name, real_data):
    assert not said(pd.read_csv(real_data / name / "signals.csv", index_col=0).iloc[:, :30])
