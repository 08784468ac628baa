"""Pictures of the labels over time."""

from typing import Any, Literal

import numpy as np

from ghmm._common.checks import check_choice
from ghmm._common.types import Ints
from ghmm.plot._canvas import colour_of, matplotlib_module, new_axes

# In seconds.
_DAY, _FINEST = 86_400, 300
_UNITS = {"days": _DAY, "hours": 3600, "minutes": 60, "seconds": 1}


def timeline(
    labels: Any, times: Any = None, *, view: Literal["line", "days"] = "line", ax: Any = None
) -> Any:
    """Draw each row's cluster over time.

    Parameters
    ----------
    labels : array of shape (n_rows,)
        From ``predict``.
    times : array of dates, periods, durations or numbers, optional
        A frame's index, say. By default, the row numbers.
    view : {"line", "days"}, default="line"
        "days" draws the day against the hour, which shows daily and weekly patterns. Where rows
        share a cell, it has their most common cluster.
    ax : axes, optional
    """
    clusters = np.asarray(labels)
    if clusters.ndim != 1 or clusters.dtype.kind not in "iu" or clusters.size == 0:
        raise ValueError("labels must hold one cluster number per row, as predict returns.")
    moments: np.ndarray = np.arange(len(clusters)) if times is None else _read_times(times)
    if moments.shape != clusters.shape:
        raise ValueError(f"times must have shape {clusters.shape}, got {moments.shape}.")
    if check_choice("view", view, ("line", "days")) == "days":
        return _draw_days(clusters, moments, ax)
    ax = ax or new_axes(10, 1.4 + 0.3 * (clusters.max() + 1))
    name = "row" if times is None else "time"
    if moments.dtype.kind == "m":
        moments = moments / np.timedelta64(1, "s")
        span = np.nanmax(moments) - np.nanmin(moments)
        name = next((name for name, unit in _UNITS.items() if span >= 3 * unit), "seconds")
        moments = moments / _UNITS[name]
    for k in np.unique(clusters):
        rows = clusters == k
        ax.plot(moments[rows], clusters[rows], "|", color=colour_of(k), markersize=12, mew=1.5)
    ax.set(yticks=range(clusters.max() + 1), ylim=(clusters.max() + 0.6, -0.6), ylabel="cluster")
    _label_time(ax, moments, name)
    return ax


def _draw_days(clusters: Ints, moments: np.ndarray, ax: Any) -> Any:
    if moments.dtype.kind not in "mM" or np.isnat(moments).all():
        raise ValueError("view='days' needs times that are dates, periods or durations.")
    shown = ~np.isnat(moments) & (clusters >= 0)
    kind, clusters = moments.dtype.kind, clusters[shown]
    seconds = moments[shown].astype(f"{kind}8[s]").astype(np.int64)
    steps = np.diff(np.unique(seconds))
    n_slots = round(_DAY / np.clip(np.median(steps) if len(steps) else _DAY, _FINEST, _DAY))
    first, size = seconds.min() // _DAY, clusters.max() + 1
    days, slots = seconds // _DAY - first, seconds % _DAY * n_slots // _DAY
    votes = np.zeros((n_slots, days.max() + 1, size), np.int32)
    np.add.at(votes, (slots, days, clusters), 1)

    ax, colours = ax or new_axes(10, 3.4), [colour_of(k) for k in range(size)]
    edges = first + np.arange(days.max() + 2)
    ax.pcolormesh(
        edges.astype("M8[D]") if kind == "M" else edges,
        np.linspace(0, 24, n_slots + 1),
        np.ma.masked_array(votes.argmax(axis=2), ~votes.any(axis=2)),
        cmap=matplotlib_module("colors").ListedColormap(colours),
        vmin=-0.5,
        vmax=size - 0.5,
    )
    ax.set(yticks=range(0, 25, 3), ylim=(24, 0), ylabel="hour")
    # A tick at the very end would name the next month.
    ax.set_xlim(right=ax.get_xlim()[1] - 1e-3)
    _label_time(ax, moments, "days")
    keys = [matplotlib_module("patches").Patch(color=colour) for colour in colours]
    ax.legend(
        keys, range(size), title="cluster", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    return ax


def _label_time(ax: Any, moments: np.ndarray, name: str) -> None:
    if moments.dtype.kind == "M":
        dates = matplotlib_module("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel(name)


def _read_times(times: Any) -> np.ndarray:
    moments = np.asarray(times)
    if moments.dtype.kind in "iufmM":
        return moments
    # A period is drawn at its start, and a date with a time zone at its local clock time.
    starts = [getattr(t, "start_time", t) for t in moments.ravel()]
    local = [t.replace(tzinfo=None) if getattr(t, "tzinfo", None) else t for t in starts]
    elapsed = any(hasattr(t, "total_seconds") and t == t for t in local)
    try:
        return np.array([t if t == t else None for t in local], "m8[us]" if elapsed else "M8[us]")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"times must be numbers, dates, or ISO 8601 text: {error}. Convert other text with "
            "pandas.to_datetime, and dayfirst=True if the day comes first."
        ) from None
