"""Pictures of a fitted model. Each function draws on the axes given, or new ones, and returns them.

Needs matplotlib. The colours are Okabe and Ito's, and viridis, which suit colour-blind readers.
"""

from collections import Counter
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ghmm._checks import check_count, is_auto
from ghmm._errors import import_extra
from ghmm._export import check_cluster, node_names
from ghmm._graphs import n_edges
from ghmm._layout import read_positions, strongest
from ghmm._types import Floats

__all__ = ["adjacency", "convergence", "difference", "graphs", "selection", "timeline"]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LONGEST_NAME = 24


def graphs(
    model: Any,
    positions: Any = None,
    *,
    max_edges: int | str | None = "auto",
    labels: bool = True,
    axes: Any = None,
) -> Any:
    """Draw each cluster's graph, on shared positions and one scale of line widths.

    Parameters
    ----------
    model : fitted estimator
    positions : array of shape (N, 2), or dict or frame keyed by node name, optional
        Computed from the graphs by default.
    max_edges : int, "auto" or None, default="auto"
        Draw only this many of each graph's heaviest edges: 2 N for "auto", all for None.
    labels : bool, default=True
        Name the nodes, as far as the names fit without overlap, the best connected first.
    axes : sequence of K axes, optional

    Returns
    -------
    axes : array of K axes
    """
    check_is_fitted(model)
    points, limit = read_positions(model, positions), _edge_limit(model, max_edges)
    axes = _panels(model, axes, 4 + min(model.n_features_in_, 100) / 40)
    for k, (ax, weights) in enumerate(zip(axes, model.adjacency_, strict=True)):
        drawn = _draw_edges(ax, points, weights, limit, model.adjacency_.max(), (_colour(k),) * 2)
        ax.set_title(f"{_title(model, k)}\n{drawn}", fontsize="medium")
    if labels:
        _name_nodes(axes, points, _labels(model), model.adjacency_)
    return axes


def adjacency(model: Any, *, axes: Any = None) -> Any:
    """Draw each cluster's weights as a heat map, on one colour scale. Missing edges are white.

    Returns
    -------
    axes : array of K axes
    """
    check_is_fitted(model)
    names = _labels(model)
    axes = _panels(model, axes, 3 + min(len(names), 100) / 12 + max(map(len, names)) / 20)
    for k, ax in enumerate(axes):
        weights = np.ma.masked_equal(model.adjacency_[k], 0)
        image = ax.imshow(
            weights, "viridis_r", vmin=0, vmax=model.adjacency_.max() or 1, interpolation="nearest"
        )
        # Names need five points each; beyond that, only every few nodes is named.
        room = 0.75 * min(ax.bbox.width, ax.bbox.height) * 72 / ax.figure.dpi
        every = int(np.ceil(5 * len(names) / room))
        style = {"parse_math": False, "fontsize": min(9, 0.9 * every * room / len(names))}
        ax.set_xticks(range(0, len(names), every), names[::every], rotation=90, **style)
        ax.set_yticks(range(0, len(names), every), names[::every], **style)
        ax.tick_params(length=0)
        ax.set_title(_title(model, k), fontsize="medium")
    axes[-1].figure.colorbar(image, ax=list(axes), label="weight", shrink=0.6, aspect=40)
    return axes


def difference(
    model: Any,
    first: int = 0,
    second: int = 1,
    positions: Any = None,
    *,
    max_edges: int | str | None = "auto",
    labels: bool = True,
    ax: Any = None,
) -> Any:
    """Draw where two clusters' weights differ, coloured by the cluster in which they are heavier.

    The other parameters are those of `graphs`. Returns the axes.
    """
    check_is_fitted(model)
    first, second = check_cluster(model, "first", first), check_cluster(model, "second", second)
    points, limit = read_positions(model, positions), _edge_limit(model, max_edges)
    change = model.adjacency_[first] - model.adjacency_[second]
    ax = ax or _new_axes(7, 7)
    drawn = _draw_edges(ax, points, change, limit, np.abs(change).max(), _COLOURS[:2])
    for k, colour in zip((first, second), _COLOURS, strict=False):
        ax.plot([], [], color=colour, linewidth=3, label=f"heavier in cluster {k}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    ax.set_title(f"Cluster {first} minus cluster {second}\n{drawn}", fontsize="medium")
    if labels:
        _name_nodes([ax], points, _labels(model), np.abs(change)[None])
    return ax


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
    ax = ax or _new_axes(10, 1.4 + 0.3 * (clusters.max() + 1))
    for k in np.unique(clusters):
        rows = clusters == k
        ax.plot(moments[rows], clusters[rows], "|", color=_colour(k), markersize=12, mew=1.5)
    ax.set(yticks=range(clusters.max() + 1), ylim=(clusters.max() + 0.6, -0.6), ylabel="cluster")
    if moments.dtype.kind == "M":
        dates = _matplotlib("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel("row" if times is None else "time")
    return ax


def selection(model: Any, *, ax: Any = None) -> Any:
    """Draw the BIC of each number of clusters tried, marking the choice and any failure."""
    check_is_fitted(model)
    sizes, scores = model.candidates_["n_components"], model.candidates_["bic"]
    ax = ax or _new_axes(5.5, 3.6)
    ax.plot(sizes, scores, "o-", color=_COLOURS[0])
    chosen = sizes == model.n_components_
    ax.plot(sizes[chosen], scores[chosen], "*", color=_COLOURS[1], markersize=16, label="chosen")
    failed = sizes[np.isnan(scores)]
    if len(failed):
        ax.plot(failed, np.full(len(failed), np.nanmax(scores)), "kx", label="failed")
    ax.set(xticks=sizes, xlabel="number of clusters", ylabel="BIC (lower is better)")
    ax.legend(frameon=False)
    return ax


def convergence(model: Any, *, ax: Any = None) -> Any:
    """Draw the winning run's log-likelihood by iteration. It drops where edges are pruned."""
    check_is_fitted(model)
    stages, values = model.history_["stage"], model.history_["log_likelihood"]
    ax = ax or _new_axes(5.5, 3.6)
    legend = {
        "search": "search, on a sample",
        "em": "EM, on all rows",
        "refit": "on selected edges",
    }
    for (stage, label), colour, marker in zip(legend.items(), _COLOURS, "os^", strict=False):
        steps = np.flatnonzero(stages == stage)
        if len(steps):
            ax.plot(
                steps + 1, values[steps], marker=marker, markersize=4, color=colour, label=label
            )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="iteration", ylabel="log-likelihood per row")
    ax.legend(frameon=False)
    return ax


def _matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "ghmm.plot")


