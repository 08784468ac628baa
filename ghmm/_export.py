"""A fitted model's graphs in other libraries' terms."""

from numbers import Integral
from typing import Any

import numpy as np

from ghmm._checks import refuse
from ghmm._errors import import_extra
from ghmm._types import Ints


def node_names(model: Any) -> np.ndarray:
    """Return the column names of the fit, or the positions if there were none."""
    return getattr(model, "feature_names_in_", np.arange(model.n_features_in_))


def check_cluster(model: Any, name: str, k: Any) -> int:
    if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= int(k) < model.n_components_:
        raise refuse(name, f"a cluster from 0 to {model.n_components_ - 1}", k)
    return int(k)


def edge_table(model: Any) -> Any:
    pandas = import_extra("pandas", "edges()")
    clusters, sources, targets = np.nonzero(np.triu(model.adjacency_))
    order = np.lexsort((-model.adjacency_[clusters, sources, targets], clusters))
    at: tuple[Ints, ...] = clusters[order], sources[order], targets[order]
    names = node_names(model)
    return pandas.DataFrame(
        {
            "cluster": at[0],
            "source": names[at[1]],
            "target": names[at[2]],
            "weight": model.adjacency_[at],
            "probability": model.edge_probabilities_[at],
        }
    )


def to_networkx(model: Any, k: Any) -> Any:
    k = check_cluster(model, "k", k)
    graph = import_extra("networkx", "to_networkx()").Graph()
    names = node_names(model).tolist()
    weights, probabilities = model.adjacency_[k], model.edge_probabilities_[k]
    graph.add_nodes_from(names)
    for i, j in np.argwhere(np.triu(weights)):
        graph.add_edge(
            names[i], names[j], weight=float(weights[i, j]), probability=float(probabilities[i, j])
        )
    return graph
