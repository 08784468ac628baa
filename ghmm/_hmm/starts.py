"""What a chain's search has of its own: its sample, its starts, and a surrogate model."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.ndimage import uniform_filter1d

from ghmm import _core
from ghmm._common import Array, Floats, Ints, Workers, deviations, robust_spread, standardised
from ghmm._em import EM, Clusters, Distances, IndependentRows, Moments, Run, Tails, first_tails
from ghmm._em.mixture import ComponentModel, MixingWeights, Mixture
from ghmm._graphs.model import GraphModel
from ghmm._hmm.e_step import OrderedRows, ages
from ghmm._hmm.lags import USUAL_LAGS, LaggedRows, Lags, shrunk
from ghmm._hmm.markov import Markov, Transitions, lags_of, with_lags
from ghmm._hmm.orders import revised_bics
from ghmm._search import Problem, fill_gaps, inliers, sample_size
from ghmm._search.starts import Starter, rank_by_bimodality

# The chance that a forbidden move seems to happen, since the rows between were left out.
_SKIPPED = 1e-6
# A series is sampled in runs of this many rows, when the search cannot have them all.
_RUN = 50
# How far each kind of window lies between the shortest and the longest.
_WINDOWS = {"short": 0.1, "medium": 0.5, "long": 0.9}
# Up to this many rows are judged for bimodality.
_N_ROWS = 500


class TimeScales(NamedTuple):
    """What all the runs of a chain's fit share."""

    memory: float
    n_lags: int = 0
    innovation_memory: float = 1.0
    mean_stay: float | None = None
    # The least variance of innovations, in the columns that hold their readings.
    held: Floats | float = 0.0
    # The lags that were asked for and are of no use. Fits leave them out, for their missing cells.
    n_spare: int = 0


@dataclass(frozen=True)
class SeriesSample(OrderedRows):
    """The rows that a search runs on. They keep their true lags, whatever is left out."""

    _: KW_ONLY
    scales: TimeScales
    lagged: LaggedRows

    def __getitem__(self, rows: slice | Array) -> Self:
        """Return some rows, which must stay in order, as if they followed each other."""
        positions = np.arange(len(self))[rows]
        cuts = np.unique(np.searchsorted(positions, self.cuts))
        return replace(self, table=self.table[rows], cuts=cuts, lagged=self.lagged.of(positions))

    def past(self, at: slice, n_lags: int) -> LaggedRows:
        return self.lagged.of(at)

    def chain(self, prior: MixingWeights) -> Markov:
        """Rows were left out, so it may begin anywhere, and seem to make a forbidden move."""
        prior = super().chain(prior)
        if prior.startprob.all() and prior.transmat.all():
            return prior
        starts = np.full(len(prior.weights), 1 / len(prior.weights))
        return replace(prior, startprob=starts, transmat=prior.transmat + _SKIPPED * starts)

    def earlier_rows(self) -> list[Floats]:
        """Return the rows' values at each lag, which are NaN where they have none."""
        return [self.lagged.values(lag + 1) for lag in range(self.scales.n_lags)]

    def as_table(self) -> IndependentRows:
        return self.weighted(self.table)

    def unlabelled(self) -> Self:
        return replace(self, table=self.table.unlabelled())


