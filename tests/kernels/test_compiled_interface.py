"""graphheat.h and ghmm.cython_api: their promises, and a real package built against them."""

import ctypes
import importlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_size_t, c_ssize_t, c_void_p
from pathlib import Path

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import ghmm
from ghmm import _core

OK, NOT_CONVERGED, SINGULAR = 0, 1, 2
NULL, BAD_SIZE, BAD_VALUE, NOT_FINITE, SMALL_WORKSPACE, ASYMMETRIC, INDEFINITE = range(-1, -8, -1)


class Mixture(ctypes.Structure):
    _fields_ = (("n", c_ssize_t), ("k", c_ssize_t), *((name, c_void_p) for name in "wmfd"))


class Statistics(ctypes.Structure):
    _fields_ = (("log_likelihood", c_double), *((name, c_void_p) for name in ("c", "s", "ss")))


class Lags(ctypes.Structure):
    _fields_ = (("size", c_ssize_t), *((name, c_void_p) for name in "amfdn"), ("memory", c_double))


def function(*arguments):
    return ctypes.CFUNCTYPE(c_int, *arguments, c_void_p, c_size_t)


SOLVER = (c_void_p, c_double, c_ssize_t, c_void_p, c_void_p)
CHAIN = (c_ssize_t, c_void_p, c_void_p, c_double, c_ssize_t, c_void_p)
LAGGED_CHAIN = (c_ssize_t, c_void_p, c_void_p, c_ssize_t, c_void_p, c_void_p)


class Table(ctypes.Structure):
    """The layout, written out as a program built against it sees it."""

    _fields_ = (
        ("abi_version", c_int),
        ("feature_version", c_int),
        ("status_message", ctypes.CFUNCTYPE(c_char_p, c_int)),
        ("workspace_size", ctypes.CFUNCTYPE(c_int, c_ssize_t, c_ssize_t, c_void_p)),
        ("nearest_laplacian", function(c_ssize_t, c_void_p, c_double, *SOLVER)),
        ("graph_from_covariance", function(c_ssize_t, c_void_p, c_double, c_double, *SOLVER)),
        ("heat_kernel", function(c_ssize_t, c_void_p, c_double, c_void_p)),
        ("heat_factor", function(c_ssize_t, c_void_p, c_void_p, c_double, c_void_p, c_void_p)),
        ("sweep", function(c_void_p, c_ssize_t, c_void_p, c_void_p, c_void_p, c_void_p)),
        (
            "signed_heat_factor",
            function(c_ssize_t, c_void_p, c_void_p, c_double, c_void_p, c_void_p),
        ),
        ("score", function(c_void_p, c_void_p, c_ssize_t, c_void_p, c_void_p, c_void_p)),
        ("log_joints", function(c_void_p, c_void_p, c_ssize_t, c_void_p, c_void_p)),
        ("chain_states", function(*CHAIN, c_void_p, c_void_p)),
        ("chain_path", function(*CHAIN, c_void_p)),
        ("covariance_factor", function(c_ssize_t, c_void_p, c_void_p, c_void_p)),
        ("lagged_workspace_size", ctypes.CFUNCTYPE(c_int, *[c_ssize_t] * 3, c_void_p)),
        (
            "lagged_evidence",
            function(c_void_p, c_void_p, c_double, c_void_p, c_ssize_t, *[c_void_p] * 3),
        ),
        ("lagged_chain_states", function(*LAGGED_CHAIN, c_void_p, c_void_p)),
        ("lagged_chain_path", function(*LAGGED_CHAIN, c_void_p)),
        (
            "filter_row",
            function(c_void_p, c_void_p, c_double, *[c_void_p] * 3, c_ssize_t, c_void_p, c_void_p),
        ),
    )


@pytest.fixture(scope="module")
def api():
    open_capsule = ctypes.PYFUNCTYPE(POINTER(Table), ctypes.py_object, c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return open_capsule(_core._C_API, b"ghmm._core._C_API").contents


def call(entry, arguments):
    return entry(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments.values()))


