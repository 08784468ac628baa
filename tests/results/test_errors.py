"""The weights' standard errors, and the comparison of two clusters."""

import io
import pickle

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture
from ghmm._graphs.heat_density import HeatDensity
from ghmm.datasets import make_heat_chain, make_heat_mixture

pd = pytest.importorskip("pandas")


def numerical_variances(precisions, start):
    """The diagonal of the inverse Fisher information, averaged over some Gaussians."""
    total = 0
    for precision in precisions:
        steps = 1e-5 * np.eye(len(start))
        slopes = np.array([precision(start + h) - precision(start - h) for h in steps]) / 2e-5
        slopes = np.linalg.inv(precision(start)) @ slopes
        total += np.einsum("aij,bji->ab", slopes, slopes) / 2 / len(precisions)
    return np.diag(np.linalg.inv(total))


def random_graph(negative=0.0):
    settings = {"edge_probability": 0.4, "negative_share": negative, "random_state": 0}
    W = make_heat_mixture(2, 7, 1, **settings).adjacency[0]
    pairs = np.nonzero(np.triu(W))

    def laplacian_at(weights):
        graph = np.zeros((7, 7))
        graph[pairs] = weights[: len(pairs[0])]
        return oracle.laplacian(graph + graph.T)

    return W, pairs, laplacian_at


@pytest.mark.parametrize("scaling", range(3))
@pytest.mark.parametrize(("spans", "negative"), [([1], 0), ([1], 0.5), ([0.3, 2], 0)])
def test_heat_variances_invert_the_fisher_information(scaling, spans, negative):
    W, pairs, laplacian_at = random_graph(negative)
    size, n_scales = len(pairs[0]), (0, 1, 7)[scaling]

    def precision(span, x):
        u = np.exp(np.resize(x[size:], 7))
        return u[:, None] * expm(0.6 * span * laplacian_at(x)) * u

    precisions = [lambda x, span=span: precision(span, x) for span in spans]
    expected = numerical_variances(precisions, np.r_[W[pairs], np.zeros(n_scales)])
    found = HeatDensity(W, np.ones(7), 0.3, scaling).variances(np.array(spans))
    assert_allclose(found.selected[pairs], expected[:size], rtol=1e-5)
    fixed = [lambda x, own=own: own(np.r_[x, np.zeros(n_scales)]) for own in precisions]
    if n_scales:
        known = numerical_variances(fixed, W[pairs])
        assert_allclose((found.selected - found.by_scales)[pairs], known, rtol=1e-5)


@pytest.mark.slow
def test_the_laplacian_mixtures_errors_allow_for_its_bias():
    hits = []
    for seed in range(10):
        data = ghmm.datasets.make_smooth_mixture(
            500, 15, 1, edge_probability=0.3, random_state=seed
        )
        model = ghmm.GraphLaplacianMixture().fit(data.X)
        inside = np.abs(model.adjacency_ - data.adjacency) < 1.96 * model.edge_errors_
        hits.extend(inside[data.adjacency != 0])
    assert 0.88 <= np.mean(hits) <= 0.99


def test_groups_of_edges_lose_little(monkeypatch):
    W = make_heat_mixture(2, 60, 1, edge_probability=0.12, random_state=0).adjacency[0]
    density = HeatDensity(W, np.ones(60), 0.2, 2)
    exact = density.variances(np.ones(1)).selected
    monkeypatch.setattr("ghmm._graphs.heat_density._MOST_EDGES", 50)
    ratios = np.sqrt(density.variances(np.ones(1)).selected[W > 0] / exact[W > 0])
    assert ratios.min() > 0.85 and ratios.mean() > 0.95 and ratios.max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["plain", "missing", "tails", "ignored tails", "signed", "times", "memory"]
)
def test_intervals_cover_the_true_weights(case):
    hits, times = [], np.resize([0.1, 0.3, 0.5], 1500) if case == "times" else None
    for seed in range(20):
        shape = {"edge_probability": 0.3, "tau": 0.3 if times is None else times}
        shape["degrees_of_freedom"] = {"tails": 4, "ignored tails": 8}.get(case, np.inf)
        shape |= {"negative_share": 0.5 * (case == "signed"), "random_state": seed}
        model = GraphHeatMixture(tau=0.3, robust=case == "tails", signed=case == "signed")
        data, per_row = make_heat_mixture(1500, 12, 1, **shape), {"diffusion_time": times}
        if case == "memory":
            data, per_row = make_heat_chain(3000, 12, 1, autocorrelation=0.8, **shape), {}
            model = GraphHeatHMM(tau=0.3)
        if case == "missing":
            data.X[np.random.default_rng(seed).random(data.X.shape) < 0.15] = np.nan
        model.set_params(random_state=seed).fit(data.X, **per_row)
        inside = np.abs(model.adjacency_ - data.adjacency) < 1.96 * model.edge_errors_
        hits.extend(inside[data.adjacency != 0])
    assert 0.92 <= np.mean(hits) <= 0.98


