"""Following rows as they come: the filter, alarms and forecasts."""

import copy
import pickle
import pickletools
import tracemalloc

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import ghmm
from ghmm import GraphHeatHMM
from ghmm.datasets import make_heat_chain

pd = pytest.importorskip("pandas")
NAMES = list("abcde")


def rows(n_rows=1500, seed=0, missing=0.0, **options):
    shape = {"edge_probability": 0.5, "tau": 0.3, "mean_stay": 60, "mean_variance": 1} | options
    data = make_heat_chain(n_rows, 5, 2, random_state=seed, **shape)
    lost = np.random.default_rng(seed).random(data.X.shape) < missing
    return pd.DataFrame(np.where(lost, np.nan, data.X), columns=NAMES), data.labels


@pytest.fixture(scope="module")
def X():
    return rows(autocorrelation=0.8)[0]


@pytest.fixture(scope="module")
def model(X):
    return GraphHeatHMM(2, random_state=0).fit(X[:1000])


def known(coefficients=((), ()), freedom=np.inf):
    """Two regimes on two nodes, each with its own coefficients for both columns."""
    model = GraphHeatHMM(2, memory=1)
    model = model.with_parameters(
        means_=np.array([[0.0, 0], [3, -2]]),
        adjacency_=[1 - np.eye(2), np.zeros((2, 2))],
        transmat_=[[0.9, 0.1], [0.2, 0.8]],
        degrees_of_freedom_=np.full(2, freedom),
        autoregression_=np.repeat(np.array(coefficients, float)[..., None], 2, axis=2),
        innovation_covariances_=[[[0.2, 0.1], [0.1, 0.3]], 0.1 * np.eye(2)],
        innovation_means_=[[0.05, 0], [0, -0.1]],
        innovation_freedoms_=np.full(2, freedom),
    )
    return model


def follow(stream, X):
    return pd.DataFrame([stream.update(row) for row in np.asarray(X)])


@pytest.mark.parametrize("options", [{}, {"lags": 0}, {"lags": 5, "robust": False}, {"memory": 1}])
@pytest.mark.parametrize("missing", [0, 0.25])
def test_a_stream_is_the_filter_and_judges_as_anomalies_does(options, missing):
    X = rows(900, 1, missing, autocorrelation=0.8, degrees_of_freedom=5)[0]
    model = GraphHeatHMM(2, random_state=0, **options).fit(X[:600])
    X.iloc[700:703], X.iloc[750, 2] = np.nan, 40
    for first in (0, 1, 650):
        found = follow(model.stream(X[:first] if first else None), X[first:])
        expected, odd = model.filter_proba(X)[first:], model.anomalies(X)[first:]
        assert_allclose(np.vstack(found.probabilities), expected, atol=1e-9)
        assert_array_equal(found.cluster, expected.argmax(axis=1))
        assert_allclose(found[["p_value", "expected"]], odd[["p_value", "expected"]])
        assert found.column.fillna("").tolist() == odd.column.fillna("").tolist()
    assert odd.p_value.isna()[701] and odd.column[750] == "c"


@pytest.mark.parametrize("freedom", [np.inf, 5])
def test_a_p_value_weighs_continuing_against_starting(freedom):
    model = known([[0.8], [0.5]], freedom)
    X = model.sample(80, random_state=0)[0]
    found, filtered = model.anomalies(X), model.filter_proba(X)
    moves, scores, tails = np.array(model.transmat_), [], []
    for k in range(2):
        staying = filtered[:-1, k] * moves[k, k]
        innovations = oracle.innovations(X, model, k) - model.innovation_means_[k]
        for prior, offsets, shape in (
            (filtered[:-1] @ moves[:, k] - staying, X - model.means_[k], oracle.shapes(model)[k]),
            (staying, innovations, model.innovation_covariances_[k]),
        ):
            d = np.einsum("ti,ij,tj->t", offsets[1:], np.linalg.inv(shape), offsets[1:])
            density = stats.multivariate_t(shape=shape, df=freedom).logpdf(offsets[1:])
            scores.append(np.log(prior + 1e-300) + density)
            tails.append(
                stats.chi2.sf(d, 2) if freedom == np.inf else stats.f.sf(d / 2, 2, freedom)
            )
    assert_allclose(found.p_value[1:], (softmax(scores, axis=0) * tails).sum(axis=0), rtol=1e-5)


