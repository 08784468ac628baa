"""A column with no observed cell is named, and changes nothing else."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import ghmm

pytestmark = pytest.mark.filterwarnings("ignore:X has no observed value")
KEPT = np.array([1, 0, 1, 1, 1, 1, 0], bool)
GROUPS = np.arange(600) // 100


@pytest.fixture(scope="module")
def tables():
    shape = {"autocorrelation": 0.7, "edge_probability": 0.5, "mean_variance": 0.3}
    X, wide = ghmm.datasets.make_heat_chain(600, 5, 2, random_state=0, **shape).X, np.ones((600, 7))
    wide[:, KEPT], wide[:, ~KEPT] = X, np.nan
    return X, wide


@pytest.fixture(
    scope="module", params=[ghmm.GraphHeatMixture, ghmm.GraphLaplacianMixture, ghmm.GraphHeatHMM]
)
def models(request, tables):
    clean = request.param(2, random_state=np.random.default_rng(0))
    wide = clone(clean)
    with pytest.warns(ghmm.DataWarning, match="no observed value in columns 1, 6"):
        wide.fit(tables[1], groups=GROUPS)
    return clean.fit(tables[0], groups=GROUPS), wide


def test_the_fit_is_that_of_the_other_columns(models):
    clean, wide = models
    assert_array_equal(wide.adjacency_[:, KEPT][..., KEPT], clean.adjacency_)
    assert_array_equal(wide.means_[:, KEPT], clean.means_)
    assert not wide.adjacency_[:, ~KEPT].any() and not wide.edge_errors_[:, ~KEPT].any()
    assert not hasattr(wide, "feature_names_in_") and wide.edge_mask is None
    pytest.importorskip("pandas")
    assert_allclose(wide.compare(0, 1).z, clean.compare(0, 1).z, rtol=0.05, atol=0.01)


@pytest.mark.parametrize("filler", [np.nan, 1e6])
def test_predictions_ignore_it_whatever_it_holds(models, tables, filler):
    (clean, wide), X = models, tables[0].copy()
    wide.save(file := io.BytesIO())
    wide, later = ghmm.load(io.BytesIO(file.getvalue())), np.where(KEPT, tables[1], filler)
    X[::7, 0] = later[::7, 0] = np.nan
    assert_allclose(wide.predict_proba(later), clean.predict_proba(X), atol=1e-8)
    assert_allclose(wide.impute(later)[:, KEPT], clean.impute(X), atol=1e-8)
    if filler == 1e6 or not hasattr(wide, "epsilons_"):
        assert_allclose(wide.impute(later)[:, ~KEPT], np.nan_to_num(later[:, ~KEPT]), atol=1e-12)
    if hasattr(clean, "stream"):
        found, expected = wide.stream(later[:9]).update(later[9]), clean.stream(X[:9]).update(X[9])
        assert found.p_value == pytest.approx(expected.p_value)


def test_a_mask_and_a_warm_start(tables):
    clean, wide = (
        ghmm.GraphHeatHMM(2, edge_mask=pairs, warm_start=True, random_state=0).fit(X).fit(X[:400])
        for X, pairs in zip(tables, ([(0, 1), (2, 4)], [(0, 2), (3, 5), (1, 2)]), strict=True)
    )
    assert_allclose(wide.adjacency_[:, KEPT][..., KEPT], clean.adjacency_, atol=1e-8)
    filled = np.where(
        KEPT, tables[1], tables[0][:, :1] + np.random.default_rng(0).normal(size=(600, 7))
    )
    assert wide.set_params(edge_mask=None).fit(filled).adjacency_[:, 1].any()


@pytest.mark.parametrize("kind", [ghmm.GraphHeatMixture, ghmm.GraphHeatHMM])
def test_on_dask(kind, tables):
    dd, pd = map(pytest.importorskip, ["dask.dataframe", "pandas"])
    clean, wide = (dd.from_pandas(pd.DataFrame(X), 2) for X in tables)
    expected, model = (kind(2, random_state=0).fit(X) for X in (clean, wide))
    assert_array_equal(model.means_[:, KEPT], expected.means_)
    assert_allclose(model.impute(wide).compute(), np.nan_to_num(tables[1]), atol=1e-12)
    assert_allclose(model.anomalies(wide).p_value, expected.anomalies(clean).p_value, atol=1e-9)
