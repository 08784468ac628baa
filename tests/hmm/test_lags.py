"""GraphHeatHMM on series whose rows depend on their past."""

import io
import pickle
import tracemalloc
import warnings

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import GraphHeatHMM
from ghmm.datasets import make_heat_chain


def smooth(n_rows=1500, seed=0, **options):
    usual = {"autocorrelation": 0.9, "mean_variance": 1, "edge_probability": 0.4}
    return make_heat_chain(n_rows, 6, 3, random_state=seed, **usual | options)


def found_in(data, X=None, **options):
    model = GraphHeatHMM(len(data.means), random_state=0, **options)
    return adjusted_rand_score(data.labels, model.fit_predict(data.X if X is None else X))


@pytest.fixture(scope="module")
def data():
    return smooth()


@pytest.fixture(scope="module")
def fitted(data):
    return GraphHeatHMM(3, random_state=0).fit(data.X)


@pytest.fixture
def model(fitted):
    return pickle.loads(pickle.dumps(fitted))


def test_short_stays_under_smooth_noise(data, model):
    assert adjusted_rand_score(data.labels, model.predict(data.X)) > 0.97
    assert model.lags_ == 2 and model.innovation_memory_ < 1.5 and model.converged_
    assert_allclose(model.autoregression_.mean(axis=(0, 2)), [0.9, 0], atol=0.04)
    variances = [S.diagonal(0, 1, 2) for S in (model.innovation_covariances_, model.covariances_)]
    assert np.mean(np.divide(*variances)) == pytest.approx(1 - 0.9**2, rel=0.2)
    assert model.bic(data.X) == pytest.approx(model.candidates_["bic"][0])


@pytest.mark.parametrize("seed", range(3))
def test_regimes_that_differ_in_rhythm_alone(seed):
    options = {"mean_stay": 100, "autocorrelation": 0.9, "periods": [5, 12], "tau": 1e-9}
    data = make_heat_chain(3000, 4, 2, edge_probability=1, random_state=seed, **options)
    assert_allclose([data.X[data.labels == k].var() for k in (0, 1)], 1, rtol=0.2)
    assert found_in(data) > 0.9 > 0.3 > found_in(data, memory=1)


def test_one_slow_column_does_not_take_over():
    data = make_heat_chain(3000, 8, 2, mean_stay=30, edge_probability=0.3, random_state=1)
    slow = make_heat_chain(3000, 1, 1, autocorrelation=0.99, random_state=2).X
    assert found_in(data, np.c_[data.X, slow]) > found_in(data) - 0.15


@pytest.mark.parametrize("seed", range(3))
def test_columns_that_hold_their_readings_are_no_regime(seed):
    options = {"edge_probability": 0.4, "mean_variance": 0.3, "autocorrelation": 0.5}
    data = make_heat_chain(1500, 6, 2, mean_stay=150, random_state=seed, **options)
    held = np.random.default_rng(seed).normal(size=(300, 2)).repeat(5, axis=0)
    assert found_in(data, np.c_[data.X, held]) > 0.85


def test_when_there_are_lags(data):
    independent = smooth(autocorrelation=0).X
    for X, options, n_lags in (
        (independent, {}, 0),
        (independent, {"lags": 1}, 1),
        (data.X, {"memory": 4}, 0),
        (data.X, {"memory": 4, "lags": 3}, 3),
        (data.X, {"lags": 0}, 0),
    ):
        model = GraphHeatHMM(3, random_state=0, **options).fit(X)
        assert model.lags_ == n_lags and model.autoregression_.shape == (3, n_lags, 6)
        # The long-run variances are 19 for the cells and 9.5 for their products.
        expected = options.get("memory", 1 if X is independent else 12.7)
        assert model.memory_ == pytest.approx(expected, rel=0.35)


def test_independent_rows_in_distinct_regimes_get_the_exact_chain():
    """The pilot shrinks the levels more than the innovations, which must not pass for lags."""
    X = make_heat_chain(4000, 30, 4, mean_variance=0.1, random_state=0).X
    model = GraphHeatHMM(4, random_state=0).fit(X)
    assert model.lags_ == 0 and model.memory_ == 1


def test_lags_that_the_level_already_explains_give_no_alternating_regimes(real_data):
    pd = pytest.importorskip("pandas")
    table = pd.read_csv(real_data / "uber_manhattan/signals_june_workdays.csv", index_col=0)
    assert GraphHeatHMM(4, random_state=0).fit(table.to_numpy()).transmat_.diagonal().min() > 0.5


