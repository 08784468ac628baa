"""Dask's partitions keep their columns, weights and times together."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import ghmm
from ghmm import GraphHeatMixture

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

NAMES = list("abcd")


@pytest.fixture(scope="module")
def table():
    """The rows of weight zero are far off, so a weight on a wrong row shows."""
    rng = np.random.default_rng(0)
    w = rng.integers(0, 3, 600)
    X = rng.normal(size=(600, 4)) + 10 * np.arange(4) + 100 * (w == 0)[:, None]
    extra = {"w": w, "t": rng.choice([0.2, 0.4], 600), "key": rng.integers(50, size=600)}
    return pd.DataFrame(X, columns=NAMES).assign(**extra)


@pytest.fixture(params=["threads", pytest.param("client", marks=pytest.mark.slow)])
def scheduler(request):
    if request.param == "client":
        request.getfixturevalue("client")


def merged(table):
    keys = dd.from_pandas(pd.DataFrame({"key": range(50), "z": 1.0}), npartitions=2)
    return dd.from_pandas(table, npartitions=4).merge(keys, on="key", broadcast=False)


def test_files_are_aligned_by_name(table, tmp_path):
    table[NAMES][:300].to_csv(tmp_path / "0.csv", index=False)
    table[NAMES[::-1]][300:].to_csv(tmp_path / "1.csv", index=False)
    lazy = dd.read_csv(tmp_path / "*.csv")
    model = GraphHeatMixture(2, random_state=0).fit(lazy)
    oracle.assert_same_fit(model, GraphHeatMixture(2, random_state=0).fit(table[NAMES]), 1e-8)
    assert_array_equal(model.impute(lazy).compute(), lazy.compute()[NAMES])
    assert model.score(lazy) == pytest.approx(model.score(table[NAMES]))
    table[["a", "b", "c", "t"]].to_csv(tmp_path / "2.csv", index=False)
    with pytest.raises(ValueError, match=r"partition 2.*'d', 't'"):
        model.fit(dd.read_csv(tmp_path / "*.csv"))


def test_per_row_values_travel_with_their_rows(table, tmp_path, scheduler):
    dd.from_pandas(table, npartitions=4).to_parquet(tmp_path)
    per_row = {"sample_weight": table.w, "diffusion_time": table.t}
    expected = GraphHeatMixture().fit(table[NAMES], **per_row)
    for rows in merged(table), dd.read_parquet(tmp_path):
        lazy = {"sample_weight": rows.w, "diffusion_time": rows.t}
        model = GraphHeatMixture().fit(rows[NAMES], **lazy)
        oracle.assert_same_fit(model, expected, 1e-6)
        assert model.bic(rows[NAMES], **lazy) == pytest.approx(model.bic(table[NAMES], **per_row))


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_values_by_position_need_a_steady_order(table, tmp_path, scheduler):
    dd.from_pandas(table, npartitions=4).to_parquet(tmp_path)
    stored, moving = dd.read_parquet(tmp_path), merged(table)
    array = moving[[*NAMES, "w"]].to_dask_array(lengths=True)
    model, held = GraphHeatMixture(robust=False), moving.persist()
    # On Python 3.11 Dask can deadlock, if an expression is built while its scheduler reads another.
    for future in pytest.importorskip("distributed").futures_of(held):
        future.result()
    for X, w in (
        (stored[NAMES], table.w.to_numpy()),
        (dd.from_pandas(table[NAMES], npartitions=3), stored.w),
        (held[NAMES], held.w.compute().to_numpy()),
        (array[:, :4], array[:, 4]),
    ):
        means = model.fit(X, sample_weight=w).means_[0]
        assert_allclose(means, np.average(table[NAMES], 0, table.w))
    for X, w in (
        (moving[NAMES], table.w.to_numpy()),
        (stored[NAMES], moving.w),
        (moving.shuffle("t")[NAMES], stored.w),
        (dd.from_pandas(table, npartitions=4).shuffle("t")[NAMES], stored.w),
        (moving[NAMES].to_dask_array(lengths=True), moving.w),
    ):
        with pytest.raises(ValueError, match=r"sample_weight.*persist"):
            model.fit(X, sample_weight=w)
    with pytest.warns(ghmm.DataWarning, match="persist"):
        model.predict(moving[NAMES])
    assert_allclose(
        model.score_samples(held[NAMES]).compute(), model.score_samples(held[NAMES].compute())
    )


@pytest.mark.parametrize(("configured", "most"), [(None, 2), (1, 1)])
def test_no_more_chunks_in_flight_than_cores(table, monkeypatch, configured, most):
    monkeypatch.setattr(dask.system, "CPU_COUNT", 2)
    readers = set()

    def read(part):
        readers.add(threading.current_thread())
        time.sleep(0.005)
        return part

    lazy = dd.from_pandas(table[NAMES], npartitions=12).map_partitions(read, meta=table[NAMES])
    with dask.config.set(num_workers=configured), ThreadPoolExecutor(1) as other:
        other.submit(GraphHeatMixture().fit, lazy).result()
    assert len(readers) <= most


@pytest.fixture
def files(table, tmp_path):
    """Ten recordings, most of whose columns are no signals, so that Dask would merge them."""
    whole = table.assign(label=table.key % 2, **dict.fromkeys("pqrsuv", 1.0))
    for i in range(10):
        times = pd.Index(np.arange(60), name="time")
        whole[60 * i :][:60].set_axis(times).to_parquet(tmp_path / f"{i}.parquet")
    return dd.read_parquet(tmp_path)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X.reset_index(drop=True),
        lambda X: X.map_partitions(lambda part: part.set_axis(part.index[::-1])),
        lambda X: X.repartition(npartitions=3),
        lambda X: X.repartition(npartitions=3).repartition(npartitions=10),
        lambda X: X.to_dask_array(),
    ],
)
def test_values_go_by_position_whatever_the_index_and_the_cuts(table, files, change):
    options = {"n_components": 2, "random_state": 0}
    per_row = {"labels": files.label, "sample_weight": files.w, "diffusion_time": files.t}
    expected = GraphHeatMixture(**options).fit(
        table[NAMES], **{name: values.compute().to_numpy() for name, values in per_row.items()}
    )
    for X, given in (
        (change(files[NAMES]), per_row),
        (files[NAMES], {name: change(values) for name, values in per_row.items()}),
    ):
        model = GraphHeatMixture(**options)
        assert_array_equal(model.fit_predict(X, **given).compute(), table.key % 2)
        assert_allclose(model.means_, expected.means_)
        assert_allclose(model.adjacency_, expected.adjacency_, atol=1e-7)


def test_values_for_rows_that_were_dropped_are_refused(table, files):
    kept = files[files.a < 1]
    with pytest.raises(ValueError, match=rf"each of the {(table.a < 1).sum()} rows, got 600"):
        GraphHeatMixture().fit(kept[NAMES], sample_weight=files.w)
    means = GraphHeatMixture(robust=False).fit(kept[NAMES], sample_weight=kept.w).means_[0]
    assert_allclose(means, np.average(table[NAMES], 0, table.w * (table.a < 1)))
    with pytest.raises(ValueError, match=r"sample_weight.*persist"):
        GraphHeatMixture().fit(table[NAMES], sample_weight=merged(table).w)


@pytest.mark.parametrize("name", ["labels", "sample_weight", "diffusion_time"])
def test_values_in_a_list_of_recordings(table, name):
    ragged = [np.ones(200), np.ones(400)]
    for X in table[NAMES], dd.from_pandas(table[NAMES], npartitions=2):
        with pytest.raises(ValueError, match=rf"{name} must have one.*np.concatenate\({name}\)"):
            GraphHeatMixture(2).fit(X, **{name: ragged})


def test_files_stay_recordings(table, files, scheduler):
    model, lengths = ghmm.GraphHeatHMM(2, memory=1, random_state=0), [60] * 10
    expected = clone(model).fit(table[NAMES], labels=table.key % 2, lengths=lengths)
    oracle.assert_same_fit(model.fit(files[NAMES], labels=files.label), expected, 1e-7)
    for X in files[NAMES], files[NAMES].dropna(), files.persist()[NAMES]:
        found = model.filter_proba(X)
        assert found.numblocks[0] == 10
        assert_allclose(found.compute(), model.filter_proba(table[NAMES], lengths=lengths))
    pd.testing.assert_frame_equal(
        model.segments(files[NAMES]), model.segments(files.compute()[NAMES], lengths=lengths)
    )


def test_rows_that_depend_on_whether_dask_merges_the_files(table, files):
    model = GraphHeatMixture().fit(table[NAMES])
    keys = dd.from_pandas(pd.DataFrame({"key": range(50)}), npartitions=2)
    signals = files[[*NAMES, "key"]]
    for X in signals.sample(frac=0.5, random_state=0), signals.merge(keys, broadcast=True):
        with pytest.warns(ghmm.DataWarning, match="persist"):
            model.predict(X[NAMES])
        held = X[NAMES].persist()
        assert_allclose(model.score_samples(held).compute(), model.score_samples(held.compute()))
    steady = dd.from_pandas(table[NAMES], npartitions=4).sample(frac=0.5, random_state=0)
    assert model.score(steady, sample_weight=np.arange(300)) == pytest.approx(
        model.score(steady.compute(), sample_weight=np.arange(300))
    )


def test_files_that_a_filter_empties_keep_their_place(table, tmp_path):
    dd.from_pandas(table.assign(n=range(600)), npartitions=6).to_parquet(tmp_path)
    frame, model = dd.read_parquet(tmp_path), GraphHeatMixture().fit(table[NAMES])
    late = frame[frame.n >= 250]
    assert model.predict(late[NAMES]).numblocks == (6,)
    assert ghmm.GraphHeatHMM().fit(table[NAMES]).segments(frame[frame.n < 0][NAMES]).empty
    assert model.score(late[NAMES], sample_weight=late.w) == pytest.approx(
        model.score(table[NAMES][250:], sample_weight=table.w[250:])
    )
    pd.testing.assert_frame_equal(model.anomalies(late[NAMES]), model.anomalies(table[NAMES][250:]))


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X.loc["2019":],
        lambda X: X.loc["2020-01-02":"2020-01-23"],
        lambda X: X.resample("2h").max(),
        lambda X: X.map_overlap(lambda part: part.ffill(), 2, 0),
        lambda X: X.assign(a=X.a.diff(), b=X.b.rolling("3h").mean()),
    ],
    ids=["from a date", "between dates", "resampled", "overlapping", "differenced"],
)
def test_frames_that_were_worked_on_by_time(table, tmp_path, change):
    timed = table.set_axis(pd.date_range("2020", periods=600, freq="h", name="time"))
    dd.from_pandas(timed, npartitions=6).to_parquet(tmp_path)
    lazy = change(dd.read_parquet(tmp_path, calculate_divisions=True))
    rows, model = lazy.compute(), GraphHeatMixture().fit(table[NAMES])
    found = model.score_samples(lazy[NAMES])
    assert found.numblocks == (lazy.npartitions,)
    assert_allclose(found.compute(), model.score_samples(rows[NAMES]))
    assert model.score(lazy[NAMES], sample_weight=lazy.w) == pytest.approx(
        model.score(rows[NAMES], sample_weight=rows.w)
    )


def test_only_the_columns_in_use_are_read_and_each_file_once(table):
    asked = []

    def read(i, columns=None):
        asked.append(sorted(columns or table))
        return table[150 * i :][:150][columns or list(table)]

    frame = dd.from_map(read, range(4), meta=table[:0])
    model = GraphHeatMixture().fit(table[NAMES])
    model.score(frame[NAMES], sample_weight=frame.w)
    # One pass counts the rows, and one scores them.
    assert asked == [[*NAMES, "w"]] * 8


@pytest.mark.filterwarnings("ignore:X comes from a Dask merge")
def test_verdicts_stay_with_their_rows(table, scheduler):
    """The second order is one that no look at the tasks could foresee."""
    model, frame = GraphHeatMixture().fit(table[NAMES]), dd.from_pandas(table, npartitions=8)
    drawn = frame.map_partitions(lambda part: part.sample(frac=1))
    for rows in frame.shuffle("key"), drawn:
        found = model.anomalies(rows[NAMES]).sort_index()
        pd.testing.assert_frame_equal(found, model.anomalies(table[NAMES]), check_index_type=False)
        assert model.score(rows[NAMES], sample_weight=rows.w) == pytest.approx(
            model.score(table[NAMES], sample_weight=table.w)
        )