def valid_calls(api, n):
    """Good arguments for each function, and the arrays that its structs point into."""
    size = c_size_t()
    assert api.workspace_size(n, 1, byref(size)) == OK
    work = {"work": np.full(size.value, np.nan), "n_work": size.value}
    W = np.eye(n, k=1) + np.eye(n, k=-1)
    S = expm(-oracle.laplacian(W))
    parts = [np.ones(1), np.zeros(n), np.linalg.cholesky(np.linalg.inv(S)), np.array([-W.sum()])]
    totals = [np.zeros(1), np.zeros(n), np.zeros((n, n))]
    mixture = Mixture(n, 1, *(part.ctypes.data for part in parts))
    statistics = Statistics(0, *(total.ctypes.data for total in totals))

    def solver():
        return {"mask": None, "tol": 1e-9, "max_iter": 100, "out": 0 * W, "report": None, **work}

    calls = {
        "nearest_laplacian": {"n": n, "matrix": oracle.laplacian(W), "number": 0.0, **solver()},
        "graph_from_covariance": {"n": n, "matrix": S, "number": 0.5, "beta": 0.0, **solver()},
        "heat_kernel": {"n": n, "matrix": W, "number": 1.0, "out": 0 * W, **work},
        "heat_factor": {
            "n": n,
            "matrix": W,
            "scales": None,
            "number": 0.5,
            "out": 0 * W,
            "log_det": np.zeros(1),
            **work,
        },
        "sweep": {
            "mixture": byref(mixture),
            "n": n,
            "matrix": S,
            "weights": None,
            "shares": np.zeros(n),
            "totals": byref(statistics),
            **work,
        },
    }
    signed = {"matrix": -W, "out": 0 * W, "log_det": np.zeros(1)}
    calls["signed_heat_factor"] = calls["heat_factor"] | signed
    rows = np.where(np.eye(n, k=1) > 0, np.nan, S)
    given = {"mixture": byref(mixture), "freedoms": np.array([3.0]), "n": n, "rows": rows}
    calls["score"] = given | {"densities": np.zeros(n), "shares": None, **work}
    calls["log_joints"] = given | {"out": np.zeros(n), **work}
    return calls, (W, S, parts, totals, mixture)


@pytest.mark.parametrize("n", [1, 2, 9, 70, 300])
def test_results_within_the_workspace_asked_for(api, n):
    calls, (W, S, parts, totals, _) = valid_calls(api, n)
    for name, arguments in calls.items():
        arguments["work"] = np.full(arguments["n_work"] + 1000, np.nan)
        assert call(getattr(api, name), arguments) == OK
        assert np.isnan(arguments["work"][-1000:]).all()
    for name, expected in zip(calls, (W, W, S, parts[2]), strict=False):
        assert_allclose(calls[name]["out"], expected, atol=1e-8, err_msg=name)
    assert_allclose(totals[2], S @ S, atol=1e-12)
    factor, rows = calls["signed_heat_factor"]["out"], calls["score"]["rows"][:3]
    assert_allclose(factor @ factor.T, expm(oracle.laplacian(-W)), atol=1e-8)
    expected = oracle.e_step(rows, [1], [parts[1]], [S], [3])[0]
    assert_allclose(calls["score"]["densities"][:3], expected)
    assert_allclose(calls["log_joints"]["out"][:3], expected)


def test_bad_input_returns_a_status(api):
    calls, (W, _, parts, _, mixture) = valid_calls(api, 4)
    cases = [
        ("n", -1, BAD_SIZE),
        ("n", 2**62, BAD_SIZE),
        ("max_iter", -1, BAD_SIZE),
        ("n_work", 10, SMALL_WORKSPACE),
        *((name, None, NULL) for name in ("matrix", "out", "work", "log_det", "mixture")),
        ("matrix", W * np.nan, NOT_FINITE),
        ("number", np.inf, NOT_FINITE),
        ("tol", np.nan, NOT_FINITE),
        *((name, -1.0, BAD_VALUE) for name in ("number", "beta", "tol")),
        ("scales", np.zeros(4), BAD_VALUE),
        ("freedoms", np.zeros(1), BAD_VALUE),
        ("freedoms", np.full(1, np.nan), NOT_FINITE),
        ("rows", np.full((4, 4), np.inf), NOT_FINITE),
        ("weights", -np.ones(4), BAD_VALUE),
        ("mask", np.tri(4, dtype="u1"), ASYMMETRIC),
    ]
    for name, arguments in calls.items():
        for key, value, status in cases:
            if key in arguments:
                assert call(getattr(api, name), arguments | {key: value}) == status, (name, key)
    for key, value, status in (
        ("matrix", np.tri(4), ASYMMETRIC),
        ("matrix", W, INDEFINITE),
        ("matrix", np.ones((4, 4)), SINGULAR),
        ("max_iter", 0, NOT_CONVERGED),
    ):
        arguments = calls["graph_from_covariance"] | {key: value, "out": 0 * W}
        assert call(api.graph_from_covariance, arguments) == status
    assert call(api.heat_factor, calls["signed_heat_factor"]) == BAD_VALUE
    parts[1][0] = np.nan
    assert call(api.sweep, calls["sweep"]) == NOT_FINITE
    mixture.m = None
    assert call(api.sweep, calls["sweep"]) == NULL
    assert api.workspace_size(4, 2**62, byref(c_size_t())) == BAD_SIZE
    assert len({api.status_message(status) for status in range(-9, 3)}) == 12


