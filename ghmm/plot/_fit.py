"""Pictures of how a fit went."""

from typing import Any

import numpy as np

from ghmm._results.model import Estimator, model_of
from ghmm.plot._canvas import COLOURS, new_axes


def _searched(model: Estimator) -> int:
    """Refuse a model that was never fitted to rows, and return its K."""
    n_components = model_of(model).n_components
    if not hasattr(model, "history_"):
        raise ValueError("The model has known parameters, so there is no fit to show: call fit.")
    return n_components


def selection(model: Estimator, *, ax: Any = None) -> Any:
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
    failed = sizes[np.isnan(scores)]
    if len(failed):
        ax.plot(failed, np.full(len(failed), np.nanmax(scores)), "kx", label="failed")
    ax.set(xticks=sizes, xlabel="number of clusters", ylabel="BIC (lower is better)")
    ax.legend(frameon=False)
    return ax


def convergence(model: Estimator, *, ax: Any = None) -> Any:
    """Draw the winning run's objective by iteration. It drops once, where edges are pruned."""
    _searched(model)
    stages, values = model.history_["stage"], model.history_["objective"]
    ax = ax or new_axes(5.5, 3.6)
    legend = {
        "search": "search, on a sample",
        "signed": "EM, with either sign",
        "em": "EM, on all rows",
        "refit": "on selected edges",
    }
    for (stage, label), colour, marker in zip(legend.items(), COLOURS, "oDs^", strict=False):
        steps = np.flatnonzero(stages == stage)
        if len(steps):
            ax.plot(
                steps + 1, values[steps], marker=marker, markersize=4, color=colour, label=label
            )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="iteration", ylabel="penalised log-likelihood per row")
    ax.legend(frameon=False)
    return ax
