"""A fitted estimator, as tables and pictures see it."""

from numbers import Integral
from typing import Any, Protocol

import numpy as np

from ghmm._common.checks import refuse
from ghmm._common.types import Floats, Records


class Fitted(Protocol):
    @property
    def n_components_(self) -> int: ...
    @property
    def n_features_in_(self) -> int: ...
    @property
    def weights_(self) -> Floats: ...
    @property
    def adjacency_(self) -> Floats: ...
    @property
    def edge_probabilities_(self) -> Floats: ...
    @property
    def candidates_(self) -> Records: ...
    @property
    def history_(self) -> Records: ...


def given_names(model: Fitted) -> list[str] | None:
    """Return the column names of the fit, if it had any."""
    names = getattr(model, "feature_names_in_", None)
    return None if names is None else list(names)


def node_names(model: Fitted) -> np.ndarray:
    """Return the column names of the fit, or the positions if there were none."""
    return getattr(model, "feature_names_in_", np.arange(model.n_features_in_))


def check_cluster(model: Fitted, name: str, k: Any) -> int:
    if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= int(k) < model.n_components_:
        raise refuse(name, f"a cluster from 0 to {model.n_components_ - 1}", k)
    return int(k)
