"""An estimator's arrays: checking them, and moving them with their clusters."""

import math

import numpy as np

from ghmm._common.types import Arrays, Bools, Floats, Ints
from ghmm._input.limits import check_size
from ghmm._input.table import as_numbers
from ghmm._models.alarm import ALARM_ARRAYS, PREDICTIVE_ARRAYS
from ghmm._models.lags import LAG_ARRAYS, lag_defaults
from ghmm._results.errors import ERROR_ARRAYS
from ghmm._results.jackknife import GROUP_ARRAYS
from ghmm._storage.format import Shapes

# The arrays that every model has, with their axes.
ARRAYS = (
    {
        "weights_": "K",
        "means_": "KN",
        "scales_": "KN",
        "adjacency_": "KNN",
        "edge_probabilities_": "KNN",
        "degrees_of_freedom_": "K",
        "memory_": "",
    }
    | ERROR_ARRAYS
    | GROUP_ARRAYS
)
# A user who reorders the clusters assigns these. Whatever else is kept per cluster goes along.
_LEADING = ("weights_", "means_", "scales_", "adjacency_")
_FREEDOMS = ("degrees_of_freedom_", "innovation_freedoms_")
_POSITIVE = ("scales_", "epsilons_", "tau_", "memory_", "innovation_memory_", *_FREEDOMS)
_SIGNED = {"_estimates", "_predictive_covariances"}
_PROPORTIONS = ("weights_", "startprob_", "transmat_")


def read_attribute(name: str, value: object) -> Floats:
    return as_numbers(value, f"{name} must be an array of numbers").copy()


def check_shapes(arrays: Arrays, shapes: Shapes) -> None:
    """Check those that are present against `means_`."""
    shape = arrays["means_"].shape
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"means_ must have a row per cluster and a column per node, got {shape}.")
    check_size(*shape)
    for name, array in arrays.items():
        sizes = {"K": shape[0], "N": shape[1], "L": array.shape[1] if array.ndim > 1 else 0}
        sizes["P"] = math.comb(shape[1], 2) if array.size else 0
        wanted = tuple(sizes[axis] for axis in shapes[name])
        if array.shape != wanted:
            raise ValueError(
                f"{name} has shape {array.shape}, but means_ has {shape[0]} cluster(s) on "
                f"{shape[1]} node(s), which calls for {wanted}. Assign them all to match."
            )


def check_values(arrays: Arrays) -> None:
    """Check the arrays, and take rounding out of the graphs' symmetry."""
    for name, array in arrays.items():
        gaussian = (array == np.inf) & (name in _FREEDOMS)
        _refuse(name, ~(np.isfinite(array) | gaussian), "is not finite")
        if name in _POSITIVE:
            _refuse(name, array <= 0, "is not positive")
        if array.ndim == 3 and name not in ("autoregression_", *GROUP_ARRAYS):
            mirror = array.swapaxes(1, 2)
            if not np.array_equal(array, mirror):
                uneven = np.abs(array - mirror) > 1e-10 * np.abs(array).max()
                _refuse(name, uneven, "is not symmetric", " Average it with its transpose.")
                arrays[name] = array / 2 + mirror / 2
            loops = (array != 0) & np.eye(array.shape[1], dtype=bool)
            if not name.endswith(("_covariances_", "_covariances")):
                _refuse(name, loops, "has a self-loop", " Set the diagonal to zero.")
    if not arrays.get("_signed", False):
        remedy = " A Laplacian mixture has no negative edges, nor a model with signed=False."
        _refuse("adjacency_", arrays["adjacency_"] < 0, "is negative", remedy)
    for name in arrays.keys() & {*ERROR_ARRAYS, *ALARM_ARRAYS, "_leverages"} - _SIGNED:
        _refuse(name, arrays[name] < 0, "is negative")
    probabilities = arrays["edge_probabilities_"]
    _refuse("edge_probabilities_", (probabilities < 0) | (probabilities > 1), "is not from 0 to 1")
    for name in filter(arrays.__contains__, _PROPORTIONS):
        _refuse(name, arrays[name] < 0, "is negative")
        for total in np.ravel(arrays[name].sum(axis=-1)):
            if abs(total - 1) > 1e-6:
                raise ValueError(
                    f"{name} must hold proportions, but they add up to {total:.8g}. Divide them "
                    "by their sum."
                )


