"""The chain reads a time index as people and spreadsheets write it, and its advice works."""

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
SECONDS = pd.date_range("2024-01-02 09:56", periods=M, freq="s", name="time")
WEEKS = pd.date_range("2012", periods=M, freq="W", name="time")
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


def advised_lengths(message):
    return [int(n) for n in re.search(r"lengths=\[(.*?)\]", message)[1].split(",")]


def levels(**arrays):
    return pd.MultiIndex.from_arrays(list(arrays.values()), names=list(arrays))


def unpadded(labels):
    return labels.str.replace(r"(?<![\d:])0(?=\d)", "", regex=True)


INDEXES = {
    **{f: DAYS.strftime(f) for f in ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y")},
    **{f: DAYS.strftime(f) for f in ("%d-%m-%y", "%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y")},
    **{f: DAYS.strftime(f) for f in ("%d%b%Y", "%Y%m%d", "%b %d")},
    **{f: MONTHS.strftime(f) for f in ("%b-%y", "%B %Y", "%Y-%m", "%YM%m", "01/%m/%Y", "%m/01/%y")},
    **{f: HOURS.strftime(f) for f in ("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%c")},
    **{f: HOURS.strftime(f) for f in ("%Y-%m-%dT%H:%M:%S.%fZ", "%a, %d %b %Y %H:%M:%S GMT")},
    **{f: HOURS.strftime(f) for f in ("%d/%m/%Y %H.%M.%S", "%Y-%m-%d_%H-%M-%S", "%Y%m%d_%H%M%S")},
    **{f: HOURS.strftime(f) for f in ("%Y-%m-%d %H", "%d/%m/%Y %Hh%M", "%d.%m.%Y %H:%M:%S:250")},
    **{f: HOURS.strftime(f) for f in ("%d/%b/%Y:%H:%M:%S +0000", "%d%b%y:%H:%M:%S", "%Y_%m_%d_%H")},
    **{f: HOURS.strftime(f) for f in ("%B %d, %Y at %I:%M %p", "%H:%M %b %d %Y")},
    **{f: HOURS.strftime(f) for f in ("%d-%b-%y %I.%M.%S.%f %p", "%Y-%m-%d:%H:%M:%S")},
    "dotted clock": unpadded(HOURS.strftime("%d.%m.%Y ")) + HOURS.hour.astype(str) + ".00",
    "Japanese": pd.Index([f"{day.year}年{day.month}月{day.day}日" for day in DAYS]),
    "weeks": WEEKS.strftime("%G-W%V"),
    # Around New Year these are a year out, and sorting would misplace them.
    "weeks of calendar years": WEEKS.strftime("%Y-W%V"),
    "from and to": HOURS.strftime("%d.%m.%Y %H:%M - ") + HOURS.shift().strftime("%d.%m.%Y %H:%M"),
    "excel": unpadded(HOURS.strftime("%m/%d/%y %H:%M")).str.replace(" 0:00", ""),
    "offsets": pd.date_range("2023-10-25", periods=M, freq="15min", tz="CET").astype(str),
    "quarters": pd.period_range("1900", periods=M, freq="Q").astype(str),
    "elapsed text": (HOURS - HOURS[0]).astype(str),
    "elapsed": HOURS - HOURS[0],
    "business days": pd.bdate_range("2023", periods=M, freq="C", holidays=["2023-04-07"]),
    "months": MONTHS,
    "periods": MONTHS.to_period(),
    "dates": pd.Index(DAYS.date),
    "categories": pd.CategoricalIndex(DAYS),
    "intervals": pd.interval_range(DAYS[0], periods=M),
    "packed days": DAYS.strftime("%Y%m%d").astype(int).rename("Date"),
    "packed months": MONTHS.strftime("%Y%m").astype(int).rename("date"),
    "packed weeks": WEEKS.strftime("%G%V").astype(int),
    "packed short days": DAYS.strftime("%y%m%d").astype(int).rename("date"),
    "packed seconds": SECONDS.strftime("%H%M%S").astype(int),
    "packed minutes": pd.Index(10_000 * (np.arange(M) // 60) + 100 * (np.arange(M) % 60), name="t"),
    "epoch": pd.Index(1_700_000_000 + 60 * np.arange(M), name="timestamp"),
    "seconds": pd.Index(np.arange(M) / 50, name="Time (s)"),
    "time of day": pd.Index(HOURS.time),
    "date and duration": levels(date=HOURS.normalize(), time=HOURS - HOURS.normalize()),
    "date and hour": levels(date=HOURS.date, hour=HOURS.hour),
    "hour and date": levels(hour=HOURS.hour, date=HOURS.date),
    "date and clock": levels(Date=HOURS.strftime("%d.%m.%Y"), Time=HOURS.strftime("%H:%M")),
    "date and number": levels(date=HOURS.normalize(), time=100 * HOURS.hour),
    "calendar": levels(year=HOURS.year, month=HOURS.month, day=HOURS.day, hour=HOURS.hour),
    "moment and its hour": levels(time=HOURS, hour=HOURS.hour),
    "site and time": levels(site=["north"] * M, time=HOURS),
}  # fmt: skip


@pytest.mark.parametrize("kind", INDEXES)
def test_times_pass_in_order_and_are_refused_newest_first(kind, table, model):
    X = table.set_axis(INDEXES[kind])
    assert not said(model.predict, X)
    assert re.search(r"ValueError.*backwards.*iloc\[::-1\]", said(model.predict, X.iloc[::-1]))


STARTING_OVER = "time of day", "%b %d", "weeks", "weeks of calendar years"


@pytest.mark.parametrize("kind", [kind for kind in INDEXES if kind not in STARTING_OVER])
def test_sort_index_is_advised_just_where_it_helps(kind, table, model):
    X = table.set_axis(INDEXES[kind]).iloc[np.random.default_rng(0).permutation(M)]
    message = said(model.predict, X)
    assert "not sorted" in message
    assert ("sort_index" in message) == (X.sort_index().to_numpy() == table.to_numpy()).all()


@pytest.mark.parametrize("kind", INDEXES)
def test_to_datetime_is_advised_only_where_it_helps(kind, table, model):
    X = table.set_axis(INDEXES[kind]).sample(frac=1, random_state=0)
    if advice := re.search(r"X\.index = .*?\)", said(model.predict, X)):
        exec(advice[0], {"X": X, "pd": pd})
    assert not advice or np.array_equal(X.sort_index(), table)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"])
def test_text_can_be_made_sortable(spelling, table, model):
    text = table.set_axis(DAYS.strftime(spelling))
    for X in text.sample(frac=1, random_state=0), text.sort_index():
        exec(re.search(r"X\.index = .*?\)", said(model.predict, X))[0], {"X": X, "pd": pd})
        assert_array_equal(X.sort_index(), table)


@pytest.mark.parametrize(
    "labels",
    [
        [f"s{i}" for i in range(M)],
        [f"{i / 7:.2f}" for i in range(M)],
        list(map(str, range(M))),
        range(M),
        [f"{1 + i // 120}_{1 + i // 60 % 2}_{i % 60:02}" for i in range(M)],
        [f"{1 + i // 120}:{1000 + i}" for i in range(M)],
    ],
)
def test_other_labels_may_be_in_any_order(labels, table, model):
    assert not said(model.predict, table.set_axis(labels).iloc[::-1])


def test_labels_that_only_look_like_dates(table, model):
    X = table.set_axis([f"{1 + i // 120}.{1 + i // 20 % 6}.{i % 20:02}" for i in range(M)])
    remedy = re.search(r"no times.*(X\.reset_index\(.*?\))", said(model.predict, X))[1]
    assert_array_equal(model.predict(eval(remedy)), model.predict(table))


@pytest.mark.parametrize("digits", [2, 3, 4])
def test_a_serial_number_after_a_date_is_no_clock(digits, table, model):
    size = min(10**digits, M // 2)
    labels = [f"{DAYS[i // size]:%Y%m%d}-{i % size:0{digits}}" for i in range(M)]
    assert "ValueError" not in said(model.predict, table.set_axis(labels))


@pytest.mark.parametrize("step", [1, 20, 50, 100, 1000])
def test_plain_counts_are_not_taken_for_packed_times(step, table, model):
    X = table.set_axis(pd.Index(step * np.r_[:200, 230 : M + 30], name="time"))
    assert advised_lengths(said(model.predict, X)) == [200, 280]


@pytest.mark.parametrize(
    ("times", "spelling"),
    [(MONTHS, "%d/%m/%Y"), (HOURS[96:][: 24 * 12], "%d.%m.%Y %H:%M")],
    ids=["first of the month", "twelve days"],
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


@pytest.mark.parametrize("kind", ["months", "%d/%m/%Y", "date and clock", "seconds", "packed days"])
def test_lines_without_a_time(kind, table, model):
    X = table.set_axis(INDEXES[kind])
    lines, empty = X.to_csv().splitlines(), "," * (3 + X.index.nlevels)
    lines[101:131] = [empty] * 30
    columns = list(range(X.index.nlevels))
    text = "\r\n".join([*lines, empty, empty, ""])
    read = pd.read_csv(io.StringIO(text), index_col=columns, parse_dates=kind == "months")
    assert not said(model.predict, read)
    assert_allclose(model.predict_proba(read), model.predict_proba(read.reset_index(drop=True)))
    assert "backwards" in said(model.predict, read.iloc[::-1])


@pytest.mark.parametrize(
    "start", ["2023-10-28 23:00", "2023-03-25 23:00"], ids=["autumn", "spring"]
)
@pytest.mark.parametrize("form", [pd.Index, lambda times: times.strftime("%d.%m.%Y %H:%M")])
@pytest.mark.filterwarnings("ignore:The time index of X jumps")
def test_the_clock_change(start, form, table, model):
    times = pd.date_range(start, periods=M, freq="2min", tz="Europe/Warsaw")
    X = table.set_axis(form(times.tz_localize(None)))
    message = said(model.predict, X)
    assert "clock change" in message and "ValueError" not in message and "gap" not in message
    assert_array_equal(model.predict(X), model.predict(table))
    assert not said(model.predict, table.set_axis(times))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.tile(HOURS[:160], 3)),
        pd.Index(np.tile(HOURS[:160], 3) + np.repeat([0, 7, 3], 160) * np.timedelta64(1, "s")),
        pd.Index(np.tile(pd.date_range("2024", periods=160, freq="s"), 3)),
        pd.Index(np.tile(DAYS[:160].strftime("%d/%m/%Y"), 3)),
        levels(time=np.tile(HOURS[:160], 3), machine=np.repeat(list("xyz"), 160)),
    ],
)
def test_stacked_machines_are_not_told_to_sort(index, table, model):
    X = table.set_axis(index)
    message = said(model.predict, X)
    assert "not sorted" in message and "sort_index" not in message
    assert advised_lengths(message) == [160] * 3
    assert not said(model.predict, X, lengths=[160] * 3)
    message = said(model.predict, X.iloc[::-1], lengths=[160] * 3)
    assert "reverse lengths" in message and "sort_index" not in message


@pytest.mark.parametrize("order", [np.r_[320:480, :320], np.argsort(HOURS.hour, kind="stable")])
def test_one_series_in_long_runs_is_told_to_sort(order, table, model):
    assert "X.sort_index()" in said(model.predict, table.set_axis(HOURS).iloc[order])


@pytest.mark.parametrize("n_machines", [2, 6])
def test_interleaved_machines(n_machines, data, table, model):
    n_rows = M // n_machines
    machines, times = np.arange(M) // n_rows, np.tile(HOURS[:n_rows], n_machines)
    X = table.set_axis(levels(time=times, machine=machines)).sort_index()
    for rows in X, X.droplevel("machine"), X.sample(frac=1, random_state=0):
        message = said(model.predict, rows)
        assert re.search("repeat.*interleaved.*lengths", message) and "sort_index" not in message
    mended, lengths = X.sort_values(["machine", "time"]), [n_rows] * n_machines
    assert not said(model.predict, mended, lengths=lengths)
    assert adjusted_rand_score(data.labels, model.predict(mended, lengths=lengths)) > 0.8


@pytest.mark.parametrize("kind", ["months", "%d/%m/%Y", "date and hour", "seconds", "packed days"])
def test_a_gap(kind, table, model):
    whole = table.set_axis(INDEXES[kind])
    assert not said(model.predict, whole.iloc[np.r_[:200, 215:M]])
    X = whole.iloc[np.r_[:200, 230:M]]
    message = said(model.predict, X)
    assert "gap: row 200" in message and advised_lengths(message) == [200, 250]
    assert not said(model.predict, X, lengths=[200, 250])
    assert "asfreq" not in message and not said(model.predict, X.reindex(whole.index))


def test_asfreq_is_advised_only_where_it_keeps_every_row(table, model):
    X = table.set_axis(HOURS).iloc[np.r_[:200, 230:M]]
    filled = eval(re.search(r"X\.asfreq\(.*?\)", said(model.predict, X))[0])
    assert filled.index.equals(HOURS) and filled.dropna().equals(X)
    late = X.set_axis(X.index + pd.to_timedelta(np.arange(450) % 3, "s"))
    assert "gap" in said(model.predict, late) and "asfreq" not in said(model.predict, late)


def test_every_method_checks_once(table, model):
    X = table.set_axis(HOURS).iloc[np.r_[:200, 230:M]]
    names = "predict predict_proba filter_proba segments anomalies impute score_samples score bic"
    fresh = ghmm.GraphHeatHMM(2, random_state=0)
    for use in fresh.fit, fresh.fit_predict, *(getattr(model, name) for name in names.split()):
        assert said(use, X).count("has a gap") == 1
        assert "backwards" in said(use, X.iloc[::-1])
    assert "time index" not in said(ghmm.GraphHeatMixture().fit, X.iloc[::-1])


def test_partitions_are_checked_too(table, model):
    dd = pytest.importorskip("dask.dataframe")
    X = table.set_axis(HOURS).iloc[np.r_[:300, 330:M]]
    lazy = dd.from_pandas(X, chunksize=250)
    upside_down = lazy.map_partitions(lambda rows: rows.iloc[::-1])
    for use in ghmm.GraphHeatHMM(2, random_state=0).fit, model.score, model.segments:
        message = said(use, lazy)
        assert message.count("has a gap") == 1 and re.search("partition 1.*row 50 ", message)
        assert re.search("backwards.*map_partitions", said(use, upside_down))
    assert not said(model.segments, lazy.repartition(divisions=list(X.index[[0, 300, -1]])))


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_from_a_spreadsheet_by_following_the_messages(dialect, table, model):
    """It has a byte order mark, a date and a time, the newest row first, and empty lines."""
    X = table.set_axis(INDEXES["date and clock"]).iloc[::-1]
    blank = dialect.get("sep", ",") * 5 + "\r\n"
    file = (X.to_csv(lineterminator="\r\n", **dialect) + 3 * blank).encode("utf-8-sig")
    options, step = {"index_col": 0, "parse_dates": True}, 1
    if "decimal" in dialect:
        # Without this, pandas itself fails.
        options["sep"] = ";"
    for _ in range(5):
        read = pd.read_csv(io.BytesIO(file), **options).iloc[::step]
        message = said(ghmm.GraphHeatHMM(2, random_state=0).fit, read)
        if found := re.search("pass (.*) to read_csv", message):
            options |= eval(f"dict({found[1]})")
        elif "make it the index" in message:
            options["index_col"] = [0, 1]
        elif "X.iloc[::-1]" in message:
            step = -1
    assert not message
    assert_allclose(read[3:], table)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.Index(DAYS.date, dtype="date32[pyarrow]"),
        lambda: pd.Index(HOURS.tz_localize("CET"), dtype="timestamp[ns, tz=CET][pyarrow]"),
        lambda: pd.Index([None, *range(1, M)], dtype="Int64", name="time"),
        lambda: pd.Index([None, *DAYS.astype(str)[1:]], dtype="string"),
        lambda: pd.Index([t.tz_localize("UTC") if t.day % 2 else t for t in DAYS]),
        lambda: pd.Index([*DAYS[:-1], "Total"]),
        lambda: pd.Index([*range(M - 1), np.inf], name="t"),
        lambda: pd.period_range("1200", periods=M, freq="Y"),
        lambda: pd.MultiIndex.from_arrays([[None] * M, DAYS], names=["t", "t"]),
    ],
)
def test_rarer_indexes(make, table, model):
    pytest.importorskip("pyarrow")
    X = table.set_axis(make())
    assert model.anomalies(X).index.equals(X.index)
    assert "backwards" in said(model.segments, X.iloc[::-1])
    mixture, weights = ghmm.GraphHeatMixture().fit(table), pd.Series(np.ones(M))
    assert mixture.score(X, sample_weight=weights) == pytest.approx(mixture.score(table))
