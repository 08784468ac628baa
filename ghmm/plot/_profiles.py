"""A picture of the clusters' means."""

from typing import Any

import numpy as np

from ghmm._common.checks import check_switch
from ghmm._results.model import Estimator, model_of
from ghmm.plot._canvas import colour_of, name_ticks, new_axes, short_names, title_of


def means(model: Estimator, *, standardise: bool = False, ax: Any = None) -> Any:
    """Draw each cluster's mean at each node, in a band of one standard deviation.

    If the columns differ in unit or size, ``standardise=True`` measures each from its overall
    mean, in its overall standard deviation. With heavy tails the band is the Student's scale.
    """
    fitted = model_of(model)
    centres, weights = fitted.mixture.clusters.means, fitted.mixture.law.weights
    spreads = np.sqrt(fitted.covariances.diagonal(axis1=1, axis2=2))
    if check_switch("standardise", standardise):
        centres = centres - weights @ centres
        unit = np.sqrt(weights @ (centres**2 + spreads**2))
        centres, spreads = centres / unit, spreads / unit
    names, places = short_names(fitted), np.arange(fitted.n_nodes)
    ax = ax or new_axes(min(7 + len(names) / 12, 13), 3.6 + max(map(len, names)) / 20)
    for k, (centre, spread) in enumerate(zip(centres, spreads, strict=True)):
        style = {"color": colour_of(k), "markersize": min(5, 200 / len(names))}
        ax.plot(places, centre, "o-", linewidth=1, label=title_of(fitted, k), **style)
        ax.fill_between(
            places, centre - spread, centre + spread, color=colour_of(k), alpha=0.12, lw=0
        )
    name_ticks(ax.xaxis, names)
    ax.set_ylabel("standard deviations from the overall mean" if standardise else "mean")
    ax.margins(x=0.01)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
