"""Pictures of the labels over time."""

from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np

from ghmm._common import Array, Floats, Ints, rows_by_code
from ghmm._common.checks import check_choice
from ghmm._input import number_groups, read_groups
from ghmm.plot._canvas import colour_of, mpl, name_ticks, new_axes

# In seconds.
_DAY, _FINEST = 86_400, 300
_UNITS = {"days": _DAY, "hours": 3600, "minutes": 60, "seconds": 1}
# The share of a group's line that its band fills.
_HEIGHT = 0.85
# A row reaches to the next, unless that is more than so many usual steps away.
_GAP = 5
# No more bars than this can be told apart on one line.
_N_BARS = 400


def timeline(
    labels: Any,
    times: Any = None,
    *,
    groups: Any = None,
    view: Literal["line", "days"] = "line",
    ax: Any = None,
) -> Any:
    """Draw each row's cluster over time.

    Where the stays are too many to see, a bar's height is its cluster's share of that period.

    Parameters
    ----------
    labels : array of shape (n_rows,) or (n_rows, n_components)
        From ``predict``, or probabilities, which share the height of a band among the clusters.
    times : array of dates, periods, durations or numbers, optional
        A frame's index, say. By default, the row numbers within each group.
    groups : array of shape (n_rows,), optional
        Each row's subject, site or machine. Each gets a line, coloured by the clusters.
    view : {"line", "days"}, default="line"
        "days" draws the day against the hour, which shows daily and weekly patterns. Where rows
        share a cell, it has their most common cluster.
    ax : axes, optional
    """
    clusters = _read_clusters(labels)
    codes, ids = (0, []) if groups is None else number_groups(groups)
    members = rows_by_code(cast(Ints, read_groups(codes, len(clusters))))
    moments: Array = np.empty(len(clusters), int) if times is None else _read_times(times)
    for rows in members if times is None else ():
        moments[rows] = np.arange(len(rows))
    if moments.shape != clusters.shape[:1]:
        raise ValueError(f"times must have shape {clusters.shape[:1]}, got {moments.shape}.")
    if check_choice("view", view, ("line", "days")) == "days":
        if groups is not None:
            raise ValueError("view='days' has no room for groups: draw each one's rows in turn.")
        return _draw_days(_as_shares(clusters), moments, ax)
    name = "row" if times is None else "time"
    if moments.dtype.kind == "m":
        moments = moments / np.timedelta64(1, "s")
        span = np.nanmax(moments) - np.nanmin(moments)
        name = next((name for name, unit in _UNITS.items() if span >= 3 * unit), "seconds")
        moments = moments / _UNITS[name]
    shares, size = _as_shares(clusters), clusters.max() + 1
    if groups is not None or clusters.ndim == 2:
        ax = ax or new_axes(10, min(2 + 0.16 * len(members), 12))
        _draw_bands(ax, shares, moments, members)
        ax.set(yticks=[], ylim=(len(members) - 0.5, -0.5), ylabel="group" if ids else "probability")
        if ids:
            name_ticks(ax.yaxis, [*map(str, ids)])
        _add_legend(ax, shares.shape[1])
        return _label_time(ax, moments, name)
    ax = ax or new_axes(10, 1.4 + 0.3 * size)
    if len(clusters) > _N_BARS:
        _draw_bands(ax, shares, moments, members, lanes=True)
    for k in np.unique(clusters) if len(clusters) <= _N_BARS else ():
        rows = clusters == k
        ax.plot(moments[rows], clusters[rows], "|", color=colour_of(k), markersize=12, mew=1.5)
    ax.set(yticks=range(size), ylim=(size - 0.4, -0.6), ylabel="cluster")
    return _label_time(ax, moments, name)


def _draw_days(shares: Floats, moments: np.ndarray, ax: Any) -> Any:
    if moments.dtype.kind not in "mM" or np.isnat(moments).all():
        raise ValueError("view='days' needs times that are dates, periods or durations.")
    shown = ~np.isnat(moments) & shares.any(axis=1)
    kind, shares = moments.dtype.kind, shares[shown]
    seconds = moments[shown].astype(f"{kind}8[s]").astype(np.int64)
    steps = np.diff(np.unique(seconds))
    n_slots = round(_DAY / np.clip(np.median(steps) if len(steps) else _DAY, _FINEST, _DAY))
    first, size = seconds.min() // _DAY, shares.shape[1]
    days, slots = seconds // _DAY - first, seconds % _DAY * n_slots // _DAY
    votes = np.zeros((n_slots, days.max() + 1, size))
    np.add.at(votes, (slots, days), shares)

    ax, colours = ax or new_axes(10, 3.4), [colour_of(k) for k in range(size)]
    edges = first + np.arange(days.max() + 2)
    grid = edges.astype("M8[D]") if kind == "M" else edges, np.linspace(0, 24, n_slots + 1)
    winners = np.ma.masked_array(votes.argmax(axis=2), ~votes.any(axis=2))
    palette = mpl("colors").ListedColormap(colours)
    ax.pcolormesh(*grid, winners, cmap=palette, vmin=-0.5, vmax=size - 0.5)
    ax.set(yticks=range(0, 25, 3), ylim=(24, 0), ylabel="hour")
    # A tick at the very end would name the next month.
    ax.set_xlim(right=ax.get_xlim()[1] - 1e-3)
    _add_legend(ax, size)
    return _label_time(ax, moments, "days")


