"""Pictures of the graphs, and where their nodes go."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.sparse.csgraph import shortest_path
from sklearn.base import BaseEstimator

from ghmm._common import Floats, Ints, listing, n_edges, refuse
from ghmm._common.checks import UnavailableError, check_count, check_number, check_switch
from ghmm._results.errors import differences
from ghmm._results.model import FittedModel, model_of
from ghmm.plot._canvas import colour_of, mpl, name_ticks, new_axes, panels, short_names, title_of

# The colour and dashes of positive edges, and of negative ones.
_Styles: TypeAlias = tuple[tuple[str, str], tuple[str, str]]
_NEGATIVE = "#444444", "dashed"


def graphs(
    model: BaseEstimator,
    positions: Any = None,
    *,
    backbone: bool = True,
    max_edges: int | str | None = "auto",
    labels: bool = True,
    axes: Any = None,
) -> Any:
    """Draw each cluster's graph, on shared positions and one scale of line widths.

    Negative edges are grey and dashed. A node's area grows with its strength, as in ``nodes()``.

    Parameters
    ----------
    model : fitted estimator
    positions : array of shape (N, 2), or dict or frame keyed by node name, optional
        Computed from the graphs by default.
    backbone : bool, default=True
        Draw ``backbone_``, the strong edges. False draws ``adjacency_``.
    max_edges : int, "auto" or None, default="auto"
        Draw only this many of each graph's heaviest edges: all for None. "auto" is 2 N on
        few nodes, and at most 40 + N / 4.
    labels : bool, default=True
        Name the nodes, as far as the names fit without overlap: the ends of the heaviest edges
        first.
    axes : sequence of K axes, optional
        They are returned, as an array.
    """
    fitted = model_of(model)
    points, limit = read_positions(fitted, positions), _edge_limit(fitted, max_edges)
    axes = panels(fitted, axes, 3.5 + min(max(fitted.n_nodes - 20, 0), 100) / 60)
    shown = fitted.graphs(backbone)
    drawn = [_heaviest(weights, limit) for weights in shown]
    strengths = np.abs(shown).sum(axis=2)
    areas = 0.35 + 3 * strengths / (strengths.max() or 1)
    for k, (ax, weights) in enumerate(zip(axes, shown, strict=True)):
        styles = (colour_of(k), "solid"), _NEGATIVE
        _draw_edges(ax, points, drawn[k], np.abs(shown).max(), styles, areas[k])
        caption = _caption(drawn[k], weights, fitted.adjacency[k])
        ax.set_title(f"{title_of(fitted, k)}\n{caption}", fontsize="medium")
        if (drawn[k] < 0).any():
            _add_legend(ax, styles, ("positive", "negative"))
    if labels:
        _name_nodes(axes, points, short_names(fitted), drawn)
    return axes


def adjacency(
    model: BaseEstimator, *, backbone: bool = True, reorder: bool = True, axes: Any = None
) -> Any:
    """Draw each cluster's weights as a heat map, on one colour scale. Missing edges are white.

    If there are negative weights, they are red and the positive ones blue. ``backbone=False``
    draws the weak edges too. The nodes are ordered by community, alike in all panels, or with
    ``reorder=False`` as the columns are. Returns the K axes.
    """
    fitted = model_of(model)
    names, shown = short_names(fitted), fitted.graphs(backbone)
    axes = panels(fitted, axes, min(3 + len(names) / 25 + max(map(len, names)) / 20, 4.6))
    if check_switch("reorder", reorder):
        order = community_order(fitted.graphs(True) + 0.1 * fitted.adjacency)
        names, shown = [names[j] for j in order], shown[:, order][:, :, order]
    peak = np.abs(shown).max() or 1
    colours, least = ("RdBu", -peak) if (shown < 0).any() else ("viridis_r", 0)
    for k, ax in enumerate(axes):
        weights = np.ma.masked_equal(shown[k], 0)
        image = ax.imshow(weights, colours, vmin=least, vmax=peak, interpolation="nearest")
        name_ticks(ax.xaxis, names)
        name_ticks(ax.yaxis, names)
        ax.tick_params(length=0)
        ax.set_title(title_of(fitted, k), fontsize="medium")
    label = "weight in the backbone" if backbone else "weight"
    axes[-1].figure.colorbar(image, ax=list(axes), label=label, shrink=0.6, aspect=40)
    return axes


def difference(
    model: BaseEstimator,
    first: int | str = 0,
    second: int | str = 1,
    positions: Any = None,
    *,
    q_value: float | None = 0.05,
    backbone: bool = True,
    max_edges: int | str | None = "auto",
    labels: bool = True,
    ax: Any = None,
) -> Any:
    """Draw where two clusters' weights differ, coloured by the cluster in which they are higher.

    By default only the pairs are drawn that are in either backbone, and that ``compare`` gives a
    q-value below `q_value`. None draws them untested, as for a model that has no
    ``edge_errors_``. The other parameters are those of `graphs`. Returns the axes.
    """
    fitted = model_of(model)
    first, second = fitted.check_cluster("first", first), fitted.check_cluster("second", second)
    points, limit = read_positions(fitted, positions), _edge_limit(fitted, max_edges)
    full = fitted.adjacency[first] - fitted.adjacency[second]
    kind = "differences, untested"
    if q_value is not None and first != second:
        level = check_number("q_value", q_value)
        with suppress(UnavailableError):
            found, clear = differences(fitted, first, second), np.zeros(full.shape, dtype=bool)
            clear[found["source"], found["target"]] = found["q_value"] < level
            full, kind = full * (clear | clear.T), f"differences with q < {level:g}"
    change = full * fitted.graphs(backbone)[[first, second]].any(axis=0)
    ax = ax or new_axes(7, 7)
    styles = (colour_of(0), "solid"), (colour_of(1), "solid")
    drawn = _heaviest(change, limit)
    _draw_edges(ax, points, drawn, np.abs(change).max(), styles)
    _add_legend(ax, styles, [f"higher in cluster {k}" for k in (first, second)])
    caption = _caption(drawn, change, full, kind)
    ax.set_title(f"Cluster {first} minus cluster {second}\n{caption}", fontsize="medium")
    if labels:
        _name_nodes([ax], points, short_names(fitted), [drawn])
    return ax


def _edge_limit(fitted: FittedModel, max_edges: Any) -> int | None:
    usual = min(2 * fitted.n_nodes, 40 + fitted.n_nodes // 4)
    return None if max_edges is None else check_count("max_edges", max_edges, auto=True) or usual


def _heaviest(weights: Floats, limit: int | None) -> Floats:
    kept = np.zeros(weights.shape, dtype=bool)
    kept[strongest(weights, limit)] = True
    return weights * (kept | kept.T)


def _draw_edges(
    ax: Any, points: Floats, weights: Floats, peak: float, styles: _Styles, areas: Any = 1
) -> None:
    """Draw the nodes, and positive and negative edges in the two styles."""
    sources, targets = strongest(weights, None)
    shares = weights[sources, targets] / (peak or 1)
    colours, dashes = zip(*styles, strict=True)
    kinds = (shares < 0).astype(int)
    rgba = mpl("colors").to_rgba_array(colours)[kinds]
    rgba[:, 3] = 0.2 + 0.8 * np.abs(shares) ** 0.75
    segments = np.stack([points[sources], points[targets]], axis=1)
    widths = 0.3 + min(3.2, 18 / np.sqrt(len(points))) * np.abs(shares)
    style = {"colors": rgba, "lw": widths, "ls": [dashes[kind] for kind in kinds] or "solid"}
    ax.add_collection(mpl("collections").LineCollection(segments, **style))
    joined = np.isin(np.arange(len(points)), [sources, targets])
    shades = np.where(joined, "#333333", "#bbbbbb")
    ax.scatter(*points.T, s=areas * min(25, 600 / len(points) + 2), color=shades, zorder=3)
    ax.set(xticks=[], yticks=[], aspect="equal", frame_on=False)
    ax.margins(0.08)


def _caption(drawn: Floats, shown: Floats, full: Floats, kind: str = "edges") -> str:
    n_drawn, n_shown, total = map(n_edges, (drawn, shown, full))
    if n_drawn == total:
        return f"{total} {kind}"
    if n_drawn == n_shown:
        return f"backbone: {n_drawn} of {total} {kind}"
    among = "backbone " if n_shown < total else ""
    return f"the {n_drawn} heaviest of {n_shown} {among}{kind}"


def _add_legend(ax: Any, styles: _Styles, names: Sequence[str]) -> None:
    line = mpl("lines").Line2D
    keys = [line([], [], color=colour, linestyle=dashes, linewidth=2) for colour, dashes in styles]
    ax.legend(keys, names, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)


def _name_nodes(axes: Any, points: Floats, names: list[str], drawn: Sequence[Floats]) -> None:
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}
    # Overlap can be judged only once the axes have their final size.
    axes[0].figure.canvas.figure.draw_without_rendering()
    for ax, graph in zip(axes, drawn, strict=True):
        taken: list[Any] = []
        heaviest = np.abs(graph).max(axis=1)
        ends = np.unravel_index(np.abs(graph).argmax(), graph.shape)
        # On many nodes, more names than this would hide the edges.
        order = sorted(range(len(names)), key=lambda j: (j not in ends, -heaviest[j]))
        for j in order[: 40 if len(names) <= 40 else 24]:
            places = [(3, "bottom"), (-3, "top")]
            needed = heaviest[j] > 0 and j in ends
            if needed and j == min(ends, key=lambda end: points[end, 1]):
                # The heaviest edge's names face away from each other, so they never overlap.
                places.reverse()
            for rise, edge in places:
                text = ax.annotate(
                    names[j], points[j], (0, rise), textcoords="offset points", ha="center",
                    va=edge, fontsize=7, parse_math=False, bbox=backing, in_layout=False,
                )  # fmt: skip
                box = text.get_window_extent()
                if box.x0 < ax.bbox.x0 or box.x1 > ax.bbox.x1:
                    text.set_ha("left" if box.x0 < ax.bbox.x0 else "right")
                    box = text.get_window_extent()
                inside = ax.bbox.x0 - 1 <= box.x0 and box.x1 <= ax.bbox.x1 + 1
                if needed or (inside and not box.count_overlaps(taken)):
                    taken.append(box.padded(ax.figure.dpi / 20))
                    break
                text.remove()


def strongest(weights: Floats, limit: int | None) -> tuple[Ints, Ints]:
    """Return the ends of the `limit` edges that are largest in magnitude, the weakest first."""
    sources, targets = np.nonzero(np.triu(weights, 1))
    order = np.argsort(-np.abs(weights[sources, targets]), kind="stable")[:limit][::-1]
    return sources[order], targets[order]


def community_order(graphs: Floats) -> Ints:
    """Return an order of the nodes in which those that reach the same others are neighbours."""
    pooled = _pooled(np.abs(graphs))
    if len(pooled) < 3:
        return np.arange(len(pooled))
    roots = np.sqrt(np.maximum(pooled.sum(axis=1), 1e-300))
    values, vectors = np.linalg.eigh(pooled / roots / roots[:, None])
    reach = vectors * np.exp(4 * values)
    return leaves_list(linkage(reach, "average", "cosine", optimal_ordering=len(reach) <= 500))


def _pooled(sizes: Floats) -> Floats:
    peaks = sizes.max(axis=(1, 2), keepdims=True)
    return (sizes / np.where(peaks > 0, peaks, 1)).sum(axis=0)


def read_positions(model: FittedModel, positions: Any) -> Floats:
    """Return (N, 2) coordinates from an array, a mapping or a frame by name, or the graphs."""
    if positions is None:
        # The weak edges only place the nodes that have no strong one.
        return _spread(_stress_layout(np.abs(model.graphs(True) + 0.1 * model.adjacency)))
    names, named = model.node_names.tolist(), model.names is not None
    if named and hasattr(positions, "loc") and list(positions.index) != list(range(len(names))):
        positions = dict(zip(positions.index, np.asarray(positions), strict=True))
    if isinstance(positions, Mapping):
        known = {str(node): point for node, point in positions.items()}
        if absent := [repr(name) for name in names if str(name) not in known]:
            raise ValueError(f"positions lacks the node(s) {listing(absent)}.")
        positions = [known[str(name)] for name in names]
    points = np.asarray(positions, dtype=float)
    if points.shape != (len(names), 2) or not np.isfinite(points).all():
        raise refuse("positions", f"finite, with shape ({len(names)}, 2)", points.shape)
    return points


def _stress_layout(adjacency: Floats) -> Floats:
    """Place nodes so that distances follow the hops along all clusters' strong edges."""
    n_nodes = len(pooled := _pooled(adjacency))
    links = np.zeros_like(pooled, dtype=bool)
    links[strongest(pooled, 2 * n_nodes)] = True
    links[np.arange(n_nodes), pooled.argmax(axis=1)] |= pooled.any(axis=1)
    hops = shortest_path(links, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Stress majorisation with weights 1 / hops^2, from a fixed start.
    pull = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(pull.sum(axis=1)) - pull, hermitian=True)
    centring = np.eye(n_nodes) - 1 / n_nodes
    points = np.random.default_rng(0).normal(0, 0.01, (n_nodes, 2))
    points[:, : min(n_nodes, 2)] += np.linalg.eigh(centring @ hops**2 @ centring)[1][:, :2]
    for _ in range(200):
        distances = np.hypot(*(points[:, None] - points).T)
        push = pull * hops / np.maximum(distances, 1e-9)
        points = inverse @ (push.sum(axis=1)[:, None] * points - push @ points)
    return points


def _spread(points: Floats) -> Floats:
    """Even out the density over a disc, so that neither outliers nor a dense core waste room."""
    points = points - np.median(points, axis=0)
    values, vectors = np.linalg.eigh(points.T @ points + 1e-9 * np.eye(2))
    points = points @ vectors[:, ::-1] / values[::-1] ** 0.25
    radii = np.hypot(*points.T) + 1e-12
    even = np.sqrt((radii.argsort().argsort() + 0.5) / len(radii))
    points = points / radii[:, None] * even[:, None]
    # Nodes that are closer than their share of the disc push each other apart.
    gap = 1.3 / np.sqrt(len(points))
    for _ in range(30 if len(points) <= 500 else 0):
        offsets = points[:, None] - points
        distances = np.hypot(*offsets.T) + 1e-9
        points = points + 0.3 * np.einsum("ij,ijk->ik", np.maximum(gap / distances - 1, 0), offsets)
    return points
