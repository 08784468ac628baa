"""Pictures of how a fit went."""

from typing import Any

import numpy as np

from ghmm._results.fitted import Fitted, check_model
from ghmm.plot._canvas import COLOURS, new_axes


def selection(model: Fitted, *, ax: Any = None) -> Any:
    """Draw the BIC of each number of clusters tried, marking the choice and any failure."""
    check_model(model, searched=True)
    sizes, scores = model.candidates_["n_components"], model.candidates_["bic"]
    ax = ax or new_axes(5.5, 3.6)
    ax.plot(sizes, scores, "o-", color=COLOURS[0])
    chosen = sizes == model.n_components_
    ax.plot(sizes[chosen], scores[chosen], "*", color=COLOURS[1], markersize=16, label="chosen")
    failed = sizes[np.isnan(scores)]
    if len(failed):
        ax.plot(failed, np.full(len(failed), np.nanmax(scores)), "kx", label="failed")
    ax.set(xticks=sizes, xlabel="number of clusters", ylabel="BIC (lower is better)")
    ax.legend(frameon=False)
    return ax


def convergence(model: Fitted, *, ax: Any = None) -> Any:
    """Draw the winning run's log-likelihood by iteration. It drops where edges are pruned."""
    check_model(model, searched=True)
    stages, values = model.history_["stage"], model.history_["log_likelihood"]
    ax = ax or new_axes(5.5, 3.6)
    legend = {
        "search": "search, on a sample",
        "em": "EM, on all rows",
        "refit": "on selected edges",
    }
    for (stage, label), colour, marker in zip(legend.items(), COLOURS, "os^", strict=False):
        steps = np.flatnonzero(stages == stage)
        if len(steps):
            ax.plot(
                steps + 1, values[steps], marker=marker, markersize=4, color=colour, label=label
            )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="iteration", ylabel="log-likelihood per row")
    ax.legend(frameon=False)
    return ax
