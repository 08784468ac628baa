"""The table of clusters that a notebook shows."""

from html import escape

import numpy as np

from ghmm._common.graphs import n_edges
from ghmm._results.model import FittedModel


def cluster_table(model: FittedModel) -> str:
    arrays, names, size = model.arrays, model.cluster_names, model.n_components
    columns = {
        "cluster": [f"{k}: {escape(names[k])}" if names else str(k) for k in range(size)],
        "share": [f"{share:.1%}" for share in arrays["weights_"]],
        "edges": [f"{n_edges(graph):,}" for graph in arrays["adjacency_"]],
        "tails": [
            "Gaussian" if np.isinf(nu) else f"Student, &nu; = {_rounded(nu)}"
            for nu in arrays["degrees_of_freedom_"]
        ],
    }
    if "transmat_" in arrays:
        columns["mean stay"] = [
            f"{_rounded(1 / leaving)} rows" if leaving > 0 else "for ever"
            for leaving in 1 - arrays["transmat_"].diagonal()
        ]
    rows = [_row("td", cells) for cells in zip(*columns.values(), strict=True)]
    return f"<table><thead>{_row('th', (*columns,))}</thead><tbody>{''.join(rows)}</tbody></table>"


def _rounded(number: float) -> str:
    return f"{number:.1f}" if number < 100 else f"{number:,.0f}"


def _row(tag: str, cells: tuple[str, ...]) -> str:
    return f"<tr>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>"