def test_the_chain(api):
    rng, size = np.random.default_rng(0), c_size_t()
    starts, *moves = rng.dirichlet(np.ones(3), 4)
    values, moves = rng.normal(size=(5, 3)), np.array(moves)
    expected = oracle.chain_by_enumeration(starts, moves, values / 2)
    assert api.workspace_size(1, 3, byref(size)) == OK
    work = {"work": np.empty(size.value), "n_work": size.value}
    given = {
        "k": 3,
        "starts": starts,
        "moves": moves,
        "memory": 2.0,
        "n": 5,
        "values": values.copy(),
    }
    states = given | {"counts": np.zeros((3, 3)), "total": np.zeros(1), **work}
    path = given | {"values": values, "path": np.zeros(5, np.intp), **work}
    assert call(api.chain_states, states) == call(api.chain_path, path) == OK
    found = states["total"][0], states["values"], states["counts"], path["path"]
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other)
    for entry, arguments in (api.chain_states, states), (api.chain_path, path):
        for key, value, status in (
            ("k", 0, BAD_SIZE),
            ("n", -1, BAD_SIZE),
            ("moves", moves.T.copy(), BAD_VALUE),
            ("starts", None, NULL),
            ("memory", 0.0, BAD_VALUE),
            ("values", values * np.nan, NOT_FINITE),
            ("n_work", 1, SMALL_WORKSPACE),
        ):
            assert call(entry, arguments | {key: value}) == status, key


