"""The log-likelihood of some rows as one cluster, as two, and merged with others."""

import math
from dataclasses import dataclass

import numpy as np

from ghmm._common.types import Bools, Ints
from ghmm._search.search import MOVES, Search, child_rng

# A cluster that differs from an earlier one in less than this share of its rows is taken for it.
_SAME = 0.1


@dataclass(frozen=True, eq=False)
class Subset:
    """Some rows, and what they add to the log-likelihood as one cluster, up to a constant each."""

    rows: Bools
    log_likelihood: float
    # What a split gains, and its two halves, if there is one.
    gain: float = -math.inf
    halves: tuple["Subset", ...] = ()


class SplitCache:
    """Remembers the clusters that a search has met, since a move leaves most as they were."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._subsets: list[Subset] = []
        self._unions: dict[frozenset[Subset], float] = {}

    def subsets(self, search: Search, labels: Ints, n_components: int) -> list[Subset]:
        """Return each cluster's, whose rows may differ a little from the cluster's."""
        members = labels == np.arange(n_components)[:, None]
        found = {k: subset for k, rows in enumerate(members) if (subset := self._recall(rows))}
        new = [k for k in range(n_components) if k not in found]
        path = self._seed, MOVES, len(self._subsets)
        examined = search.each(lambda k: _split(search, members[k], child_rng(*path, k)), new, 2)
        self._subsets += examined
        found.update(zip(new, examined, strict=True))
        return [found[k] for k in range(n_components)]

    def merge_gains(self, search: Search, pairs: list[tuple[Subset, Subset]]) -> list[float]:
        """Return what merging each pair gains, which is usually negative."""
        new = {frozenset(pair): pair for pair in pairs if frozenset(pair) not in self._unions}
        unions = [first.rows | second.rows for first, second in new.values()]
        values = search.each(lambda rows: _log_likelihood(search, rows), unions, 1)
        for (key, (first, second)), value in zip(new.items(), values, strict=True):
            # Remembered subsets may share some rows, which the union counts once.
            share = (first.rows | second.rows).sum() / (first.rows.sum() + second.rows.sum() or 1)
            self._unions[key] = value - share * (first.log_likelihood + second.log_likelihood)
        return [self._unions[frozenset(pair)] for pair in pairs]

    def _recall(self, rows: Bools) -> Subset | None:
        allowed = _SAME * np.count_nonzero(rows)
        return next((s for s in self._subsets if np.count_nonzero(s.rows ^ rows) < allowed), None)


def _log_likelihood(search: Search, rows: Bools) -> float:
    if not rows.any():
        return 0.0
    alone = search.restricted(rows)
    # Tails are first fitted in the second iteration.
    run = alone.advance(alone.pooled(), 1 + search.starter.robust)
    return run.statistics.log_likelihood + alone.sample.label_log_likelihood()


def _split(search: Search, rows: Bools, rng: np.random.Generator) -> Subset:
    own, whole = search.restricted(rows), _log_likelihood(search, rows)
    if len(own.sample) < 2:
        return Subset(rows, whole)
    run = own.best(own.mixed_labels(2, rng), 2, (2, 4, 8))
    second = rows.copy()
    second[rows] = own.labels_of(run) == 1
    halves = rows & ~second, second
    if not all(half.any() for half in halves):
        return Subset(rows, whole)
    gain = run.statistics.log_likelihood + own.sample.label_log_likelihood() - whole
    return Subset(rows, whole, gain, tuple(Subset(h, _log_likelihood(search, h)) for h in halves))