def _refuse(name: str, wrong: Bools, problem: str, remedy: str = "") -> None:
    if wrong.any():
        at = f" at {np.argwhere(wrong)[0].tolist()}" if wrong.ndim else ""
        raise ValueError(f"{name} {problem}{at}.{remedy}")


def carry_along(arrays: Arrays, before: Arrays, shapes: Shapes) -> None:
    """Make the per-cluster arrays that were left as they were follow their clusters."""
    graphs, old = arrays["adjacency_"], before["adjacency_"]
    sources = find_sources(arrays, before)
    # Nothing is known of a new cluster's past, so the model is then left without lags.
    renewed = not all(_likeness(arrays, before, k).any() for k in range(len(graphs)))
    for name in arrays:
        if name in _LEADING or not shapes[name] or not np.array_equal(arrays[name], before[name]):
            continue
        if name in LAG_ARRAYS and renewed:
            arrays[name] = lag_defaults(*arrays["means_"].shape)[name]
        elif name == "edge_probabilities_":
            # An edge that the user has put in or taken out is certain.
            arrays[name] = (graphs != 0).astype(float)
            for k, source in enumerate(sources):
                if source is not None:
                    kept = (graphs[k] != 0) == (old[source] != 0)
                    arrays[name][k][kept] = before[name][source][kept]
        elif name in PREDICTIVE_ARRAYS:
            # They come after the lags, and hold only while those are as they were fitted.
            fitted = [
                i if _same_lags(arrays, before, k, i) else None for k, i in enumerate(sources)
            ]
            arrays[name] = _moved(before[name], shapes[name], fitted, graphs.shape[1])
        elif shapes[name] == "N":
            arrays[name] = (
                before[name] if graphs.shape[1] == old.shape[1] else np.zeros(graphs.shape[1])
            )
        elif name in ERROR_ARRAYS | GROUP_ARRAYS:
            arrays[name] = _moved(before[name], shapes[name], sources, graphs.shape[1])
        elif None not in sources:
            order = [source or 0 for source in sources]
            arrays[name] = before[name][np.ix_(*[order] * shapes[name].count("K"))]
        elif np.isinf(before[name]).all():
            arrays[name] = np.full(len(graphs), np.inf)


def find_sources(arrays: Arrays, before: Arrays) -> list[int | None]:
    return [_source(arrays, before, k) for k in range(len(arrays["adjacency_"]))]


def _same_lags(arrays: Arrays, before: Arrays, k: int, source: int | None) -> bool:
    names = [name for name, axes in LAG_ARRAYS.items() if axes]
    if source is None or any(np.shape(arrays[name])[:1] <= (k,) for name in names):
        return False
    return all(np.array_equal(arrays[name][k], before[name][source]) for name in names)


def _moved(array: Floats, axes: str, sources: list[int | None], n_nodes: int) -> Floats:
    """Return a record of the fit for the clusters as they are now, with zeros for new ones."""
    known = [k for k, source in enumerate(sources) if source is not None]
    sizes = {"K": len(sources), "N": n_nodes, "P": array.shape[-1] if known else 0}
    moved, n_axes = np.zeros([sizes[axis] for axis in axes]), axes.count("K")
    if known:
        moved[np.ix_(*[known] * n_axes)] = array[np.ix_(*[[sources[k] for k in known]] * n_axes)]
    return moved


def _source(arrays: Arrays, before: Arrays, k: int) -> int | None:
    """Return the earlier cluster that cluster k is: by its graph, its mean, or its place."""
    likeness = _likeness(arrays, before, k)
    if arrays["adjacency_"].shape == before["adjacency_"].shape:
        likeness[k] += 1
    return int(likeness.argmax()) if likeness.any() else None


def _likeness(arrays: Arrays, before: Arrays, k: int) -> Ints:
    """Return four for each earlier cluster that has cluster k's graph, and two for its mean."""
    graphs, old = arrays["adjacency_"], before["adjacency_"]
    if graphs.shape[1:] != old.shape[1:]:
        return np.zeros(len(old), np.intp)
    likeness = 4 * (old == graphs[k]).all(axis=(1, 2))
    return likeness + 2 * (before["means_"] == arrays["means_"][k]).all(axis=1)
