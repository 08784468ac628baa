"""The part of a mixture that has the clusters' means and covariances.

In shapes, T counts the distinct diffusion times.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from ghmm import _core
from ghmm._common import Arrays, Bools, Floats, Ints, Rows


@dataclass
class Clusters:
    means: Floats  # (K, N)
    factors: Floats  # (T, K, N, N), lower triangular: the precision is F F'
    log_dets: Floats  # (T, K), of the covariances
    _: KW_ONLY
    times: Floats | None = None  # (T,), ascending; None if the rows carry no times
    # Whether adding one number to all of a row's cells leaves its density unchanged.
    ignores_level: bool = False
    # The graphs that these came from: each a `Component` during a fit, and a `Density` after it.
    components: tuple[Any, ...] = ()
    # In a fit: the rows that each would borrow from the others, and the M-steps that have had such.
    pooled_prior: tuple[Floats, int] | None = None

    @staticmethod
    def of(means: Floats, covariances: Floats) -> Clusters:
        found = zip(*map(_core.factor_covariance, covariances), strict=True)
        factors, log_dets = (np.array([own]) for own in found)
        return Clusters(means, factors, log_dets)

    def density(self, freedoms: Floats | None, t: int = 0) -> Any:
        """Return them at one time, as the kernels take a density."""
        return self.means, self.factors[t], self.log_dets[t], freedoms

    @property
    def left_out(self) -> tuple[Floats, Floats] | None:
        """What a pass needs to judge each row by a fit to the others, if it should."""
        return None

    def bare(self) -> Clusters:
        """Return no more than a pass over any rows needs."""
        own = self.means, self.factors, self.log_dets
        return Clusters(*own, times=self.times, ignores_level=self.ignores_level)

    def for_rows(self, rows: slice) -> Clusters:
        return self

    def reordered(self, order: Ints) -> Clusters:
        own = self.means[order], self.factors.take(order, 1), self.log_dets.take(order, 1)
        graphs = tuple(self.components[k] for k in order if self.components)
        return Clusters(*own, times=self.times, ignores_level=self.ignores_level, components=graphs)

    def zeros(self, rows: Rows) -> Moments:
        """Return the statistics for a pass over these rows to add to."""
        return Moments.zeros(self.means, len(self.factors), rows.incomplete)


class Totals(NamedTuple):
    """One cluster's responsibility-weighted totals, about an origin near its mean."""

    origin: Floats  # (N,)
    counts: Floats  # (T,)
    sums: Floats  # (T, N)
    scatters: Floats  # (T, N, N)
    unseen: Floats | None  # (N, N): the weight of rows that miss both cells
    n_rows: float  # the sum of the counts
    # Each pair's rows for one independent row, beyond what the counts allow for.
    memory: Floats | float = 1.0

    def discounted(self, memory: Floats) -> Totals:
        """Return the same mean and covariance, from the independent rows of a usual pair."""
        share = 1 / float(np.median(memory))
        totals = share * self.counts, share * self.sums, share * self.scatters
        unseen = None if self.unseen is None else share * self.unseen
        return Totals(self.origin, *totals, unseen, share * self.n_rows, share * memory)

    @property
    def seen(self) -> Floats | float:
        """The share of the rows that have both cells of each pair."""
        if self.unseen is None:
            return 1.0
        lost = self.unseen.diagonal()
        return np.clip(1 - (lost + lost[:, None] - self.unseen) / max(self.n_rows, 1e-300), 0, 1)

    @property
    def attenuation(self) -> Floats:
        """Where few rows see a pair, undoing a filler's pull in full would only amplify noise."""
        return np.maximum(self.seen, 0.25)

    def unfilled(self, estimate: Floats, filler: Floats | None) -> Floats:
        """Filled-in cells carry no information, and pull the estimate towards the filler."""
        if self.unseen is None or filler is None:
            return estimate
        return filler + (estimate - filler) / self.attenuation

    def precisions(self, errors: Floats) -> Floats:
        """Return one over the standard errors, given those for complete and independent rows."""
        return np.divide(np.sqrt(self.seen / self.memory), errors, dtype=errors.dtype)

    @property
    def covariance(self) -> Floats:
        shift = self.sums.sum(axis=0) / self.n_rows
        return self.scatters.sum(axis=0) / self.n_rows - np.outer(shift, shift)


