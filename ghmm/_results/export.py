"""A fitted model's graphs in other libraries' terms."""

from typing import Any

import numpy as np

from ghmm._common.errors import import_extra
from ghmm._common.types import Ints
from ghmm._results.fitted import Fitted, check_cluster, node_names


def edge_table(model: Fitted) -> Any:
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


def to_networkx(model: Fitted, k: Any) -> Any:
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
