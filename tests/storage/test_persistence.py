"""Saving and loading."""

import datetime
import enum
import io
import itertools
import json
import os
import re
import uuid
import zipfile
from collections import deque
from fractions import Fraction
from pathlib import Path

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csc_array, dia_array

import ghmm
from ghmm import GraphHeatMixture

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(small, tmp_path):
    GraphHeatMixture(2, signed=False, random_state=0).fit(small.X).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def round_trip(model, folder):
    model.save(folder / "model")
    return ghmm.load(folder / "model")


def test_everything_comes_back(estimator, small, tmp_path):
    X = pytest.importorskip("pandas").DataFrame(small.X, columns=[*"abcdef", "é $x$", "0"])
    model = estimator("auto", max_components=3, tol=1e-4, random_state=3).fit(X)
    loaded = round_trip(model, tmp_path)
    assert type(loaded) is estimator
    np.testing.assert_equal(loaded.__getstate__(), model.__getstate__())
    assert_array_equal(loaded.score_samples(X), model.score_samples(X))
    assert loaded.bic(X) == model.bic(X)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize(
    "mask", [np.eye(8)[::-1] > 0, {(7, 0), (1, 6), (2, 5), (3, 4)}, csc_array(np.eye(8)[::-1])]
)
def test_a_mask_comes_back_as_its_pairs(small, tmp_path, mask):
    found = round_trip(GraphHeatMixture(edge_mask=mask).fit(small.X), tmp_path).edge_mask
    assert found == [(0, 7), (1, 6), (2, 5), (3, 4)]


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_generator_comes_back_as_its_next_seed(small, tmp_path, make):
    model = GraphHeatMixture(random_state=make(0)).fit(small.X)
    assert_array_equal(round_trip(model, tmp_path).sample(5)[0], model.sample(5)[0])


@pytest.mark.parametrize("most", [1000, 0, None])
def test_a_short_write_goes_on_or_fails(saved, most):
    class Unbuffered(io.RawIOBase):
        kept = b""

        def write(self, data):
            self.kept += data[: most or 0]
            return most and min(len(data), most)

    model, file = ghmm.load(saved), Unbuffered()
    if most:
        model.save(file)
        oracle.assert_same_fit(ghmm.load(io.BytesIO(file.kept)), model)
    else:
        with pytest.raises(OSError, match="takes no more"):
            model.save(file)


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


def test_a_damaged_compression_method(saved):
    """The method is ten bytes into each entry of the zip directory."""
    whole = saved.read_bytes()
    for entry in re.finditer(b"PK\x01\x02", whole):
        for method in 8, 12, 14, 93, 99:
            at = entry.start() + 10
            saved.write_bytes(whole[:at] + bytes([method]) + whole[at + 1 :])
            with pytest.raises(ValueError, match=f"{saved.name} cannot be loaded"):
                ghmm.load(saved)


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
        ("format_version", lambda v: v + 1, "version 5.*newer.*version 4"),
        ("means", lambda a: a[:, :3], "has shape"),
        ("means", lambda a: a * np.nan, "not finite"),
        ("means", lambda a: a.astype(object), "Object arrays"),
        ("weights", lambda a: 2 * a, "proportions"),
        ("scales", lambda a: -a, "not positive"),
        ("adjacency", np.triu, "not symmetric"),
        ("adjacency", lambda a: -a, "negative"),
        ("header", edit_header(records={"fit": 1}), "has no 'fit'"),
        ("header", edit_header(names=["a"]), "8 distinct names"),
        ("header", edit_header(estimator="os.system"), "no estimator"),
    ],
)
def test_inconsistent_or_newer_files(saved, name, change, message):
    with np.load(saved) as archive:
        members = dict(archive)
    np.savez_compressed(saved, **members | {name: change(members[name])})
    with pytest.raises(ValueError, match=message):
        ghmm.load(saved)


def test_oversized_files_are_refused(tmp_path, monkeypatch):
    version, header = io.BytesIO(), io.BytesIO()
    np.save(version, 1)
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("format_version.npy", version.getvalue())
        archive.writestr("header.npy", header.getvalue())
    with pytest.raises(ValueError, match="cannot be loaded"):
        ghmm.load(tmp_path / "huge.npz")
    monkeypatch.setattr("ghmm._storage.files._MOST_INFLATION", 10**6)
    np.savez_compressed(tmp_path / "zeros.npz", header=np.zeros(10**6))
    with pytest.raises(ValueError, match="declares 8,000,128 bytes"):
        ghmm.load(tmp_path / "zeros.npz")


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


def test_version_1_files_that_release_could_not_read():
    """Its mask is an object array of tuples, and its JSON has NaN."""
    model = ghmm.load(FIXTURES / "v1_pairs_and_nan.npz")
    assert model.edge_mask.shape == (2,) and list(model.edge_mask) == [("a", "b"), ("b", "c")]
    assert np.isnan(model.candidates_["bic"]).tolist() == [False, False, False, True]


