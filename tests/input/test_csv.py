"""A CSV file as people save it gives the clean file's result, or a message that names the cause."""

import csv
import io
import re
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ghmm

pd = pytest.importorskip("pandas")
DAYS = pd.date_range("2024-01-01", periods=300, name="date")


@pytest.fixture(scope="module")
def table():
    data = ghmm.datasets.make_heat_chain(300, 4, 2, mean_variance=1, random_state=0)
    return pd.DataFrame(1000 + 100 * data.X, DAYS, list("abcd")).round(2)


def outcome(kind, text, **options):
    """Return the probabilities and the graphs, or None; and all that was said."""
    file, options = io.BytesIO(text.encode()), {"index_col": 0, "parse_dates": True} | options
    with warnings.catch_warnings(action="ignore"):
        X = pd.read_csv(file, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = kind(2, random_state=0).fit(X)
        except ValueError as error:
            return None, str(error)
        found = model.predict_proba(X)[:300], model.adjacency_[:, :4, :4]
    return found, " ".join(str(warning.message) for warning in caught)


def each_line(text, change, first=0):
    lines = text.splitlines()
    return "\n".join(lines[:first] + [change(line) for line in lines[first:]])


SAME = {
    "a byte order mark and CRLF": (lambda X: "\ufeff" + X.to_csv(lineterminator="\r\n"), {}),
    "all quoted": (lambda X: X.to_csv(quoting=csv.QUOTE_ALL), {}),
    "spaces after commas": (lambda X: X.to_csv().replace(",", ", "), {}),
    "exponents": (lambda X: X.to_csv(float_format="%.6E"), {}),
    "blank lines": (lambda X: X.to_csv().replace("\n", "\n\n"), {}),
    "empty cells below": (lambda X: X.to_csv() + ",,,,\n" * 5, {}),
    "a trailing separator": (lambda X: each_line(X.to_csv(), "{},".format), {}),
    "spare columns": (lambda X: each_line(X.to_csv(), "{},,,".format), {}),
    "semicolons": (lambda X: X.to_csv(sep=";", decimal=","), {"sep": ";", "decimal": ","}),
    "the day first": (lambda X: X.to_csv(date_format="%d/%m/%Y"), {"dayfirst": True}),
}
NAMED = {
    "no header": (lambda X: X.to_csv(header=False), "header=None"),
    "a line of units": (
        lambda X: X.to_csv().replace("\n", "\n,m,m,s,s\n", 1),
        "'m' in row 0.*header",
    ),
    "the header again": (lambda X: X[:150].to_csv() + X[150:].to_csv(), "'a' in row 150.*header"),
    "a line of totals": (lambda X: X.to_csv() + "Total," + ",".join(map(str, X.sum())), "totals"),
    "row numbers": (lambda X: X.assign(n=range(300)).to_csv(), "number or time.*'n'"),
    "a separator after rows alone": (lambda X: each_line(X.to_csv(), "{},".format, 1), "shifted"),
    "semicolons": (lambda X: X.to_csv(sep=";"), "0 feature.*sep"),
    "tabs": (lambda X: X.to_csv(sep="\t"), "0 feature.*sep"),
    "thousands": (lambda X: X.to_csv(float_format="{:,.2f}".format), r"'1,\d+.\d+'.*thousands"),
    "dashes": (lambda X: X.mask(X > 1250).to_csv(na_rep="-"), "'-' in row.*na_values"),
    "a code": (lambda X: X.mask(X > 1250).to_csv(na_rep="-9999"), "set aside 16 cells.*-9999"),
    "percent": (lambda X: X.to_csv(float_format="%.2f%%"), "%' in row 0"),
    "notes": (lambda X: X.assign(note="ok").to_csv(), "'ok' in row 0, column 'note'"),
    "a column of times": (lambda X: X.assign(time="12:00").to_csv(), "'time'.*index_col"),
}
KINDS = pytest.mark.parametrize("kind", [ghmm.GraphHeatMixture, ghmm.GraphHeatHMM])


@KINDS
@pytest.mark.parametrize("form", SAME)
def test_forms_that_give_the_clean_result(table, kind, form):
    (write, options), (expected, said) = SAME[form], outcome(kind, table.to_csv())
    found, message = outcome(kind, write(table), **options)
    assert not said and (not message or message.startswith("X has no observed value in column"))
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-9)


@KINDS
@pytest.mark.parametrize("form", NAMED)
def test_forms_whose_cause_is_named(table, kind, form):
    write, cause = NAMED[form]
    assert re.search(cause, outcome(kind, write(table))[1])


@KINDS
def test_empty_rows_around_each_recording_change_nothing(table, kind):
    X, blank = table.to_numpy(), np.full((7, 4), np.nan)
    padded = [np.r_[blank, X[:100], blank], blank, np.r_[X[100:], blank]]
    found, expected = (kind(2, random_state=0).fit(own) for own in (padded, [X[:100], X[100:]]))
    assert_allclose(found.adjacency_, expected.adjacency_, atol=1e-12)
    assert_allclose(found.edge_errors_, expected.edge_errors_, atol=1e-12)
    assert len(found.fit_predict(padded)) == 328


@KINDS
def test_empty_rows_within_a_recording_count_only_for_the_chain(table, kind):
    X = np.insert(table.to_numpy(), [50, 120, 120, 200], np.nan, axis=0)
    found, clean = (kind(2, random_state=0).fit(own) for own in (X, table.to_numpy()))
    assert np.array_equal(found.means_, clean.means_) == (kind is ghmm.GraphHeatMixture)


def test_a_memory_map_with_an_empty_row_is_not_copied(tmp_path):
    X = np.random.default_rng(0).normal(size=(1_000_000, 4))
    X[500] = np.nan
    np.save(tmp_path / "X.npy", X)
    tracemalloc.start()
    model = ghmm.GraphHeatMixture(n_jobs=1).fit(np.load(tmp_path / "X.npy", mmap_mode="r"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert_allclose(model.means_[0], np.nanmean(X, axis=0), atol=1e-4)
