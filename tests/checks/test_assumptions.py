"""A fit says when the rows are not what it takes them for, and only then."""

import re
import warnings

import numpy as np
import pytest

import ghmm
from ghmm import GraphHeatMixture
from ghmm.metrics import edge_f_measure


def draw(n_rows=1000, k=2, seed=0, n_nodes=10, **settings):
    settings = {"edge_probability": 0.3, "tau": 0.3, "mean_variance": 0.5} | settings
    return ghmm.datasets.make_heat_mixture(n_rows, n_nodes, k, random_state=seed, **settings).X


def said(X, k=2, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        GraphHeatMixture(k, random_state=0, **settings).fit(X)
    return " ".join(str(w.message) for w in caught if w.category is ghmm.DataWarning)


@pytest.mark.parametrize("settings", [{}, {"beta": 0.1}, {"init_params": "kmeans"}])
@pytest.mark.parametrize(("n_rows", "k"), [(100, 1), (1000, 2), (20_000, 1)])
def test_one_wild_cell_is_set_aside(n_rows, k, settings):
    X = draw(n_rows, k)
    clean = GraphHeatMixture(k, random_state=0, **settings).fit(X)
    X[77, 4] = 60
    with pytest.warns(ghmm.DataWarning, match="a cell that lies far.* 60, in column 4"):
        found = GraphHeatMixture(k, random_state=0, **settings).fit(X)
    assert edge_f_measure(clean.backbone_, found.backbone_) > 0.85


@pytest.mark.parametrize("share", [0.005, 0.3])
@pytest.mark.parametrize("robust", [False, True])
def test_a_sentinel_is_named(share, robust):
    X = draw() + 20
    X[np.random.default_rng(0).random(1000) < share, 3] = 0
    assert re.search(
        "set aside.* 0, in column 3" if robust else " 0, .*3.*NaN", said(X, robust=robust)
    )


def test_heavy_tails_opposed_columns_and_wide_tables_are_sound():
    assert not said(draw(degrees_of_freedom=5, negative_share=0.5))
    assert not said(draw(30, 1, n_nodes=200, edge_probability=0.04), 1)


@pytest.mark.parametrize("seed", range(12))
def test_clean_data_draws_no_warning(seed):
    rng = np.random.default_rng(seed)
    n_rows, n_nodes, k = rng.choice([120, 900, 9000]), rng.choice([2, 6, 20]), rng.choice([1, 3])
    X = draw(n_rows, k, seed, n_nodes, edge_probability=0.6, mean_variance=rng.choice([0.5, 100]))
    X[rng.random(X.shape) < rng.choice([0, 0.1])] = np.nan
    assert not said(X, k)
