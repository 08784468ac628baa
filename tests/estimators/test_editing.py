"""Attributes are read-only, and `select` and `with_parameters` return edited copies."""

import contextlib
import copy
import io
import pickle
import re

import numpy as np
import oracle
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture
from ghmm._graphs.heat_density import HeatDensity

KINDS = GraphHeatMixture, GraphLaplacianMixture, GraphHeatHMM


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


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    """A model with names, groups and, if it is a chain, lags; and its rows."""
    shape = {"autocorrelation": 0.7, "edge_probability": 0.5, "mean_variance": 0.3}
    data = ghmm.datasets.make_heat_chain(900, 5, 3, mean_stay=30, random_state=0, **shape)
    words, groups = np.array(list("abc"))[data.labels], np.arange(900) // 150
    return request.param(3, random_state=0).fit(data.X, labels=words, groups=groups), data.X


def test_assigning_names_the_new_calls(fitted):
    model = fitted[0]
    for name in (name for name in dir(model) if name[0] != "_" and name[-1] == "_"):
        for own in model, clone(model):
            with pytest.raises(AttributeError, match=f"{name} is read-only.*select.*with_param"):
                setattr(own, name, getattr(model, name))


@pytest.mark.parametrize("form", [lambda model: model, unpickled, reloaded, copy.deepcopy])
def test_no_change_in_place_reaches_the_model(fitted, form):
    model = form(fitted[0])
    for name in (name for name in dir(model) if name[0] != "_" and name[-1] == "_"):
        if isinstance(array := getattr(model, name), np.ndarray):
            before = array.copy()
            with contextlib.suppress(ValueError):
                array[...] = 0
            assert_array_equal(getattr(model, name), before, name)


@pytest.mark.parametrize("order", [[1, 2, 0], ["a", "c", "b"]])
@pytest.mark.parametrize("form", [lambda model: model, unpickled, reloaded])
def test_select_moves_clusters_whole(fitted, order, form):
    (model, X), pd = fitted, pytest.importorskip("pandas")
    moved, order = (
        form(model.select(order)),
        ["abc".index(k) if k in [*"abc"] else k for k in order],
    )
    assert_allclose(moved.predict_proba(X), model.predict_proba(X)[:, order], atol=1e-12)
    for name in "cluster_names_", "covariances_", "backbone_", "edge_errors_", "weights_":
        assert_array_equal(getattr(moved, name), getattr(model, name)[order], name)
    pd.testing.assert_frame_equal(moved.compare("a", "b"), model.compare("a", "b"))
    assert_allclose(moved.anomalies(X).p_value, model.anomalies(X).p_value, atol=1e-12)
    assert model.cluster_names_.tolist() == list("abc")


def test_select_drops_clusters(fitted):
    model, X = fitted
    two = model.select([2, 0])
    assert two.n_components == two.n_components_ == 2
    assert_allclose(two.weights_, model.weights_[[2, 0]] / model.weights_[[2, 0]].sum())
    if isinstance(model, GraphHeatHMM):
        moves = model.transmat_[np.ix_([2, 0], [2, 0])]
        assert_allclose(two.transmat_, moves / moves.sum(axis=1, keepdims=True))
        cycle = model.with_parameters(transmat_=np.eye(3)[[1, 2, 0]], startprob_=[0, 1, 0])
        assert cycle.select([2, 0]).transmat_.tolist() == [[0, 1], [0, 1]]
    else:
        shares = model.predict_proba(X)[:, [2, 0]]
        assert_allclose(two.predict_proba(X), shares / shares.sum(axis=1, keepdims=True))
    assert two.set_params(warm_start=True).fit(X).cluster_names_.tolist() == ["c", "a"]


@pytest.mark.parametrize("clusters", [[], [0, 0], [0, "a"], [3], [-1], "ab", 1, [True, False]])
def test_bad_selections(fitted, clusters):
    with pytest.raises(ValueError, match="clusters must be"):
        fitted[0].select(clusters)


def test_an_edit_keeps_the_rest_but_not_the_errors(fitted):
    model, X = fitted
    rounded = model.with_parameters(
        means_=model.means_.round(9), adjacency_=model.adjacency_.round(9)
    )
    assert_allclose(rounded.predict_proba(X), model.predict_proba(X), atol=1e-6)
    assert rounded.cluster_names_.tolist() == list("abc")
    with pytest.raises(ValueError, match="no edge_errors_"):
        model.with_parameters(adjacency_=0 * model.adjacency_).compare(0, 1)
    renamed = model.with_parameters(cluster_names_=list("xyz"), feature_names_in_=list("vwxyz"))
    assert_array_equal(renamed.edge_errors_, model.edge_errors_)
    with pytest.raises(TypeError, match=r"takes weights_.*not covariances_"):
        model.with_parameters(covariances_=model.covariances_)


