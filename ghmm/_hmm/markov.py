"""The prior for rows in order: their labels follow a Markov chain, and they may have lags.

With lags, scores and missing cells go by the `Process` that its samples are drawn from.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.linalg import solveh_banded

from ghmm import _core
from ghmm._common import Arrays, Bools, Floats, Ints, Rows, checked
from ghmm._em import LabelCounts, MixingWeights, Mixture, VarianceFloors
from ghmm._hmm.lags import Lags, Regressions
from ghmm._input.limits import MAX_ENTRIES

# A move counts as seen at least this often, over K, so that one which never was stays possible.
_IMAGINED = 0.5
# A misfit of the lags up to this is what chance gives.
_CHANCE = 0.1


@dataclass
class Markov(MixingWeights):
    """Rows that are taken out of their order still go by `weights`, the shares of time."""

    startprob: Floats  # (K,)
    transmat: Floats  # (K, K)
    # The rows that a stay lasts on average, if a fit is to hold that fixed.
    mean_stay: float | None = None
    lags: Lags | None = None

    def reordered(self, order: Ints) -> Markov:
        moves, lags = self.transmat[np.ix_(order, order)], self.lags and self.lags.reordered(order)
        return Markov(self.weights[order], self.startprob[order], moves, self.mean_stay, lags)

    def without(self, k: int) -> Markov:
        kept = np.arange(len(self.weights)) != k
        moves = self.transmat * kept
        moves /= moves.sum(axis=1, keepdims=True)
        return Markov(self.weights * kept, kept / kept.sum(), moves, None, self.lags)

    def bare(self) -> Markov:
        return replace(self, lags=None)

    def n_parameters(self, n_rows: float) -> int:
        """Like edges, only the moves that so many rows would show."""
        shown = n_rows * self.weights[:, None] * self.transmat > 0.5
        n_moves = int(np.count_nonzero(shown) - np.count_nonzero(shown.diagonal()))
        return n_moves + (self.lags.n_parameters() if self.lags else 0)

    def bic_penalty(self, n_parameters: int, n_rows: float, memory: float) -> float:
        """The rows are already divided by the memory, which can leave less than one."""
        price = math.log(max(n_rows, math.e))
        if self.lags is None:
            return price * n_parameters
        # Each density pays by its share of the evidence. The innovations' parameters are many,
        # and shrunk rather than selected, so they pay Akaike's price.
        n_lagged = self.lags.n_parameters()
        share = self.lags.memory * _core.innovation_weight(memory, self.lags.memory)
        n_halves = n_parameters + self.n_parameters(n_rows * memory) - 2 * n_lagged
        return price * n_halves / 2 + share * n_lagged

    def is_exact(self) -> bool:
        return self.lags is None

    def arrays(self) -> Arrays:
        own = {"startprob_": self.startprob, "transmat_": self.transmat}
        return super().arrays() | own | (self.lags.arrays() if self.lags else {})

    def draw(self, n_rows: int, noise: Callable[[Ints], Floats], rng: np.random.Generator) -> Any:
        bounds = np.cumsum(np.vstack([self.transmat, self.startprob]), axis=1)[:, :-1].tolist()
        labels, state = np.empty(n_rows, np.intp), len(self.transmat)
        for t, draw in enumerate(rng.random(n_rows).tolist()):
            labels[t] = state = bisect.bisect_right(bounds[state], draw)
        return self.lags.draw(noise(labels), labels, rng) if self.lags else noise(labels), labels


@dataclass
class Transitions(LabelCounts):
    firsts: Floats  # (K,): the recordings that begin in each cluster
    moves: Floats  # (K, K): the rows of one cluster that are followed by a row of another
    lags: Regressions | None = None
    # (K + 1, K): the moves that may happen, and then the beginnings. None allows all.
    allowed: Bools | None = None
    mean_stay: float | None = None

    def __add__(self, other: Transitions) -> Transitions:
        sizes, firsts = super().__add__(other).sizes, self.firsts + other.firsts
        lags = self.lags and other.lags and self.lags + other.lags
        return replace(self, sizes=sizes, firsts=firsts, moves=self.moves + other.moves, lags=lags)

    def m_step(self, means: Floats, floors: VarianceFloors) -> Markov:
        moves = np.maximum(self.moves, _IMAGINED / len(self.sizes))
        # One recording shows only one beginning, and the next may begin anywhere.
        counts = np.vstack([moves, self.firsts + moves.sum(axis=1) / moves.sum()])
        counts *= True if self.allowed is None else self.allowed
        counts /= counts.sum(axis=1, keepdims=True)
        moves = counts[:-1] if self.mean_stay is None else _staying(counts[:-1], self.mean_stay)
        lags = self.lags.m_step(means, floors) if self.lags else None
        weights = super().m_step(means, floors).weights
        return Markov(weights, counts[-1], moves, self.mean_stay, lags)


def lags_of(mixture: Mixture) -> Lags | None:
    return mixture.prior.lags if isinstance(mixture.prior, Markov) else None


def with_lags(mixture: Mixture, lags: Lags | None) -> Mixture:
    return mixture._replace(prior=replace(cast(Markov, mixture.prior), lags=lags))


def _staying(moves: Floats, mean_stay: float) -> Floats:
    """Fix the chance of leaving, for the clusters that may both stay and leave."""
    leaving = moves - np.diag(moves.diagonal())
    totals = leaving.sum(axis=1, keepdims=True)
    free = (totals > 0) & (moves.diagonal() > 0)[:, None]
    fixed = (leaving / np.where(free, totals, 1) + (mean_stay - 1) * np.eye(len(moves))) / mean_stay
    return np.where(free, fixed, moves)


def stationary(transmat: Floats) -> Floats:
    """Return the long-run shares of time, from an even start."""
    # Staying put half the time changes no share, and rules out cycles.
    power = (transmat + np.eye(len(transmat))) / 2
    for _ in range(50):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power.mean(axis=0)


class Process:
    def __init__(self, mixture: Mixture, lags: Lags) -> None:
        prior, self._clusters, self._lags = cast(Markov, mixture.prior), mixture.clusters, lags
        chain = prior.weights, prior.startprob, prior.transmat
        levels = mixture.clusters.density(mixture.tails.freedoms)
        self._kernel = _core.ChainModel(chain, levels, 1, (lags.coefficients, lags.density, 1))
        self._depth, self._centre = lags.n_lags + 1, prior.weights @ mixture.clusters.means
        self._gains = lags.gains().reshape(-1, self._depth, len(self._centre))

    def score(self, table: Rows, first: int, blocks: Iterable[slice], out: Floats) -> None:
        """Write the log densities of the recording that begins at `first`, block by block."""
        beliefs, forms = np.zeros((len(self._gains), 3)), np.zeros((len(self._gains) + 1, 1, 0))
        for at in blocks:
            values = checked(table[max(at.start - self._depth, first) : at.stop]).values
            cells, width = self._unknowns(values)
            if len(forms) * width**2 > MAX_ENTRIES:
                raise ValueError(
                    f"X lacks {width} cells within {self._depth} rows, too many to score with "
                    "these lags and regimes. Use fewer lags, or cut the recording at its gaps."
                )
            if (more := width - forms.shape[2]) > 0:
                forms = np.pad(forms, [(0, 0), (0, more), (0, more)])
            guesses = np.where(np.isnan(values), self._centre, values)
            self._kernel.score(self._gains, guesses, cells, beliefs, forms, out[at])

    def bridge(self, values: Floats, shares: Floats, continued: Floats) -> Floats:
        """Return the rows completed, given the chances of each cluster and of going on in it."""
        cells, width = self._unknowns(values)
        filled = np.where(missing := np.isnan(values), shares @ self._clusters.means, values)
        if not len(cells):
            return filled
        weights = np.zeros((*shares.shape, self._depth))
        weights[..., 0] = shares * self._misfits * (1 - missing.mean(axis=1, keepdims=True))
        continued = np.vstack([np.zeros_like(continued[0]), continued[1:]])
        for age in range(self._depth):
            older = shares * np.roll(continued, age, axis=0) * (age < self._depth - 1)
            weights[..., age], shares = weights[..., age] + shares - older, older
        given = filled, cells, width, weights.reshape(len(values), -1)
        band, slope = self._kernel.add_rows(self._gains, *given)
        # Rounding must not leave a long gap in a smooth series without a solution.
        band[:, 0] *= 1 + 1e-14 * width
        filled.reshape(-1)[cells] -= solveh_banded(band.T, slope, True, lower=True)
        return filled

    @cached_property
    def _misfits(self) -> Floats:
        """The weight that each level gets, for the ties between columns that fitted lags miss.

        They miss some if what the columns share lasts longer than what they do not. It is the mean
        log ratio of a column's error given the others, by the lags' long-run covariance and by the
        level's own.
        """
        found = np.zeros(len(self._clusters.means))
        for k in range(len(found) if self._lags.fitted else 0):
            level, own = self._clusters.factors[0, k], self._lags.innovations.factors[0, k]
            responses = 1 / np.fft.rfft(self._gains[(k + 1) * self._depth - 1], 4096, axis=0)
            root = np.linalg.inv(own)
            precision = np.linalg.inv(root.T @ root * (responses.T @ responses.conj()).real)
            errors = (np.linalg.solve(level, precision / precision.diagonal()) ** 2).sum(axis=0)
            found[k] = np.log(errors * (level**2).sum(axis=1)).mean()
        return (found - _CHANCE).clip(0, 1)

    def _unknowns(self, values: Floats) -> tuple[Ints, int]:
        """Return the positions of the missing cells, and the most that a row and its lags have."""
        cells = np.flatnonzero(np.isnan(values))
        ends = np.searchsorted(cells, cells + self._depth * values.shape[1])
        return cells, int((ends - np.arange(len(cells))).max(initial=1))
