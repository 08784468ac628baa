"""From an estimator's attributes, fitted or assigned, to the model that they describe.

Each function reads one snapshot of the attributes, and changes nothing.
"""

from contextlib import nullcontext, suppress
from dataclasses import replace
from numbers import Real

import numpy as np
from sklearn.exceptions import NotFittedError

from ghmm._common.checks import check_n_jobs
from ghmm._common.errors import listing
from ghmm._common.threads import Workers, working
from ghmm._common.types import Arrays, Floats
from ghmm._estimators.arrays import (
    carry_along,
    check_shapes,
    check_values,
    find_sources,
    read_attribute,
)
from ghmm._estimators.families import Family, State
from ghmm._input.words import complete_names
from ghmm._results.errors import ERROR_ARRAYS
from ghmm._results.jackknife import no_groups
from ghmm._results.model import FittedModel, build_model


def has_model(state: State) -> bool:
    return "means_" in state and "adjacency_" in state


def read_model(state: State, family: Family, workers: Workers | None = None) -> FittedModel:
    """Return the model that was last used, unless the attributes have changed since."""
    last: FittedModel | None = state.get("_fitted")
    if last is None or _stale(state, last):
        arrays = read_arrays(state, family)
        with nullcontext(workers) if workers else working(check_n_jobs(state["n_jobs"])) as workers:
            last = build_model(arrays, family.density, workers)
    names = _checked(
        "feature_names_in_", _as_text(state, "feature_names_in_"), last.n_nodes, "column"
    )
    words = read_cluster_names(state, last.arrays)
    same = (names, words) == (last.names, last.cluster_names)
    return last if same else replace(last, names=names, cluster_names=words)


def read_cluster_names(state: State, arrays: Arrays) -> list[str] | None:
    """Names that were left as they were follow their clusters, or the first of several copies."""
    words, last = _as_text(state, "cluster_names_"), state.get("_fitted")
    if words and last is not None and arrays is not last.arrays and words == last.cluster_names:
        sources = find_sources(arrays, last.arrays)
        firsts = (None if source in sources[:k] else source for k, source in enumerate(sources))
        words = complete_names([None if source is None else words[source] for source in firsts])
    return _checked("cluster_names_", words, len(arrays["means_"]), "row")


def _as_text(state: State, name: str) -> list[str] | None:
    return None if state.get(name) is None else [str(word) for word in state[name]]


def _checked(name: str, words: list[str] | None, size: int, axis: str) -> list[str] | None:
    if words is not None and not len(set(words)) == len(words) == size:
        raise ValueError(
            f"{name} must have {size} distinct names, one for each {axis} of means_, got "
            f"{listing(map(repr, words))}."
        )
    return words


def _stale(state: State, model: FittedModel) -> list[str]:
    """Return the attributes that are not as the model has them. They may be changed in place."""
    plain = {name for name in model.arrays if isinstance(state.get(name), np.ndarray | Real)}
    arrays = model.arrays.items()
    return [name for name, a in arrays if not (name in plain and np.array_equal(state[name], a))]


def updates(state: State, model: FittedModel) -> Arrays:
    """Return what must be assigned for the attributes to be the model's."""
    arrays = {name: model.arrays[name] for name in _stale(state, model)}
    found = {name: array.copy() if array.ndim else float(array) for name, array in arrays.items()}
    if model.cluster_names is not None:
        found["cluster_names_"] = np.array(model.cluster_names, dtype=object)
    return found


def defaults(state: State, family: Family) -> Arrays:
    """Return the attributes that a model from known parameters need not be given."""
    edges = read_attribute("adjacency_", state["adjacency_"]) != 0
    size, n_nodes = len(state["means_"]), np.shape(state["means_"])[-1]
    found = {name: np.zeros(edges.shape[: len(axes)]) for name, axes in ERROR_ARRAYS.items()}
    found["scales_"], found["edge_probabilities_"] = np.ones((size, n_nodes)), 1.0 * edges
    found["degrees_of_freedom_"], found["memory_"] = np.full(size, np.inf), np.ones(())
    return found | no_groups(size) | family.defaults(state, size, n_nodes)


def read_arrays(state: State, family: Family) -> Arrays:
    """Return checked copies of the attributes, with those that follow their clusters moved."""
    shapes, given, last = family.shapes, dict(state), state.get("_fitted")
    if has_model(state) and not shapes.keys() <= state.keys():
        given = defaults(state, family) | given
    absent = [name for name in shapes if name[0] != "_" and name not in given]
    if absent:
        raise NotFittedError(
            f"This estimator is not fitted, and lacks {listing(absent)}. Call fit, or assign "
            "those too."
        )
    arrays = {name: read_attribute(name, given[name]) for name in shapes}
    if "_signed" in arrays and state["signed"] and (arrays["adjacency_"] < 0).any():
        arrays["_signed"] = np.ones(())
    check_shapes({name: arrays[name] for name in ("means_", "adjacency_")}, shapes)
    if last is not None:
        carry_along(arrays, last.arrays, shapes)
    check_shapes(arrays, shapes)
    check_values(arrays)
    return arrays


def is_among(value: object, truth: Floats | int) -> bool:
    """Whether a value is the true one, but for the order of its clusters."""
    with suppress(TypeError, ValueError):
        given, true = np.atleast_1d(np.asarray(value, dtype=float)), np.atleast_1d(truth)
        slack = 1e-6 * np.abs(true).max()
        return all(any(np.abs(one - other).max() <= slack for other in true) for one in given)
    return False
