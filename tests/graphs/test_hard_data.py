"""Tables that must fit, with a warning where something was done, and input that must not."""

import warnings

import numpy as np
import oracle
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ghmm
from ghmm import GraphHeatMixture, GraphLaplacianMixture

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::ghmm.DataWarning"
)


def changed(X, where, value):
    X = X.astype(np.result_type(X, np.asarray(value)) if np.isreal(value) else object)
    X[where] = value
    return X


def hard_tables():
    data = ghmm.datasets.make_heat_mixture(200, 6, tau=0.2, mean_variance=4, random_state=0)
    X, rng = data.X, np.random.default_rng(0)
    return {
        "constant column": (changed(X, np.s_[:, 2], 0.1), 2, "constant in column 2"),
        "constant in a cluster": (changed(X, (data.labels == 0, 3), 5), 2, None),
        "all constant": (np.full((20, 3), 7.0), 2, "constant in columns 0, 1, 2"),
        "copied column": (np.c_[X, X[:, 1]], 2, "leave out column 6"),
        "rows sum to zero": (X - X.mean(axis=1, keepdims=True), 2, None),
        "rows sum to one": (rng.dirichlet(np.ones(6), 200), 2, "log-ratios"),
        "seven rows": (rng.normal(size=(7, 12)), 3, "a row or two"),
        "one row each": (rng.normal(size=(3, 4)), 3, "two belong to clusters 0, 1, 2"),
        "four distinct rows": (np.tile(X[:4], (30, 1)), 3, None),
        "mostly zero": (rng.poisson(0.05, (300, 8)), 3, None),
        "far row": (changed(X, 17, 1e9), 3, "set aside 6 cells"),
        "far row, one cluster": (changed(X, 17, 1e9), 1, None),
        "far cell": (changed(X, (17, 2), 1e9), 2, None),
        "empty cluster": (np.tile(X[:2], (30, 1)), 4, "No rows belong to clusters? [0-3]"),
        "two columns": (X[:, :2], 2, None),
        "long diffusion": (ghmm.datasets.make_heat_mixture(tau=3.0, random_state=0).X, 2, None),
        "huge": (X * 1e90, 2, None),
        "tiny": (X * 1e-90, 2, None),
    }


PLAIN = {"signed": False, "robust": False}
MODELS = {
    "default": GraphHeatMixture(),
    "plain": GraphHeatMixture(**PLAIN),
    "cluster": GraphHeatMixture(scale="cluster", init_params="random"),
    "beta": GraphHeatMixture(beta=0.1, init_params="kmeans", **PLAIN),
    "paper": GraphHeatMixture(scale="none", beta=0.1, init_params="random_model", **PLAIN),
    "signed beta": GraphHeatMixture(signed=True, beta=0.1, init_params="random_model"),
    "smooth": GraphLaplacianMixture(),
    "Gaussian smooth": GraphLaplacianMixture(robust=False, init_params="kmeans"),
}
TABLES = hard_tables()


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
def test_hard_table_fits(name, kind, gaps):
    X, n_components, message = TABLES[name]
    if gaps:
        X = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    model = MODELS[kind].set_params(n_components=n_components, random_state=0, max_iter=20)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        if message and kind == "default" and not gaps:
            with pytest.warns(ghmm.DataWarning, match=message):
                model.fit(X)
        else:
            model.fit(X)
        oracle.assert_valid(model, X)


def test_clean_data_gives_no_warning(estimator, small):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        oracle.assert_valid(estimator(2, random_state=0).fit(small.X), small.X)
        GraphHeatMixture(2, scale="none", random_state=0).fit(small.X)


@pytest.mark.parametrize("extra", ["constant", "far row", "copy"])
def test_a_nuisance_leaves_the_clusters(small, extra):
    X = {
        "constant": np.c_[small.X, np.full(300, 1e12)],
        "far row": np.r_[small.X, np.full((1, 8), 1e9)],
        "copy": np.c_[small.X, 3 * small.X[:, 0]],
    }[extra]
    model = GraphHeatMixture(2, random_state=0).fit(X)
    labels = model.predict(X)[:300]
    assert ghmm.metrics.clustering_nmse(small.labels, labels) < 1
    if extra != "copy":
        graphs = model.adjacency_[ghmm.metrics.match_clusters(small.labels, labels)]
        assert ghmm.metrics.edge_f_measure(small.adjacency, graphs[:, :8, :8]) > 0.9
        assert not graphs[:, 8:].any()


