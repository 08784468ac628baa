"""A fit says when the rows are not what it takes them for, and only then."""

import re
import warnings

import numpy as np
import pytest

import ghmm
from ghmm import GraphHeatMixture


def draw(n_rows=1000, k=2, seed=0, n_nodes=10, **settings):
    settings = {"edge_probability": 0.3, "tau": 0.3, "mean_variance": 0.5} | settings
    return ghmm.datasets.make_heat_mixture(n_rows, n_nodes, k, random_state=seed, **settings).X


def said(X, k=2, estimator=GraphHeatMixture, per_row=None, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator(k, random_state=0, **settings).fit(X, **per_row or {})
    return " ".join(str(w.message) for w in caught if w.category is ghmm.DataWarning)


@pytest.mark.parametrize("settings", [{}, {"beta": 0.1}, {"init_params": "kmeans"}])
@pytest.mark.parametrize(("n_rows", "k"), [(100, 1), (1000, 2), (20_000, 1)])
def test_one_wild_cell_is_named(n_rows, k, settings):
    X = draw(n_rows, k)
    X[77, 4] = 60
    assert re.search(r"row 77 .*column 4\..*robust=True", said(X, k, **settings))
    assert not said(X, k, robust=True, **settings)
    assert not said(X, k, per_row={"sample_weight": np.arange(n_rows) != 77}, **settings)


@pytest.mark.parametrize("n_wild", [1, 5, 40])
def test_wild_rows_that_have_taken_a_cluster(estimator, n_wild):
    X = draw()
    X[100 : 100 + n_wild] = np.random.default_rng(0).normal(0, 200, (n_wild, 10))
    message = said(X, 3, estimator)
    assert re.search(r"rows? 100\b.*taken clusters? \d.*robust=True", message)


@pytest.mark.parametrize("share", [0.005, 0.3])
@pytest.mark.parametrize("robust", [False, True])
def test_a_sentinel_is_named(share, robust):
    X = draw() + 20
    X[np.random.default_rng(0).random(1000) < share, 3] = 0
    assert re.search("value 0, .* column 3.*NaN", said(X, robust=robust))


def test_heavy_tails():
    X = draw(degrees_of_freedom=5)
    assert re.search("heavy tails.*robust=True", said(X))
    assert not said(X, robust=True)


def test_negative_dependence():
    X = draw(k=1, edge_probability=1, n_nodes=3) * [1, 1, -1]
    assert re.search(r"columns [01], 2 in cluster 0 correlate at -0\.\d\d.*signed=True", said(X, 1))
    assert not said(X, 1, signed=True)


def test_auto_on_few_distinct_values():
    X = np.c_[draw(300), np.random.default_rng(0).integers(3, size=300)]
    assert "few distinct values in column 10" in said(X, "auto", max_components=2)
    assert "distinct" not in said(X, 2)


@pytest.mark.parametrize("seed", range(12))
def test_clean_data_draws_no_warning(seed):
    rng = np.random.default_rng(seed)
    n_rows, n_nodes, k = rng.choice([120, 900, 9000]), rng.choice([2, 6, 20]), rng.choice([1, 3])
    X = draw(n_rows, k, seed, n_nodes, edge_probability=0.6, mean_variance=rng.choice([0.5, 100]))
    X[rng.random(X.shape) < rng.choice([0, 0.1])] = np.nan
    assert not said(X, k)