def test_too_few_rows_for_the_innovations():
    options = {"mean_stay": 40, "autocorrelation": 0.3, "edge_probability": 0.04}
    data = make_heat_chain(300, 150, 2, random_state=0, **options)
    model = GraphHeatHMM(2, random_state=0)
    assert adjusted_rand_score(data.labels, model.fit_predict(data.X)) > 0.9 and model.lags_ == 0


def test_regimes_do_not_pass_for_memory():
    rng = np.random.default_rng(0)
    labels = np.cumsum(rng.random(3000) < 1 / 60) % 2
    model = GraphHeatHMM(2, random_state=0)
    found = model.fit_predict(rng.normal(size=(3000, 1)) * (1 + 1.5 * labels[:, None]))
    assert model.memory_ < 1.5 and adjusted_rand_score(labels, found) > 0.75


@pytest.mark.parametrize(("share", "least"), [(0.1, 0.95), (0.3, 0.8)])
def test_missing_cells_in_any_units(share, least):
    data = smooth(mean_variance=3)
    X = np.where(np.random.default_rng(0).random(data.X.shape) < share, np.nan, data.X)
    first, second = (
        GraphHeatHMM(3, random_state=0).fit_predict(own)
        for own in (X, 1e5 + X * 10.0 ** np.arange(6))
    )
    assert adjusted_rand_score(data.labels, first) > least and np.mean(first == second) > 0.99


@pytest.mark.filterwarnings("ignore:The fit set aside")
def test_wild_cells_do_not_flatten_the_regression(data):
    X = data.X.copy()
    X[100::200, 0] = 1e6 * np.arange(1, 8)
    model = GraphHeatHMM(3, random_state=0).fit(X)
    assert_allclose(model.autoregression_[:, :, 0].sum(axis=1), 0.9, atol=0.15)
    assert adjusted_rand_score(data.labels, model.predict(X)) > 0.9


def test_auto_finds_no_regimes_in_smooth_noise():
    for shape in (300, 4), (1000, 30), (600, 80):
        options = {"autocorrelation": 0.9, "edge_probability": min(6 / shape[1], 1), "tau": 0.1}
        X = make_heat_chain(*shape, 1, random_state=0, **options).X
        assert GraphHeatHMM("auto", max_components=3, random_state=0).fit(X).n_components_ == 1


def test_auto_a_mask_and_some_labels(data):
    mask, known = data.adjacency.any(axis=0), np.where(np.arange(1500) < 200, data.labels, -1)
    model = GraphHeatHMM("auto", max_components=5, edge_mask=mask, random_state=0)
    assert model.fit(data.X).n_components_ == 3 and not model.adjacency_[:, ~mask].any()
    assert np.mean(model.fit_predict(data.X, labels=known) == data.labels) > 0.98 and model.lags_


def test_switches_that_no_clip_showed_stay_possible():
    data = smooth(6000, mean_stay=40)
    clips = np.argsort(data.labels[:4000], kind="stable")
    lengths = np.diff(np.flatnonzero(np.diff(clips, prepend=-2, append=-2) != 1))
    model = GraphHeatHMM(3, random_state=0)
    model.fit(data.X[clips], labels=data.labels[clips], lengths=lengths)
    assert np.mean(model.predict(data.X[4000:]) == data.labels[4000:]) > 0.95


def test_each_dask_chunk_has_lags_of_its_own(data, model):
    da, lengths = pytest.importorskip("dask.array"), (700, 0, 1, 2, 797)
    lazy = da.from_array(data.X, (lengths, -1))
    on_dask = clone(model).fit(lazy)
    oracle.assert_same_fit(on_dask, model.fit(data.X, lengths=lengths), 1e-6)
    assert_allclose(on_dask.autoregression_, model.autoregression_, atol=1e-6)
    assert_allclose(
        model.predict_proba(lazy).compute(), model.predict_proba(data.X, lengths=lengths)
    )


