"""When EM has gone far enough. A `history` is the mean log-likelihood after each iteration."""

from collections.abc import Sequence

from ghmm._models.mixture import Statistics

# With more rows than this to a parameter, the data can tell apart fits that are within `tol`.
_ROWS_PER_PARAMETER = 5


def negligible(tol: float, statistics: Statistics) -> float:
    """Return the gain in mean log-likelihood that may be left to later iterations."""
    n_components, n_nodes = statistics.clusters.origins.shape
    n_parameters = n_components * (n_nodes + 1) * (n_nodes + 2) / 2
    return tol * min(1, _ROWS_PER_PARAMETER * n_parameters / statistics.n_rows)


def cycles(tol: float, history: Sequence[float]) -> bool:
    """Whether the last values repeat those one period earlier far more closely than `tol`."""
    return any(
        all(abs(history[-i] - history[-i - period]) < 1e-3 * tol for i in range(1, period + 1))
        for period in range(2, min(len(history) // 2, 12) + 1)
    )


def stalls(tol: float, history: Sequence[float]) -> bool:
    """Whether the last two iterations have not improved on the best before them."""
    return len(history) > 3 and max(history[-2:]) < max(history[:-2]) + tol
