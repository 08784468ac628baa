"""Missing cells, and frequencies."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid

import ghmm
from ghmm import GraphHeatMixture


def punch(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def test_recovery_with_cells_missing():
    data = ghmm.datasets.make_heat_mixture(
        1000, edge_probability=0.3, tau=0.3, mean_variance=0, random_state=0
    )
    X = punch(data.X, 0.15)
    nmse, f_measure, _ = oracle.recovery(data, GraphHeatMixture(2, random_state=0).fit(X), X)
    assert nmse < 1 and f_measure > 0.97


def test_filled_in_cells_do_not_pass_for_evidence():
    """The model that fills cells in has faint false edges, which the scores must not inherit."""
    scores = []
    for seed in range(3):
        data = ghmm.datasets.make_heat_mixture(
            500, 20, 1, edge_probability=0.3, tau=0.3, random_state=seed
        )
        model = GraphHeatMixture().fit(punch(data.X, 0.4, seed))
        scores.append(ghmm.metrics.edge_f_measure(data.adjacency, model.adjacency_))
    assert np.mean(scores) > 0.95


def test_a_pair_never_seen_together_is_left_in_doubt():
    data = ghmm.datasets.make_heat_mixture(
        600, 10, 1, edge_probability=0.3, tau=0.3, random_state=0
    )
    i, j = np.argwhere(data.adjacency[0])[0]
    X = data.X.copy()
    X[:300, i] = X[300:, j] = np.nan
    assert GraphHeatMixture().fit(data.X).edge_probabilities_[0, i, j] > 0.99
    assert GraphHeatMixture().fit(X).edge_probabilities_[0, i, j] < 0.5


def test_prediction_marginalises_exactly(small):
    model = GraphHeatMixture(2, random_state=0).fit(small.X)
    X = punch(small.X[:40], 0.5)
    densities, shares = oracle.e_step(
        X, model.weights_, model.means_, oracle.shapes(model), model.degrees_of_freedom_
    )
    assert_allclose(model.score_samples(X), densities, atol=1e-9)
    filled = [
        [oracle.conditional(x, *g)[0] for g in zip(model.means_, model.covariances_, strict=True)]
        for x in X
    ]
    assert_allclose(model.impute(X), np.einsum("ik,ikj->ij", shares, filled), atol=1e-9)
    assert_array_equal(model.impute(X)[~np.isnan(X)], X[~np.isnan(X)])
    assert_array_equal(
        model.impute(np.ma.masked_array(np.nan_to_num(X), np.isnan(X))), model.impute(X)
    )


def test_a_missing_cell_is_integrated_out(estimator, small):
    # A robust model would take the far ends of the line as missing too.
    model = estimator(2, robust=False, random_state=0).fit(punch(small.X, 0.1))
    rows = np.tile(small.X[0], (4001, 1))
    rows[:, 3] = np.linspace(-10, 10, 4001)
    density = np.exp(model.score_samples(rows))
    mass = trapezoid(density, rows[:, 3])
    row = np.where(np.arange(8) == 3, np.nan, small.X[:1])
    assert model.score(row) == pytest.approx(np.log(mass))
    assert model.impute(row)[0, 3] == pytest.approx(
        trapezoid(density * rows[:, 3], rows[:, 3]) / mass
    )


def test_an_empty_row_gets_the_prior_and_changes_nothing(estimator, small):
    empty = np.full((1, 8), np.nan)
    model = estimator(2, random_state=0).fit(np.r_[empty, small.X[:250]])
    oracle.assert_same_fit(model, estimator(2, random_state=0).fit(small.X[:250]), 1e-3)
    assert_allclose(model.predict_proba(empty)[0], model.weights_)
    assert_allclose(model.impute(empty)[0], model.weights_ @ model.means_)
    assert model.score(empty) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("init", ["auto", "random"])
@pytest.mark.parametrize("lost", [0, 0.1])
def test_weights_are_frequencies(estimator, small, init, lost):
    X, weights = punch(small.X, lost), np.random.default_rng(0).integers(0, 4, 300)
    X[weights == 0] = 1e9
    repeated = oracle.copies(X, weights)
    first = estimator(3, init_params=init, random_state=0).fit(X, sample_weight=weights)
    second = estimator(3, init_params=init, random_state=0).fit(repeated)
    oracle.assert_same_fit(first, second, 1e-7)
    assert first.bic(X, sample_weight=weights) == pytest.approx(second.bic(repeated))


def test_weights_on_a_table_that_is_sampled():
    X = ghmm.datasets.make_heat_mixture(6000, 6, tau=0.2, random_state=0).X
    weights = np.random.default_rng(0).integers(0, 4, 6000)
    first = GraphHeatMixture(2, random_state=0).fit(X, sample_weight=weights)
    second = GraphHeatMixture(2, random_state=0).fit(np.repeat(X, weights, axis=0))
    # Copies side by side are then found to be dependent, which the edges allow for.
    searches = (m.history_["objective"][m.history_["stage"] == "search"] for m in (first, second))
    assert_allclose(*searches)
    assert_allclose(first.means_, second.means_, atol=0.01)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(3), "300 rows"),
        (np.arange(300) - 1, "negative.*row 0"),
        (np.inf, "finite"),
        (0, "zero"),
        (1 / 300, "frequencies"),
    ],
)
def test_bad_weights(small, weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        GraphHeatMixture(2).fit(small.X, sample_weight=weights)


def test_weights_that_look_relative_warn(small):
    with pytest.warns(ghmm.DataWarning, match="count as only 3"):
        GraphHeatMixture().fit(small.X, sample_weight=0.01)
