"""Frames, names and masks."""

from decimal import Decimal
from fractions import Fraction

import narwhals as nw
import numpy as np
import oracle
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import ghmm
from ghmm import GraphHeatMixture

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
nx = pytest.importorskip("networkx")

NAMES = list("abcdefgh")


@pytest.fixture
def frame(small):
    return pd.DataFrame(small.X.copy(), pd.date_range("2020", periods=300), NAMES)


def test_every_kind_of_numeric_column(small):
    X = np.round(100 * small.X[:, :5])
    X[:, 4] = X[:, 4] > 0
    X[3] = X[7, 1] = np.nan
    cells = [[None if np.isnan(x) else int(x) for x in column] for column in X.T]
    kinds = ["float32", "Int64", "Float64", object, "boolean"]
    pandas = pd.DataFrame(
        {n: pd.Series(c, dtype=k) for n, c, k in zip(NAMES, cells, kinds, strict=False)}
    )
    pandas.loc[3, "d"] = pd.NA
    kinds = [pl.Float32, pl.Int16, pl.Decimal(9, 2), pl.Float64, pl.Boolean]
    polars = pl.DataFrame(
        [pl.Series(n, c).cast(k) for n, c, k in zip(NAMES, cells, kinds, strict=False)]
    )
    expected = GraphHeatMixture(2, random_state=0).fit(X)
    for table in (pandas, polars):
        model = GraphHeatMixture(2, random_state=0).fit(table)
        oracle.assert_same_fit(model, expected)
        filled = model.impute(table)
        assert (
            type(filled) is type(table)
            and list(filled.columns) == list(model.feature_names_in_) == NAMES[:5]
        )
        assert_array_equal(filled.to_numpy(), expected.impute(X))


@pytest.mark.parametrize(
    "column", [pd.date_range("2020", periods=300), ["1.5"] * 300, pd.Categorical(["x"] * 300)]
)
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_date_or_text_column_is_named(frame, column, convert):
    with pytest.raises(ValueError, match=r"column 'when'.*index"):
        GraphHeatMixture().fit(convert(frame.assign(when=column)))


def test_messages_use_names(frame):
    with pytest.warns(ghmm.DataWarning, match="no observed value in column 'c'"):
        GraphHeatMixture().fit(frame.assign(c=None))
    with pytest.raises(ValueError, match="row 0, column 'c'"):
        GraphHeatMixture().fit(frame.assign(c=np.inf))
    with pytest.raises(ValueError, match="more than one column named 'a'"):
        GraphHeatMixture().fit(frame.rename(columns={"b": "a"}))
    with pytest.warns(ghmm.DataWarning, match="constant in column 'c'"):
        GraphHeatMixture().fit(frame.assign(c=1))


@pytest.mark.parametrize("labels", [NAMES, range(8), range(101, 109), [1, *NAMES[1:]]])
def test_reordered_columns_are_refused(estimator, frame, labels):
    frame.columns = labels
    model = estimator().fit(frame)
    assert model.score(frame) == model.score(frame.copy())
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


def test_other_names_or_none(frame):
    model = GraphHeatMixture().fit(frame)
    with pytest.raises(ValueError, match=r"(?s)unseen.*- z.*missing.*- a"):
        model.predict(frame.rename(columns={"a": "z"}))
    with pytest.warns(UserWarning, match="by position"):
        model.predict(frame.to_numpy())
    assert not hasattr(model.fit(frame.to_numpy()), "feature_names_in_")


def test_every_form_of_mask(estimator, frame):
    pairs = [("a", "b"), ("c", "b"), ("c", "d"), ("a", "e"), ("f", "g"), ("a", "g")]
    graph = nx.Graph(pairs)
    graph.add_node("h")
    matrix = nx.to_numpy_array(graph, NAMES)
    expected = estimator(2, edge_mask=matrix > 0, random_state=0).fit(frame)
    assert expected.adjacency_.any() and not expected.adjacency_[:, matrix == 0].any()
    assert not expected.edge_probabilities_[:, matrix == 0].any()
    labelled = nx.to_pandas_adjacency(graph).iloc[::-1]
    forms = [matrix.tolist(), scipy.sparse.csr_array(matrix), labelled, graph, graph.edges, pairs]
    for mask in [*forms, set(pairs), np.array(pairs), pd.DataFrame(pairs), np.argwhere(matrix)]:
        oracle.assert_same_fit(estimator(2, edge_mask=mask, random_state=0).fit(frame), expected)
    assert not estimator(edge_mask=[]).fit(frame).adjacency_.any()
    with pytest.raises(ValueError, match="edge_mask has the node 'z'"):
        estimator(edge_mask=[("a", "z")]).fit(frame)


def test_numbers_in_a_mask_are_labels_where_the_labels_are_numbers(frame):
    frame.columns = range(8, 0, -1)
    model = ghmm.GraphLaplacianMixture(edge_mask=[(8, 7)]).fit(frame)
    assert np.argwhere(np.triu(model.adjacency_[0])).tolist() == [[0, 1]]


@pytest.mark.parametrize("kind", [GraphHeatMixture, ghmm.GraphLaplacianMixture, ghmm.GraphHeatHMM])
@pytest.mark.parametrize("columns", [NAMES, range(8)])
def test_one_row_as_a_series(kind, columns, frame):
    frame.columns = columns
    model = kind(2, random_state=0).fit(frame)
    frame.iloc[5, 2] = np.nan
    for row in frame.iloc[5], frame.iloc[5].iloc[::-1], frame.astype(object).iloc[5]:
        for name in "predict", "predict_proba", "score_samples", "score", "bic":
            assert_array_equal(getattr(model, name)(row), getattr(model, name)(frame[5:6]))
        assert model.anomalies(row).index.tolist() == [frame.index[5]]
        pd.testing.assert_series_equal(
            model.impute(row), model.impute(frame[5:6]).iloc[0][row.index]
        )
    with pytest.raises(ValueError, match=r"reshape.*index has the columns"):
        model.predict(frame.iloc[:8, 0])


def test_a_wrapped_frame_keeps_its_index(frame):
    frame.iloc[5, 2] = np.nan
    for model in GraphHeatMixture().fit(frame), ghmm.GraphHeatHMM().fit(frame):
        pd.testing.assert_frame_equal(model.impute(nw.from_native(frame)), model.impute(frame))


@pytest.mark.parametrize("cell", [10**400, Fraction(10**400, 3), Decimal("sNaN")], ids=type)
def test_numbers_that_no_float_can_hold(frame, cell):
    X = frame.astype({"c": object})
    X.iloc[7, 2] = cell
    with pytest.raises(ValueError, match="row 7, column 'c'"):
        GraphHeatMixture().fit(X)
    for name in "sample_weight", "labels":
        with pytest.raises(ValueError, match=name):
            GraphHeatMixture().fit(frame, **{name: [cell] * 300})


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no such type")
@pytest.mark.filterwarnings("ignore:Only a row or two")
def test_integers_of_128_bits():
    X = pl.DataFrame({"a": pl.Series([2**100, None, 2**102], dtype=pl.Int128)})
    assert GraphHeatMixture().fit(X).means_[0, 0] == pytest.approx(2.5 * 2**100)
