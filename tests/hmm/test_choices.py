"""The numbers of lags and of regimes that a chain chooses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from ghmm import GraphHeatHMM
from ghmm.datasets import make_heat_chain


def autoregression(coefficients, shape=(3000, 5), seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    X = lfilter([1], np.r_[1, -np.array(coefficients)], noise, axis=0)
    return X / X.std()


@pytest.mark.parametrize(
    "coefficients", [[0.9, 0], [0.4, 0, 0, 0, 0, 0.45], [0] * 11 + [0.8], [0, 0, -0.8]]
)
def test_more_lags_are_taken_where_they_pay(coefficients):
    X = autoregression(coefficients)
    model = GraphHeatHMM(random_state=0).fit(X)
    assert_allclose(model.autoregression_[0].mean(axis=1), coefficients, atol=0.03)


def test_regimes_may_differ_only_in_far_lags():
    labels = np.arange(3000) // 300 % 2
    first, second = autoregression([0] * 5 + [0.8]), autoregression([0, 0, 0, -0.8], seed=1)
    found = GraphHeatHMM(2, random_state=0).fit_predict(np.where(labels[:, None], first, second))
    assert adjusted_rand_score(labels, found) > 0.9


@pytest.mark.parametrize(("step", "stay"), [(1, 100), (2, 500), (5, 100)])
def test_far_lags_never_hide_steps_in_the_level(step, stay):
    labels = np.arange(3000) // stay % 2
    X = autoregression([0] * 11 + [0.8], seed=1) + step * labels[:, None]
    assert adjusted_rand_score(labels, GraphHeatHMM(2, random_state=0).fit_predict(X)) > 0.95


@pytest.mark.parametrize("n_lags", [12, 32])
@pytest.mark.parametrize("seed", range(3))
def test_spare_lags_do_no_harm(n_lags, seed):
    shape = {"edge_probability": 0.3, "tau": 0.3, "mean_stay": 40, "autocorrelation": 0.7}
    data = make_heat_chain(3000, 10, 3, random_state=seed, **shape)
    model = GraphHeatHMM(3, lags=n_lags, random_state=0)
    assert adjusted_rand_score(data.labels, model.fit_predict(data.X)) > 0.95
    assert model.lags_ == n_lags and (model.autoregression_[:, 2:] != 0).mean() < 0.02


def test_spare_lags_do_not_spread_missing_cells():
    X = make_heat_chain(3000, 5, 2, autocorrelation=0.9, mean_variance=1, random_state=0).X
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    few, many = (GraphHeatHMM(2, lags=n, random_state=0).fit(X[:1500]) for n in (2, 12))
    assert many.score(X[1500:]) == pytest.approx(few.score(X[1500:]), abs=0.03)


def test_the_lags_that_are_kept_are_least_squares():
    X = autoregression([0.5, 0, 0, 0.3], (2000, 1))
    found = GraphHeatHMM(lags=9, robust=False, tol=1e-9).fit(X).autoregression_.ravel()
    lags = np.column_stack([np.ones(1996), *(X[4 - lag : -lag, 0] for lag in range(1, 5))])
    assert_allclose(found, np.pad(np.linalg.lstsq(lags, X[4:, 0], None)[0][1:], (0, 5)), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_in_one_of_many_columns_is_a_regime_and_smooth_noise_is_none(seed):
    X, labels = autoregression([0.7], (1000, 24), seed), np.arange(1000) >= 300
    model = GraphHeatHMM("auto", max_components=3, random_state=seed)
    assert model.fit(X).n_components_ == 1
    X[:, 3] += 8 * labels
    assert adjusted_rand_score(labels, model.fit_predict(X)) > 0.95
    assert model.candidates_["bic"].argmin() == 1


def test_waves_are_not_cut_into_their_phases():
    rng, labels = np.random.default_rng(0), np.arange(6000) // 500 % 3
    phases = np.arange(6000)[:, None] / rng.uniform(15, 60, (3, 4))[labels]
    X = (
        rng.uniform(1, 3, (3, 4))[labels] * np.sin(2 * np.pi * phases)
        + rng.normal(size=(3, 4))[labels]
    )
    model = GraphHeatHMM("auto", max_components=8, random_state=0)
    found = model.fit_predict(X + 0.3 * rng.normal(size=X.shape))
    assert model.n_components_ <= 4 and adjusted_rand_score(labels, found) > 0.8


def test_close_pairs_of_regimes_stay_apart():
    shape = {"edge_probability": 0.3, "tau": 0.15, "mean_variance": 0, "autocorrelation": 0.7}
    data = make_heat_chain(5000, 10, 4, random_state=0, **shape)
    X = data.X + 6 * (data.labels[:, None] >= 2)
    assert GraphHeatHMM("auto", max_components=8, random_state=0).fit(X).n_components_ == 4


def test_a_chain_that_switches_at_every_row_does_not_win():
    X = make_heat_chain(
        300, 10, 1, edge_probability=0.3, tau=0.3, autocorrelation=0.5, random_state=2
    ).X
    assert GraphHeatHMM("auto", max_components=6, random_state=0).fit(X).n_components_ == 1
