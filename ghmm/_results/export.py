"""A fitted model's results in other libraries' terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ghmm._common.errors import import_extra
from ghmm._common.types import Floats, Ints
from ghmm._input.ids import Groups
from ghmm._passes.groups import Occupancy, first_rows
from ghmm._passes.source import Collected
from ghmm._results.model import FittedModel


def edge_table(model: FittedModel, k: object, backbone: bool) -> Any:
    pandas = import_extra("pandas", "edges()")
    graphs = np.triu(model.graphs(backbone))
    if k is not None:
        graphs[np.arange(len(graphs)) != model.check_cluster("k", k)] = 0
    clusters, sources, targets = np.nonzero(graphs)
    order = np.lexsort((-np.abs(graphs[clusters, sources, targets]), clusters))
    at: tuple[Ints, ...] = clusters[order], sources[order], targets[order]
    names = model.node_names
    return pandas.DataFrame(
        {
            "cluster": at[0],
            "source": names[at[1]],
            "target": names[at[2]],
            "weight": graphs[at],
            "probability": model.arrays["edge_probabilities_"][at],
        }
    )


def to_networkx(model: FittedModel, k: Any, backbone: bool) -> Any:
    k = model.check_cluster("k", k)
    graph = import_extra("networkx", "to_networkx()").Graph()
    names = model.node_names.tolist()
    weights, probabilities = model.graphs(backbone)[k], model.arrays["edge_probabilities_"][k]
    graph.add_nodes_from(names)
    for i, j in np.argwhere(np.triu(weights)):
        weight, probability = float(weights[i, j]), float(probabilities[i, j])
        sign = 1 if weight > 0 else -1
        graph.add_edge(names[i], names[j], weight=abs(weight), sign=sign, probability=probability)
    return graph


def segment_table(found: Collected, groups: Groups | None) -> Any:
    """Return each run of one label within a recording, by the index of its first and last rows."""
    pandas, labels, index = import_extra("pandas", "segments()"), found.values, found.row_labels
    firsts = first_rows(labels, found.cuts)
    lasts = np.r_[firsts[1:], len(labels)][: len(firsts)] - 1
    if index is not None:
        index = index.to_flat_index()
    ends = (firsts, lasts) if index is None else (index[firsts], index[lasts])
    columns = {"start": ends[0], "end": ends[1], "cluster": labels[firsts]}
    if groups and groups.given and found.groups is not None:
        columns["group"] = [groups.ids[g] for g in found.groups[firsts].tolist()]
    return pandas.DataFrame(columns)


def occupancy_table(found: Occupancy, ids: Sequence[Any]) -> Any:
    pandas, sizes = import_extra("pandas", "occupancy()"), found.n_rows.sum(axis=1)
    at = np.nonzero(np.broadcast_to(sizes[:, None], found.n_rows.shape))
    columns = {"group": [ids[g] for g in at[0].tolist()], "cluster": at[1]}
    columns["share"] = found.n_rows[at] / sizes[at[0]]
    if found.n_stays is not None:
        columns["n_stays"] = n_stays = found.n_stays[at]
        columns["mean_stay"] = found.n_rows[at] / np.where(n_stays > 0, n_stays, np.nan)
    return pandas.DataFrame(columns)


def anomaly_table(model: FittedModel, found: Floats, index: Any) -> Any:
    """Name the columns that `Source.evaluate` gives as numbers."""
    pandas = import_extra("pandas", "anomalies()")
    blamed = np.nan_to_num(found[:, 2], nan=-1).astype(np.intp)
    names = model.node_names
    columns = {
        "cluster": found[:, 0].astype(np.intp),
        "p_value": found[:, 1],
        "column": (np.r_[names.astype(object), None] if (blamed < 0).any() else names)[blamed],
        "expected": found[:, 3],
    }
    return pandas.DataFrame(columns, index=index)
