"""Whatever holds the table, it is read right; or the message says how to read it."""

import io
import re
import warnings

import numpy as np
import oracle
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import ghmm
from ghmm import GraphHeatMixture

NAMES = list("abcdefgh")


def fit(X, **per_row):
    return GraphHeatMixture(2, random_state=0).fit(X, **per_row)


def said(X, n_components=1, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        GraphHeatMixture(n_components, random_state=0, **settings).fit(X)
    assert all(warning.filename == __file__ for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


class Variable:
    """Like netCDF4's: no array itself, but it hands out masked ones."""

    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        tuple,
        Variable,
        lambda X: [Variable(row) for row in X],
        lambda X: [X[0].tolist(), *X[1:]],
        lambda X: np.ma.array(np.where(X.mask, "n/a", X.data.astype(object)), mask=X.mask),
    ],
)
def test_masks_are_kept(small, wrap):
    lost = np.random.default_rng(0).random(small.X.shape) < 0.1
    gaps = np.where(lost, np.nan, small.X)
    given, expected = wrap(np.ma.array(np.where(lost, -9999, small.X), mask=lost)), fit(gaps)
    oracle.assert_same_fit(fit(given), expected)
    assert_array_equal(expected.score_samples(given), expected.score_samples(gaps))


def test_masks_elsewhere_are_not_read_through(small):
    hidden = np.ma.array(np.ones((8, 8)), mask=np.eye(8)[::-1])
    with pytest.raises(ValueError, match=r"sample_weight.*nan in row 7"):
        fit(small.X[:8], sample_weight=Variable(hidden[0]))
    with pytest.raises(ValueError, match=r"entry \(0, 7\) is nan"):
        ghmm.learn_heat_graph(list(hidden))
    with pytest.raises(ValueError, match=r"missing its entry \(0, 7\)"):
        GraphHeatMixture(edge_mask=hidden).fit(small.X)


@pytest.mark.filterwarnings("ignore:The model was fitted with diffusion_time")
def test_arrays_from_a_matlab_file(small):
    arrays = {"X": small.X, "S": np.cov(small.X.T) / 9, "w": np.linspace(1, 2, 300)}
    file = io.BytesIO()
    scipy.io.savemat(file, arrays)
    back = scipy.io.loadmat(io.BytesIO(file.getvalue()), squeeze_me=True)
    model = fit(back["X"], sample_weight=back["w"], diffusion_time=back["w"].round())
    oracle.assert_same_fit(
        model, fit(small.X, sample_weight=arrays["w"], diffusion_time=arrays["w"].round())
    )
    assert_array_equal(model.predict(back["X"]), model.predict(small.X))
    for learn in (ghmm.learn_heat_graph, ghmm.learn_smooth_graph):
        assert_array_equal(learn(back["S"]), learn(arrays["S"]))


def test_other_frames_keep_their_names(small, pd):
    pa, nw = pytest.importorskip("pyarrow"), pytest.importorskip("narwhals")
    frame = pd.DataFrame(small.X, columns=NAMES)

    expected = fit(frame)
    for convert in pa.table, nw.from_native, lambda t: [row for _, row in t.iterrows()]:
        model = GraphHeatMixture(2, random_state=0)
        assert_array_equal(model.fit_predict(convert(frame)), expected.predict(frame))
        assert list(model.feature_names_in_) == NAMES
        assert_array_equal(np.asarray(model.impute(convert(frame))), small.X)
        with pytest.raises(ValueError, match="same order"):
            model.predict(convert(frame[NAMES[::-1]]))


def test_arrow_integers_too_large_for_a_float(pd):
    pa = pytest.importorskip("pyarrow")
    cells = [2**60 + 1, None, 2**61 + 1, 3 * 2**60]
    table = pa.table({"a": cells, "b": pa.array([2**63 + 1] * 3 + [0], pa.uint64())})
    for X in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        filled = np.asarray(GraphHeatMixture().fit(X).impute(X))
        assert_allclose(filled[[0, 2, 3], 0], [2.0**60, 2.0**61, 3 * 2.0**60])
        assert 2.0**59 < filled[1, 0] < 2.0**62 and filled[0, 1] == 2.0**63


@pytest.mark.filterwarnings("ignore:The clusters mostly sort")
@pytest.mark.parametrize("name", ["labels", "sample_weight", "groups", "diffusion_time"])
@pytest.mark.parametrize("listed", [False, True])
def test_a_series_in_another_order_is_aligned(small, pd, name, listed):
    frame = pd.DataFrame(small.X, [f"r{i}" for i in range(300)], NAMES)
    values = small.labels if name == "labels" else 1 + np.arange(300) // 60
    series, cut = pd.Series(values, frame.index), lambda rows: [rows[:100], rows[100:]]
    X = cut(frame) if listed else frame
    given = [own[::-1] for own in cut(series)] if listed else series.sample(frac=1, random_state=0)
    found, expected = fit(X, **{name: given}), fit(X, **{name: values})
    oracle.assert_same_fit(found, expected)
    assert_array_equal(found.edge_errors_, expected.edge_errors_)