def _add_legend(ax: Any, size: int) -> None:
    keys = [mpl("patches").Patch(color=colour_of(k)) for k in range(size)]
    ax.legend(keys, range(size), title="cluster", loc=2, bbox_to_anchor=(1, 1), frameon=False)


def _label_time(ax: Any, moments: np.ndarray, name: str) -> Any:
    if moments.dtype.kind == "M":
        dates = mpl("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel(name)
    return ax


def _read_clusters(labels: Any) -> np.ndarray:
    found = np.asarray(labels)
    numbers = found.ndim == 1 and found.dtype.kind in "iu"
    shares = found.ndim == 2 and found.dtype.kind in "biuf" and (found >= 0).all()
    if not (found.size and (numbers or (shares and np.allclose(found.sum(1), 1, atol=0.02)))):
        raise ValueError(
            "labels must hold one cluster number per row, as predict returns, or a row of "
            "probabilities, as predict_proba does."
        )
    return found


def _as_shares(clusters: np.ndarray) -> Floats:
    lanes = clusters[:, None] == np.arange(clusters.max() + 1) if clusters.ndim == 1 else clusters
    return lanes.astype(np.float64)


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


def _draw_bands(
    ax: Any, shares: Floats, moments: Array, members: Sequence[Ints], lanes: bool = False
) -> None:
    """Draw group g's rows about the height g, or with `lanes` cluster k's about the height k."""
    if moments.dtype.kind == "M":
        ax.xaxis_date()
        moments = mpl("dates").date2num(moments)
    boxes: list[list[Floats]] = [[] for _ in shares.T]
    for g, rows in enumerate(members):
        rows = rows[~np.isnan(moments[rows])]
        rows = rows[np.argsort(moments[rows], kind="stable")]
        sizes, lefts, rights = _bars(shares[rows], moments[rows].astype(np.float64))
        sizes = _HEIGHT * sizes
        if lanes:
            tops = np.broadcast_to(np.arange(len(boxes)) + _HEIGHT / 2, sizes.shape)
        else:
            tops = g - _HEIGHT / 2 + np.cumsum(sizes, axis=1)
        for own, top, size in zip(boxes, tops.T, sizes.T, strict=True):
            corners = [[lefts, top - size], [rights, top - size], [rights, top], [lefts, top]]
            own.append(np.transpose(corners, (2, 0, 1))[size > 1e-3])
    for k, own in enumerate(boxes):
        # In a lane of its own, even the shortest stay can show.
        style = {"color": colour_of(k), "linewidths": 0.3 * lanes, "antialiaseds": lanes}
        ax.add_collection(mpl("collections").PolyCollection(np.vstack(own), **style))
    ax.margins(x=0)
    ax.autoscale_view()


def _bars(shares: Floats, moments: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the shares, the start and the end of each run of equal rows, or else of periods."""
    steps = np.diff(moments)
    usual = np.median(steps[steps > 0]) if steps.any() else 1.0
    joined = (steps <= _GAP * usual) & (steps > 0)
    ends = np.where(np.r_[joined, False], np.roll(moments, -1), moments + usual)
    breaks = np.flatnonzero(~joined | np.diff(shares, axis=0).any(axis=1))
    firsts, lasts = np.r_[0, breaks + 1][: len(moments)], np.r_[breaks, -1][: len(moments)]
    if len(firsts) <= _N_BARS:
        return shares[firsts], moments[firsts], ends[lasts]
    edges = np.linspace(moments[0], ends[-1], _N_BARS // 2 + 1)
    firsts = np.unique(np.searchsorted(moments, edges[edges <= moments[-1]]))
    lasts = np.r_[firsts[1:], len(moments)] - 1
    means = np.add.reduceat(shares, firsts) / (lasts - firsts + 1)[:, None]
    return means, moments[firsts], ends[lasts]
