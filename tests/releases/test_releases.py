"""What each release promised still holds. capture.py, run under the release, wrote its folder."""

import hashlib
import json
import os
import pickle
from importlib.util import find_spec
from pathlib import Path

import capture
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import ghmm

HERE = Path(__file__).parent
# A release's folder is written once. If its digest fails, restore the files.
DIGESTS = {
    "0.1.0": "fd3cbdaa0d4b137b90c7fc655bfa6974539aba8a30166d15ab7507eaf27c6fb6",
    "0.2.0": "8afde4e443054746090974b51323a630d040659dc599f7dd00ce34c2e48c3d42",
    "0.3.0": "ebaa00de6aef5135c28dee58b569575142f77d067c2c42e7fcaa0ebd6f5054b0",
}
# `.ci/variant release` names a folder that it has just captured.
FRESH = [Path(os.environ["GHMM_CAPTURE"])] if "GHMM_CAPTURE" in os.environ else []
FOLDERS = [*(HERE / version for version in DIGESTS), *FRESH]

pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


@pytest.fixture(params=FOLDERS, ids=lambda p: p.name)
def release(request):
    return request.param


def each(suffix):
    """Run a test for every model of every release that has such a file."""
    paths = [path for folder in FOLDERS for path in sorted(folder.glob(f"*.{suffix}"))]
    ids = [f"{path.parent.name}-{path.stem}" for path in paths]
    return pytest.mark.parametrize(("folder", "name"), [(p.parent, p.stem) for p in paths], ids=ids)


def read(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def unpickle(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_same_answers(found, answers):
    for key, expected in answers.items():
        if key.startswith("frame") and not find_spec("pandas"):
            continue
        if np.asarray(expected).dtype.kind == "f":
            assert_allclose(found[key], expected, rtol=1e-8, atol=1e-10, err_msg=key)
        else:
            assert found[key] == expected, key


@pytest.mark.parametrize("version", DIGESTS)
def test_the_record_is_as_it_was_written(version):
    digest = hashlib.sha256()
    for path in sorted((HERE / version).iterdir()):
        digest.update(path.name.encode() + path.read_bytes())
    assert digest.hexdigest() == DIGESTS[version]


def test_every_call_is_still_accepted(release):
    """A default may change, with an entry in the changelog, but must not go."""

    def shape(parameters):
        return [(name, kind, default is None) for name, kind, default in parameters]

    today = capture.public_objects()
    for name, promised in read(release, "interface")["signatures"].items():
        assert name in today
        if promised is not None:
            promised, found = shape(promised), shape(capture.parameters(today[name]))
            positional = [p for p in promised if p[1] != "KEYWORD_ONLY"]
            assert found[: len(positional)] == positional, name
            assert all(p in found for p in promised), name
            assert all(p in promised or not p[2] for p in found), name


def test_a_fit_keeps_its_attributes_columns_and_keys(release):
    pytest.importorskip("pandas")
    for name, promised in read(release, "interface")["fitted"].items():
        found = capture.fitted_interface(getattr(ghmm, name))
        for frame in promised.keys() - {"attributes", "candidates_", "history_"}:
            assert found[frame] == promised[frame]
        assert promised["attributes"].items() <= found["attributes"].items()
        for record in ("candidates_", "history_"):
            assert set(promised[record]) <= set(found[record])


def test_the_compiled_interface_has_only_grown(release):
    promised, installed = read(release, "interface"), capture.files("ghmm")
    cython = capture.declarations(installed / "cython_api.pxd")
    assert set(promised["cython_api.pxd"]) <= set(cython)
    # Whole structs may be added before the table, and entries at its end.
    header, c = promised["graphheat.h"], capture.declarations(installed / "include" / "graphheat.h")
    table = next(i for i, statement in enumerate(header) if "abi_version" in statement)
    assert c[:table] == header[:table]
    assert c[c.index(header[table]) :][: len(header) - table - 1] == header[table:-1]


@each("npz")
@pytest.mark.parametrize("form", ["saved", "pickled", "pickled, then saved"])
def test_models_open_whole(folder, name, form, tmp_path):
    model = ghmm.load(folder / f"{name}.npz") if form == "saved" else unpickle(folder, name)
    if form == "pickled, then saved":
        model.save(tmp_path / "model.npz")
        model = ghmm.load(tmp_path / "model.npz")
    expected = read(folder, name)
    if hasattr(model, "transmat_") and "parameter lags" not in expected:
        # Such a release judged a chain's rows one by one. test_stream.py checks today's verdicts.
        for column in "p_value", "column", "expected":
            del expected[f"frame anomalies {column}"]
    found = capture.answers(model)
    # The changelog's breaks: these were shape matrices, and z left out the scales' errors.
    found["covariances_"] = oracle.shapes(model)
    if getattr(model, "lags_", 0):
        # And the score and the imputation left out the lags.
        plain = model.with_parameters(autoregression_=model.autoregression_[:, :0])
        found |= {key: own for key, own in capture.answers(plain).items() if "score" in key}
        del expected["impute"]
    if "frame compare z" in expected.keys() & found.keys():
        z, _ = (expected.pop(f"frame compare {column}") for column in ("z", "q_value"))
        assert_allclose(found["frame compare z"], z, rtol=0.5)
    assert_same_answers(found, expected)


@each("pkl")
def test_streams_and_aligners_go_on_as_they_would_have(folder, name):
    follower = pickle.loads((folder / f"{name}.pkl").read_bytes())
    assert_same_answers(capture.sequel(follower), read(folder, name))


@pytest.mark.filterwarnings("ignore:No rows belong")
@each("pickle")
def test_pickles_refit_as_a_new_estimator_does(folder, name):
    X, truth, model = capture.rows(), np.arange(120) % 2, unpickle(folder, name)
    if name.endswith("chain"):
        X, truth = capture.series()[0], model.predict(capture.series()[0])
    if name == "signed":
        X = X * [1, -1, 1, -1, 1]
    if name == "named":
        X = pytest.importorskip("pandas").DataFrame(X, columns=list("abcde"))
    new = clone(model).fit(X)
    assert repr(model) == repr(new)
    labels = unpickle(folder, name).set_params(warm_start=True).fit_predict(X)
    oracle.assert_same_fit(model.fit(X), new)
    if name != "known_chain":
        assert ghmm.metrics.clustering_nmse(truth, labels) < 2


def test_a_pickle_gets_the_defaults_of_parameters_added_since(estimator, small):
    model = estimator(2, random_state=0).fit(small.X)
    older = pickle.loads(pickle.dumps(model))
    del older.max_iter, older.verbose
    older = pickle.loads(pickle.dumps(older))
    assert older.get_params() == model.get_params()
    assert_array_equal(older.predict(small.X), model.predict(small.X))
    oracle.assert_same_fit(older.fit(small.X), model)
