"""The chain's kernels, against a sum over every path."""

import itertools

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ghmm import _core


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("forward_only", [False, True])
@pytest.mark.parametrize("contrast", [1, 3000])
def test_tiny_chains(seed, forward_only, contrast):
    """With impossible moves and great contrasts, a state that underflows can be the one needed."""
    rng = np.random.default_rng(seed)
    size, cuts = 1 + seed, np.array([0, 5, 6, 6, 10], np.int32 if seed % 2 else np.intp)
    starts, moves = rng.random(size), rng.random((size, size))
    if forward_only:
        starts, moves = np.eye(size)[0], np.triu(moves)
    chain = starts / starts.sum(), moves / moves.sum(axis=1, keepdims=True)
    values = contrast * rng.normal(size=(10, size))
    parts = [oracle.chain_by_enumeration(*chain, part / 2) for part in np.split(values, [5, 6])]
    totals, posteriors, moved, paths = zip(*parts, strict=True)

    smoothed, counts = values.copy(), np.zeros((size, size))
    assert _core.infer_chain(smoothed, cuts, *chain, 0.5, counts=counts) == pytest.approx(
        sum(totals)
    )
    assert_allclose(smoothed, np.vstack(posteriors), atol=1e-9)
    assert_allclose(counts, sum(moved), atol=1e-9)
    assert_array_equal(_core.decode_chain(values.copy(), cuts, *chain, 0.5), np.hstack(paths))
    filtered, surprises = values.copy(), np.zeros(10)
    _core.infer_chain(filtered, cuts, *chain, 0.5, surprises=surprises)
    for t in range(5):
        total, posterior, *_ = oracle.chain_by_enumeration(*chain, values[: t + 1] / 2)
        assert_allclose(filtered[t], posterior[-1], atol=1e-9)
        assert surprises[: t + 1].sum() == pytest.approx(total)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("forward_only", [False, True])
@pytest.mark.parametrize(("contrast", "reach"), [(1, 1), (3000, 15), (1, 50), (300, 900)])
def test_stays_that_begin_afresh(size, forward_only, contrast, reach):
    rng, cuts = np.random.default_rng([size, reach]), np.array([0, 6, 7, 7, 11], np.intp)
    starts, moves = rng.random(size), rng.random((size, size))
    if forward_only:
        starts, moves = np.eye(size)[0], np.triu(moves)
    chain = starts / starts.sum(), moves / moves.sum(axis=1, keepdims=True)
    values, entries = contrast * rng.normal(size=(11, size)), rng.uniform(-reach, reach, (11, size))
    recordings = zip(np.split(values / 2, [6, 7]), np.split(entries, [6, 7]), strict=True)
    parts = [oracle.chain_by_enumeration(*chain, *own) for own in recordings]
    totals, posteriors, moved, paths = zip(*parts, strict=True)

    smoothed, continuing, counts = values.copy(), entries.copy(), np.zeros((size, size))
    found = _core.infer_chain(smoothed, cuts, *chain, 0.5, continuing, counts=counts)
    assert found == pytest.approx(sum(totals))
    assert_allclose(smoothed, np.vstack(posteriors), atol=1e-9)
    assert_allclose(counts, sum(moved), atol=1e-9)
    stayed = np.delete(smoothed * continuing, [0, 6, 7], axis=0).sum(axis=0)
    assert_allclose(stayed, sum(moved).diagonal(), atol=1e-9)
    path = _core.decode_chain(values.copy(), cuts, *chain, 0.5, entries)
    assert_array_equal(path, np.hstack(paths))
    filtered = values.copy()
    _core.infer_chain(filtered, cuts, *chain, 0.5, entries.copy())
    for t in range(1, 7):
        posterior = oracle.chain_by_enumeration(*chain, values[:t] / 2, entries[:t])[1]
        assert_allclose(filtered[t - 1], posterior[-1], atol=1e-9)


def test_gains_on_every_row_do_not_overflow():
    n_rows, moves = 5000, np.full((2, 2), 0.5)
    values, entries, cuts = np.zeros((n_rows, 2)), np.full((n_rows, 2), 15.0), np.array([0, n_rows])
    found = _core.infer_chain(values, cuts.astype(np.intp), moves[0], moves, 1.0, entries)
    assert found == pytest.approx((n_rows - 1) * np.log((1 + np.exp(15)) / 2))


@pytest.mark.slow
def test_ten_million_rows():
    """If the moves forget the state, each row's answer is known."""
    n_rows, shares = 10**7, np.array([0.3, 0.7])
    values = np.random.default_rng(0).normal(-900, 5, (n_rows, 2))
    joint, cuts = values + np.log(shares), np.array([0, n_rows], np.intp)
    chain, densities = (cuts, shares, np.array([shares, shares]), 1.0), np.logaddexp(*joint.T)
    assert_array_equal(_core.decode_chain(values.copy(), *chain), joint.argmax(axis=1))
    total = _core.infer_chain(values, *chain, counts=np.zeros((2, 2)))
    assert total == pytest.approx(densities.sum(), rel=1e-10)
    assert_allclose(values[::997, 0], np.exp(joint[:, 0] - densities)[::997], atol=1e-9)


@pytest.mark.parametrize("exponent", [30, 49, 51, 75, 88, 99, 101, 160, 300])
def test_tiny_moves_and_starts(exponent):
    """One row speaks for a detour, by a little more or less than its two moves cost."""
    tiny, cuts = 10.0**-exponent, np.array([0, 5], np.intp)
    for starts in np.array([0.5, 0.5]), np.array([1, tiny]):
        chain = starts, np.array([[1, tiny], [tiny, 1]])
        for row, gain in itertools.product((0, 2), np.linspace(0.4, 2.2, 19)):
            values = np.tile([0, -2000.0], (5, 1))
            values[row] = gain * np.log(tiny), 0
            total, posterior, moved, _ = oracle.chain_by_enumeration(*chain, values)
            counts = np.zeros((2, 2))
            found = _core.infer_chain(values, cuts, *chain, 1.0, counts=counts)
            assert found == pytest.approx(total, abs=1e-9)
            assert_allclose(values, posterior, atol=1e-9)
            assert_allclose(counts, moved, atol=1e-9)
