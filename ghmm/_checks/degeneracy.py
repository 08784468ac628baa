"""Too few rows, or columns with no variation of their own. The fit has worked around them."""

from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence, Survey
from ghmm._common.errors import name_clusters, name_columns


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
    if evidence.empty.any():
        yield (
            f"No rows belong to {name_clusters(evidence.empty)}, so its weight is about zero and "
            "its graph means nothing. Try fewer components."
        )
    sizes = evidence.sizes * evidence.step
    if (tiny := ~evidence.empty & (sizes < 2.5)).any() and evidence.summary.labels[-1]:
        yield (
            f"Only a row or two belong to {name_clusters(tiny)}, too few for a graph. They may be "
            "outliers, or there may be fewer clusters."
        )


def constant_columns(evidence: Evidence) -> Iterator[str]:
    constant = np.flatnonzero(evidence.summary.low == evidence.summary.high)
    if len(constant):
        yield (
            f"X is constant in {name_columns(constant, evidence.data.names)}. A constant column "
            "gets a nominal variance and no edges."
        )


def determined_columns(evidence: Evidence) -> Iterator[str]:
    floors, names = evidence.model.floors, evidence.data.names
    if floors.determined is not None:
        yield (
            f"The graphs leave out {name_columns(np.flatnonzero(floors.determined), names)}, whose "
            "values follow from other columns, as those of a total, a mean or a copy do."
        )
    if floors.shares and not evidence.model.ignores_level:
        yield (
            "The rows of X are shares of a whole, which move together even if the amounts do not. "
            "So the edges were chosen on their log-ratios. For the weights and clusters of those "
            "too, fit each cell's logarithm less the mean logarithm of its row."
        )
