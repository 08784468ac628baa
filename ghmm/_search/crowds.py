"""A few rows of a long table that lie far closer together than their cluster would have them."""

from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.special import chndtr

from ghmm._common.types import Array, Ints
from ghmm._em.mixture import Mixture
from ghmm._em.rows import IndependentRows
from ghmm._search.problem import Problem
from ghmm._search.sample import CROWDS, child_rng, draw_sample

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
    rows = draw_sample(problem.source, summary, min(_N_ROWS, _N_CELLS // n_nodes), rng).once()
    rows = replace(rows, weights=np.full(len(rows), summary.weight / len(rows)))
    labels, clusters = rows.evaluate(mixture, "labels", workers), mixture.clusters
    values = rows.evaluate(mixture, "imputed", workers) if rows.incomplete else rows.values
    directions = rng.standard_normal((n_nodes, 16), np.float32)

    def crowds(k: int) -> list[tuple[float, Ints]]:
        own, found = np.flatnonzero(labels == k), []
        white = ((values[own] - clusters.means[k]) @ clusters.factors[0, k]).clip(-100, 100)
        white = white.astype(np.float32)
        sizes = np.einsum("ij,ij->i", white, white)
        remote, close = np.argsort(-sizes), _oddly_close(white, sizes, directions)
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
            found.append((surprises[i, j], own[among[squares[i] <= radii[i, j]]]))
        return found

    large = np.flatnonzero(np.bincount(labels) > _N_REMOTE).tolist()
    found = chain.from_iterable(workers.map(crowds, large, 500.0 * values.size))
    surprise, crowd = max(found, key=lambda own: own[0], default=(0, labels))
    return [rows[crowd]] if surprise > _SURPRISE else []


def _oddly_close(white: Array, sizes: Array, directions: Array) -> Ints:
    """Rows that are close mostly have the same signs in random directions, and so sort together."""
    order = np.argsort(np.packbits(white @ directions > 0).view(">u2").astype("u2"), kind="stable")
    ordered, closest = white[order], np.full(len(white), np.inf, np.float32)
    for step in 1, 2, 3:
        gaps = ordered[step:] - ordered[:-step]
        np.minimum(closest[step:], np.einsum("ij,ij->i", gaps, gaps), out=closest[step:])
    # About twice the logarithm of the rows that a Gaussian would have so near.
    chances = white.shape[1] * np.log(closest + 1e-20) - sizes[order]
    return order[np.argpartition(chances, _N_CLOSE)[:_N_CLOSE]]
