"""The weights that clusters share, against sums over every joint state."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from ghmm import _core

GRID = np.array([-1.0, 0.0, 1.0, 2.5])


def test_densities_are_normal():
    rng = np.random.default_rng(0)
    z, r = 3 * rng.normal(size=(2, 11)), rng.uniform(0, 4, (2, 11))
    means = GRID[:, None] * r[:, None]
    expected = np.sqrt(2 * np.pi) * norm.pdf(z[:, None], means, np.hypot(1, 0.1 * means))
    assert_allclose(_core.weight_densities(z, r, GRID, 0.1), expected, rtol=1e-9, atol=1e-99)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_posteriors_by_enumeration(size):
    rng = np.random.default_rng(size)
    densities, ties = rng.random((size, 4, 9)) ** 4, rng.random(size)
    common, *own = rng.dirichlet(np.ones(4), size + 1)
    expected, clusters = np.zeros(densities.shape), np.arange(size)
    for shared, *weights in itertools.product(range(4), repeat=size + 1):
        priors = ties * np.equal(weights, shared) + (1 - ties) * np.array(own)[clusters, weights]
        joint = common[shared] * priors.prod() * densities[clusters, weights].prod(axis=0)
        expected[clusters, weights] += joint
    found = _core.weight_posteriors(densities, np.array(own), common, ties)
    assert_allclose(found, expected / expected.sum(axis=1, keepdims=True), rtol=1e-9)


def test_the_ties_and_the_common_weights_are_recovered():
    rng, n_pairs = np.random.default_rng(0), 20_000
    shares, ties = np.array([0.1, 0.6, 0.2, 0.1]), np.array([0.95, 0.7, 0.4, 0.0])
    common, *own = rng.choice(GRID, (5, n_pairs), p=shares)
    weights = np.where(rng.random((4, n_pairs)) < ties[:, None], common, own)
    r = np.full(weights.shape, 3.0)
    densities = _core.weight_densities(rng.normal(weights * r), r, GRID, 0)
    found = np.full(4, 0.25), np.full(4, 0.5)
    priors = np.ones(n_pairs), np.full(4, 0.5)
    _core.fit_ties(densities, np.tile(shares, (4, 1)), *found, *priors, False, 100)
    assert_allclose(found, [shares, ties], atol=0.03)
