"""The chain follows an index of dates, periods or durations, and takes nothing else for times."""

import io
import re
import warnings

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone

import ghmm

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore:(Could not infer format|Parsing dates in)")

M = 480
DAYS = pd.date_range("2023-11-08", periods=M, name="time")
HOURS = pd.date_range("2023-12-28", periods=M, freq="h", name="time")
MONTHS = pd.date_range("1962-01-01", periods=M, freq="MS", name="time")


@pytest.fixture(scope="module")
def data():
    return ghmm.datasets.make_heat_chain(
        M, 4, 2, edge_probability=0.7, mean_variance=1, autocorrelation=0.7, random_state=0
    )


@pytest.fixture(scope="module")
def table(data):
    return pd.DataFrame(data.X, columns=list("abcd"))


@pytest.fixture(scope="module")
def model(table):
    return ghmm.GraphHeatHMM(2, random_state=0).fit(table)


def said(use, *arguments, **options):
    """Return a call's error, or all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            use(*arguments, **options)
        except ValueError as error:
            return f"ValueError: {error}"
    return " ".join(str(w.message) for w in caught)


def levels(**arrays):
    return pd.MultiIndex.from_arrays(list(arrays.values()), names=list(arrays))


INDEXES = {
    "hours": HOURS,
    "zoned": pd.date_range("2023-10-25", periods=M, freq="15min", tz="CET"),
    "elapsed": HOURS - HOURS[0],
    "business days": pd.bdate_range("2023", periods=M),
    "from Sunday": pd.bdate_range("2023", periods=M, freq="C", weekmask="1111001", tz="Asia/Dubai"),
    "months": MONTHS,
    "periods": MONTHS.to_period(),
    "old periods": pd.period_range("1200", periods=M, freq="Y"),
    "dates": pd.Index(DAYS.date),
    "two zones": pd.Index([t.tz_localize("UTC" if t.day % 2 else "CET") for t in DAYS]),
    "date and duration": levels(date=HOURS.normalize(), time=HOURS - HOURS.normalize()),
    "date and moment": levels(date=HOURS.date, time=HOURS),
    "moment and its hour": levels(time=HOURS, hour=HOURS.hour),
    "site and time": levels(site=["north"] * M, time=HOURS),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_times_are_read_either_way_and_refused_if_shuffled(kind, table, model):
    X, expected = table.set_axis(INDEXES[kind]), model.filter_proba(table)
    assert_array_equal(model.filter_proba(X), expected)
    assert_array_equal(model.filter_proba(X.iloc[::-1]), expected[::-1])
    assert "sort_index" in said(model.predict, X.sample(frac=1, random_state=0))


@pytest.mark.parametrize("dtype", ["date32[pyarrow]", "timestamp[ns][pyarrow]"])
def test_arrow_times(dtype, table, model):
    pytest.importorskip("pyarrow")
    X = table.set_axis(pd.Index(DAYS.date if "32" in dtype else HOURS, dtype=dtype))
    assert model.anomalies(X).index.equals(X.index)
    assert model.segments(X.iloc[::-1]).equals(model.segments(X))


@pytest.mark.parametrize(
    "labels",
    [
        DAYS.strftime("%d/%m/%Y"),
        [*DAYS[:-1], "Total"],
        levels(date=HOURS.strftime("%d.%m.%Y"), time=HOURS.strftime("%H:%M")),
    ],
)
def test_text_is_not_read_and_gets_one_warning(labels, table, model):
    message = said(model.predict, table.set_axis(labels).iloc[::-1])
    assert message.count("parse_dates") == message.count("dayfirst") == 1
    assert "ValueError" not in message


def test_numbers_may_be_in_any_order(table, model):
    assert not said(model.predict, table.rename_axis("time").iloc[::-1])


@pytest.mark.parametrize("ids", [["201901", "201902", "201903"], [201901, 201902, 201903]])
def test_ids_that_look_like_dates_are_groups(ids, table):
    X = table.set_axis(pd.MultiIndex.from_product([ids, range(160)], names=["date", "step"]))
    found, given = (ghmm.GraphHeatHMM(2, random_state=0) for _ in range(2))
    assert found.fit(X).occupancy(X).group.unique().tolist() == ids
    assert_array_equal(
        found.edge_errors_, given.fit(table, groups=np.repeat(ids, 160)).edge_errors_
    )


@pytest.mark.parametrize(
    ("times", "spelling"),
    [(MONTHS, "%d/%m/%Y"), (HOURS[96:][: 24 * 12], "%d.%m.%Y %H:%M"), (DAYS, "%d/%m/%Y")],
    ids=["first of the month", "twelve days", "days"],
)
def test_days_that_were_read_as_months(times, spelling, table, model):
    text = table[: len(times)].set_axis(times).to_csv(date_format=spelling)
    misread, right = (
        pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True, dayfirst=dayfirst)
        for dayfirst in (False, True)
    )
    assert "dayfirst=True" in said(model.predict, misread)
    assert "dayfirst=True" in said(model.predict, misread.iloc[::-1])
    assert not said(model.predict, right)


def test_lines_without_a_time(table, model):
    lines = table.set_axis(MONTHS).to_csv().splitlines()
    lines[101:131] = [",,,,"] * 30
    text = "\r\n".join([*lines, ",,,,", ",,,,", ""])
    read = pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True)
    assert not said(model.predict, read)
    assert_allclose(model.predict_proba(read), model.predict_proba(read.reset_index(drop=True)))
    assert_allclose(model.predict_proba(read.iloc[::-1])[::-1], model.predict_proba(read))


@pytest.mark.parametrize(
    "start", ["2023-10-28 23:00", "2023-03-25 23:00"], ids=["autumn", "spring"]
)
def test_the_clock_change(start, table, model):
    times = pd.date_range(start, periods=M, freq="2min", tz="Europe/Warsaw")
    cut = np.argmax(np.diff(times.tz_localize(None)) != pd.Timedelta("2min")) + 1
    found = model.filter_proba(table.set_axis(times.tz_localize(None)))
    assert_array_equal(found, model.filter_proba(table, lengths=[cut, M - cut]))
    assert_array_equal(model.filter_proba(table.set_axis(times)), model.filter_proba(table))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.tile(HOURS[:160], 3)),
        pd.Index(np.tile(pd.date_range("2024", periods=160, freq="s"), 3)),
        # Each lasts an hour, as the step back of a clock change does.
        pd.Index(np.tile(pd.date_range("2024", periods=160, freq="22500ms"), 3)),
        levels(time=np.tile(HOURS[:160], 3), machine=np.repeat(list("xyz"), 160)),
    ],
)
def test_stacked_machines(index, table, model):
    found = model.filter_proba(table.set_axis(index))
    assert_array_equal(found, model.filter_proba(table, lengths=[160] * 3))


@pytest.mark.parametrize("block", [1, 10])
@pytest.mark.parametrize("form", ["groups", "id first", "id last", "under a site", "newest first"])
def test_machines_side_by_side(form, block, table, model):
    ids, steps = np.repeat(list("xyz"), 160), np.tile(np.arange(160), 3)
    order = np.argsort(steps // block, kind="stable")[:: -1 if form == "newest first" else 1]
    index = {
        "groups": HOURS[steps],
        "id last": levels(time=HOURS[steps], id=ids),
        "under a site": levels(site=[1] * M, id=ids, time=HOURS[steps]),
    }.get(form, levels(id=ids, time=HOURS[steps]))
    X, given = table.set_axis(index).iloc[order], {"groups": ids[order]} if form == "groups" else {}
    expected = model.filter_proba(table, groups=ids)[order]
    assert_allclose(model.filter_proba(X, **given), expected)
    if form in ("groups", "id first", "id last"):
        assert model.occupancy(X, **given).equals(model.occupancy(table, groups=ids))
        oracle.assert_same_fit(clone(model).fit(X, **given), clone(model).fit(table, groups=ids))


@pytest.mark.parametrize("second", [[0, 1, 2], ["9:00", "13:00", "17:00"]])
def test_a_level_that_may_be_a_finer_clock_is_not_taken_for_ids(second, table, model):
    X = table.set_axis(pd.MultiIndex.from_product([DAYS[:160], second]))
    assert re.search("repeat.*groups", said(model.predict, X))
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(model.filter_proba(X), model.filter_proba(table))


@pytest.mark.parametrize("kind", ["hours", "business days", "periods", "date and duration"])
@pytest.mark.parametrize("step", [1, -1])
def test_lost_steps_are_missing_rows_and_a_long_gap_is_a_cut(kind, step, table, model):
    whole, lengths = table.set_axis(INDEXES[kind]), {"lengths": [300, 150]}
    kept, blank = np.r_[:50, 51:200, 215:300, 330:M], table.copy()
    blank.iloc[np.r_[50, 200:215]], whole.iloc[60, 1], blank.iloc[60, 1] = np.nan, np.nan, np.nan
    X, blank = whole.iloc[kept[::step]], blank.drop(range(300, 330))
    at = blank.index.get_indexer(kept[::step])
    for name in "predict", "predict_proba", "filter_proba", "score_samples", "impute":
        expected = np.asarray(getattr(model, name)(blank, **lengths))[at]
        assert_allclose(getattr(model, name)(X), expected)
    assert_allclose(model.anomalies(X).p_value, model.anomalies(blank, **lengths).p_value.iloc[at])
    assert model.score(X) == pytest.approx(model.score_samples(X).mean())
    ahead = model.stream(blank, **lengths).forecast().means
    assert_allclose(model.stream(X).forecast().means, ahead)
    oracle.assert_same_fit(clone(model).fit(X), clone(model).fit(blank, **lengths))
    stays, labels = model.segments(X), pd.Series(model.predict(X), X.index.to_flat_index())
    assert whole.index[299] in set(stays.end) and whole.index[330] in set(stays.start)
    assert_array_equal(labels[stays.end], stays.cluster)


def test_labels_and_refusals_go_by_the_users_rows(data, table, model):
    X = table.set_axis(HOURS).drop(HOURS[10:13]).iloc[::-1].copy()
    labels = np.delete(data.labels, range(10, 13))[::-1]
    assert_array_equal(clone(model).fit_predict(X, labels=labels), labels)
    X.iloc[7, 0] = np.inf
    assert "infinity in row 7," in said(model.predict, X)


@pytest.mark.parametrize("kind", ["jitter", "events"])
def test_uneven_times_lose_no_step(kind, table, model):
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.8, 1.2, M) if kind == "jitter" else rng.exponential(size=M)
    X = table.set_axis(pd.to_timedelta(steps.cumsum(), "s"))
    assert_array_equal(model.filter_proba(X), model.filter_proba(table))


def test_partitions_are_followed_too(table, model):
    dd = pytest.importorskip("dask.dataframe")
    X = table.set_axis(HOURS).iloc[np.r_[:40, 45:300, 330:M]]
    lazy = dd.from_pandas(X, chunksize=250).map_partitions(lambda rows: rows.iloc[::-1])
    parts = [X.iloc[:250].iloc[::-1], X.iloc[250:].iloc[::-1]]
    for name in "filter_proba", "score_samples", "score", "impute":
        assert_allclose(getattr(model, name)(lazy), getattr(model, name)(parts))
    for name in "segments", "anomalies", "occupancy":
        pd.testing.assert_frame_equal(getattr(model, name)(lazy), getattr(model, name)(parts))
    oracle.assert_same_fit(clone(model).fit(lazy), clone(model).fit(parts), 1e-4)
    shuffled = lazy.map_partitions(lambda rows: rows.iloc[np.argsort(rows.a)], meta=X)
    assert "not sorted" in said(model.score, shuffled)
