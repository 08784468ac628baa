"""The part of a mixture that gives the labels' law, where each row draws its own."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghmm._common.types import Arrays, Floats, Ints

# A cluster with less than this share of the rows has emptied.
EMPTY = 1e-12


@dataclass
class Independent:
    weights: Floats  # (K,): the clusters' shares of the rows

    def reordered(self, order: Ints) -> Independent:
        return Independent(self.weights[order])

    def without(self, k: int) -> Independent:
        return Independent(self.weights * (np.arange(len(self.weights)) != k))

    def n_parameters(self, n_rows: float) -> int:
        return len(self.weights) - 1

    def arrays(self, n_components: int) -> Arrays:
        return {"weights_": self.weights / self.weights.sum()}

    def draw(self, n_rows: int, rng: np.random.Generator) -> Ints:
        return rng.choice(len(self.weights), n_rows, p=self.weights / self.weights.sum())


@dataclass
class Counts:
    sizes: list[float]  # each cluster's weight of rows

    def __add__(self, other: Any) -> Counts:
        return Counts(list(map(operator.add, self.sizes, other.sizes)))

    def m_step(self) -> Independent:
        """An empty cluster keeps a weight just above zero."""
        n_rows = sum(self.sizes)
        return Independent(np.array([max(size / n_rows, 1e-6 * EMPTY) for size in self.sizes]))
