"""Columns that the model has no room for."""

import math
from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence, Survey
from ghmm._common.errors import name_columns

# Columns are opposed below this correlation.
_STRONG = -0.3


def opposed_columns(evidence: Evidence) -> Iterator[str]:
    """Yield a message if columns move against each other, which only negative edges can show."""
    if evidence.model.signed is not False or evidence.model.floors.level is not None:
        return
    moments, found = evidence.moments, []
    n_pairs = math.comb(evidence.sample.n_nodes, 2) * len(moments.sizes)
    for k, size in enumerate(moments.sizes):
        if size < 10 or n_pairs == 0:
            continue
        covariance = moments.totals(k).covariance
        spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlations = covariance / spread / spread[:, None]
        i, j = sorted(divmod(int(correlations.argmin()), len(spread)))
        chance = math.tanh(math.sqrt(2 * math.log(1e4 * n_pairs) / (size - 3)))
        if correlations[i, j] < min(_STRONG, -chance):
            pair = name_columns([i, j], evidence.data.names)
            found.append((correlations[i, j], f"{pair} in cluster {k}"))
    if found:
        pairs = "; ".join(f"{where} correlate at {value:.2f}" for value, where in sorted(found)[:3])
        yield (
            f"Some columns move against each other: {pairs}. Positive weights cannot show that, so "
            "the graphs miss it, and it can pass for more clusters. Use signed=True."
        )


def few_values(survey: Survey) -> Iterator[str]:
    """Yield a message if columns have so few distinct values that each could become a cluster."""
    if len(survey.candidates) == 1:
        return
    values, names = survey.sample.values, survey.data.names
    steps = np.diff(np.sort(values[:: len(values) // 500 + 1], axis=0), axis=0)
    n_values = 1 + np.count_nonzero(steps > 0, axis=0)
    few = (n_values > 1) & (n_values <= min(10, len(values) / 10))
    if few.any():
        yield (
            f"X has few distinct values in {name_columns(np.flatnonzero(few), names)}, so clusters "
            "gain by settling on single values, and n_components='auto' tends to choose too many. "
            "Give n_components, or drop or pool such columns."
        )
