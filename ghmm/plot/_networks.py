"""Pictures of the graphs."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ghmm._common.checks import check_count, is_auto
from ghmm._common.graphs import n_edges
from ghmm._common.types import Floats
from ghmm._results.fitted import Fitted, check_cluster, check_model, graphs_of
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

# The colour and dashes of positive edges, and of negative ones.
_Styles: TypeAlias = tuple[tuple[str, str], tuple[str, str]]
_NEGATIVE = "#444444", "dashed"


def graphs(
    model: Fitted,
    positions: Any = None,
    *,
    backbone: bool = True,
    max_edges: int | str | None = "auto",
    labels: bool = True,
    axes: Any = None,
) -> Any:
    """Draw each cluster's graph, on shared positions and one scale of line widths.

    Negative edges are grey and dashed.

    Parameters
    ----------
    model : fitted estimator
    positions : array of shape (N, 2), or dict or frame keyed by node name, optional
        Computed from the graphs by default.
    backbone : bool, default=True
        Draw ``backbone_``, the strong edges. False draws ``adjacency_``.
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
    shown = graphs_of(model, backbone)
    for k, (ax, weights) in enumerate(zip(axes, shown, strict=True)):
        styles = (colour_of(k), "solid"), _NEGATIVE
        n_drawn = _draw_edges(ax, points, weights, limit, np.abs(shown).max(), styles)
        caption = _caption(n_drawn, weights, model.adjacency_[k])
        ax.set_title(f"{title_of(model, k)}\n{caption}", fontsize="medium")
        if (weights < 0).any():
            _add_legend(ax, styles, ("positive", "negative"))
    if labels:
        _name_nodes(axes, points, short_names(model), np.abs(shown))
    return axes


def adjacency(model: Fitted, *, backbone: bool = True, axes: Any = None) -> Any:
    """Draw each cluster's weights as a heat map, on one colour scale. Missing edges are white.

    If there are negative weights, they are red and the positive ones blue. ``backbone=False``
    draws the weak edges too.

    Returns
    -------
    axes : array of K axes
    """
    check_model(model)
    names = short_names(model)
    axes = panels(model, axes, 3 + min(len(names), 100) / 12 + max(map(len, names)) / 20)
    shown = graphs_of(model, backbone)
    peak = np.abs(shown).max() or 1
    colours, least = ("RdBu", -peak) if (shown < 0).any() else ("viridis_r", 0)
    for k, ax in enumerate(axes):
        weights = np.ma.masked_equal(shown[k], 0)
        image = ax.imshow(weights, colours, vmin=least, vmax=peak, interpolation="nearest")
        # Names need five points each; beyond that, only every few nodes is named.
        room = 0.75 * min(ax.bbox.width, ax.bbox.height) * 72 / ax.figure.dpi
        every = int(np.ceil(5 * len(names) / room))
        style = {"parse_math": False, "fontsize": min(9, 0.9 * every * room / len(names))}
        ax.set_xticks(range(0, len(names), every), names[::every], rotation=90, **style)
        ax.set_yticks(range(0, len(names), every), names[::every], **style)
        ax.tick_params(length=0)
        ax.set_title(title_of(model, k), fontsize="medium")
    axes[-1].figure.colorbar(
        image,
        ax=list(axes),
        label="weight in the backbone" if backbone else "weight",
        shrink=0.6,
        aspect=40,
    )
    return axes


def difference(
    model: Fitted,
    first: int = 0,
    second: int = 1,
    positions: Any = None,
    *,
    backbone: bool = True,
    max_edges: int | str | None = "auto",
    labels: bool = True,
    ax: Any = None,
) -> Any:
    """Draw where two clusters' weights differ, coloured by the cluster in which they are higher.

    By default only the pairs in either backbone are drawn. The other parameters are those of
    `graphs`. Returns the axes.
    """
    check_model(model)
    first, second = check_cluster(model, "first", first), check_cluster(model, "second", second)
    points, limit = read_positions(model, positions), _edge_limit(model, max_edges)
    full = model.adjacency_[first] - model.adjacency_[second]
    change = full * graphs_of(model, backbone)[[first, second]].any(axis=0)
    ax = ax or new_axes(7, 7)
    styles = (COLOURS[0], "solid"), (COLOURS[1], "solid")
    n_drawn = _draw_edges(ax, points, change, limit, np.abs(change).max(), styles)
    _add_legend(ax, styles, [f"higher in cluster {k}" for k in (first, second)])
    drawn = _caption(n_drawn, change, full)
    ax.set_title(f"Cluster {first} minus cluster {second}\n{drawn}", fontsize="medium")
    if labels:
        _name_nodes([ax], points, short_names(model), np.abs(change)[None])
    return ax


def _edge_limit(model: Fitted, max_edges: Any) -> int | None:
    if is_auto(max_edges):
        return int(2 * model.n_features_in_)
    return None if max_edges is None else check_count("max_edges", max_edges, auto=True)


def _draw_edges(
    ax: Any, points: Floats, weights: Floats, limit: int | None, peak: float, styles: _Styles
) -> int:
    """Draw the nodes, and positive and negative edges in the two styles; return how many."""
    sources, targets = strongest(weights, limit)
    shares = weights[sources, targets] / (peak or 1)
    colours, dashes = zip(*styles, strict=True)
    kinds = (shares < 0).astype(int)
    rgba = matplotlib_module("colors").to_rgba_array(colours)[kinds]
    rgba[:, 3] = 0.2 + 0.8 * np.abs(shares) ** 0.75
    segments = np.stack([points[sources], points[targets]], axis=1)
    widths = 0.3 + 3.2 * np.abs(shares)
    ax.add_collection(
        matplotlib_module("collections").LineCollection(
            segments, colors=rgba, lw=widths, ls=[dashes[kind] for kind in kinds] or "solid"
        )
    )
    ax.scatter(*points.T, s=min(25, 600 / len(points) + 2), color="#333333", zorder=3)
    ax.set(xticks=[], yticks=[], aspect="equal", frame_on=False)
    ax.margins(0.08)
    return len(shares)


def _caption(n_drawn: int, shown: Floats, full: Floats) -> str:
    total = n_edges(full)
    if n_drawn == total:
        return f"{total} edges"
    if n_drawn == n_edges(shown):
        return f"backbone: {n_drawn} of {total} edges"
    return f"the {n_drawn} heaviest of {total} edges"


def _add_legend(ax: Any, styles: _Styles, names: Sequence[str]) -> None:
    line = matplotlib_module("lines").Line2D
    keys = [line([], [], color=colour, linestyle=dashes, linewidth=2) for colour, dashes in styles]
    ax.legend(keys, names, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)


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
