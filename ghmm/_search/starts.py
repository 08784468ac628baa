"""Starting points for EM, made from a sample without missing cells."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d

from ghmm import _core
from ghmm._common.spread import deviations, robust_spread
from ghmm._common.types import Floats, Ints, Statistics, Totals
from ghmm._data.series import Series
from ghmm._data.table import Table
from ghmm._models.base import C, ComponentModel
from ghmm._models.tails import FIRST_FREEDOM

Kind = Literal[
    "kmeans", "kmeans_centred", "kmeans_spread", "random", "short", "medium", "long", "runs"
]
# From this many nodes, a row's pattern of large and small deviations can tell its cluster.
_SPREAD_SHOWS = 100
# A robust start sees no further than this many deviations.
_REACH = 3
# For rows in order: how far each kind of window lies between the shortest and the longest.
_WINDOWS = {"short": 0.1, "medium": 0.5, "long": 0.9}


def mixed_kinds(sample: Table) -> tuple[Kind, ...]:
    """k-means cannot see clusters that share a mean, and tends to split along the constant vector.

    Random labels find those, unless there are so many nodes that each cluster learns its own rows.
    """
    if isinstance(sample, Series):
        return "medium", "short", "kmeans", "long", "runs"
    if sample.n_nodes < _SPREAD_SHOWS:
        return "kmeans", "kmeans_centred", "random"
    return "kmeans", "kmeans_spread", "random", "kmeans_centred"


def initial_labels(
    sample: Table, n_components: int, kind: Kind, rng: np.random.Generator, robust: bool
) -> Ints:
    if kind == "random" or n_components == 1:
        # Whole rows rather than shares of them: even shares start EM on a saddle point, where
        # it barely moves and would be taken to have converged.
        return rng.permutation(np.arange(len(sample), dtype=np.intp)) % n_components
    if kind == "runs":
        runs = np.arange(len(sample)) // _window(sample, n_components, "short")
        return rng.permutation(np.arange(runs[-1] + 1, dtype=np.intp))[runs] % n_components
    values = sample.values
    if robust:
        centre, spread = robust_spread(values)
        values = np.clip(values, centre - _REACH * spread, centre + _REACH * spread)
    points = standardised(values, sample.frequencies)
    if kind == "kmeans_centred" and sample.n_nodes > 1:
        points -= points.mean(axis=1, keepdims=True)
    elif kind == "kmeans_spread":
        np.abs(points, out=points)
    elif kind in _WINDOWS:
        points = _rolling(points, _window(sample, n_components, kind))
    return _kmeans(points, sample.frequencies, n_components, rng)


def _window(sample: Table, n_components: int, kind: Kind) -> int:
    """Return a length between a few independent rows and a fraction of a cluster's share."""
    longest = max(len(sample) / (4 * n_components), 1)
    shortest = min(max(5, 1 / sample.frequencies[0]), longest)
    return round(shortest * (longest / shortest) ** _WINDOWS[kind])


def _rolling(points: Floats, window: int) -> Floats:
    """Return each column's mean and log spread around each row."""
    means = uniform_filter1d(points, window, axis=0)
    variances = np.maximum(uniform_filter1d(points**2, window, axis=0) - means**2, 0)
    return np.hstack([means, np.log(variances + 0.01) / 2])


def distinct(labellings: Iterable[Ints]) -> list[Ints]:
    """Leave out those that group the rows as an earlier one does, whatever the groups' numbers."""
    kept: dict[bytes, Ints] = {}
    for labels in labellings:
        _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
        kept.setdefault(firsts[groups].tobytes(), labels)
    return list(kept.values())


def tally(
    sample: Table,
    labels: Ints,
    n_components: int,
    times: Floats | None,
    merits: Floats | float = 0.0,
) -> Statistics:
    """Return the statistics of the clusters that the labels describe, about their best rows."""
    # One of its own rows is an origin from which a cluster's constant columns are exactly zero.
    members = labels == np.arange(n_components)[:, None]
    origins = sample.values[np.where(members, merits, -np.inf).argmax(axis=1)]
    shape = (1 if times is None else len(times), *origins.shape, sample.n_nodes)
    counts, sums, scatters = np.zeros(shape[:2]), np.zeros(shape[:3]), np.zeros(shape)
    for t, rows, part in sample.by_time(times):
        totals = counts[t], sums[t], scatters[t]
        shares = np.ascontiguousarray(members.T[rows], np.float64)
        _core.tally_rows(part.values, part.frequencies, shares, origins, *totals)
    moves = sample.count_moves(labels, n_components) if isinstance(sample, Series) else None
    return Statistics(-np.inf, origins, counts, sums, scatters, moves=moves)


def robust_tally(
    sample: Table, labels: Ints, n_components: int, times: Floats | None
) -> Statistics:
    """The same, with little weight for rows that lie much further out than their cluster."""
    scores = np.clip(deviations(sample.values, *robust_spread(sample.values)), -1e140, 1e140)
    distances = np.einsum("ij,ij->i", scores, scores) + 1
    usual = np.ones(n_components)
    for k in np.unique(labels):
        usual[k] = np.median(distances[labels == k])
    weights = sample.frequencies * np.minimum(1, _REACH**2 * usual[labels] / distances)
    statistics = tally(replace(sample, weights=weights), labels, n_components, times, -distances)
    return replace(statistics, freedoms=np.full(n_components, FIRST_FREEDOM))


def random_model(
    sample: Table,
    pooled: Totals,
    model: ComponentModel[C],
    n_components: int,
    rng: np.random.Generator,
) -> tuple[Floats, list[C]]:
    """The paper's start: random proportions, means (rows of the table) and graphs."""
    weights = rng.uniform(0.5, 1.5, n_components)
    rows = np.resize(rng.permutation(len(sample)), n_components)
    return weights / weights.sum(), [model.random(sample.values[i], pooled, rng) for i in rows]


def standardised(values: Floats, weights: Floats) -> Floats:
    shares = weights / weights.sum()
    points = values - values[0]
    points -= shares @ points
    spread = np.sqrt(shares @ points**2)
    points /= np.where(spread > 0, spread, 1)
    return points


def _kmeans(points: Floats, weights: Floats, n_clusters: int, rng: np.random.Generator) -> Ints:
    """Greedy k-means++, then a few of Lloyd's iterations.

    scikit-learn's runs on OpenMP, which can hang after a fork and makes the result depend on
    the number of threads.
    """
    norms = np.einsum("ij,ij->i", points, points)
    centres = np.empty((n_clusters, points.shape[1]))
    nearest = np.full(len(points), np.inf)
    for k in range(n_clusters):
        odds = np.cumsum(weights * nearest if k else weights)
        drawn = rng.random(2 + int(np.log(n_clusters)) if k else 1) * odds[-1]
        picks = np.minimum(np.searchsorted(odds, drawn, side="right"), len(points) - 1)
        distances = norms[picks, None] - 2 * points[picks] @ points.T + norms
        distances = np.clip(distances, 0, nearest)
        winner = (distances @ weights).argmin()
        centres[k], nearest = points[picks[winner]], distances[winner]

    labels = np.full(len(points), -1, np.intp)
    for _ in range(20):
        if _core.lloyd(points, weights, centres, labels) <= 0.002 * len(points):
            break
    return labels
