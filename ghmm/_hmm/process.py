"""Scores and missing cells, under the process that a chain with lags draws its samples from."""

from collections.abc import Iterable
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import solveh_banded

from ghmm import _core
from ghmm._common.rows import Rows, checked
from ghmm._common.types import Floats, Ints
from ghmm._em.mixture import Mixture
from ghmm._hmm.lags import Lags
from ghmm._hmm.markov import Markov
from ghmm._input.limits import MAX_ENTRIES

# A misfit of the lags up to this is what chance gives.
_CHANCE = 0.1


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