@dataclass
class Moments:
    """Every cluster's totals. Rows may have been weighed down, as heavy tails do with far ones."""

    origins: Floats  # (K, N)
    # If so: the (K,) rows of full weight that would tell as much of a cluster's shape as one does.
    efficiency: Floats | None
    unseen: Floats | None  # (K, N, N), if cells are missing
    counts: Floats  # (T, K): the rows
    masses: Floats  # (T, K): their total weight in the sums and scatters
    sums: Floats  # (T, K, N)
    scatters: Floats  # (T, K, N, N)

    @staticmethod
    def zeros(origins: Floats, n_times: int, incomplete: bool) -> Moments:
        shape = (n_times, *origins.shape, origins.shape[1])
        counts, unseen = np.zeros(shape[:2]), np.zeros(shape[1:]) if incomplete else None
        return Moments(origins, None, unseen, counts, counts, np.zeros(shape[:3]), np.zeros(shape))

    def buffers(self, t: int) -> Arrays:
        """Return the arrays that the kernel adds to, for the rows of one time."""
        counts, sums, scatters = self.masses[t], self.sums[t], self.scatters[t]
        return {"counts": counts, "sums": sums, "scatters": scatters, "unseen": self.unseen}

    @property
    def sizes(self) -> list[float]:
        """Each cluster's weight of rows."""
        return self.counts.tolist()[0] if len(self.counts) == 1 else self.counts.sum(0).tolist()

    @property
    def gappy(self) -> bool:
        """Whether enough cells are missing for the way in which they are filled in to matter."""
        n_lost = 0 if self.unseen is None else np.einsum("kii->", self.unseen)
        return bool(n_lost > 0.01 * self.origins.shape[1] * sum(self.sizes))

    @property
    def gains(self) -> Floats:
        """What brings the masses to the counts."""
        return self.counts / np.maximum(self.masses, 1e-290)

    def __add__(self, other: Moments) -> Moments:
        totals = map(np.add, self._totals(), other._totals())
        unseen = None if self.unseen is None or other.unseen is None else self.unseen + other.unseen
        return Moments(self.origins, self.efficiency, unseen, *totals)

    def reordered(self, order: Ints) -> Moments:
        own: Any = (None if a is None else a[order] for a in (self.efficiency, self.unseen))
        return Moments(self.origins[order], *own, *(a.take(order, 1) for a in self._totals()))

    def _totals(self) -> Any:
        return self.counts, self.masses, self.sums, self.scatters

    def repeats(self, before: Moments, errors: float) -> bool:
        """Whether no variance has moved by so many standard errors, or by more than rounding."""
        old, new = (own.scatters.diagonal(axis1=2, axis2=3) for own in (before, self))
        shares = 1e-8 + errors * np.sqrt(2 / (self.counts[..., None] + 1))
        return bool((np.abs(new - old) <= shares * old).all())

    def at_full_weight(self) -> Moments:
        """Return the same means and covariances, with masses that are the counts.

        Heavy tails weigh a row at its cluster's mean up, so that one alone could pass for many.
        """
        if self.masses is self.counts:
            return self
        gains = self.gains[..., None]
        totals = self.counts, self.counts, gains * self.sums, gains[..., None] * self.scatters
        return Moments(self.origins, self.efficiency, self.unseen, *totals)

    def gaussians(self) -> tuple[Floats, Floats]:
        """Return every cluster's mean and covariance, for rows of one time."""
        masses = np.maximum(self.masses[0], 1e-100)[:, None]
        shifts = self.sums[0] / masses
        squares = self.scatters[0] / masses[..., None]
        return self.origins + shifts, squares - shifts[:, :, None] * shifts[:, None]

    def totals(self, k: int) -> Totals:
        """Return cluster k's, as if from Gaussian rows of full weight.

        Dividing by the mass rather than the count leads to the same fit in far fewer iterations.
        """
        counts, sums, scatters = self.counts[:, k], self.sums[:, k], self.scatters[:, k]
        unseen = None if self.unseen is None else self.unseen[k]
        if self.efficiency is not None:
            share = self.efficiency[k]
            counts, unseen = share * counts, None if unseen is None else share * unseen
            gains = (counts / np.maximum(self.masses[:, k], 1e-290))[:, None]
            sums, scatters = gains * sums, gains[:, None] * scatters
        elif len(counts) > 1:
            counts, sums, scatters = counts.copy(), sums.copy(), scatters.copy()
        return Totals(self.origins[k], counts, sums, scatters, unseen, sum(counts.tolist()))


@dataclass(frozen=True)
class VarianceFloors:
    """Without a floor, a cluster in which some column is constant has unbounded likelihood."""

    # A line for `rounding` and one for `spread`.
    limits: Floats
    # If the rows lack their common level: the weights under which they sum to a constant.
    level: Floats | None = None
    # If others determine some columns, as they do a total: which those are.
    determined: Bools | None = None
    # Whether the rows are shares of a whole.
    shares: bool = False

    @property
    def rounding(self) -> Floats:
        """The variance of rounding to each column's resolution: 1/12 for counts."""
        return self.limits[0]

    @property
    def spread(self) -> Floats:
        """Each column's variance over the table, disregarding outliers."""
        return self.limits[1]

    def at(self, totals: Totals) -> Floats:
        return self.rounding if totals.n_rows > 8 else _core.floors(self.limits, totals.n_rows)

    def allowed_pairs(self, mask: Bools | None, varying: Bools | None) -> Bools | None:
        """Remove from `mask` the nodes that have no variation of their own."""
        for nodes in varying, None if self.determined is None else ~self.determined:
            if nodes is not None:
                mask = np.outer(nodes, nodes) & (True if mask is None else mask)
        return mask
