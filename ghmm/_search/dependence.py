"""How a cluster's rows depend on their neighbours in the table, as its columns' spectra show it."""

import math

import numpy as np
from scipy.fft import dct

from ghmm import _core
from ghmm._common import Bools, Floats, centred, quantiles, standardised
from ghmm._em import Mixture, Totals
from ghmm._graphs.edge_selection import Dependence
from ghmm._graphs.heat_step import restore_level
from ghmm._search.problem import Problem

# Fewer rows than this cannot show it.
_FEWEST_ROWS = 30
# A spectrum is cut at this many frequencies in even ratios, and as many in even steps.
_N_BANDS = 16
_N_PAIRS = 100
# The standard errors by which the spectra must be uneven. Independent rows get a memory of 1.
_EVIDENT = 5
# A column wanders if its slowest cosines, up to two cycles in all, have this share of its variance.
# A random walk has 0.86 there on average, and under 0.4 once in a hundred times.
_N_SLOWEST, _WANDERING = 4, 0.4
# The memories of their own pairs are enough for this share of the columns.
_FEW = 0.25
# A key that the rows were sorted by takes this share of its steps in one direction.
_SORTED = 0.9


def find_dependence(problem: Problem, mixture: Mixture) -> list[Dependence]:
    """Judge each cluster by its own rows.

    A table that is sorted by cluster, or whose clusters merely last, then shows no dependence.
    """
    rows, workers, model = problem.summary.stretches, problem.em.workers, problem.model
    # A row's neighbours are those of its own group, even if the groups take turns.
    rows = rows if rows.groups is None else rows[np.argsort(rows.groups, kind="stable")]
    labels = rows.evaluate(mixture, "labels", workers)
    filled = rows.evaluate(mixture, "imputed", workers) if rows.incomplete else rows.values
    shares = model.floors.shares and not model.ignores_level

    def judge(k: int) -> Dependence:
        own = labels == k
        values, memory, wander = rows.values[own], None, False
        if len(values) >= _FEWEST_ROWS:
            points = _tamed(_unsorted(filled[own]))
            if (memory := _pair_memories(points)) is not None:
                power = dct(points, axis=0, norm="ortho")[1 : _N_SLOWEST + 1] ** 2
                trends = power.sum(axis=0) > _WANDERING * len(points)
                wander = trends.sum() > max(1, _FEW * len(trends))
                usual = 1 if problem.discounted else memory
                memory = np.where(_unrelated(points, trends), len(values), usual)
        # Rows of several diffusion times have no one covariance.
        if not (wander or shares) or len(model.spans) > 1 or len(values) < 3:
            return Dependence(memory)
        values = _log_ratios(values) if shares else values
        # A row that repeats the last is no step.
        steps = np.diff(values, axis=0)
        values = steps[(np.abs(steps) > 0).any(axis=1)] if wander else values
        totals = _totals(values, mixture.clusters.means[k])
        if shares:
            # In about the shares' own units, which the floors under the variances have.
            totals = restore_level(totals, np.ones(rows.n_nodes))
            units = np.outer(totals.origin, totals.origin)
            totals = totals._replace(scatters=totals.scatters * units)
        return Dependence(memory, totals)

    cost = 20.0 * rows.values.size * min(rows.values.shape) / mixture.n_components
    return workers.map(judge, range(mixture.n_components), cost)


def _unrelated(points: Floats, trends: Bools) -> Bools:
    """Return the pairs of trends whose changes do not correlate. They are worth one row at most."""
    steps = _tamed(np.diff(points, axis=0)) * trends
    return np.outer(trends, trends) & (np.abs(steps.T @ steps) < _EVIDENT * math.sqrt(len(steps)))


def _log_ratios(shares: Floats) -> Floats:
    """A zero counts as half the least share that was seen."""
    least = np.where(shares > 0, shares, np.inf).min(axis=0)
    logs = _centred(np.log(np.maximum(shares, np.where(least < np.inf, least / 2, 1))))
    return logs - logs.mean(axis=1, keepdims=True)


def _centred(values: Floats) -> Floats:
    """A missing cell counts as a usual one, which weakens its column's ties and invents none."""
    return np.nan_to_num(centred(values))


def _unsorted(values: Floats) -> Floats:
    """Take out what a column or the rows' sum explains, if the rows were sorted by that."""
    keys = np.column_stack([values, values.sum(axis=1)])
    steps = np.diff(keys, axis=0)
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    steady = np.flatnonzero(np.maximum(rises, falls) > _SORTED * (rises + falls))
    # Several steady columns are trends.
    if len(steady) == 0 or np.count_nonzero(steady < values.shape[1]) > 1:
        return values
    key = keys[:, steady[0]] - keys[:, steady[0]].mean()
    rest = values - np.outer(key, key @ values / (key @ key))
    return rest * (rest.std(axis=0) > 1e-6 * values.std(axis=0))


