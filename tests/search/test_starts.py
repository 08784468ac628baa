"""The sample, the starting points, and the choice among them."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import _core
from ghmm._em.e_step import IndependentRows
from ghmm._search import sample, starts
from ghmm._search.problem import Search


@pytest.mark.parametrize("n_values", [2, 30, 10**6])
def test_the_sample_is_sorted_with_repeats_merged(n_values):
    rng = np.random.default_rng(0)
    # Of either sign, and so with both kinds of zero.
    X = rng.integers(0, n_values, (80, 3)) * rng.choice([-0.1, 0.1], (80, 3))
    X[rng.random(X.shape) < 0.1] = np.nan
    X, times, weights = X[rng.integers(0, 80, 120)], rng.integers(1, 3, 120) / 2, rng.random(120)
    found = sample.canonical(IndependentRows(X, weights, times))
    keys = np.nan_to_num(np.column_stack([X, times]), nan=1e9) + 0.0
    expected, groups = np.unique(keys, axis=0, return_inverse=True)
    assert_array_equal(np.nan_to_num(np.c_[found.values, found.times], nan=1e9), expected)
    assert_allclose(found.weights, np.bincount(groups.ravel(), weights))


@pytest.mark.parametrize(("n_rows", "n_nodes"), [(1, 1), (64, 3), (201, 17)])
def test_kmeans_ends_with_each_row_nearest_its_own_mean(n_rows, n_nodes):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(n_rows, n_nodes)), rng.random(n_rows)
    labels = _core.kmeans(X, weights, rng.random((4, 3)))
    used = np.unique(labels)
    centres = [np.average(X[labels == k], 0, weights[labels == k]) for k in used]
    assert len(used) == min(n_rows, 4)
    assert_array_equal(labels, used[cdist(X, centres).argmin(axis=1)])


@pytest.mark.parametrize("seed", range(5))
def test_kmeans_seeds_reach_every_distant_group(seed):
    rng = np.random.default_rng(seed)
    truth = np.repeat(np.arange(5), [300, 3, 40, 3, 100])
    X = rng.normal(size=(len(truth), 5)) + 300 * np.eye(5)[truth]
    labels = _core.kmeans(X, np.ones(len(X)), rng.random((5, 3)))
    assert adjusted_rand_score(truth, labels) == 1


def test_tally_by_label_and_time():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(700, 5)), rng.random(700)
    labels, times = rng.integers(0, 2, 700).astype(np.intp), rng.integers(1, 3, 700) / 2
    found = starts.tally(
        IndependentRows(X, weights, times), np.eye(3)[labels], np.array([0.5, 1, 2]), None
    )
    for (t, time), k in zip([*enumerate([0.5, 1, 2])] * 3, np.repeat(range(3), 3), strict=True):
        shares, centred = weights * (labels == k) * (times == time), X - found.origins[k]
        assert_allclose(found.counts[t, k], shares.sum())
        assert_allclose(found.sums[t, k], shares @ centred)
        assert_allclose(found.scatters[t, k], centred.T * shares @ centred)


def test_only_the_same_grouping_is_a_repeat():
    labellings = [[0, 0, 1, 2], [2, 2, 0, 1], [0, 1, 1, 2], [0, 0, 1, 1], [2, 2, 0, 0]]
    kept = starts.distinct(map(np.array, labellings))
    assert_array_equal(kept, [labellings[0], labellings[2], labellings[3]])


def test_repeated_starts_run_once(monkeypatch):
    data = ghmm.datasets.make_heat_mixture(200, 8, mean_variance=25, tau=0.1, random_state=0)
    scores, start = [], Search.start

    def noted(search, labels, n_components):
        if len(labels) == 200:
            scores.append(adjusted_rand_score(data.labels[np.argsort(data.X[:, 0])], labels))
        return start(search, labels, n_components)

    monkeypatch.setattr(Search, "start", noted)
    monkeypatch.setattr("ghmm._search.explore.split_and_merge", lambda _, run, *__: run)
    ghmm.GraphHeatMixture(2, signed=False, robust=False, random_state=0).fit(data.X)
    # Once among the three starts by means, and once among the four by shape.
    assert scores.count(1.0) == 2 and len(scores) == 4


@pytest.mark.slow
def test_clusters_that_share_a_mean_on_many_nodes():
    """So faint, and with so few rows per node, that EM cannot leave random labels."""
    data = ghmm.datasets.make_heat_mixture(
        800, 160, edge_probability=10 / 160, tau=0.06, mean_variance=0, random_state=0
    )
    labels = ghmm.GraphHeatMixture(2, random_state=0).fit_predict(data.X)
    assert adjusted_rand_score(data.labels, labels) > 0.8


@pytest.mark.parametrize(("n_rows", "n_extra"), [(3000, 0), (3001, 1)])
def test_the_table_is_swept_for_the_winner_only_if_the_sample_is_not_all_of_it(
    monkeypatch, n_rows, n_extra
):
    X, swept, e_step = np.random.default_rng(0).normal(size=(n_rows, 3)), [], IndependentRows.e_step

    def noted(table, *rest, **options):
        swept.append(np.array_equal(table.values, X))
        return e_step(table, *rest, **options)

    monkeypatch.setattr(IndependentRows, "e_step", noted)
    model = ghmm.GraphHeatMixture().fit(X)
    assert sum(swept) == np.count_nonzero(model.history_["stage"] != "search") + n_extra


@pytest.mark.parametrize(
    ("bar", "expected"), [(-np.inf, {0: 8, 1: 2, 2: 2, 3: 2}), (0.0, {0: 2, 1: 2, 2: 2, 3: 2})]
)
def test_runs_that_cannot_catch_up_are_left_behind(bar, expected):
    """Run k gains 0.01 an iteration from -1 - k, so the second is in the better half in vain."""
    reached = {}

    class Scripted(Search):
        def start(self, labels, n_components):
            return SimpleNamespace(k=int(labels.sum()))

        def each(self, task, items, n_components):
            return list(map(task, items))

        def is_sound(self, run):
            return True

        def advance(self, run, until):
            reached[run.k], history = until, -1 - run.k + 0.01 * np.arange(until)
            return SimpleNamespace(k=run.k, history=history, log_likelihood=history[-1])

    labellings = [1 * (np.arange(9) < k) for k in range(4)]
    assert Scripted(SimpleNamespace(tol=1e-3), None).race(labellings, 2, bar=bar)[0].k == 0
    assert reached == expected
