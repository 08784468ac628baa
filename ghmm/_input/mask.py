"""The `edge_mask` parameter, in each of its forms, as a boolean matrix."""

import sys
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from ghmm._common import Bools
from ghmm._common.checks import ParameterError, refuse
from ghmm._input.table import as_array, as_narwhals, is_frame, is_pandas, native, read_table


def read_mask(given: Any, n_nodes: int, names: Sequence[str] | None) -> Bools | None:
    """Return the symmetric matrix of the pairs that may be edges, or None if all may."""
    if given is None:
        return None
    nodes, given = _Nodes(n_nodes, names), native(given)
    if (networkx := sys.modules.get("networkx")) and isinstance(given, networkx.Graph):
        mask = nodes.from_pairs(given.edges())
    elif scipy.sparse.issparse(given):
        mask = _from_matrix(given.toarray(), n_nodes)
    elif is_frame(given):
        mask = _from_frame(given, nodes)
    elif isinstance(given, str | bytes | dict) or not isinstance(given, Collection):
        raise refuse("edge_mask", "a matrix, a networkx graph or a list of pairs of nodes", given)
    elif _is_matrix(given, n_nodes):
        mask = _from_matrix(given, n_nodes)
    else:
        mask = nodes.from_pairs(given)
    np.fill_diagonal(mask, False)
    return np.ascontiguousarray(mask)


class _Nodes:
    """Finds nodes by name, or by position if no name could be mistaken for one."""

    def __init__(self, n_nodes: int, names: Sequence[str] | None) -> None:
        self.size, self.named = n_nodes, names is not None
        self._positions = {str(name): j for j, name in enumerate(names or range(n_nodes))}
        self._by_position = not any(name.isdigit() for name in names or ())

    def find(self, node: Any) -> int:
        if str(node) in self._positions:
            return self._positions[str(node)]
        if self._by_position and isinstance(node, int | np.integer) and 0 <= node < self.size:
            return int(node)
        known = "" if self.named else f", which has no names and columns 0 to {self.size - 1}"
        raise ParameterError(f"edge_mask has the node {node!r}, which is no column of X{known}.")

    def from_pairs(self, pairs: Any) -> Bools:
        mask = np.zeros((self.size, self.size), dtype=bool)
        for pair in pairs:
            if isinstance(pair, str | bytes) or not isinstance(pair, Collection) or len(pair) != 2:
                raise refuse("Each item of edge_mask", "a pair of nodes", pair)
            i, j = map(self.find, pair)
            mask[i, j] = mask[j, i] = True
        return mask


def _is_matrix(given: Any, n_nodes: int) -> bool:
    """Rows of two are pairs, except that an array or nested lists of 2 x 2 is a matrix."""
    with suppress(ValueError):
        if (array := as_array(given)).ndim == 2 and array.dtype.kind in "biuf":
            square = len(array) == n_nodes == 2 and not isinstance(given[0], tuple)
            return square or array.shape[1] != 2 or array.dtype.kind in "bf"
    return False


def _from_matrix(given: Any, n_nodes: int) -> Bools:
    matrix = as_array(given).astype(float)
    if matrix.shape != (n_nodes, n_nodes):
        raise ParameterError(
            f"edge_mask must have shape ({n_nodes}, {n_nodes}), a row and a column for each "
            f"column of X, got {matrix.shape}."
        )
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        raise ParameterError(f"edge_mask is missing its entry ({i}, {j}): make it 0 or 1.")
    mask = matrix != 0
    for i, j in np.argwhere(mask & ~mask.T)[:1]:
        raise ParameterError(
            f"edge_mask must be symmetric, but it allows ({i}, {j}) and forbids ({j}, {i}). "
            "If its edges have a direction, pass mask + mask.T."
        )
    return mask


def _from_frame(given: Any, nodes: _Nodes) -> Bools:
    """A frame of two columns lists pairs; a square one is a matrix, aligned by its labels."""
    if given.shape[1] == 2 and not (given.shape[0] == nodes.size == 2):
        return nodes.from_pairs(as_narwhals(given).iter_rows(named=False))
    if given.shape != (shape := (nodes.size, nodes.size)):
        raise refuse("edge_mask", f"a frame of two columns, or of shape {shape}", given.shape)
    values, labels = read_table(given)
    if labels is None or not nodes.named:
        return _from_matrix(values, nodes.size)
    columns = rows = [nodes.find(label) for label in labels]
    index = list(given.index if is_pandas(given) else range(nodes.size))
    if index != list(range(nodes.size)):
        rows = [nodes.find(label) for label in index]
    matrix = np.full(values.shape, np.nan)
    matrix[np.ix_(rows, columns)] = values
    return _from_matrix(matrix, nodes.size)
