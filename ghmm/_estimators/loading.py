"""From a saved file to the estimator that wrote it."""

import os

import numpy as np

from ghmm._common.threads import working
from ghmm._estimators.base import ARRAYS, RECORDS
from ghmm._estimators.heat_mixture import GraphHeatMixture
from ghmm._estimators.laplacian_mixture import GraphLaplacianMixture
from ghmm._models.heat_problem import SCALES
from ghmm._storage.format import Saved
from ghmm._storage.reading import read_model, require

_ESTIMATORS: dict[str, type[GraphHeatMixture | GraphLaplacianMixture]] = {
    cls.__name__: cls for cls in (GraphHeatMixture, GraphLaplacianMixture)
}


def load(path: str | os.PathLike[str]) -> GraphHeatMixture | GraphLaplacianMixture:
    """Return the fitted estimator that ``save`` wrote to a file. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, inconsistent, no ghmm model, or of a newer format.
    """
    return read_model(
        path, {name: ARRAYS | cls._SAVED for name, cls in _ESTIMATORS.items()}, _build
    )


def _build(saved: Saved) -> GraphHeatMixture | GraphLaplacianMixture:
    model = _ESTIMATORS[saved.estimator]().set_params(**saved.parameters)
    for name, array in saved.arrays.items():
        setattr(model, name, array if array.ndim else float(array))
    for name in RECORDS:
        setattr(model, name, saved.records[name])
    if saved.names is not None:
        model.feature_names_in_ = np.array(saved.names, dtype=object)
    _check_values(model)
    with working(None) as workers:
        model._derive(workers)
    return model


def _check_values(model: GraphHeatMixture | GraphLaplacianMixture) -> None:
    weights = model.weights_
    require(weights.min() >= 0 and abs(weights.sum() - 1) < 1e-9, "weights_ are no proportions")
    for name in ("scales_", "epsilons_", "tau_"):
        require(np.all(getattr(model, name, 1) > 0), f"{name} is not positive")
    require(getattr(model, "_scaling", 0) in range(len(SCALES)), "its scaling is unknown")
    for name in ("adjacency_", "edge_probabilities_"):
        graphs = getattr(model, name)
        require(graphs.min() >= 0, f"{name} has a negative entry")
        require(np.array_equal(graphs, graphs.swapaxes(1, 2)), f"{name} is not symmetric")
        require(not np.diagonal(graphs, axis1=1, axis2=2).any(), f"{name} has a self-loop")
    require(model.edge_probabilities_.max() <= 1, "edge_probabilities_ has an entry above one")