def test_saving_reordering_and_warm_starts(data, model):
    shares, file, order = model.predict_proba(data.X), io.BytesIO(), [2, 0, 1]
    model.save(file)
    loaded = ghmm.load(io.BytesIO(file.getvalue()))
    assert_array_equal(loaded.predict_proba(data.X), shares)
    loaded = loaded.select(order)
    assert_allclose(loaded.predict_proba(data.X), shares[:, order], atol=1e-12)
    assert_array_equal(loaded.autoregression_, model.autoregression_[order])
    for lags in "auto", 0, 3, 1:
        warm = pickle.loads(pickle.dumps(loaded)).set_params(warm_start=True, lags=lags).fit(data.X)
        assert warm.lags_ == (2 if lags == "auto" else lags)
        assert_allclose(warm.means_, model.means_[order], atol=0.1 if lags else 0.5)


def test_the_lags_follow_the_means_and_outlast_other_edits(data, model):
    shares = model.predict_proba(data.X)
    moved = model.with_parameters(means_=model.means_ + 100, adjacency_=model.adjacency_.round(12))
    assert_allclose(moved.predict_proba(data.X + 100), shares, atol=1e-8)
    known = GraphHeatHMM().with_parameters(
        means_=data.means, adjacency_=data.adjacency, transmat_=np.eye(3)
    )
    assert model.with_parameters(autoregression_=np.zeros((3, 0, 6))).lags_ == known.lags_ == 0
    with pytest.raises(ValueError, match="innovation_covariances_ must be positive definite"):
        known.with_parameters(autoregression_=np.full((3, 1, 6), 0.5))
    with pytest.raises(ValueError, match="autoregression_ has shape"):
        known.with_parameters(autoregression_=np.full((3, 6), 0.5))


def test_samples_follow_the_lagged_model(model):
    coefficients = model.autoregression_.copy()
    coefficients[0, :, 0] = 1.2, -0.6
    model = model.with_parameters(
        innovation_freedoms_=np.full(3, np.inf),
        degrees_of_freedom_=np.full(3, np.inf),
        autoregression_=coefficients,
    )
    X, labels = model.sample(60_000, random_state=0)
    settled = (labels == np.roll(labels, 1)) & (labels == np.roll(labels, 2))
    for k in range(3):
        left = oracle.innovations(X, model, k)[2:][(settled & (labels == k))[2:]]
        assert_allclose(left.mean(axis=0), model.innovation_means_[k], atol=0.01)
        assert_allclose(np.cov(left.T), model.innovation_covariances_[k], atol=0.01)
        firsts = X[(labels == k) & (labels != np.roll(labels, 1))]
        assert_allclose(np.cov(firsts.T), model.covariances_[k], atol=0.12)
    coefficients[:, 0] = 1.5
    model = model.with_parameters(autoregression_=coefficients, transmat_=np.eye(3))
    assert np.abs(model.sample(5000, random_state=0)[0]).max() < 1e4


@pytest.mark.parametrize("stay", [8, 80])
@pytest.mark.filterwarnings("ignore:The regimes last several times")
def test_mean_stay_fixes_the_moves_and_caps_the_memories(stay):
    """The quick regimes are in some columns, and the slow ones in the others."""
    options = {"autocorrelation": 0.5, "mean_variance": 1, "edge_probability": 1}
    both = {s: make_heat_chain(3000, 3, 2, mean_stay=s, random_state=s, **options) for s in (8, 80)}
    model = GraphHeatHMM(2, mean_stay=stay, random_state=0).fit(np.c_[both[8].X, both[80].X])
    assert_allclose(model.transmat_.diagonal(), 1 - 1 / stay)
    assert model.innovation_memory_ <= model.memory_ <= stay / 8


