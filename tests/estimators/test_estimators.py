"""What the estimators promise about their attributes, methods and EM runs."""

import pickle

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ghmm
from ghmm import GraphHeatMixture, GraphLaplacianMixture
from ghmm._em.loop import EM
from ghmm._graphs.heat import HeatModel
from ghmm._search.explore import Explorer

quiet = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
PAPER = {
    "scale": "none", "beta": 0.1, "init_params": "random_model", "signed": False, "robust": False
}  # fmt: skip


@quiet
@pytest.mark.filterwarnings("ignore::ghmm.DataWarning")
@parametrize_with_checks(
    [
        GraphHeatMixture(),
        GraphHeatMixture(**PAPER),
        GraphHeatMixture(signed=True, robust=False),
        GraphLaplacianMixture(),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_works_with_scikit_learn_tools(estimator, small):
    pipeline = make_pipeline(StandardScaler(), estimator(random_state=0))
    grid = {f"{estimator.__name__.lower()}__n_components": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(small.X)
    assert list(search.best_params_.values()) == [2]
    copy = pickle.loads(pickle.dumps(search.best_estimator_))
    assert_array_equal(copy.score_samples(small.X), search.score_samples(small.X))
    with pytest.raises(NotFittedError):
        clone(copy[-1]).predict(small.X)


@pytest.mark.parametrize("scale", ["node", "cluster", "none"])
@pytest.mark.parametrize("beta", ["auto", 0.2])
def test_density_is_that_of_the_public_attributes(small, scale, beta):
    model = GraphHeatMixture(2, tau=0.2, scale=scale, beta=beta, random_state=0).fit(small.X)
    covariances = oracle.heat_covariances(model)
    tails = model.degrees_of_freedom_
    densities, shares = oracle.e_step(small.X, model.weights_, model.means_, covariances, tails)
    assert_allclose(model.score_samples(small.X), densities, rtol=1e-9)
    assert_allclose(model.predict_proba(small.X), shares, atol=1e-9)
    assert_allclose(oracle.shapes(model), covariances, atol=1e-12)
    assert_allclose(model.laplacians_, list(map(oracle.laplacian, model.adjacency_)))
    # The attributes and the record come from one run, which ended on an E-step.
    assert model.score(small.X) == pytest.approx(model.history_["log_likelihood"][-1])

    n_scales = {"node": 16, "cluster": 2, "none": 0}[scale]
    assert len(set(model.scales_.ravel()) - {1}) == n_scales
    size = 1 + 2 + 16 + n_scales + np.count_nonzero(model.adjacency_) / 2
    assert model.aic(small.X) == pytest.approx(-2 * densities.sum() + 2 * size)
    assert model.bic(small.X) == pytest.approx(-2 * densities.sum() + np.log(300) * size)
    assert model.bic(small.X) == pytest.approx(model.candidates_["bic"][0])


def test_laplacian_mixture_is_gaussian_off_the_constant_vector(small):
    model = GraphLaplacianMixture(2, mean_degree=3, robust=False, random_state=0).fit(small.X)
    basis = null_space(np.ones((1, 8)))
    precisions = basis.T @ model.laplacians_ @ basis + model.epsilons_[:, None, None] * np.eye(7)
    covariances = np.linalg.inv(precisions)
    expected = oracle.e_step(small.X @ basis, model.weights_, model.means_ @ basis, covariances)[0]
    assert_allclose(model.score_samples(small.X + np.arange(300)[:, None]), expected, rtol=1e-8)
    assert_allclose(model.covariances_, basis @ covariances @ basis.T, atol=1e-9)
    assert_allclose(np.count_nonzero(model.adjacency_, axis=(1, 2)) / 8, 3, atol=0.3)


@quiet
def test_paper_settings_run_the_papers_iteration():
    X = ghmm.datasets.make_heat_mixture(200, 7, tau=0.15, random_state=0).X
    model = GraphHeatMixture(2, tau=0.3, **PAPER, max_iter=1, warm_start=True, random_state=0).fit(
        X
    )
    for _ in range(3):
        expected = oracle.paper_iteration(
            X, model.weights_, model.means_, model.adjacency_, 0.3, 0.1
        )
        model.fit(X)
        for found, wanted in zip(
            (model.weights_, model.means_, model.adjacency_), expected, strict=True
        ):
            assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.parametrize("settings", [{}, {"beta": 0.1}, {"init_params": "random_model"}])
@pytest.mark.parametrize("counts", [False, True])
def test_units_and_origins_do_not_matter(settings, counts):
    X = ghmm.datasets.make_heat_mixture(400, 10, 3, edge_probability=0.3, tau=0.3, random_state=1).X
    X = np.round(8 * X) if counts else X
    units = np.geomspace(1e-8, 1e8, 10)
    first = GraphHeatMixture(3, random_state=0, **settings).fit(X)
    second = clone(first).fit(Y := (X + 100 * np.arange(10)) * units)
    assert_array_equal(first.predict(X), second.predict(Y))
    assert_allclose(first.adjacency_, second.adjacency_, atol=1e-6)
    assert_allclose(first.scales_ * units, second.scales_, rtol=1e-6)


def test_tau_only_sets_the_unit_and_row_order_does_not_matter(small):
    first = GraphHeatMixture(2, tau=0.5, random_state=0).fit(small.X)
    second = GraphHeatMixture(2, tau=5e-4, random_state=0).fit(small.X[::-1])
    assert_allclose(second.adjacency_, 1000 * first.adjacency_, rtol=1e-7)


@pytest.mark.parametrize("init", ["auto", "kmeans", "random", "random_model"])
def test_every_start_finds_clear_clusters(estimator, small, init):
    model = estimator(2, init_params=init, n_init=3, random_state=0)
    labels = model.fit_predict(small.X)
    assert ghmm.metrics.clustering_nmse(small.labels, labels) < 1 and model.converged_
    assert_array_equal(labels, clone(model).fit(small.X).predict(small.X))


@quiet
def test_restarts_have_their_own_seeds_and_the_best_wins(small, monkeypatch):
    runs, run_em = [], EM.run
    monkeypatch.setattr(EM, "run", lambda *a: runs.append(run_em(*a)) or runs[-1])
    settings = {**PAPER, "max_iter": 2, "random_state": 0, "n_jobs": 1}
    model = GraphHeatMixture(3, n_init=4, **settings).fit(small.X)
    scores = [run.log_likelihood for run in runs]
    assert len(set(scores)) == len(runs) == 4
    assert model.score(small.X) == pytest.approx(max(scores))
    assert GraphHeatMixture(3, n_init=1, **settings).fit(small.X).score(small.X) == pytest.approx(
        scores[0]
    )


@pytest.mark.parametrize("make", [int, np.random.RandomState, np.random.default_rng])
def test_random_states(small, make):
    means = [GraphHeatMixture(4, random_state=make(seed)).fit(small.X).means_ for seed in (1, 1, 2)]
    assert_array_equal(means[0], means[1])
    assert not np.array_equal(means[0], means[2])


def test_convergence_is_reported_truthfully(estimator, small):
    for settings in ({"max_iter": 1}, {"max_iter": 17, "tol": 0}):
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            model = estimator(2, random_state=0, **settings).fit(small.X)
        assert not model.converged_ and model.n_iter_ == settings["max_iter"]


@quiet
@pytest.mark.parametrize("seed", range(4))
def test_likelihood_rises_but_for_the_ridge(seed):
    X = ghmm.datasets.make_heat_mixture(3000, 6, 3, tau=0.15, random_state=seed).X
    model = GraphHeatMixture(3, init_params="random", tol=0, max_iter=40, random_state=seed)
    history = model.set_params(signed=False).fit(X).history_
    values = history["log_likelihood"][history["stage"] == "em"]
    assert np.diff(values).min() > -1e-4 and values[-1] > values[0] + 0.1


def test_a_cycle_ends_the_run_and_keeps_its_best_iterate(small, monkeypatch):
    model, update = GraphHeatMixture(1, beta=0.0, signed=False, robust=False), HeatModel.update

    def alternating(heat, *arguments):
        heat._beta = 5.0 - heat._beta
        return update(heat, *arguments)

    monkeypatch.setattr(HeatModel, "update", alternating)
    with pytest.warns(ConvergenceWarning, match="cycle"):
        model.set_params(init_params="random").fit(small.X)
    assert model.n_iter_ < 10 and not model.converged_
    assert model.score(small.X) == pytest.approx(model.history_["log_likelihood"].max())


def test_warm_start_follows_new_data(estimator, small):
    model = estimator(2, warm_start=True, random_state=0).fit(small.X)
    labels, shift = model.predict(small.X), np.linspace(0, 0.3, 8)
    before = model.means_
    model.fit(small.X + shift)
    assert model.n_iter_ >= 2
    assert_allclose(model.means_, before + shift, atol=0.02)
    assert_array_equal(model.predict(small.X + shift), labels)
    with pytest.raises(ValueError, match="expecting 8"):
        model.fit(small.X[:, :5])
    with pytest.raises(ValueError, match="warm_start"):
        model.set_params(n_components=3).fit(small.X)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_failed_fit_leaves_the_earlier_one(estimator, small, monkeypatch, error):
    model = estimator(2, random_state=0).fit(small.X)
    before = model.score_samples(small.X)

    def fail(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(estimator._FAMILY, "density", fail)
        model.fit(small.X[:, :4])
    assert_array_equal(model.score_samples(small.X), before)


def test_samples_have_the_models_moments(estimator, small):
    model = estimator(2, random_state=0).fit(small.X[np.argsort(small.labels)[:200]])
    X, labels = model.sample(60_000)
    assert_allclose(np.bincount(labels) / 60_000, model.weights_, atol=0.01)
    for k in range(2):
        assert_allclose(X[labels == k].mean(axis=0), model.means_[k], atol=0.02)
        assert_allclose(np.cov(X[labels == k].T), model.covariances_[k], atol=0.015)


def test_choice_of_k_records_failures_and_warns_at_the_end(estimator, small, monkeypatch):
    explore = Explorer.explore

    def fail_at_three(explorer, n_components):
        if n_components == 3:
            raise FloatingPointError("no luck")
        return explore(explorer, n_components)

    monkeypatch.setattr(Explorer, "explore", fail_at_three)
    data = ghmm.datasets.make_smooth_mixture(300, 8, random_state=0)
    X = small.X if estimator is GraphHeatMixture else data.X
    model = estimator("auto", max_components=4, random_state=0).fit(X)
    assert model.n_components_ == 2 and model.candidates_["n_components"].tolist() == [1, 2, 3, 4]
    assert model.candidates_["error"].tolist() == ["", "", "no luck", ""]
    assert np.nanargmin(model.candidates_["bic"]) == 1
    with pytest.warns(ConvergenceWarning, match="max_components=2"):
        model.set_params(max_components=2).fit(X)
