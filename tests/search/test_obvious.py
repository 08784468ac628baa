"""What anyone would see, the search must find; and it must not spend clusters on single rows."""

import os
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm._search.starts import bimodality


def both(k, seed=0):
    return ghmm.GraphHeatMixture(k, signed=True, robust=True, random_state=seed)


def labelled(name):
    if "GHMM_DATA" not in os.environ:
        pytest.skip("GHMM_DATA is not set")
    table = pytest.importorskip("pandas").read_csv(Path(os.environ["GHMM_DATA"]) / name)
    return table.drop(columns="label"), table.label


def test_bimodality_is_that_of_the_best_cut():
    rng = np.random.default_rng(0)
    line = np.r_[rng.normal(size=700), rng.normal(8, size=300)]
    left = (700 * line[:700].var() + 300 * line[700:].var()) / 1000 / line.var()
    noise = np.sort(rng.normal(size=200_000))
    usual = (0.7 * noise[:140_000].var() + 0.3 * noise[140_000:].var()) / noise.var()
    lines = np.array([line, noise[::200], np.r_[noise[::200][1:], 1e6], np.ones(1000)])
    found = bimodality(lines)
    assert found[0] == pytest.approx(np.log(usual / left), abs=0.02)
    assert (found[1:] < 0.1).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["plain", "rare", "near copies", "factors", "mixed", "two steps"])
def test_a_step_in_one_column_among_many(kind, seed):
    rng = np.random.default_rng(seed)
    X, labels = (
        rng.normal(size=(900, 24)),
        1 * (rng.random(900) < (0.06 if kind == "rare" else 0.3)),
    )
    X[:, 0] += 6 * labels
    if kind == "near copies":
        X = np.c_[X, X[:, -6:] + 1e-3 * rng.normal(size=(900, 6))]
    elif kind == "factors":
        X += 3 * rng.normal(size=(900, 3)) @ rng.normal(size=(3, 24))
    elif kind == "mixed":
        X = X @ rng.normal(size=(24, 24))
    elif kind == "two steps":
        X[::2, 1] += 6
        labels[::2] += 2
    assert adjusted_rand_score(labels, both(labels.max() + 1, seed).fit_predict(X)) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_do_not_let_one_row_pass_for_many(seed):
    """A row at its cluster's mean has a Student weight of about N / 4."""
    X = np.random.default_rng(seed).standard_t(8, size=(500, 60))
    search = both(2, seed).fit(X).history_
    best = search["log_likelihood"][search["stage"] == "search"].max()
    assert best < both(1).fit(X).score(X)


def test_the_finished_model_decides_between_close_finalists():
    X, labels = labelled("clusters/banknote.csv")
    assert all(adjusted_rand_score(labels, both(2, s).fit_predict(X)) > 0.95 for s in range(3))


@pytest.mark.filterwarnings("ignore:The graphs leave out", "ignore:The fit set aside a cell")
def test_a_plant_with_paired_sensors():
    X, labels = labelled("series/tep/fault04.csv")
    assert adjusted_rand_score(labels, ghmm.GraphHeatHMM(2, random_state=0).fit_predict(X)) > 0.9


def three_clusters_and_an_outlier(distance, seed):
    rng, labels = np.random.default_rng(seed), np.arange(300) % 3
    X = rng.normal(size=(300, 4)) + 12 * np.eye(4)[labels]
    model = ghmm.GraphHeatMixture("auto", max_components=5, robust=False, random_state=seed)
    found = model.fit_predict(np.r_[X, X[:1] + distance * np.eye(4)[3]])
    assert adjusted_rand_score(labels, found[:300]) == 1
    return model


@pytest.mark.parametrize("seed", range(3))
def test_auto_gives_no_cluster_to_an_outlier_for_its_own_sake(seed):
    model = three_clusters_and_an_outlier(14, seed)
    assert model.n_components_ == 3 and np.argmin(model.candidates_["bic"]) == 3


@pytest.mark.filterwarnings("ignore:Only a row or two")
def test_auto_sets_apart_a_row_that_would_ruin_the_others():
    assert three_clusters_and_an_outlier(1e4, 0).n_components_ == 4


@pytest.mark.slow
def test_auto_on_a_table_with_outliers():
    model = ghmm.GraphHeatMixture("auto", max_components=9, random_state=0)
    assert np.bincount(model.fit_predict(load_breast_cancer().data)).min() >= 5
