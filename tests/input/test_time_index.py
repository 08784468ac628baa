"""The chain checks an index of dates, periods or durations, and takes nothing else for times."""

import io
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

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
        M, 4, 2, edge_probability=0.7, mean_variance=0.3, random_state=0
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
    "business days": pd.bdate_range("2023", periods=M, freq="C", holidays=["2023-04-07"]),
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
def test_times_pass_in_order_and_are_refused_in_any_other(kind, table, model):
    X = table.set_axis(INDEXES[kind])
    assert not said(model.predict, X)
    assert re.search(r"ValueError.*not sorted.*iloc\[::-1\]", said(model.predict, X.iloc[::-1]))
    assert "sort_index" in said(model.predict, X.sample(frac=1, random_state=0))


@pytest.mark.parametrize("dtype", ["date32[pyarrow]", "timestamp[ns][pyarrow]"])
def test_arrow_times(dtype, table, model):
    pytest.importorskip("pyarrow")
    X = table.set_axis(pd.Index(DAYS.date if "32" in dtype else HOURS, dtype=dtype))
    assert model.anomalies(X).index.equals(X.index)
    assert "not sorted" in said(model.segments, X.iloc[::-1])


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
    assert "not sorted" in said(model.predict, read.iloc[::-1])


@pytest.mark.parametrize(
    "start", ["2023-10-28 23:00", "2023-03-25 23:00"], ids=["autumn", "spring"]
)
@pytest.mark.filterwarnings("ignore:The time index of X jumps")
def test_the_clock_change(start, table, model):
    times = pd.date_range(start, periods=M, freq="2min", tz="Europe/Warsaw")
    X = table.set_axis(times.tz_localize(None))
    assert "clock change" in said(model.predict, X)
    assert_array_equal(model.predict(X), model.predict(table))
    assert not said(model.predict, table.set_axis(times))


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
    X = table.set_axis(index)
    assert re.search("not sorted: row 160.*lengths or groups", said(model.predict, X))
    assert not said(model.predict, X, lengths=[160] * 3)


@pytest.mark.parametrize("n_machines", [2, 6])
def test_interleaved_machines(n_machines, data, table, model):
    n_rows = M // n_machines
    machines, times = np.arange(M) // n_rows, np.tile(HOURS[:n_rows], n_machines)
    X = table.set_axis(levels(time=times, machine=machines)).sort_index()
    for rows in X, X.droplevel("machine"):
        assert re.search("repeat.*interleaved.*groups", said(model.predict, rows))
    labels = model.predict(X.sort_values(["machine", "time"]), groups=machines)
    assert adjusted_rand_score(data.labels, labels) > 0.8


@pytest.mark.parametrize("kind", ["months", "periods", "elapsed", "date and duration"])
def test_a_gap(kind, table, model):
    whole = table.set_axis(INDEXES[kind])
    assert not said(model.predict, whole.iloc[np.r_[:200, 215:M]])
    X = whole.iloc[np.r_[:200, 230:M]]
    assert "jumps: row 200" in said(model.predict, X)
    assert not said(model.predict, X, lengths=[200, 250])
    assert not said(model.predict, X.reindex(whole.index))


def test_every_method_checks_once(table, model):
    X = table.set_axis(HOURS).iloc[np.r_[:200, 230:M]]
    names = "predict predict_proba filter_proba segments anomalies impute score_samples score bic"
    fresh = ghmm.GraphHeatHMM(2, random_state=0)
    for use in fresh.fit, fresh.fit_predict, *(getattr(model, name) for name in names.split()):
        assert said(use, X).count("X jumps") == 1
        assert "not sorted" in said(use, X.iloc[::-1])
    assert "time index" not in said(ghmm.GraphHeatMixture().fit, X.iloc[::-1])


def test_partitions_are_checked_too(table, model):
    dd = pytest.importorskip("dask.dataframe")
    X = table.set_axis(HOURS).iloc[np.r_[:300, 330:M]]
    lazy = dd.from_pandas(X, chunksize=250)
    upside_down = lazy.map_partitions(lambda rows: rows.iloc[::-1])
    for use in ghmm.GraphHeatHMM(2, random_state=0).fit, model.score, model.segments:
        message = said(use, lazy)
        assert message.count("X jumps") == 1 and re.search("partition 1.*row 50 ", message)
        assert re.search("partition.*not sorted", said(use, upside_down))
    assert not said(model.segments, lazy.repartition(divisions=list(X.index[[0, 300, -1]])))
