"""The Markov chain that labels follow. It knows nothing of what the clusters are."""

import bisect

import numpy as np

from ghmm._common.types import Floats, Ints, Statistics

# Imagined moves out of each cluster, so that no move is ever impossible.
_IMAGINED = 0.01


def next_chain(statistics: Statistics) -> tuple[Floats | None, Floats | None]:
    """The M-step: return the first cluster's probabilities and the moves', if rows are in order."""
    if statistics.moves is None:
        return None, None
    moves = statistics.moves[:-1] + _IMAGINED / len(statistics.origins)
    # One recording shows only one beginning, and the next may begin anywhere.
    starts = statistics.moves[-1] + moves.sum(axis=1) / moves.sum()
    return starts / starts.sum(), moves / moves.sum(axis=1, keepdims=True)


def count_moves(weights: Floats, transmat: Floats, n_rows: float) -> int:
    """Count the chain's parameters: like edges, only the moves that so many rows would show."""
    expected = n_rows * weights[:, None] * transmat
    return int(np.count_nonzero(expected > 0.5) - np.count_nonzero(expected.diagonal() > 0.5))


def stationary(transmat: Floats) -> Floats:
    """Return the long-run shares of time, from an even start."""
    # Staying put half the time changes no share, and rules out cycles.
    power = (transmat + np.eye(len(transmat))) / 2
    for _ in range(50):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power.mean(axis=0)


def draw_path(startprob: Floats, transmat: Floats, n_rows: int, rng: np.random.Generator) -> Ints:
    bounds = np.cumsum(np.vstack([transmat, startprob]), axis=1)[:, :-1].tolist()
    labels, state = np.empty(n_rows, np.intp), len(transmat)
    for t, draw in enumerate(rng.random(n_rows).tolist()):
        labels[t] = state = bisect.bisect_right(bounds[state], draw)
    return labels