def test_one_column():
    X = np.random.default_rng(0).normal(size=(2000, 1)) * np.repeat([[1], [2]], 1000, axis=0)
    X[1000:] += 20
    model = GraphHeatMixture(2, random_state=0).fit(X)
    assert_allclose(np.sort(model.covariances_.ravel()) ** 0.5, [1, 2], rtol=0.06)
    with pytest.raises(ValueError, match="at least 2"):
        GraphLaplacianMixture().fit(X)


def test_float32_far_from_the_origin_keeps_its_variance():
    X = (1e4 + np.sqrt(0.1) * np.random.default_rng(0).normal(size=(200_000, 4))).astype("f4")
    assert_allclose(np.diag(GraphHeatMixture().fit(X).covariances_[0]), 0.1, rtol=0.015)


@pytest.mark.parametrize("n_copies", [1, 250], ids=["converted once", "converted by segment"])
def test_layouts_and_types_give_one_fit(small, n_copies, tmp_path):
    X = np.tile(np.round(100 * small.X), (n_copies, 1))
    expected = GraphHeatMixture(2, init_params="kmeans", random_state=0).fit(X)
    np.save(tmp_path / "X.npy", X)
    unaligned = np.frombuffer(b"." + X.tobytes(), offset=1).reshape(X.shape)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    strided = np.repeat(X, 2, axis=1)[:, ::2]
    for form in (X.astype("i2"), X.astype(">f4"), np.asfortranarray(X), strided, unaligned, mapped):
        oracle.assert_same_fit(
            GraphHeatMixture(2, init_params="kmeans", random_state=0).fit(form), expected
        )


@pytest.mark.parametrize("unit", [1e-3, 100])
def test_papers_scale_warns_on_real_units(small, unit):
    with pytest.warns(ghmm.DataWarning, match=r"scale='none'.*cluster 0"):
        GraphHeatMixture(2, scale="none", random_state=0).fit(unit * small.X)


ROWS = np.random.default_rng(0).normal(size=(10, 3))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (changed(ROWS, (4, 1), -np.inf), "infinity in row 4, column 1"),
        (changed(np.zeros((300_000, 3)), (299_000, 2), np.inf), "row 299000, column 2"),
        (changed(ROWS, (4, 1), 1e200), "too large.*row 4, column 1"),
        (ROWS * [1, 1e-200, 1], "less than 1e-100 in column 1"),
        (ROWS * np.nan, "no observed value"),
        ([[1.0, 2.0], [3.0, "4.0"]], "'4.0' in row 1, column 1"),
        ([[1.0, 2.0], [3.0]], "one length"),
        (np.zeros((3, 2), "M8[D]"), "numbers"),
        (ROWS * 1j, "Complex"),
        (np.empty((0, 3)), "empty"),
        (np.empty((3, 0)), "empty"),
        (ROWS[0], "2D"),
        (None, "2D"),
        (ROWS[:1], "fewer than n_components=2"),
        (np.zeros((3, 20_000)), "transposed"),
        (scipy.sparse.csr_array(ROWS), "sparse"),
    ],
)
def test_bad_table(estimator, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(2).fit(X)


BAD_PARAMETERS = {
    "n_components": [0, 1.5, "two", True, None],
    "max_components": [0],
    "tau": [0, -1, np.nan, np.inf, "auto", 1e-300],
    "beta": [-1, np.nan, "none"],
    "scale": ["nodes", None],
    "mean_degree": [0, 2.5, "dense"],
    "init_params": ["k-means++", np.ones(3)],
    "n_init": [0, 2.0],
    "max_iter": [0],
    "tol": [-1, np.nan],
    "warm_start": ["yes"],
    "signed": ["yes", 1],
    "robust": [None],
    "random_state": [-1, 0.5, "seed"],
    "n_jobs": [0, 1.5],
    "verbose": [-1, "yes"],
    "edge_mask": [3, "ab", np.ones((4, 4)), np.tri(3), [(0, 3)], [(0, -1)], [(0, 1), 2]],
}


def test_bad_parameters(estimator):
    for name in estimator().get_params():
        for value in BAD_PARAMETERS[name]:
            with pytest.raises(ValueError, match=name):
                estimator(**{name: value}).fit(ROWS)


def test_bad_input_at_prediction(estimator):
    model = estimator().fit(ROWS)
    for method in (model.predict, model.predict_proba, model.score, model.bic, model.impute):
        with pytest.raises(ValueError, match=r"2 features.*expecting 3"):
            method(ROWS[:, :2])
        with pytest.raises(ValueError, match="row 4, column 1"):
            method(changed(ROWS, (4, 1), np.inf))
    with pytest.raises(ValueError, match="overflows"):
        estimator().fit(ROWS * 1e-90).predict(ROWS * 1e90)
    with pytest.raises(ValueError, match="n_samples"):
        model.sample(0)