def test_mean_stay_picks_the_time_scale_or_says_that_it_could_not():
    task, noise = np.arange(1200) // 8 % 2, np.random.default_rng(1).normal(size=(1200, 6))
    mild, strong = (noise * np.repeat([[1], [g]], 600, axis=0) + task[:, None] for g in (1.4, 3))
    model = GraphHeatHMM(2, mean_stay=8, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert adjusted_rand_score(task, model.fit_predict(mild)) > 0.6
    with pytest.warns(ghmm.DataWarning, match="as long as mean_stay=8"):
        model.fit(strong)


@pytest.mark.slow
def test_mean_stay_finds_the_blocks_of_an_experiment(real_data):
    table = pytest.importorskip("pandas").read_csv(real_data / "series/haxby/slice.csv")
    model = GraphHeatHMM(2, mean_stay=7.5, random_state=0)
    assert adjusted_rand_score(table.label, model.fit_predict(table.drop(columns="label"))) > 0.7


@pytest.mark.parametrize("options", [{}, {"mean_stay": 30}, {"memory": 1}])
@pytest.mark.parametrize("labelled", [False, True])
def test_forbidden_moves_survive_a_refit(options, labelled):
    pool, lengths = smooth(4000, mean_stay=300), [90] * 8
    labels = np.tile(np.arange(90) // 30, 8)
    X = np.empty((720, 6))
    for k in range(3):
        X[labels == k] = pool.X[pool.labels == k][:240]
    model = GraphHeatHMM(3, warm_start=True, random_state=0, **options)
    model.fit(X, lengths=lengths, labels=labels)
    assert model.transmat_.min() > 0 and model.startprob_.min() > 0
    model = model.with_parameters(
        transmat_=np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]),
        startprob_=np.array([1.0, 0, 0]),
    )
    model.fit(X, lengths=lengths, labels=labels if labelled else None)
    assert_allclose(model.transmat_, np.array([[29, 1, 0], [0, 29, 1], [0, 0, 30]]) / 30, rtol=0.1)
    assert_array_equal(model.startprob_, [1, 0, 0])


def test_regimes_that_occur_once_are_sound():
    X, labels = np.random.default_rng(0).normal(size=(600, 3)), np.arange(600) // 200
    found = GraphHeatHMM(3, random_state=0).fit_predict(X + 4 * labels[:, None])
    assert adjusted_rand_score(labels, found) == 1


@pytest.mark.parametrize(
    ("name", "values"),
    [("lags", [-1, 1.5, True, None, 33, "two"]), ("mean_stay", [1, 0, np.inf, np.nan, "auto"])],
)
def test_bad_parameters(data, name, values):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=f"{name} must"):
            GraphHeatHMM(**{name: value}).fit(data.X)


def test_a_regime_of_less_than_one_independent_row_is_not_called_empty():
    X, labels = np.random.default_rng(0).normal(size=(600, 3)), np.arange(600) // 10 == 30
    model = GraphHeatHMM(2, memory=40).fit(X, labels=labels.astype(int))
    assert model.weights_[1] == pytest.approx(10 / 600, rel=0.1)


def test_bad_periods():
    for periods in 5, [5, 6], [5, 6, 1], [5, 6, np.nan]:
        with pytest.raises(ValueError, match="periods must"):
            smooth(periods=periods)
    with pytest.raises(ValueError, match="periods needs an autocorrelation"):
        smooth(periods=[5, 6, 7], autocorrelation=0)


@pytest.mark.parametrize(
    "X",
    [
        np.ones((30, 3)),
        np.eye(3),
        np.arange(80.0).reshape(40, 2),
        np.sin(np.arange(200.0)[:, None] * [1, 1, 0.3]),
        np.where(np.arange(80)[:, None] % 2, np.nan, np.random.default_rng(0).normal(size=(80, 2))),
    ],
)
@pytest.mark.parametrize("lags", ["auto", 5])
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::ghmm.DataWarning")
def test_degenerate_series(X, lags, robust):
    for lengths in None, [1] * len(X):
        model = GraphHeatHMM(2, lags=lags, robust=robust, random_state=0).fit(X, lengths=lengths)
        oracle.assert_valid(model, X)
        assert all(np.isfinite(model.sample(n)[0]).all() for n in (1, 2, 50))


@pytest.mark.slow
def test_a_long_series_has_no_lagged_copy_and_threads_change_nothing():
    options = {"mean_stay": 100, "mean_variance": 0.1, "autocorrelation": 0.8}
    data = make_heat_chain(500_000, 40, 2, random_state=0, **options)
    X = data.X.astype("f4")
    tracemalloc.start()
    model = GraphHeatHMM(2, n_jobs=2, random_state=0).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.lags_ == 2 and peak < X.nbytes
    assert adjusted_rand_score(data.labels, model.predict(X)) > 0.99
    oracle.assert_same_fit(model, clone(model).set_params(n_jobs=1).fit(X))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tep/fault08", "bees/dance5", "t2s_synthetic/test0"])
def test_real_series(real_data, name):
    table = pytest.importorskip("pandas").read_csv(real_data / "series" / f"{name}.csv")
    model = GraphHeatHMM(table.label.nunique(), random_state=0)
    assert adjusted_rand_score(table.label, model.fit_predict(table.drop(columns="label"))) > 0.75