def test_the_expected_value_is_given_the_other_cells_and_the_past(X):
    model = GraphHeatHMM(1, random_state=0).fit(X[:1000])
    model = model.with_parameters(innovation_covariances_=2 * model.innovation_covariances_)
    later = X[1000:1010].to_numpy(copy=True)
    later[-1, 1], later[-1, 3] = np.nan, later[-1, 3] + 9
    hidden = oracle.innovations(later, model, 0)[-1]
    shift, hidden[3] = later[-1, 3] - hidden[3], np.nan
    filled = oracle.conditional(
        hidden, model.innovation_means_[0], model.innovation_covariances_[0]
    )
    found = follow(model.stream(), later).iloc[-1]
    assert (found.column, found.expected) == ("d", pytest.approx(shift + filled[0][3]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        {},
        {"autocorrelation": 0.9},
        {"autocorrelation": 0.9, "degrees_of_freedom": 5, "missing": 0.1},
        {"autocorrelation": 0.9, "tau": 1.0, "edge_probability": 0.8},
        {"autocorrelation": 0.9, "periods": [6, 20]},
    ],
)
def test_clean_rows_and_switches_raise_few_alarms(case):
    X, labels = rows(12_000, 2, **case)
    p_values = GraphHeatHMM(2, random_state=0).fit(X[:3000]).anomalies(X).p_value[3000:].to_numpy()
    assert 0.005 < np.mean(p_values < 0.01) < 0.017
    switches = np.flatnonzero(np.diff(labels[3000:-3])) + 1
    assert np.mean(p_values[switches[:, None] + np.arange(3)] < 0.001) < 0.02


def test_a_single_row_may_be_of_any_regime(model, X):
    model = model.with_parameters(startprob_=[1, 0])
    assert (
        np.mean(
            [model.anomalies(X[t : t + 1]).p_value.iloc[0] < 0.001 for t in range(1000, 1500, 5)]
        )
        < 0.03
    )


def test_a_wandering_sensor_is_normal_and_its_jump_is_not():
    X = np.random.default_rng(0).normal(size=(2000, 4))
    X[:, 0] = 0.1 * X[:, 0].cumsum()
    stream = GraphHeatHMM(random_state=0).fit(X[:400]).stream(X[:400])
    assert (follow(stream, X[400:]).p_value < 0.001).mean() < 0.01
    jump = stream.update(X[-1] + [1, 0, 0, 0])
    assert jump.p_value < 0.001 and jump.column == 0 and abs(jump.expected - X[-1, 0]) < 0.15


