"""Pictures of how a fit went, and of the clusters' means."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ghmm._common.checks import check_switch
from ghmm._results.model import model_of
from ghmm.plot._canvas import COLOURS, colour_of, name_ticks, new_axes, short_names, title_of


def _searched(model: BaseEstimator) -> int:
    """Refuse a model that was never fitted to rows, and return its K."""
    if (n_components := model_of(model).n_components) and not hasattr(model, "history_"):
        raise ValueError("The model has known parameters, so there is no fit to show: call fit.")
    return n_components


def selection(model: BaseEstimator, *, ax: Any = None) -> Any:
    """Draw the BIC of each number of clusters tried: the choice, its close rivals, any failure."""
    chosen, table = _searched(model), model.candidates_
    sizes, scores = table["n_components"], table["bic"]
    ax = ax or new_axes(5.5, 3.6)
    ax.plot(sizes, scores, "o-", color=COLOURS[0])
    ax.axvline(chosen, color=COLOURS[1], linestyle="--", zorder=0, label="chosen")
    ax.errorbar(sizes, scores, 2 * table["bic_error"], fmt="none", color=COLOURS[0], capsize=3)
    rivals = sizes[table["contender"] & (sizes != chosen)]
    for size in rivals:
        label = "too close to call" if size == rivals[0] else None
        ax.axvspan(size - 0.3, size + 0.3, color=COLOURS[1], alpha=0.2, lw=0, label=label)
    if len(failed := sizes[np.isnan(scores)]):
        ax.plot(failed, np.full(len(failed), np.nanmax(scores)), "kx", label="failed")
    ax.set(xticks=sizes, xlabel="number of clusters", ylabel="BIC (lower is better)")
    ax.legend(frameon=False)
    return ax


def convergence(model: BaseEstimator, *, ax: Any = None) -> Any:
    """Draw the winning run's objective by iteration. It drops once, where edges are pruned."""
    _searched(model)
    stages, values = model.history_["stage"], model.history_["objective"]
    ax = ax or new_axes(5.5, 3.6)
    labels = "search, on a sample", "EM, on all rows", "on selected edges"
    for i, stage in enumerate(("search", "em", "refit")):
        if len(at := np.flatnonzero(stages == stage)):
            ax.plot(at + 1, values[at], marker="os^"[i], ms=4, color=COLOURS[i], label=labels[i])
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="iteration", ylabel="penalised log-likelihood per row")
    ax.legend(frameon=False)
    return ax


def means(model: BaseEstimator, *, standardise: bool = False, ax: Any = None) -> Any:
    """Draw each cluster's mean at each node, in a band of one standard deviation.

    If the columns differ in unit or size, ``standardise=True`` measures each from its overall
    mean, in its overall standard deviation. With heavy tails the band is the Student's scale.
    """
    fitted = model_of(model)
    centres, weights = fitted.mixture.clusters.means, fitted.mixture.prior.weights
    spreads = np.sqrt(fitted.covariances.diagonal(axis1=1, axis2=2))
    if check_switch("standardise", standardise):
        centres = centres - weights @ centres
        unit = np.sqrt(weights @ (centres**2 + spreads**2))
        centres, spreads = centres / unit, spreads / unit
    names, places = short_names(fitted), np.arange(fitted.n_nodes)
    ax = ax or new_axes(min(7 + len(names) / 12, 13), 3.6 + max(map(len, names)) / 20)
    for k, (centre, spread) in enumerate(zip(centres, spreads, strict=True)):
        colour, band = colour_of(k), (centre - spread, centre + spread)
        ax.plot(places, centre, "o-", lw=1, color=colour, markersize=min(5, 200 / len(names)))
        ax.fill_between(places, *band, color=colour, alpha=0.12, lw=0)
    name_ticks(ax.xaxis, names)
    ax.set_ylabel("standard deviations from the overall mean" if standardise else "mean")
    ax.margins(x=0.01)
    lines, place = ax.lines[-len(centres) :], {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    # The names come afterwards, because a legend skips those that begin with an underscore.
    for k, text in enumerate(ax.legend(lines, [""] * len(lines), frameon=False, **place).texts):
        text.set_text(title_of(fitted, k))
    return ax
