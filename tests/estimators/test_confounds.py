"""ConfoundRemover, against plain least squares and known cycles."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from ghmm import ConfoundRemover, GraphHeatMixture

pd = pytest.importorskip("pandas")


@parametrize_with_checks([ConfoundRemover()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    known = pd.DataFrame({"age": rng.uniform(20, 80, 300), "batch": rng.choice(list("abc"), 300)})
    design = pd.get_dummies(known).to_numpy(float)
    X = pd.DataFrame(rng.normal(size=(300, 3)) + design @ rng.normal(size=(4, 3)), columns=[*"xyz"])
    return X.mask(rng.random(X.shape) < [0, 0.1, 0.5]), known, design


def cycles(index, seed=0):
    """Noise, and a daily cycle whose size follows the year."""
    day, year = 2 * np.pi * index.hour / 24, 2 * np.pi * index.day_of_year / 365.25
    cycle = np.array((3 + 2 * np.cos(year)) * np.sin(day) + np.cos(3 * day) + np.sin(year))
    noise = np.random.default_rng(seed).normal(size=(len(index), 2))
    return pd.DataFrame(10 + noise + cycle[:, None], index), noise


def test_each_column_is_regressed_on_its_own_rows(study):
    X, known, design = study
    remover = ConfoundRemover(trend=True)
    found, design = remover.fit_transform(X, confounds=known), np.c_[design, range(300)]
    assert found.isna().equals(X.isna())
    for name, column in X.items():
        seen = column.notna().to_numpy()
        left = column[seen] - design[seen] @ np.linalg.lstsq(design[seen], column[seen], None)[0]
        assert_allclose(found[name][seen], left + column.mean())
    remover = pickle.loads(pickle.dumps(remover))
    assert_allclose(remover.transform(X[100:], confounds=known[100:]), found[100:])
    assert_allclose(remover.inverse_transform(found, confounds=known), X)


@pytest.mark.parametrize("form", ["reordered", "array", "categories", "polars", "pyarrow"])
def test_forms_of_the_confounds(form, study):
    X, known, _ = study
    other = {
        "reordered": lambda: known[::-1],
        "array": known.to_numpy,
        "categories": lambda: known.assign(batch=pd.Categorical(known.batch.map(ord))),
        "polars": lambda: pytest.importorskip("polars").DataFrame(known.to_dict("list")),
        "pyarrow": lambda: pytest.importorskip("pyarrow").table(known.to_dict("list")),
    }[form]()
    expected = ConfoundRemover().fit_transform(X, confounds=known)
    assert_allclose(ConfoundRemover().fit_transform(X, confounds=other), expected)


def test_recordings_may_have_one_value_each(study):
    parts, ages = list(study[0].to_numpy().reshape(6, 50, 3)), [30, 41, 55, 62, 70, 24]
    expected = ConfoundRemover().fit_transform(np.vstack(parts), confounds=np.repeat(ages, 50))
    assert_allclose(np.vstack(ConfoundRemover().fit_transform(parts, confounds=ages)), expected)
    frames = [pd.DataFrame({"age": [age] * 50}) for age in ages]
    assert_allclose(np.vstack(ConfoundRemover().fit_transform(parts, confounds=frames)), expected)


def test_a_constant_column_stays_constant(study):
    found = ConfoundRemover([7]).fit_transform(study[0].assign(x=0.1), confounds=study[1])
    assert (found.x == 0.1).all()


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_daily_cycle_varies_along_the_year_and_goes_on_in_the_next(zone):
    X, noise = cycles(pd.date_range("2021", periods=17_520, freq="h", tz=zone))
    remover = ConfoundRemover(["365.25D", "1D"]).fit(X[:8760].sample(frac=0.9, random_state=0))
    assert np.std(remover.transform(X[8760:]).to_numpy() - noise[8760:]) < 0.2


@pytest.mark.parametrize("form", ["times", "integers", "array"])
def test_a_period_in_rows(form):
    steps = np.arange(1000)
    noise = np.random.default_rng(0).normal(size=(1000, 1))
    X = pd.DataFrame(noise + 4 * (steps[:, None] % 7 >= 5))
    X = X.set_axis(pd.date_range("2024", periods=1000, freq="5min")) if form == "times" else X
    first = 504 if form == "array" else 500
    X = X.to_numpy() if form == "array" else X
    found = ConfoundRemover([7]).fit(X[:500]).transform(X[first:])
    assert np.std(np.asarray(found) - noise[first:]) < 0.2


def test_codes_for_no_reading_spoil_no_other_row():
    X, noise = cycles(pd.date_range("2021", periods=600, freq="h"))
    bad = np.random.default_rng(0).random(X.shape) < 0.03
    found = ConfoundRemover(["1D"]).fit_transform(X.mask(bad, -999)).to_numpy()
    assert np.std((found - noise)[~bad]) < 0.3 and (found[bad] < -990).all()


def test_a_pipeline_hands_the_confounds_on(study):
    X, known, _ = study
    with config_context(enable_metadata_routing=True):
        steps = make_pipeline(ConfoundRemover(), GraphHeatMixture(random_state=0))
        found = steps.fit(X, confounds=known)[-1].adjacency_
    rest = ConfoundRemover().fit_transform(X, confounds=known)
    assert_array_equal(found, GraphHeatMixture(random_state=0).fit(rest).adjacency_)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda known: None, "The fit had .*age.*but this call has none"),
        (lambda known: known[1:], "299 values, but X has 300"),
        (lambda known: known.assign(batch="d"), "'d' in row 0, which the fit did not see"),
        (lambda known: known.assign(age=known.age.shift()), "age.*no value in row 0"),
        (lambda known: known.assign(age=np.inf), "age.*finite"),
        (lambda known: known.assign(age="old"), "age.*must hold numbers"),
    ],
)
def test_bad_confounds(change, message, study):
    X, known, _ = study
    with pytest.raises(ValueError, match=message):
        ConfoundRemover().fit(X, confounds=known).transform(X, confounds=change(known))


def test_other_refusals(study):
    X, known, _ = study
    timed = X.set_axis(pd.date_range("2024", periods=300, freq="h"))
    for periods, table, message in (
        (["1D"], X, "no time index"),
        (["30D"], timed, "no longer than X"),
        ([1], X, "at least two rows"),
        (["daily"], timed, "periods must be"),
    ):
        with pytest.raises(ValueError, match=message):
            ConfoundRemover(periods).fit(table)
    with pytest.raises(ValueError, match="time in its index"):
        ConfoundRemover([24]).fit(timed).transform(X)
    with pytest.raises(ValueError, match="300 categories"):
        ConfoundRemover().fit(X, confounds=known.age.astype(str))
