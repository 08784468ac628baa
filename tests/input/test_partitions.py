"""Dask's partitions keep their columns, weights and times together."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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
    model, held = GraphHeatMixture(), moving.persist()
    array = moving[[*NAMES, "w"]].to_dask_array(lengths=True)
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
