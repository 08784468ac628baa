"""Pictures of the graphs."""

from typing import Any

import numpy as np

from ghmm._common.checks import check_count, is_auto
from ghmm._common.graphs import n_edges
from ghmm._common.types import Floats
from ghmm._results.fitted import Fitted, check_cluster, check_model
from ghmm.plot._canvas import (
    COLOURS,
    colour_of,
    matplotlib_module,
    new_axes,
    panels,
    short_names,
    title_of,
)
from ghmm.plot._layout import read_positions, strongest


def graphs(
    model: Fitted,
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
    check_model(model)
    points, limit = read_positions(model, positions), _edge_limit(model, max_edges)
    axes = panels(model, axes, 4 + min(model.n_features_in_, 100) / 40)
    for k, (ax, weights) in enumerate(zip(axes, model.adjacency_, strict=True)):
        drawn = _draw_edges(ax, points, weights, limit, model.adjacency_.max(), (colour_of(k),) * 2)
        ax.set_title(f"{title_of(model, k)}\n{drawn}", fontsize="medium")
    if labels:
        _name_nodes(axes, points, short_names(model), model.adjacency_)
    return axes


def adjacency(model: Fitted, *, axes: Any = None) -> Any:
    """Draw each cluster's weights as a heat map, on one colour scale. Missing edges are white.

    Returns
    -------
    axes : array of K axes
    """
    check_model(model)
    names = short_names(model)
    axes = panels(model, axes, 3 + min(len(names), 100) / 12 + max(map(len, names)) / 20)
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
        ax.set_title(title_of(model, k), fontsize="medium")
    axes[-1].figure.colorbar(image, ax=list(axes), label="weight", shrink=0.6, aspect=40)
    return axes


def difference(
    model: Fitted,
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
    check_model(model)
    first, second = check_cluster(model, "first", first), check_cluster(model, "second", second)
    points, limit = read_positions(model, positions), _edge_limit(model, max_edges)
    change = model.adjacency_[first] - model.adjacency_[second]
    ax = ax or new_axes(7, 7)
    drawn = _draw_edges(ax, points, change, limit, np.abs(change).max(), COLOURS[:2])
    for k, colour in zip((first, second), COLOURS, strict=False):
        ax.plot([], [], color=colour, linewidth=3, label=f"heavier in cluster {k}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    ax.set_title(f"Cluster {first} minus cluster {second}\n{drawn}", fontsize="medium")
    if labels:
        _name_nodes([ax], points, short_names(model), np.abs(change)[None])
    return ax


def _edge_limit(model: Fitted, max_edges: Any) -> int | None:
    if is_auto(max_edges):
        return int(2 * model.n_features_in_)
    return None if max_edges is None else check_count("max_edges", max_edges, auto=True)


def _draw_edges(
    ax: Any, points: Floats, weights: Floats, limit: int | None, peak: float, colours: Any
) -> str:
    """Draw the nodes, and positive and negative edges in the two colours; say how many."""
    sources, targets = strongest(weights, limit)
    shares = weights[sources, targets] / (peak or 1)
    rgba = matplotlib_module("colors").to_rgba_array(colours)[(shares < 0).astype(int)]
    rgba[:, 3] = 0.2 + 0.8 * np.abs(shares) ** 0.75
    segments = np.stack([points[sources], points[targets]], axis=1)
    widths = 0.3 + 3.2 * np.abs(shares)
    ax.add_collection(
        matplotlib_module("collections").LineCollection(segments, colors=rgba, lw=widths)
    )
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