def test_other_series_go_by_position_or_are_refused(small, pd):
    frame, labels = pd.DataFrame(small.X, np.arange(300) // 2), pd.Series(small.labels)
    for own in labels, labels.set_axis(frame.index), labels.set_axis(np.arange(300) % 7):
        assert_array_equal(GraphHeatMixture(2).fit_predict(frame, labels=own), small.labels)
    with pytest.raises(ValueError, match="labels repeat"):
        fit(frame, labels=labels.set_axis(frame.index)[::-1])


def test_a_covariance_frame_is_aligned(small, pd):
    frame = pd.DataFrame(small.X, columns=NAMES)
    S = frame.cov() / 9
    assert_array_equal(ghmm.learn_heat_graph(S[::-1]), ghmm.learn_heat_graph(S))


def csv(cell=None, form="{:.2f}".format, sep=",", before=()):
    values = np.random.default_rng(0).uniform(500, 5000, (200, 3)).round(2)
    rows = [[f"r{i}", *map(form, row)] for i, row in enumerate(values)]
    if cell:
        rows[150][2], rows[170][1], values[[150, 170], [1, 0]] = cell, cell, np.nan
    return "\n".join(map(sep.join, [["t", "a", "b", "c"], *before, *rows])), values


def comma(x):
    return f"{x:.2f}".replace(".", ",")


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    ("made", "given", "needed", "where"),
    [
        ({"cell": "-"}, {}, {"na_values": "-"}, "'-' in row 150, column 'b'|'-' in row 170"),
        ({"cell": "#DIV/0!"}, {}, {"na_values": "#DIV/0!"}, "'#DIV/0!' in row 1[57]0"),
        ({"form": comma, "sep": ";"}, {"sep": ";"}, {"decimal": ","}, r"'\d+,\d+' in row 0"),
        ({"form": '"{:,.2f}"'.format}, {}, {"thousands": ","}, "row 0"),
        ({"form": german, "sep": ";"}, {"sep": ";"}, {"decimal": ",", "thousands": "."}, "row 0"),
        ({"sep": ";"}, {}, {"sep": ";"}, "0 feature"),
        ({"sep": "\t"}, {}, {"sep": "\t"}, "0 feature"),
        ({"sep": "|"}, {"index_col": None}, {"sep": "|", "index_col": 0}, r"'r0\|"),
        ({}, {"index_col": None}, {"index_col": 0}, "'r0' in row 0, column 't'"),
        ({"before": [["", "m", "kg", "s"]]}, {}, {"header": [0, 1]}, "'m' in row 0"),
    ],
)
def test_the_error_shows_a_cell_and_names_the_argument(pd, made, given, needed, where):
    text, values = csv(**made)
    with pytest.raises(ValueError, match=where) as raised:
        fit(pd.read_csv(io.StringIO(text), **{"index_col": 0} | given))
    assert all(name in str(raised.value) for name in needed)
    table = pd.read_csv(io.StringIO(text), **{"index_col": 0} | given | needed)
    assert_allclose(table.to_numpy(), values)


def test_an_xarray_keeps_its_shape(small):
    X = pytest.importorskip("xarray").DataArray(small.X, dims=("time", "station"))
    oracle.assert_same_fit(fit(X), fit(small.X))
    assert_array_equal(fit(small.X).predict(X), fit(small.X).predict(small.X))


def test_other_remedies(pd, small):
    def read(text, **options):
        return pd.read_csv(io.StringIO(text), **options)

    frame = pd.DataFrame(small.X, columns=NAMES)
    for X, message in (
        (read(csv()[0], index_col=0, dtype=str), r"'\d+\.\d+' in row 0, column 'a'"),
        ("table.csv", "a str of shape.*read_csv"),
        (frame.rename(columns={"b": "a"}), "duplicated"),
        (small.X.reshape(3, 100, 8), r"list\(X\)"),
        ([small.X[:, 0], small.X[:5, 0]], "each must be a table"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(X)
    assert "header=None" in said(read(frame.to_csv(header=False, index=False)))
    assert "totals" in said(np.r_[small.X + 9, [(small.X + 9).sum(axis=0)]])
    assert not said(frame.set_axis(np.linspace(-0.5, 0.5, 8), axis=1), 2)


@pytest.mark.parametrize("n_rows", [40, 3100, 20_000])
def test_a_column_that_numbers_the_rows(n_rows):
    rng = np.random.default_rng(0)
    X, count = rng.normal(size=(n_rows, 3)), np.arange(n_rows)
    for column in (
        count,
        -count,
        1000 + rng.permutation(n_rows),
        np.cumsum(rng.integers(1, 9, n_rows)),
        count % (n_rows // 2),
        count / 250,
    ):
        assert re.search("number or time its rows in column 3.*index", said(np.c_[X, column]))
    for column in (
        rng.poisson(50, n_rows),
        rng.integers(10**9, size=n_rows),
        np.sort(rng.normal(size=n_rows)),
        count * 3 // n_rows,
    ):
        assert "number or time" not in said(np.c_[X, column])


@pytest.mark.parametrize(("unit", "too"), [(1e-3, "many"), (30, "few")])
def test_a_covariance_in_real_units(small, unit, too):
    S = np.cov(small.X[small.labels == 0].T)
    with pytest.warns(ghmm.DataWarning, match=f"too {too} edges") as caught:
        ghmm.learn_heat_graph(unit * S)
    size = float(re.search(r"has ([\d.e-]+),", str(caught[0].message))[1])
    assert size == pytest.approx(unit * np.linalg.eigvalsh(S)[-1], rel=0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ghmm.learn_heat_graph(unit * S / size)


def test_warnings_that_come_before_the_work(monkeypatch):
    monkeypatch.setattr("ghmm._estimators.fit.Solver", pytest.fail)
    with pytest.raises(ghmm.DataWarning, match="cannot try K = 6 to 8"):
        GraphHeatMixture("auto").fit(np.random.default_rng(0).normal(size=(5, 3)))
