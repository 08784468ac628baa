"""The call with no options, on the tables that once needed a switch or invented edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture
from ghmm._results.errors import differences
from ghmm.datasets import make_heat_chain, make_heat_mixture
from ghmm.metrics import edge_f_measure

seeds = pytest.mark.parametrize("seed", range(3))
heat_models = pytest.mark.parametrize("kind", [GraphHeatMixture, GraphHeatHMM])
all_models = pytest.mark.parametrize(
    "kind", [GraphHeatMixture, GraphHeatHMM, GraphLaplacianMixture]
)


def draw(seed, n_rows=800, n_nodes=12, k=1, **settings):
    settings = {"edge_probability": 0.25, "tau": 0.25} | settings
    return make_heat_mixture(n_rows, n_nodes, k, random_state=seed, **settings)


def fit(X, kind=GraphHeatMixture, k=1, **per_row):
    return kind(k, random_state=0).fit(X, **per_row)


def n_edges(model):
    return np.count_nonzero(model.adjacency_) // 2


@pytest.mark.parametrize(
    ("n_rows", "n_nodes", "p", "tau"), [(200, 20, 0.7, 0.5), (400, 20, 0.3, 1), (80, 50, 0.1, 0.3)]
)
def test_the_papers_data_gets_no_negative_edge(n_rows, n_nodes, p, tau):
    scores = []
    # After long diffusion a single fit's F swings, with or without the switch.
    for seed in range(6):
        data = draw(seed, n_rows, n_nodes, 2, edge_probability=p, tau=tau)
        model = fit(data.X, k=2)
        assert model.adjacency_.min() == 0
        unsigned = GraphHeatMixture(2, signed=False, random_state=0).fit(data.X)
        scores.append([edge_f_measure(data.adjacency, own.adjacency_) for own in (model, unsigned)])
    found, best = np.mean(scores, axis=0)
    assert found > max(best - 0.03, 0.9)


@seeds
@heat_models
def test_a_single_negative_edge_is_found(seed, kind):
    W = draw(seed).adjacency
    W[0, 0, 1] = W[0, 1, 0] = -1
    known = GraphHeatMixture(tau=0.25)
    known = known.with_parameters(weights_=[1], means_=np.zeros((1, 12)), adjacency_=W)
    model = fit(known.sample(1500, random_state=seed)[0], kind)
    assert np.argwhere(model.backbone_[0] < 0).tolist() == [[0, 1], [1, 0]]


@all_models
def test_covariances_include_the_tails(kind):
    X = draw(0, 8000, degrees_of_freedom=6).X
    model = fit(X, kind)
    X = model.sample(40_000, random_state=0)[0]
    assert model.degrees_of_freedom_ < 9
    assert np.trace(model.covariances_[0]) == pytest.approx(X.var(axis=0).sum(), rel=0.05)


@seeds
@all_models
@pytest.mark.parametrize("ties", ["copies", "bootstrap"])
def test_ties_do_not_collapse_the_tails(seed, kind, ties):
    rng, X = np.random.default_rng(seed), draw(seed, 45, 60, edge_probability=0.08).X
    rows = (
        rng.permutation(np.r_[:45, [seed] * 6]) if ties == "copies" else rng.integers(45, size=45)
    )
    model = fit(X[rows], kind)
    assert model.degrees_of_freedom_ > 3 and n_edges(model) < 400
    shifts = (model.means_[0] - X[rows].mean(axis=0)) / X.std(axis=0)
    assert np.abs(shifts).mean() < 0.15


@seeds
@heat_models
def test_items_that_are_mostly_zero_keep_their_means_and_edges(seed, kind):
    data = draw(seed, 1000)
    X = np.clip(np.round(data.X / data.X.std(axis=0) - 0.3), 0, 3)
    model = fit(X, kind)
    assert edge_f_measure(data.adjacency, model.backbone_) > 0.7
    assert np.median(np.abs(model.means_[0] - X.mean(axis=0)) / X.std(axis=0)) < 0.3


@pytest.mark.parametrize("seed", [0, 1, 2, 24, 43])
def test_a_series_that_is_mostly_zero_keeps_its_means(seed):
    X = make_heat_chain(3000, 10, 1, autocorrelation=0.8, tau=0.25, random_state=seed).X
    X = np.clip(np.round(X / X.std(axis=0) - 0.3), 0, 3)
    model = fit(X, GraphHeatHMM)
    assert model.lags_ == 2 and model.degrees_of_freedom_ > 3
    assert np.median(np.abs(model.means_[0] - X.mean(axis=0)) / X.std(axis=0)) < 0.3


def test_the_aligner_takes_copies_as_it_does_any_rows():
    X = draw(0, 400).X
    X[:150:2] = X[0]
    groups = np.arange(400) // 200
    aligned = ghmm.GroupAligner().fit_transform(X, groups=groups)
    assert_allclose(np.cov(aligned[:200].T), np.cov(aligned[200:].T), atol=0.05)


@seeds
@pytest.mark.parametrize("negative_share", [0, 0.5])
@pytest.mark.parametrize("n_rows", [1500, 20_000])
def test_an_autoregression_invents_no_edges(seed, negative_share, n_rows):
    shape = {"edge_probability": 0.15, "tau": 0.25, "negative_share": negative_share}
    data = make_heat_chain(n_rows, 20, 1, autocorrelation=0.9, random_state=seed, **shape)
    model = fit(data.X)
    # The variance of a product's mean is (1 + 0.81) / (1 - 0.81) times that of independent rows.
    assert model.memory_ == pytest.approx(9.5, rel=0.3)
    assert edge_f_measure(data.adjacency, model.adjacency_) > 0.85
    assert model.bic(data.X) == pytest.approx(model.candidates_["bic"][0])


def test_errors_comparisons_and_k_allow_for_dependent_rows():
    hits, discoveries, shape = [], 0, {"autocorrelation": 0.8, "tau": 0.5, "edge_probability": 0.25}
    for seed in range(12):
        data = make_heat_chain(3000, 8, 1, random_state=seed, **shape)
        model = fit(data.X, k=2, labels=np.arange(3000) // 1500)
        inside = np.abs(model.adjacency_ - data.adjacency) < 1.96 * model.edge_errors_
        hits.extend(inside[:, data.adjacency[0] != 0].ravel())
        discoveries += differences(model._fitted, 0, 1)["q_value"].min() < 0.05
    assert 0.88 < np.mean(hits) < 0.995 and discoveries <= 2
    assert GraphHeatMixture("auto", max_components=3, random_state=0).fit(data.X).n_components_ == 1


def test_repeated_rows_count_once_and_weights_count_in_full():
    X = draw(0, 300).X
    once, repeated = fit(X), fit(np.repeat(X, 5, axis=0))
    weighted, edges = fit(X, sample_weight=np.full(300, 5)), once.adjacency_ != 0
    assert once.memory_ == weighted.memory_ == 1 and 4 < repeated.memory_ < 6.5
    for model, ratio in (repeated, 1), (weighted, 5**-0.5):
        found = np.median(model.edge_errors_[edges] / once.edge_errors_[edges])
        assert found == pytest.approx(ratio, rel=0.15)


@seeds
def test_a_sorted_table_is_no_time_series(seed):
    data = draw(seed, 900, k=3, mean_variance=25)
    assert fit(data.X[np.argsort(data.labels)], k=3).memory_ == 1
    data = draw(seed)
    for key in data.X[:, 0], data.X.sum(axis=1):
        assert edge_f_measure(data.adjacency, fit(data.X[key.argsort()]).adjacency_) > 0.9


@heat_models
@pytest.mark.parametrize("n_rows", [200, 1000, 20_000])
def test_random_walks_get_the_graph_of_their_steps(kind, n_rows):
    unrelated = np.random.default_rng(0).normal(size=(n_rows, 10)).cumsum(axis=0)
    assert n_edges(fit(unrelated, kind)) <= 1
    data = draw(0, n_rows)
    steps = data.X - data.X.mean(axis=0)
    assert edge_f_measure(data.adjacency, fit(steps.cumsum(axis=0), kind).adjacency_) > 0.85


@seeds
@heat_models
def test_a_few_unrelated_trends_are_not_joined(seed, kind):
    data, rng = draw(seed, 1500), np.random.default_rng(seed)
    trends = np.linspace(0, 5, 1500)[:, None] * [1, -1, 2] + rng.normal(size=(1500, 3))
    graph = fit(np.c_[data.X, trends], kind).adjacency_[0]
    assert not graph[12:, 12:].any() and edge_f_measure(data.adjacency[0], graph[:12, :12]) > 0.9


@seeds
@all_models
@pytest.mark.parametrize("column", ["total", "rounded mean", "subtotal"])
def test_a_column_that_others_determine_has_no_edges(seed, kind, column):
    X = draw(seed).X
    extra = {"total": X.sum(1), "rounded mean": X.mean(1).round(3), "subtotal": X[:, :4].sum(1)}
    with pytest.warns(ghmm.DataWarning, match="leave out column 12,"):
        graph = fit(np.c_[X, extra[column]], kind).backbone_[0]
    assert not graph[12].any()
    assert edge_f_measure(fit(X, kind).backbone_[0], graph[:12, :12]) > 0.8


@seeds
def test_shares_of_unrelated_amounts_have_next_to_no_edges(seed):
    rng = np.random.default_rng(seed)
    amounts = np.exp(rng.normal(size=(500, 30)) + 1.5 * rng.normal(size=30))
    with pytest.warns(ghmm.DataWarning, match="log-ratios"):
        assert n_edges(fit(100 * amounts / amounts.sum(axis=1, keepdims=True))) <= 8


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "missing"), [(0.3, 0.15), (0.6, 0)])
def test_compare_keeps_its_rate_with_missing_cells_and_after_long_diffusion(tau, missing):
    scores = []
    for seed in range(40):
        data = draw(seed, 1000, 10, tau=tau, edge_probability=0.35, negative_share=0.5)
        data.X[np.random.default_rng(seed).random(data.X.shape) < missing] = np.nan
        model = fit(data.X, k=2, labels=np.arange(1000) // 500)
        scores.append(differences(model._fitted, 0, 1)["z"])
    assert 0.7 < np.mean(np.square(scores)) < 1.03


@pytest.mark.slow
def test_the_classic_tables_draw_no_warning(real_data):
    pd, scores = pytest.importorskip("pandas"), []
    for path in sorted((real_data / "clusters").glob("*.csv")):
        X = pd.read_csv(path)
        truth = X.pop("label")
        scores.append(adjusted_rand_score(truth, fit(X, k=truth.nunique()).predict(X)))
    assert np.mean(scores) > 0.78


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_chain_converges_on_uber(real_data):
    path = real_data / "uber_manhattan" / "signals_june_workdays.csv"
    X = pytest.importorskip("pandas").read_csv(path, index_col=0).to_numpy()
    assert all(GraphHeatHMM(4, random_state=seed).fit(X).converged_ for seed in range(3))


@seeds
def test_doubtful_edges_do_not_blur_two_columns_that_are_nearly_one(seed):
    X = draw(seed, 1100, 20, 1, edge_probability=0.7, tau=0.1).X
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    covariance = GraphHeatMixture(signed=True).fit(X[:100]).covariances_[0]
    difference = np.eye(20)[0] - np.eye(20)[1]
    assert difference @ covariance @ difference < 4 * np.var(X[100:] @ difference)
