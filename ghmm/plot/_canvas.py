"""The axes, colours and labels that all pictures share."""

from collections import Counter
from typing import Any

import numpy as np

from ghmm._common import import_extra
from ghmm._results.model import FittedModel

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LONGEST_NAME = 24
# In inches, for a figure of several panels.
_WIDEST = 14


def mpl(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "ghmm.plot")


def new_axes(width: float, height: float) -> Any:
    return mpl("pyplot").subplots(figsize=(width, height), layout="constrained")[1]


def panels(model: FittedModel, axes: Any, inches: float) -> Any:
    count = model.n_components
    if axes is not None:
        if len(axes := np.ravel(axes)) != count:
            raise ValueError(f"axes must hold one for each of {count} clusters, got {len(axes)}.")
        return axes
    n_rows = -(-count // int(min(_WIDEST // inches, 4)))
    n_columns = -(-count // n_rows)
    size = inches * n_columns, inches * n_rows
    figure = mpl("pyplot").figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)])


def colour_of(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def title_of(model: FittedModel, k: int) -> str:
    names = model.cluster_names
    name = f"Cluster {k}" if names is None else names[k].replace("$", r"\$")
    return f"{name} ({model.mixture.prior.weights[k]:.0%} of rows)"


def name_ticks(axis: Any, names: list[str]) -> None:
    """Names need five points each; beyond that, only every few nodes is named."""
    box, upright = axis.axes.bbox, axis.axis_name == "x"
    length = min(box.size) if axis.axes.get_aspect() == 1 else box.width if upright else box.height
    room = 0.8 * length * 72 / axis.figure.dpi
    every = int(np.ceil(5 * len(names) / room))
    style = {"parse_math": False, "fontsize": min(9, 0.9 * every * room / len(names))}
    axis.set_ticks(range(0, len(names), every), names[::every], rotation=90 * upright, **style)


def short_names(model: FittedModel) -> list[str]:
    """Shorten long names in the middle, unless that would make two alike."""
    names = [str(name) for name in model.node_names]
    half = _LONGEST_NAME // 2
    short = [n if len(n) <= _LONGEST_NAME else f"{n[: half - 1]}…{n[-half:]}" for n in names]
    uses = Counter(short)
    return [brief if uses[brief] == 1 else name for brief, name in zip(short, names, strict=True)]
