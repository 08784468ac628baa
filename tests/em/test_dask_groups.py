"""Groups, recordings and words on Dask give what they give in memory."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture

pd = pytest.importorskip("pandas")
da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
NAMES = list("uvwxyz")


@pytest.fixture(scope="module")
def table():
    X, groups, halves, _ = oracle.subjects(0, 12, 100, change=1)
    extra = {"id": [f"p{g}" for g in groups], "task": np.array(["rest", "task"])[halves]}
    return pd.DataFrame(X + halves[:, None], columns=NAMES).assign(**extra)


@pytest.fixture(params=["threads", pytest.param("client", marks=pytest.mark.slow)])
def scheduler(request):
    if request.param == "client":
        request.getfixturevalue("client")


def assert_same_errors(found, expected):
    oracle.assert_same_fit(found, expected, 1e-6)
    assert expected._group_covariances.size
    assert_allclose(found._group_covariances, expected._group_covariances, atol=1e-8)
    assert_allclose(found._leverages, expected._leverages, atol=1e-8)


@pytest.mark.parametrize("form", ["parquet", "interleaved", "shuffled", "index", "arrays", "eager"])
def test_groups_may_span_chunks(form, table, tmp_path, monkeypatch, scheduler):
    monkeypatch.setattr("ghmm._em.dask._BATCH", 5 * 72)
    rows = (
        table.sample(frac=1, random_state=0).reset_index(drop=True)
        if form == "interleaved"
        else table
    )
    lazy = dd.from_pandas(rows, npartitions=5)
    if form == "parquet":
        lazy.to_parquet(tmp_path)
        lazy = dd.read_parquet(tmp_path)
    elif form == "shuffled":
        lazy = lazy.assign(key=lazy.u.round(1)).shuffle("key")
    X, groups, labels = lazy[NAMES], lazy.id, lazy.task
    if form == "index":
        lazy = dd.from_pandas(table.set_index("id"), npartitions=5, sort=False)
        X, groups, labels = lazy[NAMES], lazy.index, lazy.task
    elif form == "arrays":
        groups, labels = (da.from_array(np.array(table[n].tolist()), 170) for n in ("id", "task"))
    elif form == "eager":
        groups, labels = table.id, table.task
    found = GraphHeatMixture(2, random_state=0).fit(X, labels=labels, groups=groups)
    expected = GraphHeatMixture(2, random_state=0).fit(
        rows[NAMES], labels=rows.task, groups=rows.id
    )
    assert_same_errors(found, expected)
    assert found.cluster_names_.tolist() == ["rest", "task"]
    shares = expected.occupancy(rows[NAMES], groups=rows.id)
    pd.testing.assert_frame_equal(found.occupancy(X, groups=groups), shares)


def test_a_chains_recordings_end_with_the_group_or_the_chunk(table, scheduler):
    lazy, cut = dd.from_pandas(table, npartitions=5), {"groups": table.id, "lengths": [240] * 5}
    found = GraphHeatHMM(2, lags=1, random_state=0).fit(lazy[NAMES], groups=lazy.id)
    expected = GraphHeatHMM(2, lags=1, random_state=0).fit(table[NAMES], **cut)
    assert_same_errors(found, expected)
    probabilities = expected.filter_proba(lazy[NAMES], groups=lazy.id).compute()
    assert_allclose(probabilities, expected.filter_proba(table[NAMES], **cut))
    for method in (expected.segments, expected.occupancy):
        pd.testing.assert_frame_equal(
            method(lazy[NAMES], groups=lazy.id), method(table[NAMES], **cut)
        )


@pytest.mark.parametrize("form", ["cube", "arrays", "frames"])
def test_lazy_recordings(form, table):
    values = table[NAMES].to_numpy().reshape(12, 100, 6)
    X = da.from_array(values, (5, 30, 4))
    if form != "cube":
        X = list(X) if form == "arrays" else [dd.from_dask_array(own) for own in X]
    for kind in (GraphHeatHMM, GraphHeatMixture)[: 1 if form == "cube" else 2]:
        found, expected = (kind(2, random_state=0).fit(own) for own in (X, list(values)))
        assert_same_errors(found, expected)
        assert_array_equal(found.predict(X).compute(), expected.predict(list(values)))
        ids = list("aabbccddeeff")
        pd.testing.assert_frame_equal(
            found.occupancy(X, groups=ids), expected.occupancy(list(values), groups=ids)
        )


def test_what_is_wrong_is_said_on_dask_too(table):
    lazy = dd.from_pandas(table.assign(id=table.id.where(table.index != 700)), npartitions=5)
    with pytest.raises(ValueError, match="no id in row 700"):
        GraphHeatMixture().fit(lazy[NAMES], groups=lazy.id)
    with pytest.warns(ghmm.DataWarning, match="In partition 0.*is text"):
        GraphHeatHMM().fit(dd.from_pandas(table[NAMES].rename("{:04}".format), npartitions=2))
    apart = dd.from_pandas(table[NAMES].add(table.index // 300 % 2 * 20, axis=0), npartitions=4)
    with pytest.warns(ghmm.DataWarning, match="sort the recordings: 4 of 4"):
        GraphHeatHMM(2, random_state=0).fit(apart)
    with pytest.raises(TypeError, match="needs X in memory"):
        ghmm.GroupAligner().fit(lazy[NAMES], groups=lazy.id)
