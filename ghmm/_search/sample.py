"""A first look at the rows, and the sample of them that the search runs on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ghmm._common import Array, Bools, Floats, RowSummary, Workers, update_cost
from ghmm._common.checks import Settings, listing
from ghmm._common.matrices import column_means, deviations, robust_spread
from ghmm._em import IndependentRows, Source, set_aside
from ghmm._input import Input, check_columns, check_enough_rows, check_size
from ghmm._search.columns import find_relations

# The first step on the path of each random stream.
SAMPLE, STARTS, MOVES, PILOT, CROWDS = range(5)
# A cell is wild this many robust deviations from its column's median.
_WILD = 10


@dataclass(frozen=True)
class DataSummary(RowSummary):
    """What a first look at the rows shows."""

    data: Input
    source: Source
    settings: Settings
    # Some of the rows, in the table's order, or all that have a cell.
    sample: IndependentRows
    whole: bool
    # As many rows, in six runs of neighbours that are spread along the table.
    stretches: IndependentRows
    # The sample's medians and robust deviations.
    spread: tuple[Floats, Floats]
    # The first look, if cells have been set aside since.
    given: "DataSummary | None" = None
    # How many of those cells were in rows that had been filled in.
    n_filled: int = 0

    @property
    def names(self) -> Sequence[str] | None:
        return self.data.rows.names

    @cached_property
    def distinct(self) -> IndependentRows:
        return canonical(self.sample.unlabelled())

    @cached_property
    def tame(self) -> IndependentRows:
        """The sample's rows that are to be searched."""
        kept = inliers(self.sample.values, *self.spread) | (not self.settings.robust)
        return self.sample if kept.all() else self.sample[kept]

    @cached_property
    def searched(self) -> IndependentRows:
        return self.distinct if self.tame is self.sample else canonical(self.tame.unlabelled())

    @cached_property
    def relations(self) -> tuple[Floats | None, Bools | None, bool]:
        return find_relations(self.searched)

    def of(self, source: Source, workers: Workers) -> "DataSummary":
        """Return a look at the same rows after a change."""
        found = look(self.data, *source.summarise(workers), self.settings)
        return replace(found, given=self.given or self, n_filled=self.n_filled)

    def through(self, lens: Callable[[Any], Any], workers: Workers) -> "DataSummary":
        source = self.source.changed(lambda rows, _: rows.table.through(lens), workers)
        return self.of(source, workers)

    def without(self, find: Any, workers: Workers) -> "DataSummary":
        """`find` is as for `set_aside`."""
        return self.of(self.source.changed(partial(set_aside, find), workers), workers)

    def expected_work(self) -> float:
        """Guess the floating-point operations of a fit: passes over the rows, and graph steps."""
        passes = (250 * len(self.sample) + 20 * self.n_rows) * self.sample.row_cost
        return sum(self.settings.candidates) * (passes + 30 * update_cost(self.sample.n_nodes))

    def check_room(self, n_components: int) -> None:
        """Refuse a K for which there are too few rows, or too many columns."""
        times = self.data.times
        check_enough_rows(self, n_components, self.data.weighted)
        check_size(n_components, self.sample.n_nodes, 1 if times is None else len(times))


def first_look(data: Input, source: Source, seen: RowSummary, settings: Settings) -> DataSummary:
    candidates = settings.candidates = _allowed(settings.candidates, seen, data.cluster_names)
    check_enough_rows(seen, candidates[0], data.weighted)
    check_columns(seen, data.rows.names)
    check_size(candidates[0], source.n_nodes, 1 if data.times is None else len(data.times))
    return look(data, source, seen, settings)


