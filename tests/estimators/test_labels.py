"""Known labels, and the clusters' numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from ghmm import GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture
from ghmm.datasets import make_heat_chain, make_heat_mixture

ALL = [GraphHeatMixture, GraphLaplacianMixture, GraphHeatHMM]


@pytest.fixture(scope="module")
def data():
    return make_heat_chain(600, 6, 3, tau=0.3, mean_variance=4, mean_stay=20, random_state=0)


def some(labels, every=15):
    return np.where(np.arange(len(labels)) % every == 0, labels, -1)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 0, 2]])
def test_cluster_k_is_label_k(kind, order, data):
    truth = np.take(order, data.labels)
    model = kind(3, random_state=0).fit(data.X, labels=some(truth))
    assert np.mean(model.predict(data.X) == truth) > 0.97


@pytest.mark.parametrize(
    "settings",
    [
        {"init_params": "kmeans", "n_init": 3},
        {"init_params": "random_model", "n_init": 3},
        {"robust": True, "signed": True},
        {"beta": 0.1},
        {"n_components": "auto", "max_components": 4},
    ],
)
def test_with_other_settings_and_missing_cells(data, settings):
    X = np.where(np.random.default_rng(0).random(data.X.shape) < 0.05, np.nan, data.X)
    model = GraphHeatMixture(3, random_state=0).set_params(**settings)
    assert np.mean(model.fit(X, labels=some(data.labels)).predict(X) == data.labels) > 0.97


@pytest.mark.parametrize("kind", ALL)
def test_rows_stay_put_against_the_evidence(kind, data):
    labels = np.random.default_rng(0).integers(0, 2, 600)
    settings = {"robust": False, "random_state": 0}
    assert_array_equal((model := kind(2, **settings)).fit_predict(data.X, labels=labels), labels)
    assert_allclose(model.weights_, np.bincount(labels) / 600)
    assert_allclose(model.means_, [data.X[labels == k].mean(axis=0) for k in range(2)], atol=1e-9)


def test_the_fit_is_a_fixed_point_of_constrained_em():
    data = make_heat_mixture(500, 3, tau=0.1, mean_variance=0.5, random_state=1)
    known = some(1 - data.labels, 4)
    model = GraphHeatMixture(2, robust=False, tol=1e-9, max_iter=1000, random_state=0)
    model.fit(data.X, labels=known)
    clusters = zip(model.weights_, model.means_, model.covariances_, strict=True)
    joint = np.array([w * multivariate_normal(m, c).pdf(data.X) for w, m, c in clusters]).T
    joint *= (known[:, None] < 0) | (known[:, None] == np.arange(2))
    shares = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(model.weights_, shares.mean(axis=0), atol=1e-4)
    assert_allclose(model.means_, (shares / shares.sum(axis=0)).T @ data.X, atol=1e-4)
    assert model.history_["log_likelihood"][-1] == pytest.approx(np.log(joint.sum(axis=1)).mean())


def test_a_chain_counts_the_known_moves(data):
    model = GraphHeatHMM(3, memory=1, random_state=0).fit(data.X, labels=data.labels)
    moves = np.zeros((3, 3))
    np.add.at(moves, (data.labels[:-1], data.labels[1:]), 1)
    assert_allclose(model.transmat_, moves / moves.sum(axis=1, keepdims=True), atol=1e-4)


def test_a_few_labels_in_a_long_table_name_a_rare_cluster():
    rng = np.random.default_rng(0)
    X, truth, known = rng.normal(size=(40_000, 4)), np.ones(40_000, int), np.full(40_000, -1)
    truth[5000:5040], known[5000:5012] = 0, 0
    X[5000:5040] += 5
    model = GraphHeatMixture(2, random_state=0).fit(X, labels=known)
    assert_array_equal(model.predict(X), truth)


def test_clusters_without_a_label_take_the_other_numbers_by_size(data):
    sizes = np.bincount(data.labels)
    known = np.where(some(data.labels) == sizes.argmax(), 1, -1)
    model = GraphHeatMixture(3, random_state=0).fit(data.X, labels=known)
    assert_allclose(600 * model.weights_, np.sort(sizes)[[1, 2, 0]], atol=2)


def test_labels_are_a_start_for_a_warm_fit(data):
    rough = np.where(np.arange(600) % 4 == 0, 0, 2 - data.labels)
    model = GraphHeatMixture(3, warm_start=True, random_state=0).fit(data.X, labels=rough)
    assert np.mean(model.fit_predict(data.X) == 2 - data.labels) > 0.99


def test_auto_with_all_labels_has_their_number(data, recwarn):
    model = GraphHeatMixture("auto", max_components=3).fit(data.X, labels=data.labels)
    assert model.candidates_["n_components"].tolist() == [3]
    assert not [w for w in recwarn if "largest" in str(w.message)]


def test_a_row_of_no_weight_may_have_any_label(data):
    weights = data.labels < 2
    model = GraphHeatMixture(2, random_state=0).fit(
        data.X, labels=data.labels, sample_weight=weights
    )
    assert_allclose(model.weights_, np.bincount(data.labels[weights]) / weights.sum())


def test_y_is_ignored(data):
    with_y = GraphHeatMixture(2, random_state=0).fit(data.X, np.arange(600) % 2)
    assert_array_equal(with_y.means_, GraphHeatMixture(2, random_state=0).fit(data.X).means_)


def test_every_way_to_say_unknown(data):
    pd, known = pytest.importorskip("pandas"), some(data.labels)
    blank = np.where(known < 0, np.nan, known)
    forms = [
        blank,
        np.ma.masked_less(known, 0),
        [None if k < 0 else k for k in known.tolist()],
        pd.Series(blank).astype("Int64"),
        pd.Series(blank).astype("category"),
    ]
    expected = GraphHeatMixture(3, random_state=0).fit(data.X, labels=known).means_
    for form in forms:
        found = GraphHeatMixture(3, random_state=0).fit(data.X, labels=form).means_
        assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", [GraphHeatMixture, GraphHeatHMM])
def test_dask_carries_labels(kind, data):
    pd, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    truth = 2 - data.labels
    frame = dd.from_pandas(pd.DataFrame(data.X).assign(label=some(truth)), npartitions=3)
    X = frame.drop(columns="label")
    for labels in (frame.label, some(truth)):
        found = kind(3, random_state=0).fit_predict(X, labels=labels).compute()
        assert np.mean(found == truth) > 0.97


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 1], "each of the 600 rows"),
        (1, "each of the 600 rows"),
        (["day", "night"] * 300, "none cluster 2. Set n_components"),
        (["day", 1] * 300, "all words or all cluster numbers"),
        (list("abcd") * 150, "'a', 'b', 'c', 'd', which takes n_components=4"),
        ([0, 0.5] * 300, "0.5 in row 1"),
        ([0, -2] * 300, "-2 in row 1"),
        ([0, np.inf] * 300, "inf in row 1"),
        ([1, 2, 3] * 200, "up to 3.*n_components=4"),
        ([1, 2] * 300, "none cluster 0"),
        ([0, 1] * 300, "none cluster 2"),
    ],
)
def test_bad_labels(data, labels, message):
    with pytest.raises(ValueError, match=message):
        GraphHeatMixture(3).fit(data.X, labels=labels)


@pytest.mark.parametrize("kind", ALL)
def test_clusters_are_numbered_by_size_on_every_seed(kind, data):
    ranks = np.argsort(np.argsort(-np.bincount(data.labels)))
    for seed in range(3):
        model = kind(3, random_state=seed).fit(data.X)
        assert (np.diff(model.weights_) < 0).all()
        assert np.mean(model.predict(data.X) == ranks[data.labels]) > 0.97


def test_clusters_of_one_size_keep_their_numbers_too(small):
    found = [GraphHeatMixture(2, random_state=s).fit_predict(small.X) for s in range(5)]
    assert (np.array(found) == found[0]).all()


def test_a_warm_start_keeps_its_numbers(data):
    model = GraphHeatMixture(3, warm_start=True, random_state=0).fit(data.X)
    labels = model.predict(data.X)
    kept = (labels > 0) | (np.arange(600) % 5 == 0)
    assert_array_equal(model.fit_predict(data.X[kept]), labels[kept])
    assert model.weights_.argmin() == 0


@pytest.mark.parametrize("kind", ALL)
def test_fresh_samples(kind, data):
    model = kind(2, random_state=3).fit(data.X)
    assert_array_equal(model.sample(5)[0], model.sample(5, random_state=3)[0])
    rng = np.random.default_rng(0)
    assert (model.sample(5, random_state=rng)[0] != model.sample(5, random_state=rng)[0]).all()
    with pytest.raises((TypeError, ValueError), match="random_state"):
        model.sample(5, random_state="new")