def test_errors_follow_their_clusters_and_survive_saving(estimator, small):
    model = estimator(2, random_state=0).fit(small.X)
    errors, table = model.edge_errors_.copy(), model.compare(0, 1)
    assert_array_equal(errors > 0, np.broadcast_to(~np.eye(8, dtype=bool), errors.shape))
    model = model.select([1, 0])
    model.save(file := io.BytesIO())
    for copy in (model, ghmm.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.edge_errors_, errors[::-1])
        pd.testing.assert_frame_equal(copy.compare(1, 0), table)


def test_errors_have_the_unit_of_the_weights(small):
    half, quarter = (GraphHeatMixture(2, tau=t, random_state=0).fit(small.X) for t in (0.5, 0.25))
    assert_allclose(quarter.edge_errors_, 2 * half.edge_errors_)
    assert_allclose(quarter.compare(0, 1).z, half.compare(0, 1).z, atol=1e-9)


def test_a_model_without_errors_says_so(checkout):
    known = GraphHeatMixture()
    known = known.with_parameters(
        weights_=[0.5, 0.5], means_=np.eye(2), adjacency_=np.zeros((2, 2, 2))
    )
    old = checkout / "tests/releases/0.1.0"
    saved = ghmm.load(old / "default.npz"), pickle.loads((old / "default.pickle").read_bytes())
    for model in (known, *saved):
        assert not hasattr(model, "edge_errors_")
        for use in (lambda m: m.edge_errors_, lambda m: m.compare(0, 1)):
            with pytest.raises(ValueError, match=r"no edge_errors_.*Fit it"):
                use(model)


def test_compare_finds_the_pairs_that_differ():
    data = make_heat_mixture(2000, 12, edge_probability=0.3, tau=0.3, random_state=0)
    X = pd.DataFrame(data.X, columns=list("abcdefghijkl"))
    model = GraphHeatMixture(2, random_state=0).fit(X, labels=data.labels)
    table = model.compare(1, 0)
    at = X.columns.get_indexer(table.source), X.columns.get_indexer(table.target)
    assert len(table) == 66 and table.q_value.is_monotonic_increasing
    assert_array_equal(table.weight_first, model.adjacency_[1][at])
    assert_array_equal(table.weight_second, model.adjacency_[0][at])
    truth = (data.adjacency[1] - data.adjacency[0])[at]
    assert_array_equal(np.sign(table.z) * (table.q_value < 0.001), truth)


def test_forbidden_pairs_are_certain_and_not_compared(small):
    model = GraphHeatMixture(2, edge_mask=[(0, 1), (2, 5)], random_state=0).fit(small.X)
    assert np.count_nonzero(model.edge_errors_) == 8
    assert sorted(model.compare(0, 1).target) == [1, 5]
    for second, message in ((0, "different"), (2, "from 0 to 1")):
        with pytest.raises(ValueError, match=message):
            model.compare(0, second)


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "n_nodes", "p"), [(1000, 15, 0.3), (200, 20, 0.7)])
def test_two_halves_of_one_regime_rarely_differ(n_rows, n_nodes, p):
    n_false = 0
    for seed in range(60):
        X = make_heat_mixture(n_rows, n_nodes, 1, edge_probability=p, random_state=seed).X
        model = GraphHeatMixture(2, random_state=seed).fit(X, labels=np.arange(n_rows) % 2)
        n_false += model.compare(0, 1).q_value.min() < 0.05
    assert n_false <= 6