def _new_axes(width: float, height: float) -> Any:
    return _matplotlib("pyplot").subplots(figsize=(width, height), layout="constrained")[1]


def _panels(model: Any, axes: Any, inches: float) -> Any:
    count = model.n_components_
    if axes is not None:
        axes = np.ravel(axes)
        if len(axes) != count:
            raise ValueError(
                f"axes must hold one axes for each of {count} clusters, got {len(axes)}."
            )
        return axes
    n_rows = -(-count // 4)
    n_columns = -(-count // n_rows)
    size = inches * n_columns, inches * n_rows
    figure = _matplotlib("pyplot").figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)])


def _colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def _title(model: Any, k: int) -> str:
    return f"Cluster {k} ({model.weights_[k]:.0%} of rows)"


def _labels(model: Any) -> list[str]:
    """Shorten long names in the middle, unless that would make two alike."""
    names = [str(name) for name in node_names(model)]
    half = _LONGEST_NAME // 2
    short = [n if len(n) <= _LONGEST_NAME else f"{n[: half - 1]}…{n[-half:]}" for n in names]
    uses = Counter(short)
    return [brief if uses[brief] == 1 else name for brief, name in zip(short, names, strict=True)]


def _edge_limit(model: Any, max_edges: Any) -> int | None:
    if is_auto(max_edges):
        return int(2 * model.n_features_in_)
    return None if max_edges is None else check_count("max_edges", max_edges, auto=True)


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


def _draw_edges(
    ax: Any, points: Floats, weights: Floats, limit: int | None, peak: float, colours: Any
) -> str:
    """Draw the nodes, and positive and negative edges in the two colours; say how many."""
    sources, targets = strongest(weights, limit)
    shares = weights[sources, targets] / (peak or 1)
    rgba = _matplotlib("colors").to_rgba_array(colours)[(shares < 0).astype(int)]
    rgba[:, 3] = 0.2 + 0.8 * np.abs(shares) ** 0.75
    segments = np.stack([points[sources], points[targets]], axis=1)
    widths = 0.3 + 3.2 * np.abs(shares)
    ax.add_collection(_matplotlib("collections").LineCollection(segments, colors=rgba, lw=widths))
    ax.scatter(*points.T, s=min(25, 600 / len(points) + 2), color="#333333", zorder=3)
    ax.set(xticks=[], yticks=[], aspect="equal", frame_on=False)
    ax.margins(0.08)
    total = n_edges(weights)
    return (
        f"{total} edges" if total == len(shares) else f"the {len(shares)} heaviest of {total} edges"
    )


def _name_nodes(axes: Any, points: Floats, names: list[str], weights: Floats) -> None:
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}
    # Overlap can be judged only once the axes have their final size.
    axes[0].figure.canvas.figure.draw_without_rendering()
    for ax, graph in zip(axes, weights, strict=True):
        taken: list[Any] = []
        for j in np.argsort(-graph.sum(axis=1), kind="stable")[:200]:
            for rise, edge in ((3, "bottom"), (-3, "top")):
                text = ax.annotate(
                    names[j], points[j], (0, rise), textcoords="offset points", ha="center",
                    va=edge, fontsize=7, parse_math=False, bbox=backing, in_layout=False,
                )  # fmt: skip
                box = text.get_window_extent()
                if box.x0 < ax.bbox.x0 or box.x1 > ax.bbox.x1:
                    text.set_ha("left" if box.x0 < ax.bbox.x0 else "right")
                    box = text.get_window_extent()
                if not box.count_overlaps(taken):
                    taken.append(box.padded(ax.figure.dpi / 20))
                    break
                text.remove()
