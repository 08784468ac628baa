"""Errors and comparisons that count groups as the evidence."""

import io
import pickle
import tracemalloc

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import logm

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture
from ghmm._results.errors import over_groups

pd = pytest.importorskip("pandas")
PAIRS = np.triu_indices(6, 1)


def fit(X, size=1, kind=GraphHeatMixture, options=(), **per_row):
    return kind(size, random_state=0, **dict(options)).fit(X, **per_row)


def population_weights(graph, spread):
    own = np.triu(graph) * np.random.default_rng(0).lognormal(
        -(spread**2) / 2, spread, (4000, 6, 6)
    )
    own += own.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(own - own.sum(axis=1)[:, None] * np.eye(6))
    return 2 * logm((vectors * np.exp(values / 2)[:, None] @ vectors.swapaxes(1, 2)).mean(axis=0))


def leave_one_out(statistic, groups):
    found = np.array([statistic(groups != g) for g in np.unique(groups)])
    return (len(found) - 1) * found.var(axis=0)


@pytest.mark.parametrize("contrast", [(1, 0), (1, -1)])
def test_the_variance_is_the_jackknife_of_the_logarithm(contrast):
    X, groups, halves, _ = oracle.subjects(0, 30, 400, change=0.3)
    model = fit(X, 2, labels=halves, groups=groups)

    def statistic(rows):
        logarithms = [logm(np.cov(X[rows & (halves == k)].T))[PAIRS] for k in (0, 1)]
        return np.dot(contrast, logarithms)

    variances, freedom = over_groups(model._fitted, np.array(contrast, float))
    assert_allclose(variances[PAIRS], leave_one_out(statistic, groups), rtol=0.2)
    assert 28 < freedom <= 29


@pytest.mark.slow
@pytest.mark.parametrize("case", ["tails", "missing", "times", "weights", "smooth"])
def test_the_variance_is_that_of_refits_without_each_group(case):
    X, groups, _, _ = oracle.subjects(1, 25, 300)
    rng, kind, options, per_row = np.random.default_rng(0), GraphHeatMixture, {}, {}
    if case == "tails":
        X, options = X * np.sqrt(3 / rng.chisquare(3, (len(X), 1))), {"robust": True}
    elif case == "missing":
        X[rng.random(X.shape) < 0.15] = np.nan
    elif case == "times":
        per_row["diffusion_time"] = rng.choice([0.45, 0.55], len(X))
    elif case == "weights":
        per_row["sample_weight"] = rng.integers(3, size=len(X))
    else:
        kind = GraphLaplacianMixture

    def statistic(rows):
        own = {name: values[rows] for name, values in per_row.items()}
        return fit(X[rows], 1, kind, options, **own)._estimates[0][PAIRS]

    model = fit(X, 1, kind, options, groups=groups, **per_row)
    ratios = over_groups(model._fitted, np.ones(1))[0][PAIRS] / leave_one_out(statistic, groups)
    assert 0.8 < np.median(ratios) < 1.2


def test_groups_change_the_errors_alone(estimator):
    X, groups, halves, _ = oracle.subjects(0)
    plain, grouped = (fit(X, 2, estimator, labels=halves, groups=g) for g in (None, groups))
    oracle.assert_same_fit(plain, grouped)
    assert (grouped.edge_errors_ >= plain.edge_errors_).all()
    assert (grouped.edge_errors_ > 1.2 * plain.edge_errors_).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GraphHeatMixture, GraphHeatHMM])
@pytest.mark.parametrize(("n_groups", "spread"), [(10, 0.35), (10, 0), (30, 0.25)])
def test_intervals_cover_the_weights_of_the_mean_covariance(kind, n_groups, spread):
    hits = []
    for seed in range(60):
        X, groups, _, graph = oracle.subjects(seed, n_groups, 200, spread=spread)
        model = fit(X, 1, kind, {"tau": 0.25}, groups=groups)
        truth = population_weights(graph, spread)
        hits.extend((np.abs(model.adjacency_ - truth) < 1.96 * model.edge_errors_)[0, graph > 0])
    assert 0.92 <= np.mean(hits) <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("loudness", [0, 2.5])
def test_halves_of_one_population_rarely_differ(loudness):
    n_false = np.zeros(2)
    for seed in range(40):
        X, groups, _, _ = oracle.subjects(seed, 20, 300)
        X *= np.random.default_rng(seed).lognormal(0, loudness, 20)[groups, None]
        for i, given in enumerate((groups, None)):
            n_false[i] += fit(X, 2, labels=groups % 2, groups=given).compare(0, 1).q_value[0] < 0.05
    assert n_false[0] <= 4 and n_false[1] >= 15


