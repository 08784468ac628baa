"""Groups, and recordings in every form."""

import warnings
from itertools import pairwise

import numpy as np
import oracle
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture

pd = pytest.importorskip("pandas")
LENGTHS = [90, 150, 60, 100]
IDS, CUTS = np.repeat(list("dacb"), LENGTHS), np.cumsum([0, *LENGTHS])


@pytest.fixture(scope="module")
def table():
    shape = {"mean_stay": 25, "autocorrelation": 0.6, "mean_variance": 0.3, "edge_probability": 0.5}
    return pd.DataFrame(
        ghmm.datasets.make_heat_chain(400, 4, 2, random_state=0, **shape).X, columns=list("wxyz")
    )


@pytest.fixture(scope="module")
def chain(table):
    return GraphHeatHMM(2, random_state=0).fit(table, lengths=LENGTHS)


def pieces(rows):
    return [rows[first:last] for first, last in pairwise(CUTS)]


def indexed(table):
    return pd.concat(
        dict(
            zip(
                "dacb",
                (own.reset_index(drop=True).rename_axis("time") for own in pieces(table)),
                strict=True,
            )
        )
    )


FORMS = {
    "words": lambda X: (X, {"groups": IDS}),
    "categories": lambda X: (X, {"groups": pd.Series(IDS, dtype="category")}),
    "ids that return": lambda X: (X, {"groups": np.repeat([0.5, 7, 0.5, 7], LENGTHS)}),
    "dates": lambda X: (X, {"groups": np.repeat(np.arange(4).astype("M8[ns]"), LENGTHS)}),
    "mixed": lambda X: (
        X,
        {"groups": np.repeat(np.array([1, "1", 2, "b"], object), LENGTHS).tolist()},
    ),
    "both": lambda X: (X, {"groups": np.repeat([0, 1], [240, 160]), "lengths": [90, 210, 100]}),
    "index": lambda X: (indexed(X), {}),
    "list": lambda X: (pieces(X), {}),
    "list, one id each": lambda X: (pieces(X), {"groups": ["p", "p", "q", "q"]}),
    "columns reversed": lambda X: ((*pieces(X)[:3], pieces(X)[3].iloc[:, ::-1], X[:0]), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_means_the_same_recordings(form, table, chain):
    X, options = FORMS[form](table)
    oracle.assert_same_fit(GraphHeatHMM(2, random_state=0).fit(X, **options), chain)
    for name in (
        "predict",
        "predict_proba",
        "filter_proba",
        "score_samples",
        "score",
        "bic",
        "impute",
        "anomalies",
    ):
        found, expected = (
            getattr(chain, name)(X, **options),
            getattr(chain, name)(table, lengths=LENGTHS),
        )
        assert_array_equal(np.asarray(found), np.asarray(expected))
    assert chain.score(X, **options) != chain.score(table)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_arrays_of_recordings(table, chain):
    values, ragged = table.to_numpy(), np.empty(4, object)
    ragged[:] = pieces(values)
    for X, lengths in (
        (values.reshape(8, 50, 4), [50] * 8),
        (values.reshape(8, 50, 4).tolist(), [50] * 8),
        (ragged, LENGTHS),
    ):
        assert_array_equal(chain.filter_proba(X), chain.filter_proba(table, lengths=lengths))


def test_a_list_of_polars_frames(table, chain):
    frames = [pytest.importorskip("polars").DataFrame(own.to_dict("list")) for own in pieces(table)]
    assert_array_equal(chain.predict(frames), chain.predict(table, lengths=LENGTHS))
    assert chain.impute(frames).columns == list("wxyz")


@pytest.mark.parametrize(
    "first",
    [
        pd.Index(np.repeat(pd.date_range("2024", periods=4), 100)),
        pd.period_range("2020", periods=4, freq="Y").repeat(100),
        pd.Index(np.arange(400) % 4),
        pd.Index(np.where(np.arange(400) % 100, None, "a")),
    ],
)
@pytest.mark.filterwarnings("ignore:Most times in the index")
def test_other_first_levels_mark_no_recordings(first, table, chain):
    X = table.set_axis(pd.MultiIndex.from_arrays([first, np.arange(400)]))
    assert chain.score(X) == chain.score(table)


def test_lengths_overrule_the_index(table, chain):
    X = table.set_axis(pd.MultiIndex.from_arrays([IDS, np.arange(400)]))
    assert chain.score(X, lengths=[400]) == chain.score(table) != chain.score(X)


@pytest.mark.filterwarnings("ignore:The clusters mostly sort")
def test_values_for_each_recording(table, chain):
    labels = chain.predict(table, lengths=LENGTHS)
    weights = np.repeat([1, 2, 1, 3], LENGTHS)
    stacked = GraphHeatMixture(2, random_state=0).fit(table, labels=labels, sample_weight=weights)
    listed = GraphHeatMixture(2, random_state=0)
    listed.fit(pieces(table), labels=pieces(labels), sample_weight=[1, 2, 1, 3])
    oracle.assert_same_fit(listed, stacked)
    kinds = pd.Series(pd.Categorical(["ill", "well", None, "ill"], ["well", "ill"]))
    found = listed.fit_predict(pieces(table), labels=kinds)
    assert listed.cluster_names_.tolist() == ["well", "ill"]
    assert [set(own) for own in pieces(found)] == [{1}, {0}, {0, 1}, {1}]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: (X, {"groups": IDS[1:]}), "each of the 400 rows, got 399"),
        (lambda X: (X, {"groups": "subject"}), "pass the column itself"),
        (lambda X: (X, {"groups": [*IDS[:7], np.nan, *IDS[8:]]}), "no id in row 7"),
        (lambda X: (X, {"groups": np.where(np.arange(400) == 9, np.nan, 1)}), "no id in row 9"),
        (lambda X: (X, {"groups": pd.Series(IDS).where(IDS != "a")}), "no id in row 90"),
        (lambda X: (X, {"groups": pd.Series([[1]] * 400)}), "one number or word"),
        (lambda X: ([X, X[["w", "x"]]], {}), "Recordings 0 and 1 differ in .*'y', 'z'"),
        (lambda X: ([X.to_numpy().T, X[:9].to_numpy().T], {}), "9 columns.*transposing"),
        (lambda X: ([X, X.to_numpy()], {}), "Only one of recordings 0 and 1"),
        (lambda X: ([X, X.assign(x="?")], {}), "In recording 1: .*column 'x'"),
        (
            lambda X: ([X, X], {"labels": [[0] * 400, [1] * 399]}),
            "400 rows of recording 1, got 399",
        ),
        (lambda X: ([X, X], {"lengths": [800]}), "needs no lengths"),
        (
            lambda X: (X.set_axis([IDS, pd.date_range("2024", periods=400)]).sample(400), {}),
            "not sorted",
        ),
    ],
)
def test_bad_recordings(call, message, table):
    X, options = call(table)
    with pytest.raises(ValueError, match=message):
        GraphHeatHMM().fit(X, **options)