def through_cython():
    """Return the table whose functions are those that ghmm.cython_api exports."""
    python, table = ctypes.pythonapi, Table()
    name_of = ctypes.PYFUNCTYPE(c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    opened = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(
        ("PyCapsule_GetPointer", python)
    )
    for name, kind in Table._fields_[2:]:
        capsule = importlib.import_module("ghmm.cython_api").__pyx_capi__[f"graphheat_{name}"]
        setattr(table, name, kind(opened(capsule, name_of(capsule))))
    return table


@pytest.mark.parametrize("language", ["C", "Cython"])
def test_a_chain_with_lags(api, language):
    api = api if language == "C" else through_cython()
    data = ghmm.datasets.make_heat_chain(
        600, 4, 2, autocorrelation=0.8, edge_probability=0.6, random_state=0
    )
    model, X = ghmm.GraphHeatHMM(2, lags=2, random_state=0).fit(data.X), data.X[:300].copy()
    X[5::7, 1], size = np.nan, c_size_t()
    assert api.lagged_workspace_size(4, 2, 2, byref(size)) == OK
    work = {"work": np.full(size.value, np.nan), "n_work": size.value}
    factors, log_dets = np.empty((4, 4, 4)), np.empty((4, 1))
    for i, matrix in enumerate([*oracle.shapes(model), *model.innovation_covariances_]):
        factoring = {"n": 4, "matrix": matrix, "factor": factors[i], "log_det": log_dets[i], **work}
        assert call(api.covariance_factor, factoring) == OK
        assert_allclose(factors[i], np.linalg.cholesky(np.linalg.inv(matrix)), atol=1e-12)
    levels = Mixture(4, 2, None, *(a.ctypes.data for a in (model.means_, factors, log_dets)))
    arrays = model.autoregression_, model.innovation_means_, factors[2:], log_dets[2:]
    pointers = (a.ctypes.data for a in (*arrays, model.innovation_freedoms_))
    lags = Lags(2, *pointers, model.innovation_memory_)
    weighing = {"levels": byref(levels), "tails": model.degrees_of_freedom_, "g": model.memory_}
    outputs = {"values": np.empty((300, 2)), "entries": np.empty((300, 2))}
    weighing |= {"lags": byref(lags), "n": 300, "rows": X, **outputs, **work}
    assert call(api.lagged_evidence, weighing) == OK
    assert_allclose(list(outputs.values()), oracle.lagged_evidence(X, model), atol=1e-9)

    chain = {"k": 2, "starts": model.startprob_, "moves": model.transmat_, "n": 300}
    path = chain | {name: array.copy() for name, array in outputs.items()}
    path |= {"path": np.zeros(300, np.intp), **work}
    states = chain | outputs | {"counts": None, "total": None, **work}
    assert call(api.lagged_chain_path, path) == call(api.lagged_chain_states, states) == OK
    assert_array_equal(path["path"], model.predict(X))
    assert_allclose(states["values"], model.filter_proba(X), atol=1e-9)

    step = {name: weighing[name] for name in ("levels", "tails", "g", "lags")}
    step |= {"starts": model.startprob_, "moves": model.transmat_, "t": 0, "rows": X}
    step |= {"state": np.full(2, np.nan), **work}
    for t in range(300):
        assert call(api.filter_row, step | {"t": t, "rows": X[max(t - 2, 0) :]}) == OK
        assert_allclose(np.exp(step["state"]), states["values"][t], atol=1e-9)
    last = step["state"].copy()

    for entry, arguments, key, value, status in (
        (api.filter_row, step, "state", None, NULL),
        (api.filter_row, step, "moves", None, NULL),
        (api.filter_row, step, "moves", np.ones((2, 2)), BAD_VALUE),
        (api.filter_row, step, "t", -1, BAD_SIZE),
        (api.filter_row, step, "rows", np.full(4, np.inf), NOT_FINITE),
        (api.filter_row, step, "rows", np.full(4, 1e200), NOT_FINITE),
        (api.filter_row, step, "n_work", size.value - 1, SMALL_WORKSPACE),
        (api.covariance_factor, factoring, "matrix", -np.eye(4), INDEFINITE),
        (api.covariance_factor, factoring, "matrix", np.tri(4), ASYMMETRIC),
        (api.lagged_evidence, weighing, "lags", None, NULL),
        (api.lagged_evidence, weighing, "values", None, NULL),
        (api.lagged_evidence, weighing, "g", 0.0, BAD_VALUE),
        (api.lagged_evidence, weighing, "n", -1, BAD_SIZE),
        (api.lagged_evidence, weighing, "rows", np.full(X.shape, np.inf), NOT_FINITE),
        (api.lagged_evidence, weighing, "n_work", size.value - 1, SMALL_WORKSPACE),
        (api.lagged_chain_states, states, "entries", None, NULL),
        (api.lagged_chain_path, path, "entries", np.full((300, 2), np.nan), NOT_FINITE),
    ):
        assert call(entry, arguments | {key: value}) == status, key
    assert_array_equal(step["state"], last)
    for lags.size in 0, 2**62:
        assert call(api.lagged_evidence, weighing) == call(api.filter_row, step) == BAD_SIZE


def installed_pxd():
    from importlib.resources import files

    return Path(str(files("ghmm") / "cython_api.pxd"))


def test_versions(api):
    assert (api.abi_version, api.feature_version) == (1, 3)


def test_linking_does_not_import_scikit_learn():
    code = (
        "import sys, ghmm, ghmm.cython_api; ghmm.get_include(); "
        "assert len(ghmm.cython_api.__pyx_capi__) == 18; assert 'sklearn' not in sys.modules"
    )
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


def build_downstream(checkout, folder):
    pytest.importorskip("mesonpy")
    if installed_pxd().parent != Path(ghmm.__file__).parent:
        pytest.skip("Cython cannot find the .pxd of an editable install")
    shutil.copytree(checkout / "examples" / "downstream", folder / "source")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    options = ["-q", "--no-build-isolation", "--no-deps", "--no-index", "--target", folder / "site"]
    command = [
        sys.executable,
        "-m",
        "pip",
        "install",
        *options,
        "-Csetup-args=-Dbuildtype=debug",
        folder / "source",
    ]
    subprocess.run(command, check=True, env=os.environ | {"PATH": path})
    return folder / "site"


@pytest.fixture(scope="module")
def heatlink(checkout, tmp_path_factory):
    """examples/downstream, or the build of it that `.ci/variant release` made against a release."""
    site = os.environ.get("GHMM_DOWNSTREAM")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site or build_downstream(checkout, tmp_path_factory.mktemp("link")))
        for module in ("em", "graphs"):
            importlib.import_module(f"heatlink.{module}")
        yield sys.modules["heatlink"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_downstream_package_agrees_with_python_from_two_threads(heatlink):
    def compare(seed):
        X = ghmm.datasets.make_heat_mixture(3000, 25, tau=0.1, random_state=seed).X
        model = ghmm.GraphHeatMixture(
            2,
            signed=False,
            robust=False,
            tau=0.1,
            beta=0.05,
            scale="none",
            init_params="random",
            max_iter=1,
            warm_start=True,
            random_state=0,
        ).fit(X)
        state = [model.weights_.copy(), model.means_.copy(), model.adjacency_.copy()]
        shares, log_likelihood = heatlink.em.iterate(X, *state, 0.1, 0.05)
        assert_allclose(shares, model.predict_proba(X), atol=1e-12)
        assert log_likelihood / 3000 == pytest.approx(model.score(X))
        model.fit(X)
        for found, expected in zip(
            state, (model.weights_, model.means_, model.adjacency_), strict=True
        ):
            assert_allclose(found, expected, atol=1e-7)

        S, W, kernel = np.cov(X.T), np.zeros((25, 25)), np.empty((25, 25))
        heatlink.graphs.learn(S, 0.1, W)
        heatlink.graphs.diffuse(W, 0.3, kernel)
        assert_array_equal(W > 0, ghmm.learn_heat_graph(S, 0.1) > 0)
        assert_allclose(W, ghmm.learn_heat_graph(S, 0.1), atol=1e-9)
        assert_allclose(kernel, expm(-0.3 * oracle.laplacian(W)), atol=1e-12)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(compare, range(8)))
    with pytest.raises(ValueError, match="NaN"):
        heatlink.graphs.learn(np.full((2, 2), np.nan), 0.5, np.zeros((2, 2)))


