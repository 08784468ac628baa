"""How far each cluster's sound cells reach, which is what a screen for bad ones goes by."""

import numpy as np

from ghmm._common import Bools, Floats, Ints, quantiles
from ghmm._em import REACH, IndependentRows, Screen
from ghmm._search.problem import FEWEST_ROWS
from ghmm._search.sample import DataSummary, canonical

# A Gaussian's 90th percentile.
_DECILE = 1.2816
# A cluster is judged on at most this many rows.
_MOST_ROWS = 1000
# The reach grows e-fold with each 1 / _HEAVY of near misses. One cell in 1e7 of a Student
# distribution is then beyond it, whatever its nu.
_HEAVY = 160
# A minority's quartiles lie within this many of the stricter deviations.
_TIGHT = 6
# The search in a dirty table goes by this share of the reach.
_STRICTER = 2 / 3


def find_screen(known: IndependentRows, n_components: int, memory: float = 1) -> Screen:
    """Return the screen for the clusters of these rows, or for all as one if they lack labels."""
    values, found, clustered = known.values, [], known.labels is not None
    labels = np.zeros(len(known)) if known.labels is None else known.labels
    codes = find_codes(values)
    sound = np.where(codes, np.nan, values)
    # This serves where a cluster's column is mostly one value.
    widest = np.nan_to_num(np.fmax.reduce(sound) - np.fmin.reduce(sound))
    # Rows that depend on each other give shapes and tails by chance.
    doubt = np.sqrt(min(memory, 10))
    for k in range(n_components):
        rows = labels == k if k in labels else np.ones(len(known), bool)
        # A code that a whole cluster has is its state, as when a machine is off.
        own = values[rows]
        own[codes[rows] & (codes[rows].mean(axis=0) <= 0.9)] = np.nan
        own = canonical(IndependentRows(own)).values
        found.append(_spreads(own[:: len(own) // _MOST_ROWS + 1], widest, clustered, doubt))
    centres, *spreads = np.swapaxes(found, 0, 1)
    # However heavy the tails are, they stop short of a code.
    for spread, side in zip(spreads, (-1, 1), strict=True) if codes.any() else ():
        beyond = codes & (side * values > np.fmax.reduce(side * sound))
        gaps = np.where(beyond, side * values, np.inf).min(axis=0) - side * centres
        np.minimum(spread, 0.9 * gaps / REACH, out=spread, where=gaps > 0)
    return Screen(centres, np.array(spreads))


def _spreads(values: Floats, widest: Floats, clustered: bool, doubt: float) -> Floats:
    """Return each column's median, and its deviations below and above."""
    low, middle, high = quantiles(values, [0.1, 0.5, 0.9])
    sides, n_seen = np.array([middle - low, high - middle]), (~np.isnan(values)).sum(axis=0)
    with np.errstate(all="ignore"):
        even = (high - low) / (2 * _DECILE)
        # The longer side reaches as far as a lognormal's with these deciles (Tukey's g).
        growth = np.clip(sides / sides[::-1] / np.exp(2 * doubt / np.sqrt(n_seen)), 1 + 1e-6, 1e6)
        skewed = np.fmin(sides * (growth ** (REACH / _DECILE) - 1) / (growth - 1) / REACH, widest)
        heavy = even * _tails(np.abs(values - middle) / even, n_seen, clustered, doubt)
        # Few rows leave the deciles in doubt.
        spreads = np.where(even > 0, np.maximum(skewed, heavy) * (1 + 25 / n_seen), widest)
    return np.vstack([np.nan_to_num(middle), np.where(spreads > 0, spreads, np.inf)])


def _tails(sizes: Floats, n_seen: Ints, clustered: bool, doubt: float) -> Floats:
    """Return how far each column reaches, as a multiple of a Gaussian one.

    Heavy tails give more near misses than lone far cells, and glitches the reverse. Rows that are
    far throughout show tails too, unless they may yet be a cluster.
    """
    lone = (sizes > 2).sum(axis=1, keepdims=True) <= (sizes.shape[1] + 1) // 3
    near, far = (sizes > REACH / 2) & (sizes <= REACH), (sizes > REACH) & (sizes < np.inf)
    excess = (near + far * np.where(lone, -1, clustered)).sum(axis=0) - 0.003 * n_seen
    shared = (excess.sum() - doubt * np.sqrt(near.sum())) / n_seen.sum()
    # One column's share is in more doubt, so it counts for less.
    return np.fmax(np.exp(_HEAVY * max(shared, 0)), 1 + _HEAVY * (excess - 2 * doubt) / n_seen)


def find_codes(values: Floats) -> Bools:
    """Return the cells that repeat a value far from all others, and could hide by their number."""
    found, ends = np.zeros(values.shape, bool), quantiles(values, [0, 0.04, 0.96, 1])
    hits = values == ends[:, None]
    if not len(tied := np.flatnonzero((repeated := hits.sum(axis=1) >= 3).any(axis=0))):
        return found
    distinct = np.sort(values[:, tied], axis=0)
    distinct[1:][distinct[1:] == distinct[:-1]] = np.nan
    distinct.sort(axis=0)
    # The deciles of the other values, if the code is the lowest and if it is the highest.
    n_others, columns = (distinct == distinct).sum(axis=0) - 1, np.arange(len(tied))
    places = np.array([[n_others // 10], [n_others - 1 - n_others // 10]]) + np.c_[[1, 1, 0, 0]]
    low, high = distinct[places.clip(0, len(values) - 1), columns]
    far = np.maximum(low - ends[:, tied], ends[:, tied] - high) > 3 * (high - low)
    for i, j in np.argwhere(far & repeated[:, tied] & (n_others > 4)):
        found[:, tied[j]] |= hits[i, :, tied[j]]
    return found


def first_screen(summary: DataSummary) -> Screen | None:
    """Return a screen for rows whose clusters are not known yet, unless they are all but clean.

    It spares far cells that lie close together, unless many columns have such a minority.
    """
    rows, size = summary.sample, max(summary.settings.candidates[-1], 2)
    screen = find_screen(rows.unlabelled(), 1)
    bad = screen.find(rows.values, rows.beside)[1]
    if (n_dirty := np.count_nonzero(bad.any(axis=1))) < FEWEST_ROWS:
        return None
    # Any bad cells that were left could make a cluster, and sound ones come back afterwards.
    screen = Screen(screen.centres, spreads := _STRICTER * screen.spreads)
    scores = screen.scores(rows.values[screen.find(rows.values, rows.beside)[0]], 0)
    for side, sizes in enumerate([-scores, scores]):
        far = sizes > REACH
        for j in np.flatnonzero(far.sum(axis=0) >= max(FEWEST_ROWS, 0.75 * n_dirty / size)):
            first, third = np.quantile(sizes[far[:, j], j], [0.25, 0.75])
            if 0 < third - first < _TIGHT:
                spreads[side, 0, j] *= 1 + third / REACH
    return Screen(screen.centres, spreads)
