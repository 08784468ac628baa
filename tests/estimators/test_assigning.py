"""A model is what its public attributes say."""

import io
import itertools
import pickle
import re
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture
from ghmm._models.heat_density import HeatDensity

LEADING = ["weights_", "means_", "scales_", "adjacency_"]
OTHERS = ["laplacians_", "covariances_", "edge_probabilities_", "epsilons_"]


@pytest.fixture(scope="module")
def data():
    return ghmm.datasets.make_heat_mixture(
        300, 6, 3, edge_probability=0.5, tau=0.2, mean_variance=0.5, random_state=0
    )


def reloaded(model):
    file = io.BytesIO()
    model.save(file)
    return ghmm.load(io.BytesIO(file.getvalue()))


def unpickled(model):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("names", [LEADING, LEADING + OTHERS, OTHERS + LEADING[::-1]])
@pytest.mark.parametrize("order", [[1, 2, 0], [0, 2, 1]])
def test_reordering(estimator, data, names, order):
    fitted = estimator(3, random_state=0).fit(data.X)
    for first, then in itertools.product([unpickled, reloaded], [lambda m: m, unpickled, reloaded]):
        model = first(fitted)
        for name in names:
            if hasattr(model, name):
                setattr(model, name, getattr(model, name)[order])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model = then(model)
            assert_allclose(model.predict_proba(data.X), fitted.predict_proba(data.X)[:, order])
        for name in filter(lambda name: hasattr(fitted, name), OTHERS):
            assert_array_equal(getattr(model, name), getattr(fitted, name)[order], name)


def test_changes_in_place_and_a_dropped_cluster(data):
    model = GraphHeatMixture(3, robust=False, random_state=0).fit(data.X)
    probabilities, weak = model.edge_probabilities_.copy(), model.adjacency_ < 0.4
    removed = weak & (model.adjacency_ > 0)
    model.adjacency_[weak] = 0
    model.scales_[1] *= 2
    assert_allclose(model.covariances_, oracle.heat_covariances(model), atol=1e-12)
    model.predict(data.X)
    for name in LEADING:
        setattr(model, name, getattr(model, name)[1:])
    model.weights_ /= model.weights_.sum()
    expected = oracle.e_step(data.X, model.weights_, model.means_, oracle.heat_covariances(model))
    assert_allclose(model.score_samples(data.X), expected[0])
    assert model.n_components_ == 2 and removed.any()
    assert_array_equal(model.edge_probabilities_, np.where(removed, 0, probabilities)[1:])


def known(data, estimator=GraphHeatMixture, **settings):
    model = estimator(3, **settings)
    model.weights_, model.means_, model.adjacency_ = [1 / 3] * 3, data.means, data.adjacency > 0
    return model


def test_a_model_from_known_parameters(data):
    model = known(data, tau=0.2, warm_start=True, random_state=0)
    model.scales_[:] = 1.5
    assert_array_equal(model.edge_probabilities_, data.adjacency)
    covariances = [2.25 * expm(-0.4 * oracle.laplacian(W)) for W in data.adjacency]
    assert_allclose(model.covariances_, covariances)
    expected = oracle.e_step(data.X, np.full(3, 1 / 3), data.means, covariances)[0]
    for form in (unpickled(model), reloaded(model), model):
        assert_allclose(form.score_samples(data.X), expected)
    assert model.sample(4)[0].shape == (4, 6) and model.n_features_in_ == 6
    with pytest.raises(ValueError, match="no fit to show"):
        ghmm.plot.selection(model)
    assert ghmm.metrics.match_clusters(data.labels, model.fit_predict(data.X)).tolist() == [0, 1, 2]


def test_the_laplacian_mixture_needs_its_epsilons(data):
    model = known(data, GraphLaplacianMixture)
    with pytest.raises(NotFittedError, match="lacks epsilons_"):
        model.predict(data.X)
    model.epsilons_ = np.full(3, 1e-9)
    assert_allclose(model.covariances_, np.linalg.pinv(model.laplacians_, 1e-9), atol=1e-7)
    model.scales_ = 2 * model.scales_
    with pytest.raises(ValueError, match="scales_ must be all ones"):
        model.predict(data.X)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("weights_", lambda a: 2 * a, "add up to 2. Divide"),
        ("weights_", lambda a: [1.5, -0.5, 0], r"negative at \[1\]"),
        ("weights_", lambda a: a[:2], r"weights_ has shape \(2,\)"),
        ("means_", lambda a: a[0], "a row per cluster"),
        ("means_", lambda a: a * np.inf, "means_ is not finite"),
        ("means_", lambda a: a.astype(str), "numbers"),
        ("scales_", lambda a: 0 * a, "scales_ is not positive"),
        ("adjacency_", np.triu, "not symmetric"),
        ("adjacency_", lambda a: -1 * a, "negative"),
        ("adjacency_", lambda a: a + 1, "self-loop"),
        ("adjacency_", lambda a: a * 1e4, "overflows"),
        ("feature_names_in_", lambda a: ["a", "b"], "6 distinct names"),
    ],
)
def test_bad_values(data, name, change, message):
    model = known(data).set_params(signed=False)
    model.predict(data.X)
    setattr(model, name, change(getattr(model, name, None)))
    for use in (lambda: model.predict(data.X), model.sample, lambda: model.save(io.BytesIO())):
        with pytest.raises(ValueError, match=message):
            use()