@pytest.mark.slow
def test_downstream_package_follows_a_chain_row_by_row(heatlink):
    released = "GHMM_DOWNSTREAM" in os.environ
    live = (pytest.importorskip if released else importlib.import_module)("heatlink.live")
    X = ghmm.datasets.make_heat_chain(600, 5, 2, autocorrelation=0.8, random_state=0).X
    X[::7, 2] = np.nan
    for lags in (0, 2):
        # Release 0.3.0's example takes `covariances_` for the Students' shapes.
        model = ghmm.GraphHeatHMM(2, lags=lags, robust=not released, random_state=0).fit(X)
        assert_allclose(live.follow(model, X), model.filter_proba(X), atol=1e-8)


@pytest.mark.slow
def test_downstream_package_scores_a_signed_robust_model(heatlink):
    if "GHMM_DOWNSTREAM" in os.environ and not hasattr(heatlink.em, "score"):
        pytest.skip("this release's example lacks it")
    X = ghmm.datasets.make_heat_mixture(
        300, 8, tau=0.2, negative_share=0.5, degrees_of_freedom=4, random_state=0
    ).X
    X[::7, 2] = np.nan
    model = ghmm.GraphHeatMixture(2, signed=True, robust=True, random_state=0).fit(X)
    assert_allclose(heatlink.em.score(model, X), model.score_samples(X))


@pytest.mark.slow
@pytest.mark.parametrize("module", ["heatlink.graphs", "heatlink.em"])
@pytest.mark.parametrize(
    ("versions", "message"),
    [
        ("7, 1", "ABI version 1.*ABI version 7"),
        ("1, 0", "feature version [123].*feature version 0"),
    ],
)
def test_version_mismatch_names_both(heatlink, module, versions, message):
    code = f"""
import ctypes, ghmm
table, name = (ctypes.c_int * 2)({versions}), b"ghmm._core._C_API"
new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
ghmm._core._C_API = new(("PyCapsule_New", ctypes.pythonapi))(table, name, None)
import {module}
"""
    site = Path(heatlink.__file__).parents[1]
    result = subprocess.run([sys.executable, "-c", code], cwd=site, capture_output=True, text=True)
    assert re.search(f"ImportError: .*{message}", result.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "flags"), [("c++", ["-xc++", "-std=c++11"]), ("cc", ["-xc", "-std=c99"])]
)
def test_header_compiles_cleanly(compiler, flags):
    if os.name == "nt" or not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    includes = ["-I", ghmm.get_include(), "-isystem", sysconfig.get_path("include")]
    command = [
        compiler,
        *flags,
        *includes,
        "-Wall",
        "-Wextra",
        "-pedantic",
        "-Werror",
        "-fsyntax-only",
        "-",
    ]
    source = "#include <graphheat.h>\nint main(void) { return graphheat_import()->abi_version; }\n"
    subprocess.run(command, input=source, text=True, check=True)
