"""A few rows of a long table that lie far closer together than their cluster would have them."""

from dataclasses import replace

import numpy as np
from scipy.special import chndtr

from ghmm._common.types import Array, Ints
from ghmm._em.mixture import Mixture
from ghmm._em.rows import IndependentRows
from ghmm._search.problem import Problem
from ghmm._search.race import CROWDS, child_rng
from ghmm._search.sample import draw_sample

# Fewer rows than this are outliers rather than a cluster.
FEWEST_ROWS = 5
# This many rows are looked at, or cells. One row in 2,000 then gives about fifteen.
_N_ROWS, _N_CELLS = 30_000, 2**20
# The sizes of crowd that are tried, and the nats by which one must beat chance.
_SIZES, _SURPRISE = np.array([FEWEST_ROWS, 10, 20]), 7
# The rows that are tried as a crowd's centre, for being close to another and for being remote.
_N_CLOSE, _N_REMOTE = 32, 128


def find_crowd(problem: Problem, mixture: Mixture) -> list[IndependentRows]:
    """Return the most surprising crowd, if there is one."""
    summary, workers, n_nodes = problem.summary, problem.em.workers, problem.source.n_nodes
    rng = child_rng(summary.settings.seed, CROWDS)
    rows = draw_sample(problem.source, summary, min(_N_ROWS, _N_CELLS // n_nodes), rng)
    # A heavy row is hit more than once.
    rows = rows[np.r_[True, np.diff(rows.numbers) != 0]]
    rows = replace(rows, weights=np.full(len(rows), summary.weight / len(rows)))
    labels, most, found = rows.evaluate(mixture, "labels", workers), float(_SURPRISE), []
    values = rows.evaluate(mixture, "imputed", workers) if rows.incomplete else rows.values
    for k in np.flatnonzero(np.bincount(labels) > _N_REMOTE):
        own = np.flatnonzero(labels == k)
        white = (values[own] - mixture.clusters.means[k]) @ mixture.clusters.factors[0, k]
        white = white.clip(-100, 100).astype(np.float32)
        sizes = np.einsum("ij,ij->i", white, white)
        remote = np.argsort(-sizes)
        close = _oddly_close(white, sizes, rng)
        for probes, among in (close, remote), (remote[:_N_REMOTE], remote[: 8 * _N_REMOTE]):
            squares = sizes[among] - 2 * white[probes] @ white[among].T + sizes[probes, None]
            nearest = np.sort(np.partition(squares, _SIZES[-1])[:, : _SIZES[-1]])
            radii = np.maximum(nearest[:, _SIZES - 1], 1e-4)
            # The Poisson likelihood ratio of so many neighbours, against a Gaussian's number.
            # That is doubled, for the rows that overlapping clusters add.
            expected = 2 * len(own) * chndtr(radii, n_nodes, sizes[probes, None], dtype=float)
            ratios = np.clip(expected / (_SIZES - 1), 1e-100, 1)
            surprises = np.nan_to_num((_SIZES - 1) * (ratios - 1 - np.log(ratios)))
            i, j = np.unravel_index(surprises.argmax(), surprises.shape)
            if surprises[i, j] > most:
                most, found = surprises[i, j], [rows[own[among[squares[i] <= radii[i, j]]]]]
    return found


def _oddly_close(white: Array, sizes: Array, rng: np.random.Generator) -> Ints:
    """Rows that are close mostly have the same signs in random directions, and so sort together."""
    signs = white @ rng.standard_normal((white.shape[1], 16), np.float32) > 0
    order = np.argsort(np.packbits(signs).view(">u2").astype(np.uint16), kind="stable")
    ordered, closest = white[order], np.full(len(white), np.inf, np.float32)
    for step in 1, 2, 3:
        gaps = ordered[step:] - ordered[:-step]
        np.minimum(closest[step:], np.einsum("ij,ij->i", gaps, gaps), out=closest[step:])
    # About twice the logarithm of the rows that a Gaussian would have so near.
    chances = white.shape[1] * np.log(closest + 1e-20) - sizes[order]
    return order[np.argpartition(chances, _N_CLOSE)[:_N_CLOSE]]