def look(data: Input, source: Source, seen: RowSummary, settings: Settings) -> DataSummary:
    size = sample_size(settings.candidates[-1], source.n_nodes)
    sample = draw_sample(source, seen, size, child_rng(settings.seed, SAMPLE))
    stretches, whole = sample, seen.n_rows <= size
    if not whole:
        firsts = np.linspace(0, 1 - size // 6 / seen.n_rows, 6)[:, None]
        steps = (np.arange(size // 6) + 0.5) / seen.n_rows
        stretches = source.take(seen.weight * np.ravel(firsts + steps)).once()
    own: Any = data, source, settings, sample, whole, stretches, robust_spread(sample.values)
    return DataSummary(*vars(seen).values(), *own)


def _allowed(candidates: Sequence[int], summary: RowSummary, words: Any) -> Sequence[int]:
    """Return the Ks that the labels allow, given the words that they were, if any."""
    needed = max(max(summary.labels, default=-1) + 1, len(words or ()))
    if needed > candidates[-1]:
        name = "n_components" if len(candidates) == 1 else "max_components"
        found = f"goes up to {needed - 1}" if words is None else f"has {listing(map(repr, words))}"
        raise ValueError(
            f"labels {found}, which takes {name}={needed} or more, got {candidates[-1]}."
            + (" Clusters are numbered from 0." if words is None else "")
        )
    allowed = [k for k in candidates if k >= needed]
    if summary.labels[-1] or not needed:
        return allowed
    for k in (k for k in range(allowed[0]) if not summary.labels[k]):
        raise ValueError(
            f"labels gives every row a cluster, but none cluster {k}. "
            + ("Number the clusters from 0 without gaps and set" if words is None else "Set")
            + " n_components to the number of labels, or give -1 for unknown rows."
        )
    return allowed[:1]


def child_rng(seed: int, *path: int) -> np.random.Generator:
    """Return a stream that depends on its place in the search alone, not on what ran before."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def sample_size(n_components: int, n_nodes: int) -> int:
    return max(3000, 20 * n_components * n_nodes)


def draw_sample(
    source: Source, summary: RowSummary, size: int, rng: np.random.Generator
) -> IndependentRows:
    """Return all the rows, or `size` drawn evenly along the table."""
    positions = None
    if summary.n_rows > size:
        positions = (np.arange(size) + rng.random(size)) * (summary.weight / size)
    table = source.take(positions)
    if table.incomplete and (informative := ~np.all(np.isnan(table.values), axis=1)).any():
        table = table[informative]
    if positions is not None and summary.weight < size:
        # A sample must not claim more evidence than the table holds.
        table = replace(table, weights=np.full(len(table), summary.weight / size))
    return table


def oriented(table: IndependentRows, signs: Floats) -> IndependentRows:
    """Return `canonical` rows in the order that they would have with columns of these signs."""
    if (signs > 0).all():
        return table
    ordered = canonical(replace(table, values=table.values * signs))
    return replace(ordered, values=ordered.values * signs)


def canonical(table: IndependentRows) -> IndependentRows:
    """Sort the rows, and merge repeats into weights.

    The search then sees the same table whatever the rows' order, and whether frequencies came as
    weights or as repeats.
    """
    columns = [own for own in (table.values, table.times, table.labels) if own is not None]
    keys = _as_bytes(np.column_stack(columns))
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    if len(firsts) == len(table):
        return table[order]
    return replace(table[order[firsts]], weights=np.add.reduceat(table.frequencies[order], firsts))


def _as_bytes(values: Floats) -> Array:
    """Return for each row a string that sorts as its numbers do, with NaN last. They are lost.

    That takes one sort, where `lexsort` takes one for each column.
    """
    values[np.isnan(values)] = np.inf
    # Adding zero clears the sign of -0.0. Negative numbers' bits then run the wrong way.
    bits = np.add(values, 0.0, out=values).view(np.int64)
    bits ^= (bits >> 63) | np.iinfo(np.int64).min
    return bits.astype(">i8", order="C").view(f"V{8 * bits.shape[1]}").ravel()


def fill_gaps(sample: IndependentRows, summary: RowSummary) -> IndependentRows:
    """Return the sample with each missing cell set to its column's mean, to make starts from."""
    if not sample.incomplete:
        return sample
    # Offsets from the minimum keep a constant column exactly constant.
    means = summary.low + column_means((cells := sample.values) - summary.low, sample.weights)
    return replace(sample, values=np.where(np.isnan(cells), means, cells), incomplete=False)


def inliers(values: Floats, centre: Floats, spread: Floats) -> Bools:
    """Return the rows to search, without a handful of wild ones that could pass for a cluster."""
    wild = (np.abs(deviations(values, centre, spread)) > _WILD).any(axis=1)
    return ~wild | (wild.sum() > min(2 * values.shape[1] + 5, 0.05 * len(values)))
