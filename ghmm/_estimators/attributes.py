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
from ghmm._estimators.arrays import carry_along, check_shapes, check_values, read_attribute
from ghmm._estimators.families import Family, State
from ghmm._results.errors import ERROR_ARRAYS
from ghmm._results.model import FittedModel, build_model


def has_model(state: State) -> bool:
    return "means_" in state and "adjacency_" in state


def read_model(state: State, family: Family, workers: Workers | None = None) -> FittedModel:
    """Return the model that was last used, unless the attributes have changed since."""
    last: FittedModel | None = state.get("_fitted")
    names = state.get("feature_names_in_")
    names = None if names is None else [str(name) for name in names]
    if last is None or _stale(state, last):
        arrays = read_arrays(state, family)
        with nullcontext(workers) if workers else working(check_n_jobs(state["n_jobs"])) as workers:
            last = build_model(arrays, names, family.density, workers)
    if names is not None and not len(set(names)) == len(names) == last.n_nodes:
        raise ValueError(
            f"feature_names_in_ must have {last.n_nodes} distinct names, one for each "
            f"column of means_, got {listing(map(repr, names))}."
        )
    return last if names == last.names else replace(last, names=names)


def _stale(state: State, model: FittedModel) -> list[str]:
    """Return the attributes that are not as the model has them. They may be changed in place."""
    plain = {name for name in model.arrays if isinstance(state.get(name), np.ndarray | Real)}
    arrays = model.arrays.items()
    return [name for name, a in arrays if not (name in plain and np.array_equal(state[name], a))]


def updates(state: State, model: FittedModel) -> Arrays:
    """Return what must be assigned for the attributes to be the model's."""
    arrays = {name: model.arrays[name] for name in _stale(state, model)}
    return {name: array.copy() if array.ndim else float(array) for name, array in arrays.items()}


def defaults(state: State, family: Family) -> Arrays:
    """Return the attributes that a model from known parameters need not be given."""
    edges = read_attribute("adjacency_", state["adjacency_"]) != 0
    size, n_nodes = len(state["means_"]), np.shape(state["means_"])[-1]
    found = {name: np.zeros(edges.shape[: len(axes)]) for name, axes in ERROR_ARRAYS.items()}
    found["scales_"], found["edge_probabilities_"] = np.ones((size, n_nodes)), 1.0 * edges
    found["degrees_of_freedom_"] = np.full(size, np.inf)
    return found | family.defaults(state, size, n_nodes)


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
    if "_signed" in arrays and state["signed"]:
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
