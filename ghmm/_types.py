"""What the layers hand to each other. T counts the distinct diffusion times, usually one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from ghmm._table import Summary, Table
    from ghmm._threads import Workers

Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.intp]
# Ascending eigenvalues, and the eigenvectors as rows.
Spectrum: TypeAlias = tuple[Floats, Floats]
Output: TypeAlias = Literal["labels", "responsibilities", "log_densities", "imputed"]


def realigned(state: dict[str, Any]) -> dict[str, Any]:
    """Copy any array that unpickling left at an odd address, as it does for Dask's messages."""
    return {
        name: value.copy() if isinstance(value, np.ndarray) and not value.flags.aligned else value
        for name, value in state.items()
    }


class _Travels:
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(realigned(state))


@dataclass(frozen=True)
class Gaussians(_Travels):
    """A mixture as the data pass needs it."""

    weights: Floats  # (K,)
    means: Floats  # (K, N)
    factors: Floats  # (T, K, N, N), lower triangular: the precision is F F'
    log_dets: Floats  # (T, K), of the covariances
    times: Floats | None = None  # (T,), ascending; None if the rows carry no times


class Totals(NamedTuple):
    """One cluster's responsibility-weighted totals, about an origin near its mean."""

    origin: Floats  # (N,)
    counts: Floats  # (T,)
    sums: Floats  # (T, N)
    scatters: Floats  # (T, N, N)
    unseen: Floats | None  # (N, N): the weight of rows that miss both cells
    n_rows: float  # the sum of the counts


@dataclass(frozen=True)
class Statistics(_Travels):
    """The result of a data pass: the log-likelihood, and every cluster's `Totals`."""

    log_likelihood: float
    origins: Floats  # (K, N)
    counts: Floats  # (T, K)
    sums: Floats  # (T, K, N)
    scatters: Floats  # (T, K, N, N)
    unseen: Floats | None = None  # (K, N, N)

    def __add__(self, other: Statistics) -> Statistics:
        """Pool two sets of rows that were swept with the same Gaussians."""
        return Statistics(
            self.log_likelihood + other.log_likelihood,
            self.origins,
            self.counts + other.counts,
            self.sums + other.sums,
            self.scatters + other.scatters,
            None if self.unseen is None or other.unseen is None else self.unseen + other.unseen,
        )

    @property
    def sizes(self) -> list[float]:
        """Each cluster's weight of rows."""
        return (self.counts.sum(axis=0) if len(self.counts) > 1 else self.counts[0]).tolist()

    def of(self, k: int) -> Totals:
        unseen = None if self.unseen is None else self.unseen[k]
        counts, sums, scatters = self.counts[:, k], self.sums[:, k], self.scatters[:, k]
        if len(counts) > 1:
            counts, sums, scatters = counts.copy(), sums.copy(), scatters.copy()
        return Totals(self.origins[k], counts, sums, scatters, unseen, sum(counts.tolist()))


@dataclass(frozen=True)
class Component:
    """One cluster's graph and Gaussian. Each model adds what it carries between iterations."""

    mean: Floats  # (N,)
    graph: Floats  # (N, N)
    factors: Floats  # (T, N, N)
    log_dets: Floats  # (T,)
    probabilities: Floats | None  # (N, N), once settled


class ComponentModel(Protocol):
    """Turns one cluster's totals into a `Component`. Stateless, so threads may share it."""

    @property
    def times(self) -> Floats | None:
        """The distinct diffusion times."""

    @property
    def ascends(self) -> bool:
        """Whether `update` keeps the previous graph unless the new one is likelier.

        If so, EM continues after `settle`. If not, EM may cycle, and `settle` changes no graph.
        """

    @property
    def cross_validates(self) -> bool:
        """Whether `settle` has a use for folds."""

    @property
    def ignores_level(self) -> bool:
        """Whether adding one number to all of a row's cells leaves its density unchanged."""

    def random(self, mean: Floats, pooled: Totals, rng: np.random.Generator) -> Component:
        """Return a component with a random graph, at the scale of all the rows."""

    def update(self, totals: Totals, previous: Any, workers: Workers) -> Component:
        """The M-step. `previous` is the cluster's last component, or None."""

    def settle(
        self, totals: Totals, last: Any, folds: Sequence[tuple[Totals, Totals]], workers: Workers
    ) -> Component:
        """Make the choices that wait for the clusters, with (training, held-out) pairs to hand."""

    def n_parameters(self, graph: Floats) -> int:
        """Count a component's free parameters."""


class Source(Protocol):
    """Rows that can be swept, wherever they are kept."""

    @property
    def n_nodes(self) -> int: ...

    def summarise(self, workers: Workers) -> tuple[Source, Summary]:
        """Check every cell; return the source, now knowing if cells are missing, and a summary."""

    def take(self, positions: Floats | None) -> Table:
        """Return the rows at ascending positions along the cumulative weight, with weight one.

        Given None, return all rows of positive weight, with their weights.
        """

    def sweep(self, gaussians: Gaussians, workers: Workers) -> Statistics: ...

    def evaluate(self, gaussians: Gaussians, output: Output, workers: Workers) -> Any:
        """Return one result per row, as an array of the source's own kind."""

    def score(self, gaussians: Gaussians, workers: Workers) -> tuple[float, float]:
        """Return the total log-likelihood and the total weight."""

    def distinct_times(self) -> Floats | None: ...