@pytest.mark.slow
@pytest.mark.parametrize("standardised", [False, True])
def test_halves_of_real_subjects_rarely_differ(real_data, standardised):
    X = pd.read_csv(real_data / "fmri_subjects/signals.csv", index_col=0)
    groups = pd.read_csv(real_data / "fmri_subjects/labels.csv").subject.to_numpy()
    X = ghmm.GroupAligner("spread").fit_transform(X, groups=groups) if standardised else X
    splits = (np.random.default_rng(seed).permutation(67)[groups] % 2 for seed in range(30))
    least = [fit(X, 2, labels=own, groups=groups).compare(0, 1).q_value[0] for own in splits]
    assert np.mean(np.less(least, 0.05)) <= 0.1


@pytest.mark.slow
def test_a_change_within_groups_shows_as_in_a_paired_test():
    ours, paired = [], []
    for seed in range(30):
        X, groups, halves, _ = oracle.subjects(seed, 15, 300, change=0.25)
        table = fit(X, 2, labels=halves, groups=groups).compare(1, 0)
        ours.append(table.set_index(["source", "target"]).z[0, 1])
        own = [logm(np.cov(rows.T))[0, 1] for rows in np.split(X, 30)]
        paired.append(stats.norm.isf(stats.ttest_rel(own[1::2], own[::2]).pvalue / 2))
    assert np.mean(ours) > 0.95 * np.mean(paired) > 3


@pytest.mark.parametrize("n_groups", [2, 8])
def test_recordings_count_as_groups(n_groups):
    X, groups, _, _ = oracle.subjects(0, n_groups)
    given = fit(X, 1, GraphHeatHMM, groups=groups).edge_errors_
    assert_allclose(fit(X, 1, GraphHeatHMM, lengths=[120] * n_groups).edge_errors_, given)
    assert fit(X, 1, GraphHeatHMM, lengths=[len(X), 0])._group_covariances.size == 0
    assert_allclose(fit(np.split(X, n_groups)).edge_errors_, fit(X, groups=groups).edge_errors_)
    assert_array_equal(fit(X, groups=np.zeros(len(X))).edge_errors_, fit(X).edge_errors_)


@pytest.mark.parametrize("n_groups", [12, 300])
def test_neither_order_nor_threads_nor_batches_matter(n_groups, monkeypatch):
    X, groups, halves, _ = oracle.subjects(0, n_groups, 20)
    expected = fit(X, 2, labels=halves, groups=groups)._group_covariances
    order = np.random.default_rng(0).permutation(len(X))
    monkeypatch.setattr("ghmm._results.errors._BATCH", 1)
    model = fit(X[order], 2, options={"n_jobs": 1}, labels=halves[order], groups=groups[order])
    assert_allclose(model._group_covariances, expected, atol=0.02 * expected.max())


def test_groups_of_one_row_give_the_rows_own_errors():
    X = oracle.subjects(0, spread=0)[0]
    ratios = fit(X, groups=np.arange(len(X))).edge_errors_[0][PAIRS] / fit(X).edge_errors_[0][PAIRS]
    assert ratios.min() >= 1 and ratios.mean() < 1.1


def test_a_cluster_of_one_group_is_compared_by_rows_with_a_warning():
    X, groups, _, _ = oracle.subjects(0, 2, 600)
    plain, grouped = (
        fit(X, 2, options={"signed": True}, labels=groups, groups=g) for g in (None, groups)
    )
    with pytest.warns(ghmm.DataWarning, match="Cluster . rests on one group"):
        pd.testing.assert_frame_equal(grouped.compare(0, 1), plain.compare(0, 1))


def test_the_record_follows_its_clusters_and_survives_saving():
    X, groups, halves, _ = oracle.subjects(0, 18)
    model = fit(X, 3, labels=halves + (groups > 8), groups=groups)
    errors, table = model.edge_errors_.copy(), model.compare(2, 0)
    model = model.select([2, 0])
    model.save(file := io.BytesIO())
    for copy in (model, ghmm.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.edge_errors_, errors[[2, 0]])
        pd.testing.assert_frame_equal(copy.compare(0, 1), table)
    assert model.set_params(n_components=2).fit(X)._group_covariances.size == 0


@pytest.mark.slow
def test_memory_does_not_grow_with_the_groups():
    data, peaks = ghmm.datasets.make_heat_mixture(6000, 60, 3, random_state=0), []
    for n_groups in (10, 120):
        tracemalloc.start()
        fit(data.X, 3, options={"n_jobs": 1}, labels=data.labels, groups=np.arange(6000) % n_groups)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * 120 * 3 * 60**2 * 8