def test_edges_that_are_taken_out_are_certain(data):
    model = GraphHeatMixture(3, robust=False, random_state=0).fit(data.X)
    graphs = np.where(model.adjacency_ < 0.4, 0, model.adjacency_)
    edited, removed = model.with_parameters(adjacency_=graphs), graphs != model.adjacency_
    expected = oracle.e_step(data.X, model.weights_, model.means_, oracle.heat_covariances(edited))
    assert_allclose(edited.score_samples(data.X), expected[0])
    assert removed.any() and graphs.flags.writeable
    assert_array_equal(edited.edge_probabilities_, np.where(removed, 0, model.edge_probabilities_))


@pytest.mark.parametrize("form", [lambda model: model, unpickled, reloaded])
def test_set_params_changes_no_answer(fitted, form):
    model, X = fitted
    others = {"tau": 2.0, "signed": False, "robust": False, "scale": "none", "beta": 1.0}
    others |= {"memory": 50, "lags": 0, "mean_stay": 3, "mean_degree": 1, "n_components": 7}
    others |= {"edge_mask": [(0, 1)]}
    changed = copy.copy(model).set_params(**{n: others[n] for n in others if hasattr(model, n)})
    changed = form(changed)
    for name in "predict_proba", "score_samples", "bic":
        assert_array_equal(getattr(changed, name)(X), getattr(model, name)(X))
    assert_array_equal(changed.sample(5)[0], model.sample(5)[0])
    assert_array_equal(changed.edge_errors_, model.edge_errors_)


def known(data, estimator=GraphHeatMixture, **settings):
    return estimator(**settings).with_parameters(
        weights_=[1 / 3] * 3, means_=data.means, adjacency_=data.adjacency > 0
    )


def test_a_model_from_known_parameters(data):
    model = known(data, tau=0.2, warm_start=True, random_state=0)
    model = model.with_parameters(scales_=1.5 * model.scales_)
    assert_array_equal(model.edge_probabilities_, data.adjacency)
    covariances = [2.25 * expm(-0.4 * oracle.laplacian(W)) for W in data.adjacency]
    assert_allclose(model.covariances_, covariances)
    expected = oracle.e_step(data.X, np.full(3, 1 / 3), data.means, covariances)[0]
    for form in (unpickled(model), reloaded(model), copy.copy(model).set_params(tau=1)):
        assert_allclose(form.score_samples(data.X), expected)
    assert model.sample(4)[0].shape == (4, 6) and model.n_features_in_ == 6
    with pytest.raises(ValueError, match="no fit to show"):
        ghmm.plot.selection(model)
    assert ghmm.metrics.match_clusters(data.labels, model.fit_predict(data.X)).tolist() == [0, 1, 2]


def test_the_laplacian_mixture_needs_its_epsilons(data):
    with pytest.raises(ValueError, match="needs epsilons_"):
        known(data, GraphLaplacianMixture)
    given = {name: getattr(known(data), name) for name in ("weights_", "means_", "adjacency_")}
    model = GraphLaplacianMixture().with_parameters(**given, epsilons_=np.full(3, 1e-9))
    assert_allclose(model.covariances_, np.linalg.pinv(model.laplacians_, 1e-9), atol=1e-7)
    with pytest.raises(ValueError, match="scales_ must be all ones"):
        model.with_parameters(scales_=2 * model.scales_)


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
    model = known(data, signed=False)
    with pytest.raises(ValueError, match=message):
        model.with_parameters(**{name: change(getattr(model, name, None))})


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


def test_a_notebook_shows_the_clusters():
    model, graphs = GraphHeatHMM(2), np.array([1 - np.eye(3), np.zeros((3, 3))])
    assert shown_rows(model) == []
    model = model.with_parameters(
        means_=np.eye(2, 3),
        adjacency_=graphs,
        transmat_=[[0.95, 0.05], [0.2, 0.8]],
        degrees_of_freedom_=[4, np.inf],
    ).select([1, 0])
    assert shown_rows(model) == [
        ["cluster", "share", "edges", "tails", "mean stay"],
        ["0", "20.0%", "0", "Gaussian", "5.0 rows"],
        ["1", "80.0%", "3", "Student, &nu; = 4.0", "20.0 rows"],
    ]
    with sklearn.config_context(display="text"):
        assert not hasattr(model, "_repr_html_") and "text/html" not in model._repr_mimebundle_()
