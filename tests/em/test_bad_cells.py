"""Glitches, codes and filled rows count as missing, and sound extremes do not."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture

kinds = pytest.mark.parametrize(
    "kind", [GraphHeatMixture, ghmm.GraphLaplacianMixture, GraphHeatHMM]
)


@pytest.fixture(scope="module")
def data():
    return ghmm.datasets.make_heat_chain(
        1500, 8, 2, mean_stay=50, mean_variance=1, tau=0.25, random_state=0
    )


def glitches(X, share, seed=0):
    """Return the table with at most one in a row, and where they are."""
    rng = np.random.default_rng(seed)
    cells = np.eye(X.shape[1], dtype=bool)[rng.integers(X.shape[1], size=len(X))]
    cells &= rng.random((len(X), 1)) < share * X.shape[1]
    cells[1::2] = False
    return X + cells * rng.choice([-1, 1], X.shape) * rng.uniform(15, 40, X.shape), cells


@kinds
@pytest.mark.parametrize("fault", ["glitches", "codes"])
def test_the_fit_is_that_with_the_cells_missing(data, kind, fault):
    X, cells = glitches(data.X, 0.06)
    if fault == "codes":
        X = np.where(cells := np.random.default_rng(0).random(X.shape) < 0.05, -999, data.X)
    with pytest.warns(ghmm.DataWarning, match=f"set aside {cells.sum()} cells") as caught:
        found = kind(2, random_state=0).fit(X)
    expected = kind(2, random_state=0).fit(np.where(cells, np.nan, X))
    assert len(caught) == 1
    assert_allclose(found.means_, expected.means_, atol=0.02)
    assert_allclose(found.covariances_, expected.covariances_, atol=0.03)


@kinds
def test_predictions_are_those_with_the_cells_missing(data, kind, tmp_path):
    kind(2, random_state=0).fit(data.X).save(tmp_path / "model.npz")
    model, (X, cells) = ghmm.load(tmp_path / "model.npz"), glitches(data.X, 0.02)
    given, gappy = X.copy(), np.where(cells, np.nan, X)
    for method in "predict", "predict_proba", "score_samples", "impute":
        assert_allclose(getattr(model, method)(X), getattr(model, method)(gappy), atol=1e-9)
    assert_array_equal(X, given)
    pytest.importorskip("pandas")
    found = model.anomalies(X)[cells.any(axis=1)]
    assert found.p_value.max() < 1e-4
    assert_array_equal(found.column, np.nonzero(cells)[1])


def test_a_stream_raises_the_alarm_and_keeps_its_regime(data):
    model, (X, cells) = GraphHeatHMM(2, random_state=0).fit(data.X), glitches(data.X[:400], 0.02)
    stream, gappy, found = model.stream(), np.where(cells, np.nan, X), []
    for row in X:
        found.append(stream.update(row))
        if len(found) % 100 == 0:
            stream = pickle.loads(pickle.dumps(stream))
    assert_allclose([now.probabilities for now in found], model.filter_proba(gappy), atol=1e-9)
    p_values = np.array([now.p_value for now in found])
    assert p_values[cells.any(axis=1)].max() < 1e-4 < p_values[~cells.any(axis=1)].min()


def test_a_lasting_jump_counts_from_its_second_row(data):
    model, X = GraphHeatHMM(2, random_state=0).fit(data.X), data.X[:60].copy()
    X[30:, 2] += 40
    assert np.argwhere(model.impute(X) != X).tolist() == [[30, 2]]


def test_without_robust_every_cell_counts(data):
    X = glitches(data.X, 0.001)[0]
    model = GraphHeatMixture(robust=False).fit(X)
    assert_allclose(model.means_[0], X.mean(axis=0))
    assert_array_equal(model.impute(X), X)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["nu 2.5", "nu 5", "own tails", "lognormal", "crashes", "loud"])
def test_sound_extremes_are_kept(name, seed):
    rng = np.random.default_rng(seed)
    X, rows = rng.normal(size=(3000, 6)), rng.random((3000, 1))
    X = {
        "nu 2.5": X / np.sqrt(rng.chisquare(2.5, (3000, 1)) / 2.5),
        "nu 5": X / np.sqrt(rng.chisquare(5, (3000, 1)) / 5),
        "own tails": rng.standard_t(4, X.shape),
        "lognormal": np.exp(X),
        "crashes": X - 15 * (rows < 0.003),
        "loud": X * np.where(rows < 0.05, 10, 1),
    }[name]
    assert_array_equal(GraphHeatMixture().fit(X).impute(X), X)


@pytest.mark.parametrize("beside_glitches", [False, True])
@pytest.mark.filterwarnings("ignore:The fit set aside")
def test_a_far_minority_is_a_cluster(beside_glitches):
    rng = np.random.default_rng(0)
    X, rare = rng.normal(size=(1000, 8)), rng.random(1000) < 0.05
    X[rare, 3] += 12
    X[:, 4:] = glitches(X[:, 4:], 0.01 * beside_glitches)[0]
    assert ari(rare, GraphHeatMixture(2, random_state=0).fit_predict(X)) > 0.95


@pytest.mark.parametrize("fill", ["ffill", "interpolate"])
def test_a_chain_leaves_out_rows_that_were_filled_in(data, fill):
    lost = (np.arange(1500) + 20) % 100 > 84
    gappy = pytest.importorskip("pandas").DataFrame(np.where(lost[:, None], np.nan, data.X))
    with pytest.warns(ghmm.DataWarning, match=f"set aside {lost.sum()} rows that copy"):
        found = GraphHeatHMM(2, random_state=0).fit(getattr(gappy, fill)())
    expected = GraphHeatHMM(2, random_state=0).fit(gappy)
    assert_allclose(found.covariances_, expected.covariances_, atol=1e-6)
