"""The log-likelihood of some rows as one cluster, as two, and merged with others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghmm._common.types import Bools, Ints
from ghmm._search.search import MOVES, Search, child_rng


@dataclass(frozen=True)
class Split:
    """What splitting a cluster adds to the log-likelihood, and the two halves, if it has any."""

    gain: float = -math.inf
    halves: tuple[Bools, ...] = ()


class SplitCache:
    """Remembers the sets of rows that a search has met, since a move leaves most as they were."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._splits: dict[bytes, Split] = {}
        self._values: dict[bytes, float] = {}

    def splits(self, search: Search, labels: Ints, n_components: int) -> list[Split]:
        members = labels == np.arange(n_components)[:, None]
        new = [k for k, rows in enumerate(members) if rows.tobytes() not in self._splits]
        path, wholes = (self._seed, MOVES, len(self._splits)), self.values(search, list(members))
        found = search.each(
            lambda k: _split(search, members[k], wholes[k], child_rng(*path, k)), new, 2
        )
        self._splits.update(zip((members[k].tobytes() for k in new), found, strict=True))
        return [self._splits[rows.tobytes()] for rows in members]

    def values(self, search: Search, sets: Sequence[Bools]) -> list[float]:
        """Return what each set of rows adds to the log-likelihood as one cluster."""
        new = {rows.tobytes(): rows for rows in sets if rows.tobytes() not in self._values}
        found = search.each(lambda rows: _value(search, rows), list(new.values()), 1)
        self._values.update(zip(new, found, strict=True))
        return [self._values[rows.tobytes()] for rows in sets]


def _value(search: Search, rows: Bools) -> float:
    if not rows.any():
        return 0.0
    alone = search.restricted(rows)
    run = alone.advance(alone.pooled(), 1)
    return run.statistics.log_likelihood + alone.sample.label_log_likelihood()


def _split(search: Search, rows: Bools, whole: float, rng: np.random.Generator) -> Split:
    own, second = search.restricted(rows), rows.copy()
    if len(own.sample) < 2:
        return Split()
    run = own.best(own.mixed_labels(2, rng), 2, (2, 4, 8))
    second[rows] = own.labels_of(run) == 1
    halves = rows & ~second, second
    gain = run.statistics.log_likelihood + own.sample.label_log_likelihood() - whole
    return Split(gain, halves) if all(half.any() for half in halves) else Split()
