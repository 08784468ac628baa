"""Clusters pool their evidence for an edge as far as their graphs agree."""

import tracemalloc

import numpy as np
import oracle
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter
from scipy.spatial.distance import squareform

from ghmm import GraphHeatHMM, GraphHeatMixture
from ghmm._graphs.edge_selection import Evidence, judge_edges
from ghmm.metrics import edge_f_measure

seeds = pytest.mark.parametrize("seed", range(2))


def related(seed, kept, n_rows=60, times=0.15, negative=0.0):
    rng, shape = np.random.default_rng(seed), (5, 435)
    sizes = rng.uniform(0.6, 1.4, shape) * np.where(rng.random(shape) < negative, -1, 1)
    common, *own = (rng.random(shape) < 3.5 / 30) * sizes
    graphs = np.array([squareform(np.where(rng.random(435) < kept, common, w)) for w in own])
    labels, times = np.repeat(np.arange(4), n_rows), np.resize(times, 4 * n_rows)
    X = rng.normal(size=(4 * n_rows, 30))
    for k, W in enumerate(graphs):
        for time in np.unique(times):
            rows = (labels == k) & (times == time)
            X[rows] = X[rows] @ expm(-time * oracle.laplacian(W))
    return X, labels, graphs


def scores(X, labels, graphs, settings=None, **per_row):
    """Return the F of the clusters together, and of each alone."""
    model = GraphHeatMixture(4, random_state=0, **settings or {})
    together = model.fit(X, labels=labels, **per_row).adjacency_
    model.set_params(n_components=1)
    alone = [
        model.fit(X[rows], **{name: own[rows] for name, own in per_row.items()}).adjacency_[0]
        for rows in labels == np.arange(4)[:, None]
    ]
    return [edge_f_measure(graphs, np.abs(found)) for found in (together, np.array(alone))]


@seeds
@pytest.mark.parametrize(("kept", "gain"), [(0, -0.03), (0.8, 0.07), (1, 0.18)])
def test_the_gain_grows_with_the_agreement(seed, kept, gain):
    together, alone = scores(*related(seed, kept))
    assert together > alone + gain


@seeds
@pytest.mark.parametrize("feature", ["mask", "missing", "groups", "times", "signs"])
def test_every_kind_of_fit_gains(seed, feature):
    rng, times = np.random.default_rng(seed), (0.1, 0.2) if feature == "times" else 0.15
    X, labels, graphs = related(seed, 1, times=times, negative=0.4 * (feature == "signs"))
    mask = squareform(rng.random(435) < 0.6) | (graphs[0] != 0)
    X[rng.random(X.shape) < 0.1 * (feature == "missing")] = np.nan
    settings = {"mask": {"edge_mask": mask}, "signs": {"signed": True}}.get(feature)
    per_row = {
        "groups": {"groups": np.arange(240) // 12},
        "times": {"diffusion_time": np.resize(times, 240)},
    }
    together, alone = scores(X, labels, graphs, settings, **per_row.get(feature, {}))
    assert together > max(alone + 0.12, 0.8)


@seeds
def test_the_regimes_of_a_chain_gain(seed):
    X, labels, graphs = related(seed, 1, 90)
    X = lfilter([np.sqrt(0.75)], [1, -0.5], X, axis=0) + 2 * np.eye(4, 30)[labels]
    assert edge_f_measure(graphs, GraphHeatHMM(4).fit(X, labels=labels).adjacency_) > 0.85


@seeds
def test_a_cluster_keeps_the_clear_edges_that_are_its_own(seed):
    X, labels, graphs = related(seed, 0.8, 1000)
    found = GraphHeatMixture(4, tau=0.15).fit(X, labels=labels).adjacency_
    own = (graphs > 0) & (np.count_nonzero(graphs, axis=0) == 1)
    assert found[own].all() and found[own].sum() / graphs[own].sum() == pytest.approx(1, abs=0.06)
    assert np.mean(found[(graphs == 0) & (np.count_nonzero(graphs, axis=0) == 3)] != 0) < 0.1


@seeds
def test_a_stranger_neither_borrows_nor_lends(seed):
    X, labels, graphs = related(seed, 1)
    other, _, own = related(seed + 10, 1)
    X[:60], graphs[0] = other[:60], own[0]
    found = GraphHeatMixture(4).fit(X, labels=labels).adjacency_
    alone = GraphHeatMixture(1).fit(X[:60]).adjacency_
    assert edge_f_measure(graphs[1:], found[1:]) > 0.82
    assert edge_f_measure(graphs[:1], found[:1]) > edge_f_measure(graphs[:1], alone) - 0.06


def test_probabilities_are_calibrated_for_common_and_own_edges():
    rng, shape = np.random.default_rng(0), (5, 200 * 199 // 2)
    common, *own = (rng.random(shape) < 0.1) * rng.uniform(1.5, 4, shape)
    weights = np.where(rng.random((4, shape[1])) < 0.7, common, own)
    evidence = [Evidence(rng.normal(w), np.ones(len(w)), True) for w in weights]
    chances = np.array([own.probabilities for own in judge_edges(evidence)])
    elsewhere = (chances > 0.5).sum(axis=0) - (chances > 0.5) >= 2
    for among in elsewhere, ~elsewhere:
        for low in 0, 0.25, 0.5, 0.75:
            cells = among & (low <= chances) & (chances < low + 0.25)
            assert np.mean(weights[cells] > 0) == pytest.approx(chances[cells].mean(), abs=0.11)


def test_memory_is_a_small_multiple_of_the_graphs():
    rng = np.random.default_rng(0)
    scores = [rng.normal(3 * (rng.random(79_800) < 0.02)) for _ in range(6)]
    evidence = [Evidence(own, np.ones(len(own)), True) for own in scores]
    tracemalloc.start()
    judge_edges(evidence)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * 6 * scores[0].nbytes


@seeds
def test_noise_has_hardly_an_edge(seed):
    X = np.random.default_rng(seed).normal(size=(70, 200))
    assert np.count_nonzero(GraphHeatMixture(3).fit(X, labels=np.arange(70) % 3).adjacency_) <= 20


def test_small_subtypes_get_graphs_like_the_large(real_data):
    pd = pytest.importorskip("pandas")
    X = pd.read_csv(real_data / "wide/khan.csv")
    labels = pd.factorize(X.pop("label"))[0]
    degrees = GraphHeatMixture(4).fit(X, labels=labels).adjacency_.astype(bool).sum(axis=2).mean(1)
    assert degrees.min() > 1 and degrees.max() < 20


def test_a_wide_fit_holds_few_matrices():
    """At 2,000 columns, sixty would be 2 GB."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 5)) @ rng.normal(size=(5, 500)) + rng.normal(size=(60, 500))
    X += 2 * rng.normal(size=(4, 500)).repeat(15, axis=0)
    tracemalloc.start()
    model = GraphHeatMixture(4, random_state=0, n_jobs=2).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.adjacency_.any() and peak < 60 * model.adjacency_[0].nbytes