def _tamed(values: Floats) -> Floats:
    """Return standardised columns, in which no wild row decides."""
    offsets = values - quantiles(values, [0.5])
    return standardised(offsets * _weights(offsets)[:, None])


def _weights(offsets: Floats) -> Floats:
    """Return what brings the rows that are far out back to a few times the usual size."""
    sizes = np.abs(offsets)
    usual = quantiles(sizes, [0.9])
    lengths = np.linalg.norm(sizes / np.where(usual > 0, usual, np.inf), axis=1)
    reach = 2 * np.sort(lengths)[3 * (len(lengths) - 1) // 4]
    return reach / np.maximum(lengths, reach) if reach > 0 else np.ones(len(lengths))


def _pair_memories(points: Floats) -> Floats | None:
    """Return each pair's rows for one independent row, or None if chance explains the spectra.

    By Bartlett's formula, the variance of a correlation is the overlap of the two columns' spectra.
    An edge rests on what the other columns leave unexplained, so they are whitened first.
    """
    first, second = np.array_split(points, 2)
    white = np.vstack([_whitened(first, second), _whitened(second, first)])
    power = dct(white, axis=0, norm="ortho")[1:] ** 2
    n_rows, varying = len(power), points.any(axis=0)
    if varying.sum() < 2:
        return None
    cuts = np.r_[np.geomspace(1, n_rows + 1, _N_BANDS), np.linspace(1, n_rows + 1, _N_BANDS)]
    cuts = np.unique(cuts.round().astype(np.intp)) - 1
    widths = np.diff(cuts)[:, None]
    spectra = np.ones((len(widths), points.shape[1]))
    spectra[:, varying] = np.add.reduceat(power[:, varying], cuts[:-1]) / widths
    spectra /= (widths * spectra).sum(axis=0) / n_rows
    # Bartlett's test of equal variances, in which a narrow band counts for up to 1.3.
    unevenness = -(widths * np.log(np.maximum(spectra, 1e-12))).sum()
    expected = varying.sum() * (len(widths) - 1 + (1 / widths).sum() / 3)
    if unevenness < expected + _EVIDENT * math.sqrt(2.5 * expected):
        return None
    # A trend has one shape in all columns, and so does not average out over the pairs.
    spectra[0] *= 2
    return np.maximum(spectra.T @ (widths * spectra) / n_rows, _product_memory(white[:, varying]))


def _product_memory(white: Floats) -> float:
    """Return the usual pair's, from the slow swings of its products.

    Those also show what no spectrum does, such as rows that repeat, or a graph that drifts.
    """
    pairs = np.array(np.triu_indices(white.shape[1], 1))
    first, second = pairs[:, :: math.ceil(pairs.shape[1] / _N_PAIRS)]
    power = dct(white[:, first] * white[:, second], axis=0, norm="ortho")[1:] ** 2
    slow = power[: math.isqrt(len(power))].mean(axis=0)
    return max(float(np.median(slow / np.maximum(power.mean(axis=0), 1e-100))), 1.0)


def _whitened(points: Floats, others: Floats) -> Floats:
    """Whiten by other rows, since a few slow directions would else be scaled down for being slow.

    The root is the symmetric one, which keeps each column near to its node.
    """
    if len(others) > others.shape[1]:
        squares, vectors = _core.decompose(others.T @ others)
    else:
        squares, vectors = _core.decompose(others @ others.T)
        vectors = vectors @ others / np.sqrt(np.maximum(squares, 1e-12))[:, None]
    variances = np.maximum(squares, 0) / len(others)
    ridge = max(variances[len(variances) // 2] * others.shape[1] / len(others), 1e-12)
    gains = np.sqrt(ridge / (variances + ridge)) - 1
    return (points + points @ vectors.T * gains @ vectors) / math.sqrt(ridge)


def _totals(values: Floats, origin: Floats) -> Totals:
    """Return the totals of the independent rows among these, as if their mean were `origin`."""
    points = _centred(values)
    points = _centred(points * _weights(points)[:, None])
    n_rows, n_nodes = points.shape
    sums, scatters = np.zeros((1, n_nodes)), (points.T @ points)[None]
    totals = Totals(origin, np.array([n_rows], float), sums, scatters, None, n_rows)
    memory = _pair_memories(_tamed(points)) if n_rows >= _FEWEST_ROWS else None
    return totals if memory is None else totals.discounted(memory)
