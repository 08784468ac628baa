"""From a saved file to the estimator that wrote it."""

import os
from typing import IO, TypeAlias

from ghmm._common.types import Arrays
from ghmm._estimators.attributes import NAMES
from ghmm._estimators.fit import RECORDS
from ghmm._estimators.hmm import GraphHeatHMM
from ghmm._estimators.mixtures import GraphHeatMixture, GraphLaplacianMixture
from ghmm._storage.files import read_file
from ghmm._storage.migrations import migrate_state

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
    return read_file(path, {name: cls._FAMILY.shapes for name, cls in _ESTIMATORS.items()}, _build)


def _build(name: str, stored: Arrays) -> Estimator:
    model = _ESTIMATORS[name]()
    defaults = model.get_params()
    for odd in stored.keys() - {*defaults, *model._FAMILY.shapes, *NAMES, *RECORDS}:
        raise ValueError(f"{name} has no {odd!r}.")
    model._restore(migrate_state(stored, defaults))
    return model
