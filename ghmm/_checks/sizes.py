"""Too few rows for what was asked."""

from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence, Survey
from ghmm._common.errors import listing, name_clusters


def too_many_components(survey: Survey) -> Iterator[str]:
    last = survey.candidates[-1]
    for n_components in survey.candidates:
        try:
            survey.check_room(n_components)
        except ValueError as error:
            which = f"{n_components}" if n_components == last else f"{n_components} to {last}"
            yield (
                f"n_components='auto' cannot try K = {which}; max_components={n_components - 1} "
                f"leaves that out. {error}"
            )
            return


def small_weights(evidence: Evidence) -> Iterator[str]:
    summary = evidence.summary
    if summary.weight < 0.1 * summary.n_rows:
        yield (
            f"sample_weight holds frequencies, so the {summary.n_rows} rows count as only "
            f"{summary.weight:.3g}. If they are relative weights, scale them to a mean of one."
        )


def small_clusters(evidence: Evidence) -> Iterator[str]:
    counts, n_nodes = evidence.sizes, evidence.sample.n_nodes
    if (counts < 0.5).any():
        yield (
            f"No rows belong to {name_clusters(counts < 0.5)}, so its weight is about zero and "
            "its graph means nothing. Try fewer components."
        )
    scarce, memory = (counts >= 0.5) & (counts < n_nodes + 0.5), evidence.memory
    if scarce.any():
        rows = "rows" if memory == 1 else f"independent rows, at {memory:.3g} rows to each"
        yield (
            f"There are no more rows than the {n_nodes} columns in {name_clusters(scarce)} "
            f"({listing(np.round(counts[scarce]).astype(int))} {rows}), so the covariance is "
            "singular, or as good as that, and the graph relies on shrinkage."
        )