def test_what_follows_cannot_be_set(data):
    model = known(data)
    before = model.score(data.X)
    model.covariances_ = 2 * model.covariances_
    with pytest.warns(ghmm.DataWarning, match="covariances_ follows"):
        assert model.score(data.X) == before


def test_reading_an_attribute_changes_nothing(data):
    model = GraphHeatMixture(3, random_state=0).fit(data.X)
    covariances, errors = model.covariances_.copy(), model.edge_errors_.copy()
    model.covariances_[:] = model.edge_errors_[:] = 0
    for name in LEADING:
        setattr(model, name, getattr(model, name)[::-1])
    before = vars(model).copy()
    assert_array_equal(model.covariances_, covariances[::-1])
    assert_array_equal(model.edge_errors_, errors[::-1])
    assert vars(model).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(model).items())


def test_errors_are_computed_when_read_and_never_when_shown(data, monkeypatch):
    model, calls, variances = GraphHeatMixture(3).fit(data.X[::2]), [], HeatDensity.variances
    monkeypatch.setattr(HeatDensity, "variances", lambda *a: calls.append(1) or variances(*a))
    assert "edge_errors_" in dir(model) and "edge_errors_" not in dir(known(data))
    model._repr_mimebundle_()
    assert "GraphHeatMixture" in estimator_html_repr(make_pipeline(model))
    assert not calls
    assert_array_equal(model.edge_errors_, model.edge_errors_)
    assert len(calls) == 3


def shown_rows(model):
    pages = model._repr_html_(), model._repr_mimebundle_()["text/html"]
    table, same = ("".join(re.findall("<tr><th>cluster.*", page)) for page in pages)
    assert table == same and all(type(model).__name__ in page for page in pages)
    rows = re.findall("<tr>(.*?)</tr>", table)
    return [re.findall("<t[dh]>(.*?)</t[dh]>", row) for row in rows]


def test_a_notebook_shows_the_clusters_and_computes_nothing(monkeypatch):
    model, graphs = GraphHeatHMM(2), np.array([1 - np.eye(3), np.zeros((3, 3))])
    assert shown_rows(model) == []
    model.means_, model.adjacency_, model.weights_ = np.eye(2, 3), graphs, np.array([0.8, 0.2])
    model.transmat_, model.degrees_of_freedom_ = [[0.95, 0.05], [0.2, 0.8]], [4, np.inf]
    model.predict(np.eye(3))
    monkeypatch.setattr(HeatDensity, "__init__", pytest.fail)
    for name in LEADING:
        setattr(model, name, getattr(model, name)[::-1])
    assert shown_rows(model) == [
        ["cluster", "share", "edges", "tails", "mean stay"],
        ["0", "20.0%", "0", "Gaussian", "5.0 rows"],
        ["1", "80.0%", "3", "Student, &nu; = 4.0", "20.0 rows"],
    ]
    model.weights_ = np.ones(1)
    assert shown_rows(model) == [] and "fit" in dir(model)
    with sklearn.config_context(display="text"):
        assert not hasattr(model, "_repr_html_") and "text/html" not in model._repr_mimebundle_()


def test_threads_that_predict_just_after_a_reordering():
    X = ghmm.datasets.make_heat_chain(
        300, 4, edge_probability=0.6, mean_variance=2, random_state=0
    ).X
    model, order = GraphHeatHMM(3, n_jobs=1, random_state=0).fit(X), [1, 2, 0]
    moves, shares, barrier = model.transmat_, model.predict_proba(X[:20]), threading.Barrier(6)

    def predict(_):
        barrier.wait(60)
        return model.predict_proba(X[:20])

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            for _ in range(100):
                for name in LEADING:
                    setattr(model, name, getattr(model, name)[order])
                moves, shares = moves[np.ix_(order, order)], shares[:, order]
                assert_allclose(list(pool.map(predict, range(6))), [shares] * 6, atol=1e-12)
                assert_array_equal(model.transmat_, moves)
    finally:
        sys.setswitchinterval(interval)