@pytest.mark.filterwarnings("ignore:X is constant")
def test_a_column_is_frozen_only_far_beyond_its_longest_run(X):
    held = X.assign(b=X.b[X.index // 4 * 4].to_numpy(), e=1.0)
    model = GraphHeatHMM(2, random_state=0).fit(held[:300], lengths=[150, 150])
    assert (model.anomalies(held).p_value > 0).all()
    for name, first in (("a", 8), ("b", 17)):
        stuck = held[:40].assign(**{name: held[name][0]})
        found = model.anomalies(stuck)
        assert_array_equal(found.p_value == 0, np.arange(40) >= first)
        assert set(found.column[first:]) == {name}
        assert (model.anomalies(stuck, lengths=[8] * 5).p_value > 0).all()
    stuck.loc[30, "b"] = np.nan
    assert (model.anomalies(stuck).p_value[29:32] == 0).tolist() == [True, False, True]


@pytest.mark.parametrize("coefficients", [((), ()), ([0.8], [0.5]), ([1.2, -0.5], [0.3, 0.4])])
def test_a_forecast_has_the_moments_of_what_follows(coefficients):
    """Errors over their forecast covariance are white, with cells missing or not."""
    model = known(coefficients, 9)
    X = model.sample(2500, random_state=0)[0]
    seen, stream, white = X.copy(), model.stream(), []
    seen[np.random.default_rng(0).random(X.shape) < 0.15] = np.nan
    for t, row in enumerate(seen[:-3]):
        _, means, covariances = stream.forecast(3)
        white.append(
            np.linalg.solve(np.linalg.cholesky(covariances), (X[t : t + 3] - means)[..., None])
        )
        stream.update(row)
    for errors in np.array(white)[..., 0].swapaxes(0, 1):
        assert_allclose(errors.mean(axis=0), 0, atol=0.1)
        assert_allclose(np.cov(errors.T), np.eye(2), atol=0.15)


def test_a_forecast_does_not_depend_on_the_units(X):
    units, gappy = np.array([1e-7, 1, 1e7, 1, 1]), X[:800].to_numpy(copy=True)
    gappy[-1, 1] = gappy[-2, 3] = np.nan
    plain, scaled = (
        GraphHeatHMM(random_state=0).fit(own).stream(own).forecast()
        for own in (gappy, gappy * units)
    )
    assert_allclose(scaled.means / units, plain.means, atol=1e-3)


def test_a_forecast_of_one_regime_is_the_autoregressions():
    model, X = known([[1.2, -0.5], [0, 0]], 6), np.array([[0.5, 0.1], [0.3, 0.2], [0.4, 0.6]])
    model = model.with_parameters(transmat_=np.eye(2), startprob_=[1, 0])
    found = model.stream(X).forecast(2)
    first = [0.05, 0] + 1.2 * X[2] - 0.5 * X[1]
    assert_allclose(found.means, [first, [0.05, 0] + 1.2 * first - 0.5 * X[2]])
    noise = 1.5 * np.array(model.innovation_covariances_[0])
    assert_allclose(found.covariances, [noise, (1 + 1.2**2) * noise])
    assert_allclose(model.stream().forecast().covariances[0], model.covariances_[0])


def test_a_far_forecast_has_the_spread_of_a_long_sample():
    model = known([[1.2, -0.5], [0.3, 0.4]], 9)
    X = model.sample(1_000_000, random_state=0)[0]
    found = model.stream(X[:50]).forecast(200)
    assert_allclose(found.probabilities[0], model.filter_proba(X[:50])[-1] @ model.transmat_)
    assert_allclose(found.means[-1], X.mean(axis=0), atol=0.03)
    assert_allclose(found.covariances[-1], np.cov(X.T), rtol=0.015)
    with pytest.raises(ValueError, match="steps"):
        model.stream().forecast(0)
    with pytest.warns(ghmm.DataWarning, match="no finite covariance"):
        found = known(freedom=1.5).stream().forecast()
    assert_allclose(found.covariances, known(freedom=3).stream().forecast().covariances)


@pytest.mark.parametrize(
    "form",
    [
        lambda row: row,
        lambda row: row[::-1],
        lambda row: row.dropna(),
        lambda row: row.astype("Float64"),
        lambda row: row.reset_index(drop=True),
        lambda row: row.to_frame().T,
        lambda row: row.to_dict(),
        lambda row: {name: None if name == "b" else row[name] for name in "edcba"},
        lambda row: row.tolist(),
        lambda row: np.ma.masked_invalid(row.to_numpy()),
        lambda row: np.repeat(row.to_numpy(), 2)[None, ::2],
    ],
)
def test_a_row_in_any_form(form, model, X):
    later, stream = X[1000:1004].assign(b=np.nan), model.stream()
    found = [stream.update(form(row)).p_value for _, row in later.iterrows()]
    assert_allclose(found, model.anomalies(later).p_value)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, 2, 3], r"one row of 5 cells, got shape \(3,\)"),
        (np.ones((2, 5)), "one at a time"),
        (None, "one row of 5 cells"),
        ([1, 2, [3], 4, 5], "column 'c'"),
        ([1, 2, np.inf, 4, 5], "infinity in row 1000, column 'c'"),
        (np.full(5, 1e200), "too large"),
        ([1, 2, 3, "4", 5], "column 'd'"),
        ({"a": 1.0, "e": "off"}, "column 'e'"),
        ({"a": 1.0, "time": 2.0}, "has 'time', but the model's columns"),
        (pd.Series(1.0, list("aabc")), "twice"),
        (np.ones(5, complex), "column 'a'"),
        (np.ones(5, "M8[ns]"), "column 'a'"),
    ],
)
def test_a_bad_row_changes_nothing(row, message, model, X):
    stream = model.stream(X[:1000])
    before = pickle.dumps(stream)
    with pytest.raises((ValueError, TypeError), match=message):
        stream.update(row)
    assert pickle.dumps(stream) == before


def test_names_go_by_position_if_the_model_has_none():
    with pytest.warns(UserWarning, match="by position"):
        assert known().stream().update(pd.Series([3, -2], ["u", "v"])).cluster == 1
    assert known().stream().update({1: -2, 0: 3}).cluster == 1


def test_a_stream_outlives_refits_and_pickling(model, X):
    model = copy.deepcopy(model)
    stream, expected = model.stream(X[:1000]), follow(model.stream(X[:1000]), X[1000:1100])
    forecast, saved = stream.forecast(3), pickle.dumps(stream)
    model.set_params(n_components=3).fit(X[1000:])
    for own in (pickle.loads(saved), copy.deepcopy(stream), copy.copy(stream), stream):
        assert_array_equal(own.forecast(3).covariances, forecast.covariances)
        pd.testing.assert_frame_equal(follow(own, X[1000:1100]), expected)
    assert not any("ghmm._" in str(argument) for _, argument, _ in pickletools.genops(saved))


