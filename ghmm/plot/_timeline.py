"""Pictures of the labels over time."""

from typing import Any

import numpy as np

from ghmm.plot._canvas import colour_of, matplotlib_module, new_axes


def timeline(labels: Any, times: Any = None, *, ax: Any = None) -> Any:
    """Draw each row's cluster over time.

    Parameters
    ----------
    labels : array of shape (n_rows,)
        From ``predict``.
    times : array of dates or numbers, optional
        A frame's index, say. By default, the row numbers.
    ax : axes, optional
    """
    clusters = np.asarray(labels)
    if clusters.ndim != 1 or clusters.dtype.kind not in "iu" or clusters.size == 0:
        raise ValueError("labels must hold one cluster number per row, as predict returns.")
    moments = np.arange(len(clusters)) if times is None else _read_times(times)
    if moments.shape != clusters.shape:
        raise ValueError(f"times must have shape {clusters.shape}, got {moments.shape}.")
    ax = ax or new_axes(10, 1.4 + 0.3 * (clusters.max() + 1))
    for k in np.unique(clusters):
        rows = clusters == k
        ax.plot(moments[rows], clusters[rows], "|", color=colour_of(k), markersize=12, mew=1.5)
    ax.set(yticks=range(clusters.max() + 1), ylim=(clusters.max() + 0.6, -0.6), ylabel="cluster")
    if moments.dtype.kind == "M":
        dates = matplotlib_module("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel("row" if times is None else "time")
    return ax


def _read_times(times: Any) -> np.ndarray:
    moments = np.asarray(times)
    if moments.dtype.kind in "iufM":
        return moments
    try:
        # Dates with a time zone are drawn at their local clock time.
        local = [t.replace(tzinfo=None) if getattr(t, "tzinfo", None) else t for t in moments]
        return np.array(local, dtype="datetime64[us]")
    except (TypeError, ValueError) as error:
        raise ValueError(f"times must be numbers, dates, or ISO 8601 text: {error}") from None