def test_every_kind_of_parameter_that_format_3_held():
    """Release 0.3.0 wrote these. Each mask is the path through its four columns."""
    for module in "pandas", "polars", "networkx":
        pytest.importorskip(module)
    with zipfile.ZipFile(FIXTURES / "v3_parameters.zip") as files:
        assert len(files.namelist()) == 16
        for name in files.namelist():
            model = ghmm.load(io.BytesIO(files.read(name)))
            assert_allclose(model.sample(2)[0], json.loads(files.getinfo(name).comment))
            model.save(file := io.BytesIO())
            pairs = ghmm.load(io.BytesIO(file.getvalue())).edge_mask
            assert pairs == list(itertools.pairwise(model.feature_names_in_)), name


class Site(enum.Enum):
    A, B, C, D = range(4)


def random_case(rng):
    """Return a table and parameters that fit, each in some form that users might have."""
    nx, pd = map(pytest.importorskip, ["networkx", "pandas"])

    def any_of(*options):
        return options[rng.integers(len(options))]

    days = pd.date_range("2024-03-30", periods=4)
    labels = any_of(
        list("abcd"), range(4), [7, 5, 3, 1], [0.5, np.inf, 2, 3], days, days.date,
        days.tz_localize("Europe/Paris"), days.to_period(), days - days[0], list(Site),
        [datetime.time(h) for h in range(4)], [uuid.UUID(int=i) for i in range(4)],
        pd.MultiIndex.from_product([["x", "y"], days[:2]]), pd.interval_range(0, 4),
    )  # fmt: skip
    X = pd.DataFrame(rng.normal(size=(any_of(3, 40), 4)).cumsum(axis=1), columns=labels)
    nodes = list(X.columns)
    pairs, matrix = list(itertools.pairwise(nodes)), np.eye(4, k=1) + np.eye(4, k=-1)
    graph = nx.Graph(pairs)
    nx.set_edge_attributes(graph, any_of(np.nan, days[0], len), "note")
    mask = any_of(
        None, pairs, set(pairs), deque(pairs), pd.Series(pairs), pd.Series(pairs).to_numpy(),
        graph, graph.edges, dict(pairs).items(), pd.DataFrame(pairs), matrix.astype(np.longdouble),
        np.where(matrix, np.inf, 0), pd.DataFrame(matrix, X.columns, X.columns),
        dia_array(matrix), np.ma.array(matrix), list(matrix),
    )  # fmt: skip
    return X, {
        "n_components": any_of(1, np.uint8(2), "auto", np.str_("auto")),
        "max_components": any_of(2, np.int64(4)),
        "tau": any_of(1, Fraction(1, 3), np.float32(0.1), np.longdouble(2)),
        "edge_mask": mask,
        "warm_start": any_of(False, np.True_),
        "random_state": any_of(
            2**70, np.random.Generator(np.random.SFC64(1)),
            np.random.RandomState(np.random.Philox(1)),
        ),
    }  # fmt: skip


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(60))
def test_whatever_fits_saves_loads_and_fits_the_same_again(seed):
    X, parameters = random_case(np.random.default_rng(seed))
    model, file = GraphHeatMixture(**parameters).fit(X), io.BytesIO()
    model.save(file)
    with np.load(io.BytesIO(file.getvalue())) as archive:
        json.loads(archive["header"].tobytes(), parse_constant=pytest.fail)
    loaded = ghmm.load(io.BytesIO(file.getvalue()))
    np.testing.assert_equal(loaded.candidates_, model.candidates_)
    assert_array_equal(loaded.score_samples(X), model.score_samples(X))
    oracle.assert_same_fit(loaded.fit(X), model.fit(X))


def test_open_files_and_the_home_folder(saved, monkeypatch):
    model = ghmm.load(saved)
    with open(saved.with_name("both"), "w+b") as file:
        file.write(b"notes")
        model.save(file)
        with pytest.raises(ValueError, match=r"seek\(0\)"):
            ghmm.load(file)
        file.seek(5)
        oracle.assert_same_fit(ghmm.load(file), model)
        assert not file.closed
    with pytest.raises(TypeError, match="'wb'"):
        model.save(io.StringIO())
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(saved.parent))
    model.save("~/home.npz")
    assert saved.with_name("home.npz").exists()
    oracle.assert_same_fit(ghmm.load(Path("~/home.npz")), model)


@pytest.mark.skipif(os.name == "nt", reason="no file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o200])
def test_the_temporary_file_is_no_more_readable_than_its_target(saved, monkeypatch, mode):
    model, modes, savez = ghmm.load(saved), [], np.savez

    def look(file, **members):
        modes.append(os.fstat(file.fileno()).st_mode & 0o777)
        savez(file, **members)

    monkeypatch.setattr(np, "savez", look)
    saved.chmod(mode)
    model.save(saved)
    assert not modes[0] & ~mode and saved.stat().st_mode & 0o777 == mode


def test_errors_name_the_target(saved, monkeypatch):
    model = ghmm.load(saved)

    def deny(name, *_):
        raise PermissionError(13, "Permission denied", name)

    with pytest.raises(FileNotFoundError, match=r"there\.npz: there is no directory"):
        model.save(saved.parent / "not" / "there.npz")
    with monkeypatch.context() as patch, pytest.raises(PermissionError) as raised:
        patch.setattr(os, "open", deny)
        model.save(saved)
    assert str(saved) in str(raised.value) and ".tmp" not in str(raised.value)
