"""The source of rows in order, whose labels follow a Markov chain."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ghmm import _core
from ghmm._common.rows import Rows, Summary, find_outliers
from ghmm._common.threads import Workers
from ghmm._common.types import Floats, Ints, Output
from ghmm._models.independent import Independent
from ghmm._models.markov import Transitions
from ghmm._models.mixture import Mixture, Statistics
from ghmm._passes import segment
from ghmm._passes.anomalies import examine_rows
from ghmm._passes.table import Table

# Where a mixture has no chain yet, a cluster lasts for this many rows that are independent.
_FIRST_STAY = 20


@dataclass(frozen=True)
class Series:
    """A pass takes the rows' densities, runs the chain on them, and goes over the rows again."""

    table: Table
    # Each recording's first row, and then the number of rows.
    cuts: Ints
    # The rows for each independent one. A row's evidence is divided by it.
    memory: float = 1.0
    # The chain's steps from one row to the next: more than one if rows were skipped.
    stride: int = 1

    @property
    def n_nodes(self) -> int:
        return self.table.n_nodes

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Series:
        """Return some rows, which must stay in order, as if they followed each other."""
        cuts = np.unique(np.searchsorted(np.arange(len(self))[rows], self.cuts))
        return replace(self, table=self.table[rows], cuts=cuts)

    def with_memory(self, memory: float) -> Series:
        return replace(self, memory=memory)

    def summarise(self, workers: Workers) -> tuple[Series, Summary]:
        table, summary = self.table.summarise(workers)
        return replace(self, table=table), summary

    def take(self, positions: Floats | None) -> Table:
        return self.table.take(positions)

    def take_known(self, limit: int) -> Table:
        return self.table.take_known(limit)

    def e_step(self, mixture: Mixture, workers: Workers, outliers: bool = False) -> Statistics:
        size = mixture.n_components
        distances = np.empty((len(self), size)) if mixture.tails.heavy else None
        shares, moves = self._densities(mixture, workers, distances), np.zeros((size, size))
        densities = shares.max(axis=1) if outliers else None
        log_likelihood = _core.infer_chain(shares, *self._chain(mixture), counts=moves)
        if self.table.labels is not None and not math.isfinite(log_likelihood):
            raise self._impossible(mixture, workers)

        def add_up(at: slice) -> Statistics:
            rows, own = self._weighted(self.table[at]), None if distances is None else distances[at]
            found = segment.e_step(rows, mixture, False, shares=shares[at], distances=own)
            if densities is None:
                return found
            return replace(found, outliers=find_outliers(rows, densities[at]))

        statistics = workers.sum(add_up, *segment.plan(self.table.values.shape, size, True))
        firsts = shares[self.cuts[:-1][np.diff(self.cuts) > 0]].sum(axis=0)
        law = self._transitions(statistics.law.sizes, firsts, moves)
        return replace(statistics, law=law, log_likelihood=log_likelihood)

    def evaluate(self, mixture: Mixture, output: Output, workers: Workers) -> NDArray[Any]:
        """The log densities are given the past, and count in full."""
        values, chain = self._densities(mixture, workers, check=True), self._chain(mixture)
        if output == "log_densities":
            surprises = np.empty(len(self))
            _core.infer_chain(values, *chain[:3], 1.0, surprises=surprises)
            return surprises
        if output in ("labels", "anomalies"):
            states: NDArray[Any] = _core.decode_chain(values, *chain)
        else:
            counts = None if output == "filtered" else np.zeros(chain[2].shape)
            _core.infer_chain(states := values, *chain, counts=counts)
        if output not in ("anomalies", "imputed"):
            return states

        def results(rows: Rows, at: slice) -> Floats:
            if output == "anomalies":
                return examine_rows(rows, mixture, states[at])
            filled = np.empty(rows.values.shape)
            segment.run_kernel(rows, mixture, 0, shares=states[at], imputed=filled)
            return filled

        return self.table.gather(results, mixture, output, workers)

    def score(self, mixture: Mixture, workers: Workers) -> tuple[float, float]:
        values = self._densities(mixture, workers, check=True)
        return _core.infer_chain(values, *self._chain(mixture)), len(self) / self.memory

    # What a search needs of its sample: see `Table`.

    # Rows cannot be left out one by one, since their neighbours repeat them.
    leaves_out = False
    n_starts = 11

    def start_kinds(self) -> tuple[str, ...]:
        return "medium", "short", "kmeans", "long", "runs", "bimodal"

    def as_table(self) -> Table:
        return self._weighted(self.table)

    def unlabelled(self) -> Series:
        return replace(self, table=self.table.unlabelled())

    def fold(self, i: int, n_folds: int) -> Series:
        # Neighbouring rows would give each other away.
        length = min(max(10, 4 * self.memory), len(self) / (2 * n_folds))
        return self[np.arange(len(self)) // max(length, 1) % n_folds == i]

    def count_labels(self, labels: Ints, sizes: list[float]) -> Transitions:
        size = len(sizes)
        pairs = np.delete(labels[:-1] * size + labels[1:], self.cuts[1:-1] - 1)
        moves = np.bincount(pairs, minlength=size**2).reshape(size, size)
        return self._transitions(sizes, np.zeros(size), moves.astype(np.float64))

    def label_log_likelihood(self) -> float:
        # A chain pays for a label once per stay, which is little.
        return 0.0

    def _weighted(self, rows: Table) -> Table:
        return replace(rows, weights=np.full(len(rows), 1 / self.memory))

    def _densities(
        self,
        mixture: Mixture,
        workers: Workers,
        distances: Floats | None = None,
        check: bool = False,
    ) -> Floats:
        """Return each row's log density in each cluster."""
        size = mixture.n_components
        even = mixture._replace(law=Independent(np.ones(size)))
        values = np.empty((len(self), size))

        def fill(at: slice) -> None:
            rows = segment.checked(self.table[at]) if check else self.table[at]
            own = None if distances is None else distances[at]
            segment.run_kernel(rows, even, 0, joints=values[at], distances=own)

        workers.map(fill, *segment.plan(self.table.values.shape, size, False))
        return values

    def _impossible(self, mixture: Mixture, workers: Workers) -> ValueError:
        """Only a known label gives a row no density in a cluster, and so can leave it no path."""
        surprises = np.empty(len(self))
        values = self._densities(mixture, workers)
        _core.infer_chain(values, *self._chain(mixture), surprises=surprises)
        row = self.table.numbers[np.isfinite(surprises).argmin()]
        return ValueError(
            f"labels puts row {row} in a cluster that the chain cannot be in by then, because of "
            "zeros in startprob_ or transmat_. Correct the label, give that start or move a small "
            "probability, or set warm_start=False."
        )

    def _chain(self, mixture: Mixture) -> tuple[Ints, Floats, Floats, float]:
        """Return the kernels' arguments."""
        starts, moves = mixture.law.as_chain(_FIRST_STAY * self.memory * self.stride)
        return self.cuts, starts, np.linalg.matrix_power(moves, self.stride), 1 / self.memory

    def _transitions(self, sizes: list[float], firsts: Floats, moves: Floats) -> Transitions:
        """Add the stays in the rows that were skipped."""
        return Transitions(sizes, firsts, moves + np.diag((self.stride - 1) * moves.sum(axis=1)))