def test_groups_that_take_turns_are_gathered(table, chain):
    groups = np.arange(400) % 3
    order = np.argsort(groups, kind="stable")
    expected = chain.predict_proba(table.iloc[order], lengths=np.bincount(groups))
    assert_allclose(chain.predict_proba(table, groups=groups)[order], expected)


def test_occupancy_counts_each_groups_stays(table, chain):
    groups = np.repeat(list("baba"), LENGTHS)
    labels, stays = chain.predict(table, groups=groups), chain.segments(table, groups=groups)
    assert_array_equal(stays.group, groups[stays.start])
    assert stays.drop(columns="group").equals(chain.segments(table, lengths=LENGTHS))
    found = chain.occupancy(table, groups=groups).set_index(["group", "cluster"])
    by_stay = (stays.end - stays.start + 1).groupby([stays.group, stays.cluster])
    assert list(found) == ["share", "n_stays", "mean_stay"]
    assert_allclose(found.share, pd.crosstab(groups, labels, normalize="index").stack())
    assert_allclose(found[["n_stays", "mean_stay"]], by_stay.agg(["size", "mean"]))


def test_occupancy_of_recordings(table, chain):
    assert chain.occupancy(indexed(table)).group.tolist() == list("aabbccdd")
    found = chain.occupancy([table[:1], table[:0], table])
    assert found.group.tolist() == [0, 0, 2, 2] and sorted(found.share[:2]) == [0, 1]
    assert_array_equal(found.mean_stay.isna(), found.n_stays == 0)
    mixture = GraphHeatMixture(2, random_state=0).fit(table)
    shares = pd.crosstab(IDS, mixture.predict(table), normalize="index").stack()
    found = mixture.occupancy(table, groups=IDS)
    assert list(found) == ["group", "cluster", "share"]
    assert_allclose(found.share, shares)


@pytest.mark.parametrize("kind", [GraphHeatHMM, GraphHeatMixture])
def test_a_search_by_group_hands_on_the_groups(kind, table):
    if sklearn.__version__.startswith("1.6."):
        pytest.skip("its searches route nothing to a Pipeline's score")
    pipeline = make_pipeline(ghmm.GroupAligner(), kind(random_state=0))
    grid = {f"{kind.__name__.lower()}__n_components": [1, 2]}
    with sklearn.config_context(enable_metadata_routing=True), warnings.catch_warnings():
        warnings.filterwarnings("error", "GroupAligner has no groups")
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), error_score="raise")
        best = search.fit(table, groups=IDS).best_estimator_
        labels = best.predict(table, groups=IDS)
    aligned = ghmm.GroupAligner().fit_transform(table, groups=IDS)
    expected = kind(best[-1].n_components, random_state=0)
    assert_array_equal(labels, expected.fit_predict(aligned, groups=IDS))
    assert_array_equal(best[-1].edge_errors_, expected.edge_errors_)


@pytest.mark.parametrize("form", ["index", "list"])
def test_recordings_need_no_routing(form, table):
    X, groups = FORMS[form](table)[0], IDS if form == "index" else list("dacb")
    pipeline = make_pipeline(ghmm.GroupAligner(), GraphHeatHMM(random_state=0))
    search = GridSearchCV(pipeline, {"graphheathmm__n_components": [2, 3]}, cv=GroupKFold(2))
    aligned = ghmm.GroupAligner().fit_transform(table, groups=IDS)
    (size,) = search.fit(X, groups=groups).best_params_.values()
    expected = GraphHeatHMM(size, random_state=0).fit_predict(aligned, groups=IDS)
    assert_array_equal(search.predict(X), expected)
