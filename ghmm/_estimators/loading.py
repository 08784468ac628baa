"""From a saved file to the estimator that wrote it."""

import os
from typing import IO, TypeAlias

from ghmm._estimators.fitting import SAVED_RECORDS
from ghmm._estimators.heat_hmm import GraphHeatHMM
from ghmm._estimators.heat_mixture import GraphHeatMixture
from ghmm._estimators.laplacian_mixture import GraphLaplacianMixture
from ghmm._storage.format import Saved
from ghmm._storage.reading import read_model

Estimator: TypeAlias = GraphHeatHMM | GraphHeatMixture | GraphLaplacianMixture
_ESTIMATORS: dict[str, type[Estimator]] = {
    cls.__name__: cls for cls in (GraphHeatHMM, GraphHeatMixture, GraphLaplacianMixture)
}


def load(path: str | os.PathLike[str] | IO[bytes]) -> Estimator:
    """Return the fitted estimator that ``save`` wrote to a file. Nothing in the file is executed.

    `path` may also be a file that is open for reading bytes.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, inconsistent, no ghmm model, or of a newer format.
    """
    return read_model(path, {name: cls._FAMILY.shapes for name, cls in _ESTIMATORS.items()}, _build)


def _build(saved: Saved) -> Estimator:
    model = _ESTIMATORS[saved.estimator]._as_stored().set_params(**saved.parameters)
    records = {name: own for name, own in saved.records.items() if name in SAVED_RECORDS}
    model._restore(vars(model) | saved.arrays | records | {"feature_names_in_": saved.names})
    return model
