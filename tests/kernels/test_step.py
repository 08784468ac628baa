"""The step for one row, against the pass over a whole recording."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ghmm import GraphHeatHMM


@pytest.mark.parametrize("n_lags", [0, 1, 3])
@pytest.mark.parametrize(("n_nodes", "size"), [(1, 1), (1, 3), (4, 2), (7, 5), (33, 2)])
def test_any_shape_with_gaps_and_glitches(n_nodes, size, n_lags):
    rng, model = np.random.default_rng(0), GraphHeatHMM(size, memory=3)
    graphs = np.triu(rng.random((size, n_nodes, n_nodes)), 1) / n_nodes
    model = model.with_parameters(
        means_=rng.normal(size=(size, n_nodes)),
        adjacency_=graphs + graphs.swapaxes(1, 2),
        transmat_=0.8 * np.eye(size) + 0.2 * np.roll(np.eye(size), 1, axis=1),
        degrees_of_freedom_=np.resize([5, np.inf], size),
        autoregression_=rng.uniform(0, 0.3, (size, n_lags, n_nodes)),
        innovation_covariances_=np.tile(0.5 * np.eye(n_nodes) + 0.1, (size, 1, 1)),
    )
    X = model.sample(60, random_state=0)[0]
    X[rng.random(X.shape) < 0.2], X[30], X[45, 0] = np.nan, np.nan, 1e4
    stream = model.stream()
    found = [stream.update(row) for row in X]
    assert_allclose([own.probabilities for own in found], model.filter_proba(X), atol=1e-9)
    assert [np.isnan(own.p_value) for own in found] == np.isnan(X).all(axis=1).tolist()
    assert found[45].p_value < 1e-9 and found[45].column == 0
