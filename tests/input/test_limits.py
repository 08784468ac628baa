"""Absurd sizes are refused before the long work."""

import numpy as np
import pytest

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture


@pytest.mark.parametrize("kind", [GraphHeatMixture, GraphLaplacianMixture, GraphHeatHMM])
@pytest.mark.parametrize("name", ["n_components", "max_components", "n_init"])
def test_clusters_and_starts(small, kind, name):
    with pytest.raises(ValueError, match=f"{name} must be.* at most 1,000, got 1001"):
        kind("auto").set_params(**{name: 1001}).fit(small.X)


def test_samples_and_forecasts(small):
    model = GraphHeatHMM(2, random_state=0).fit(small.X)
    with pytest.raises(ValueError, match="n_samples must be at most 134,217,728"):
        model.sample(10**12)
    with pytest.raises(ValueError, match="steps must be at most 100,000"):
        model.stream().forecast(10**9)


@pytest.mark.parametrize("make", [ghmm.datasets.make_heat_chain, ghmm.datasets.make_heat_mixture])
@pytest.mark.parametrize("name", ["n_samples", "n_nodes", "n_components"])
def test_synthetic_signals(make, name):
    with pytest.raises(ValueError, match=f"{name} must be at most"):
        make(**{name: 10**10})


@pytest.mark.parametrize("recordings", [{"groups": np.arange(10_001)}, {"lengths": [1] * 10_001}])
def test_recordings_of_one_row(recordings):
    X = np.random.default_rng(0).normal(size=(10_001, 2))
    with pytest.raises(ValueError, match="10,001 recordings of one row"):
        GraphHeatHMM(2).fit(X, **recordings)