def draw_runs(source: Any, n_rows: int, run: int, stride: int, scales: TimeScales) -> SeriesSample:
    """Return one row in each `stride`; or if that is more than `n_rows`, runs of them."""
    steps = np.arange(source.cuts[-1] // stride)
    if len(steps) > n_rows:
        firsts = np.linspace(0, len(steps) - run, max(n_rows // run, 1)).astype(np.intp)
        steps = np.unique(firsts[:, None] + np.arange(run))
    # The golden ratio keeps the rows out of step with any cycle, such as the day's.
    numbers = stride * steps + (stride * (steps * (math.sqrt(5) - 1) / 2 % 1)).astype(np.intp)
    recordings = np.searchsorted(source.cuts, numbers, side="right")
    breaks = (np.diff(steps) != 1) | (np.diff(recordings) != 0)
    cuts = np.r_[0, np.flatnonzero(breaks) + 1, len(numbers)]
    needed = np.unique(np.maximum(numbers[:, None] - np.arange(scales.n_lags + 1), 0))
    context, ends = source.take(needed + 0.5), np.searchsorted(needed, numbers)
    table = context if len(needed) == len(numbers) else context[ends]
    ends[ages(numbers, source.cuts) < scales.n_lags] = -1
    past = LaggedRows(context.values, ends, context.incomplete)
    return SeriesSample(table, cuts, scales.memory, stride, scales=scales, lagged=past)


def problem_at(problem: Problem, scales: TimeScales) -> Problem:
    source, summary = cast(Any, problem.source), problem.summary
    size = sample_size(min(summary.settings.candidates[-1], summary.n_rows), source.n_nodes)
    # Rows that repeat their neighbours are the first to be left out.
    memory = scales.innovation_memory if scales.n_lags else scales.memory
    stride = max(1, min(int(memory), math.ceil(summary.n_rows / size)))
    labelled = draw_runs(source, size, _RUN, stride, scales)
    if summary.settings.robust:
        values = labelled.table.values
        labelled = labelled[inliers(values, *robust_spread(values))]
    sample, whole = labelled.unlabelled(), len(labelled) == summary.n_rows
    table = sample.as_table()
    filled = fill_gaps(_interpolated(table) if scales.n_lags else table, summary)
    search = problem.search.on(sample, filled, SeriesStarter)
    source = replace(source, memory=scales.memory)
    return Problem(source, summary, problem.model, search, labelled, whole, True, scales.memory)


def _interpolated(sample: IndependentRows) -> IndependentRows:
    """Return rows in order with their gaps bridged, in the columns that have a cell."""
    if not sample.incomplete:
        return sample
    values = sample.values.copy()
    for column in values.T:
        if not (missing := np.isnan(column)).all():
            seen = np.flatnonzero(~missing)
            column[missing] = np.interp(np.flatnonzero(missing), seen, column[seen])
    return replace(sample, values=values)


@dataclass(frozen=True)
class SeriesStarter(Starter):
    sample: SeriesSample

    n_starts = 11

    def kinds(self, splitting: bool = False) -> tuple[str, ...]:
        """Most are a length of window and a view, as `_window_features` takes them."""
        return (
            "long columns", "medium bimodal", "short columns", "kmeans", "long slowest", "random",
            "long bimodal", "row slowest", "medium slowest", "medium columns", "bimodal",
        )[: 6 if splitting else None]  # fmt: skip

    def surrogate(self, model: GraphModel[Any]) -> ComponentModel:
        """Rows cannot be left out one by one, since their neighbours repeat them."""
        return ShrunkCovariance(model.floors) if self.sample.scales.n_lags else model

    def label_log_likelihood(self) -> float:
        # A chain pays for a label once per stay, which is little.
        return 0.0

    def revised(self, runs: Sequence[Run], bics: Floats, workers: Workers) -> Floats:
        return revised_bics(self.sample, runs, bics, workers)

    def adopt(self, mixture: Mixture, em: EM) -> Mixture:
        """Give it the lags and the stay that this search has."""
        scales, lags, size = self.sample.scales, lags_of(mixture), mixture.n_components
        # The sample's own chain would allow the moves that this one forbids.
        prior = OrderedRows.chain(self.sample, mixture.prior)
        mixture = mixture._replace(prior=replace(prior, mean_stay=scales.mean_stay, lags=None))
        if lags and lags.n_lags == scales.n_lags:
            tails, memory = first_tails(self.robust, size, lags.tails), scales.innovation_memory
            return with_lags(mixture, replace(lags, tails=tails, memory=memory, held=scales.held))
        if scales.n_lags == 0:
            return mixture
        found = self.statistics(self.sample.evaluate(mixture, "labels", em.workers), size, em.model)
        fitted = cast(Markov, found.prior.m_step(mixture.clusters.means, em.model.floors))
        return with_lags(mixture, fitted.lags)

    def _in_sight(self) -> list[Floats]:
        """A wild lag would bend a regression as much as a wild row does."""
        return [self.filled.values, *self.sample.earlier_rows()]

    def _count(self, labels: Ints, shares: Floats, moments: Moments, floors: Any) -> Transitions:
        sample, (size, n_nodes) = self.sample, moments.origins.shape
        scales, moves = sample.scales, count_moves(sample, labels, size)
        counts = Transitions(moments.sizes, np.zeros(size), moves, mean_stay=scales.mean_stay)
        if scales.n_lags == 0:
            return counts
        settled = shares * (sample.memory / scales.innovation_memory)
        # A row whose lags may lie in another stay counts only where there are no others.
        for lag in range(1, min(scales.n_lags, USUAL_LAGS) + 1):
            settled[lag:] *= np.where(shares[:-lag] > 0, 1, 1e-3)
        # At first the innovations are the rows themselves, and a missing one is like any other.
        factors = np.tile(np.diag(floors.limits.max(axis=0) ** -0.5), (1, size, 1, 1))
        vague = Clusters(np.zeros((size, n_nodes)), factors, np.zeros((1, size)))
        zeros, given = np.zeros((size, scales.n_lags, n_nodes)), (moments.origins, settled, None)
        lags = Lags(zeros, vague, Tails(), scales.innovation_memory, scales.held)
        lags = sample.lagged.tally(lags, *given).m_step(moments.origins, floors)
        tails = Distances(first_tails(self.robust, size))
        return replace(counts, lags=replace(sample.lagged.tally(lags, *given), tails=tails))

    def _features(self, points: Floats, n_components: int, kind: str) -> Floats:
        if " " not in kind:
            return super()._features(points, n_components, kind)
        length, view = kind.split()
        window = 1 if length == "row" else self._window(n_components, length)
        return _window_features(view, points, self._steps, window, n_components)

    @cached_property
    def _steps(self) -> Floats:
        """Each row's change from the one before, in its column's deviations."""
        values = self.filled.values
        earlier = self.sample.earlier_rows() or [np.vstack([values[:1], values[:-1]])]
        # The row before may be a wild one that the sample leaves out.
        return np.clip(deviations(values, earlier[0], (values - values[0]).std(axis=0)), -10, 10)

    def _run_length(self, n_components: int) -> int:
        return self._window(n_components, "short")

    def _window(self, n_components: int, kind: str) -> int:
        """Return a length between a few independent rows and a fraction of a cluster's share."""
        longest = max(len(self.filled) / (4 * n_components), 1)
        shortest = min(max(5, 1 / self.filled.frequencies[0]), longest)
        return round(shortest * (longest / shortest) ** _WINDOWS[kind])


def count_moves(rows: SeriesSample, labels: Ints, size: int) -> Floats:
    pairs = np.delete(labels[:-1] * size + labels[1:], rows.cuts[1:-1] - 1)
    return rows.with_skipped(np.bincount(pairs, minlength=size**2).reshape(-1, size).astype(float))


class ShrunkCovariance(ComponentModel):
    """Full covariances that are shrunk towards their mean by a fixed rule."""

    ascends, noisy = False, True

    def m_step(self, moments: Moments, previous: Clusters | None, workers: Workers) -> Clusters:
        clusters = shrunk(moments.counts[0], *moments.gaussians(), self.floors.limits)
        n_nodes = moments.origins.shape[1]
        # On many nodes a cluster learns its own rows by heart, and a small one most. This takes
        # back half of that, without which a split of slow noise can beat a plain step.
        # It is relative to an average cluster, so that it does not favour the innovations.
        shares = 1 / (moments.counts + n_nodes) - 1 / (moments.counts.mean() + n_nodes)
        clusters.log_dets += max(n_nodes - 10, 0) ** 2 * shares / 2
        return clusters

    def fit_tails(self, distances: Distances, moments: Moments, clusters: Clusters) -> Tails:
        """Shrinkage already bounds what ties gain, and a floor would blur the quiet regimes."""
        return distances.m_step()


def _window_features(view: str, points: Floats, steps: Floats, window: int, size: int) -> Floats:
    """Return features for `size` clusters, from standardised rows and their latest changes.

    Rolling means show levels, spreads show volatility, and the size of the changes shows rhythm.
    """
    if view == "slowest":
        directions = _slowest_first(points, steps)
        points, steps = standardised(points @ directions), steps @ directions
        if window == 1:
            # A step that is small beside a column's spread can still be all that is slow.
            return np.ascontiguousarray(points[:, : size - 1])
    means, changes = uniform_filter1d(points, window, axis=0), np.abs(steps)
    changes = uniform_filter1d(changes, window, axis=0) + 0.02 * changes.mean(axis=0)
    changes = np.log(np.maximum(changes, 1e-100))
    if view == "bimodal":
        features = standardised(np.hstack([means, changes]))
        best, scores = rank_by_bimodality(features[:: len(features) // _N_ROWS + 1].T, size - 1)
        return np.ascontiguousarray(features[:, best] * scores)
    variances = np.maximum(uniform_filter1d(points**2, window, axis=0) - means**2, 0)
    return np.hstack([means / 2, np.log(variances + 0.01) / 4, changes])


def _slowest_first(points: Floats, steps: Floats) -> Floats:
    """Return the generalised eigenvectors of the rows' scatter against that of their changes."""
    values, vectors = _core.decompose(steps.T @ steps / len(steps))
    whitener = vectors.T / np.sqrt(np.maximum(values, 1e-9 * max(values[-1], 1)))
    white = points @ whitener
    return whitener @ _core.decompose(white.T @ white)[1][::-1].T
