"""Saving and loading."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import ghmm
from ghmm import GraphHeatMixture

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(small, tmp_path):
    GraphHeatMixture(2, random_state=0).fit(small.X).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def round_trip(model, folder):
    model.save(folder / "model")
    return ghmm.load(folder / "model")


def test_everything_comes_back(estimator, small, tmp_path):
    X = pytest.importorskip("pandas").DataFrame(small.X, columns=[*"abcdef", "é $x$", "0"])
    model = estimator("auto", max_components=3, tol=1e-4, random_state=3).fit(X)
    loaded = round_trip(model, tmp_path)
    assert type(loaded) is estimator
    np.testing.assert_equal(vars(loaded), vars(model))
    assert_array_equal(loaded.score_samples(X), model.score_samples(X))
    assert loaded.bic(X) == model.bic(X)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize(
    "mask",
    [np.eye(8) == 0, [(0, 1), (2, 3)], {(0, 1)}, ([0, 1],), scipy.sparse.csc_array(1 - np.eye(8))],
)
def test_masks_come_back(small, tmp_path, mask):
    found = round_trip(GraphHeatMixture(edge_mask=mask).fit(small.X), tmp_path).edge_mask
    assert type(found) is type(mask)
    np.testing.assert_equal(
        *(m.toarray() if scipy.sparse.issparse(m) else m for m in (found, mask))
    )


def test_graphs_and_frames_as_masks_come_back(small, tmp_path):
    nx, pd, pl = map(pytest.importorskip, ["networkx", "pandas", "polars"])
    graph = nx.path_graph(8)
    graph.edges[0, 1]["length"] = 2.5
    for mask, same in (
        (graph, nx.utils.graphs_equal),
        (nx.to_pandas_adjacency(graph), pd.DataFrame.equals),
        (pl.DataFrame({"from": [0, 1], "to": [1, 2]}), pl.DataFrame.equals),
    ):
        assert same(
            round_trip(GraphHeatMixture(edge_mask=mask).fit(small.X), tmp_path).edge_mask, mask
        )


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_generators_come_back_in_their_state(small, tmp_path, make):
    model = GraphHeatMixture(random_state=make(0)).fit(small.X)
    assert_array_equal(round_trip(model, tmp_path).sample(5)[0], model.sample(5)[0])


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before, model = saved.read_bytes(), ghmm.load(saved)

    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        model.save(saved)
    with pytest.raises(TypeError, match="random_state"):
        model.set_params(random_state=object()).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_truncated_or_damaged_files_are_never_misread(saved):
    whole, model = saved.read_bytes(), ghmm.load(saved)
    for length in range(0, len(whole), 97):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            ghmm.load(saved)
    for position in range(0, len(whole), 11):
        saved.write_bytes(
            whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :]
        )
        try:
            oracle.assert_same_fit(ghmm.load(saved), model)
        except ValueError as error:
            assert saved.name in str(error)


def test_foreign_files(tmp_path):
    (tmp_path / "text").write_text("a,b\n1,2\n")
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    for name in ("text", "arrays.npz"):
        with pytest.raises(ValueError, match="not a ghmm model"):
            ghmm.load(tmp_path / name)


def edit_header(**changes):
    return lambda old: np.frombuffer(json.dumps(json.loads(old.tobytes()) | changes).encode(), "u1")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("format_version", lambda v: v + 1, "version 2.*newer.*version 1"),
        ("means", lambda a: a[:, :3], "means has shape"),
        ("means", lambda a: a * np.nan, "not finite"),
        ("means", lambda a: a.astype(object), "type object"),
        ("weights", lambda a: 2 * a, "proportions"),
        ("scales", lambda a: -a, "not positive"),
        ("adjacency", np.triu, "not symmetric"),
        ("adjacency", lambda a: -a, "negative"),
        ("header", edit_header(n_nodes=10**9), "declares"),
        ("header", edit_header(names=["a"]), "node names"),
        ("header", edit_header(estimator="os.system"), "no estimator"),
    ],
)
def test_inconsistent_or_newer_files(saved, name, change, message):
    with np.load(saved) as archive:
        members = dict(archive)
    np.savez_compressed(saved, **members | {name: change(members[name])})
    with pytest.raises(ValueError, match=message):
        ghmm.load(saved)


def test_a_declared_size_is_checked_before_reading(tmp_path):
    version, header = io.BytesIO(), io.BytesIO()
    np.save(version, 1)
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("format_version.npy", version.getvalue())
        archive.writestr("header.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares 10,000,000,000,000 bytes"):
        ghmm.load(tmp_path / "huge.npz")


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", ["heat", "laplacian"])
def test_format_version_1_still_opens(name):
    """These files stand for users' files: never write them again."""
    model = ghmm.load(FIXTURES / f"v1_{name}.npz")
    expected = json.loads((FIXTURES / "v1_expected.json").read_text())
    assert_allclose(model.score_samples(expected["rows"]), expected[name], rtol=1e-9)
    assert list(model.feature_names_in_) == list("abcd")
    assert (model.n_components, model.random_state) == (2, 7)
    assert model.edge_mask == [("a", "b"), ("b", "c"), ("c", "d"), ("a", "d")]
