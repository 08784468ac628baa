"""The search sees past the shapes of single columns, and finds the clusters of wide tables."""

import numpy as np
import oracle
import pytest
from sklearn.metrics import adjusted_rand_score as ari

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture
from ghmm._search.view import find_bend

seeds = pytest.mark.parametrize("seed", range(2))
pytestmark = pytest.mark.filterwarnings("ignore:The graphs leave out", "ignore:X seems only to")

SPOILERS = {
    "skew": lambda X, rng: np.c_[X, np.exp(1.5 * rng.normal(size=len(X)))],
    "negative skew": lambda X, rng: np.c_[X, 100 - np.exp(1.5 * rng.normal(size=len(X)))],
    "limit": lambda X, rng: np.c_[X, (z := rng.normal(size=(len(X), 2))) - (z < -0.8) * (z + 4)],
    "filled mean": lambda X, rng: np.c_[X, rng.normal(size=len(X)) * (rng.random(len(X)) < 0.7)],
    "dummies": lambda X, rng: np.c_[X, np.eye(5)[rng.integers(5, size=len(X)), 1:]],
    "total": lambda X, rng: np.c_[X, X[:, 3:].sum(axis=1).round(3)],
    "numbers": lambda X, rng: np.c_[np.arange(len(X)), X],
}


def two(seed, n_rows=600):
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=n_rows)
    return rng, rng.normal(size=(n_rows, 8)) + np.outer(labels, [2, -2] * 2 + [0] * 4), labels


def wide(seed):
    rng, labels = np.random.default_rng(seed), np.arange(48) % 3
    X = rng.normal(size=(48, 120))
    X[:, :30] += 1.3 * rng.normal(size=(3, 30))[labels]
    return rng, X, labels


@seeds
@pytest.mark.parametrize("name", SPOILERS)
def test_an_unrelated_column_leaves_the_clusters_and_a_warm_refit_keeps_them(name, seed):
    rng, X, labels = two(seed)
    X = SPOILERS[name](X, rng)
    model = GraphHeatMixture(2, warm_start=True, random_state=0)
    assert ari(labels, first := model.fit_predict(X)) > 0.75
    assert ari(first, model.fit_predict(X)) > 0.85


@pytest.mark.parametrize("name", SPOILERS)
def test_in_a_chain(name):
    data = ghmm.datasets.make_heat_chain(1500, 8, 2, mean_stay=50, random_state=0)
    X = SPOILERS[name](data.X, np.random.default_rng(0))
    assert ari(data.labels, GraphHeatHMM(2, random_state=0).fit_predict(X)) > 0.85


@pytest.mark.parametrize("given", ["auto", "labels", "weights", "gaps", "many rows"])
def test_with_everything_else(given):
    rng, X, labels = two(0, 8000 if given == "many rows" else 600)
    X, model = SPOILERS["skew"](X, rng), GraphHeatMixture(2, max_components=4, random_state=0)
    extra = {
        "labels": {"labels": np.where(np.arange(len(X)) < 6, labels, -1)},
        "weights": {"sample_weight": rng.integers(1, 4, len(X))},
    }.get(given, {})
    if given == "gaps":
        X[rng.random(X.shape) < 0.05] = np.nan
    model.set_params(n_components="auto" if given == "auto" else 2).fit(X, **extra)
    assert model.n_components_ == 2 and ari(labels, model.predict(X)) > 0.8
    if given == "labels":
        assert np.mean(model.predict(X) == labels) > 0.9


def test_the_model_is_of_the_table_and_not_of_the_view():
    rng, X, _ = two(0)
    X = np.c_[X, 1000 * rng.exponential(size=600)]
    model = GraphHeatMixture(2, robust=False, random_state=0).fit(X)
    np.testing.assert_allclose(model.weights_ @ model.means_, X.mean(axis=0), atol=1e-6)
    densities = oracle.e_step(X, model.weights_, model.means_, model.covariances_)[0]
    np.testing.assert_allclose(model.score_samples(X), densities)


@seeds
@pytest.mark.parametrize("n_copied", [1, 10])
def test_copies_of_rows_make_no_cluster(n_copied, seed):
    _, X, labels = two(seed)
    model = GraphHeatMixture(2, random_state=0).fit(np.r_[X, X[:n_copied].repeat(40, axis=0)])
    assert ari(labels, model.predict(X)) > 0.8


@seeds
def test_one_skewed_population_is_one_cluster(seed):
    X = np.exp(np.random.default_rng(seed).normal(size=(600, 6)))
    assert GraphHeatMixture("auto", max_components=3, random_state=0).fit(X).n_components_ == 1


@seeds
def test_a_column_that_clusters_skew_is_left_straight(seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, 3000, p=[0.6, 0.2, 0.2])
    X = rng.normal(size=(3000, 3)) + np.array([[0, 0, 0], [10, 12, 0], [40, 0, 30]])[labels]
    assert GraphHeatMixture("auto", max_components=5, random_state=0).fit(X).n_components_ == 3


@seeds
@pytest.mark.parametrize("kind", ["given", "auto", "gaps", "warm"])
def test_a_wide_table(kind, seed):
    rng, X, labels = wide(seed)
    if kind == "gaps":
        X[rng.random(X.shape) < 0.05] = np.nan
    model = GraphHeatMixture("auto" if kind == "auto" else 3, max_components=5, random_state=seed)
    model.fit(X)
    if kind == "warm":
        model.set_params(warm_start=True).fit(X)
    assert ari(labels, model.predict(X)) > 0.9


@seeds
def test_wide_clusters_that_differ_only_in_their_graphs(seed):
    data = ghmm.datasets.make_heat_mixture(
        160, 60, edge_probability=0.08, tau=0.3, mean_variance=0, random_state=seed
    )
    assert ari(data.labels, GraphHeatMixture(2, random_state=0).fit_predict(data.X)) > 0.9


@pytest.mark.slow
def test_real_tumours(real_data):
    table = pytest.importorskip("pandas").read_csv(real_data / "wide" / "su.csv")
    found = GraphHeatMixture(4, random_state=0).fit_predict(table.drop(columns="label"))
    assert ari(table.label, found) > 0.8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(40, 200), (120, 10)])
def test_no_cluster_is_spent_on_a_row_or_two(shape, seed):
    X = np.random.default_rng(seed).normal(size=shape)
    X[:2] *= 4
    labels = GraphHeatMixture(3, random_state=seed).fit_predict(X)
    assert np.bincount(labels, minlength=3).min() > 2


@pytest.mark.slow
@seeds
def test_a_rare_tight_cluster_beside_a_large_one(seed):
    rng = np.random.default_rng(seed)
    X, rare = rng.normal(size=(200_000, 6)), rng.permutation(200_000) < 100
    X[rare] = 0.2 * X[rare] + 4 * np.eye(6)[0]
    assert ari(rare, GraphHeatMixture(2, random_state=0).fit_predict(X)) > 0.9


def test_a_smooth_column_that_lingers_low_is_left_straight():
    rng = np.random.default_rng(0)
    drift = 40 * np.linspace(0, 1, 2000) ** 4 + rng.normal(size=2000)
    for column, bent in (drift, False), (rng.permutation(drift), True):
        pairs = np.c_[column[:-1], column[1:]]
        assert (find_bend(np.sort(column), pairs) is not None) == bent