def test_the_alarm_follows_its_clusters_and_survives_saving(model, X, tmp_path):
    model, stuck = copy.deepcopy(model), X[1000:].assign(c=X.c[1000:1400])
    expected = model.anomalies(stuck := stuck.ffill()).p_value
    model = model.select([1, 0])
    model.save(tmp_path / "model")
    assert_allclose(ghmm.load(tmp_path / "model").anomalies(stuck).p_value, expected)


def test_a_stream_goes_on_from_the_last_recording(model, X):
    dd, expected = pytest.importorskip("dask.dataframe"), model.stream(X[1000:]).forecast().means
    lazy = dd.from_pandas(X, npartitions=3)
    for stream in (
        model.stream(X, lengths=[1000, 500]),
        model.stream([X, X[1000:]]),
        model.stream(lazy),
    ):
        assert "after 500 rows" in repr(stream)
        assert_array_equal(stream.forecast().means, expected)
    assert_allclose(model.anomalies(lazy).p_value, model.anomalies(X, lengths=[500] * 3).p_value)
    assert_array_equal(
        GraphHeatHMM().fit(lazy.round(1))._longest_runs,
        GraphHeatHMM().fit(X.round(1), lengths=[500] * 3)._longest_runs,
    )


def test_a_stream_keeps_nothing_of_old_rows(model, X):
    stream, values = model.stream(X), X.to_numpy()
    tracemalloc.start()
    for row in np.tile(values, (5, 1)):
        stream.update(row)
    del row
    # A Dask client's threads may be allocating too.
    own = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*_hmm*")])
    tracemalloc.stop()
    assert sum(trace.size for trace in own.traces) < 20_000


@pytest.mark.slow
def test_the_pump(real_data):
    signals, labels = (
        pd.read_csv(real_data / f"skab/{n}.csv", index_col=0) for n in ("signals", "labels")
    )
    normal, faulty = [], []
    for _, own in labels.groupby("sequence"):
        X, faults = signals.loc[own.index], own.label.to_numpy() > 0
        cut = 2 * faults.argmax() // 3
        flagged = GraphHeatHMM(random_state=0).fit(X[:cut]).anomalies(X).p_value.to_numpy() < 0.001
        normal.extend(flagged[cut : faults.argmax()])
        faulty.extend(flagged[faults])
    assert np.mean(normal) <= 0.03 and np.mean(faulty) >= 0.5


@pytest.mark.parametrize("fault", ["drift", "offset"])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_level_that_is_off_stays_flagged(fault, missing):
    X = make_heat_chain(3000, 8, 1, edge_probability=0.4, autocorrelation=0.9, random_state=0).X
    X[np.random.default_rng(0).random(X.shape) < missing] = np.nan
    model, later = GraphHeatHMM(random_state=0).fit(X[:2000]), X[2000:].copy()
    later[:, 5] += np.nanstd(X[:, 5]) * (np.linspace(0, 10, 1000) if fault == "drift" else 8)
    odd = model.anomalies(later)[-200:][~np.isnan(later[-200:, 5])]
    assert (odd.p_value < 0.001).all() and (odd.column == 5).all()
    assert abs(odd.expected.mean() - np.nanmean(X[:, 5])) < np.nanstd(X[:, 5])
    assert (model.anomalies(X[2000:]).p_value < 0.001).mean() < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_always_wandered_may_go_on(seed):
    X = np.random.default_rng(seed).normal(size=(6000, 4))
    X[:, 0] = X[:, 0].cumsum()
    odd = GraphHeatHMM(random_state=0, robust=False).fit(X[:3000]).anomalies(X[3000:])
    assert (odd.p_value < 0.001).mean() < 0.01


def test_a_forecast_is_of_one_state_whatever_comes_meanwhile(model, X, monkeypatch):
    stream, recall = model.stream(X), ghmm._hmm.stream._Regime.recall
    expected = stream.forecast(2)

    def interrupted(*arguments):
        stream.update(X.iloc[0])
        return recall(*arguments)

    monkeypatch.setattr(ghmm._hmm.stream._Regime, "recall", interrupted)
    for found, own in zip(stream.forecast(2), expected, strict=True):
        assert_array_equal(found, own)
