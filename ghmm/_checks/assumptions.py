"""Rows and columns that are not what the model takes them for."""

from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence, Survey
from ghmm._common.errors import name_columns
from ghmm._common.spread import main_variance
from ghmm._models.markov import Transitions
from ghmm._passes.excerpt import Excerpt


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


def long_stays(evidence: Evidence) -> Iterator[str]:
    """Regimes exist at several time scales, and the slowest often has the most evidence."""
    counts, rows = evidence.counts, evidence.searched
    if not isinstance(counts, Transitions) or (asked := counts.mean_stay) is None:
        return
    if not isinstance(rows, Excerpt) or len(counts.sizes) == 1 or not evidence.summary.labels[-1]:
        return
    # The expected moves would include those that only the prior speaks for.
    labels = rows.evaluate(evidence.mixture, "labels", evidence.workers)
    moves = rows.count_labels(labels, counts.sizes).moves
    if moves.sum() / asked > 3 * (moves.sum() - moves.trace() + 1):
        yield (
            f"The regimes last several times as long as mean_stay={asked:g}, because a slower "
            "change has more evidence. Remove that change, as by standardising X within its "
            "periods, or raise n_components."
        )


def far_from_unit(evidence: Evidence) -> Iterator[str]:
    if evidence.model.scaled:
        return
    moments, counts = evidence.moments, evidence.sizes
    for k in np.flatnonzero(counts >= 2.5).tolist():
        covariance = moments.totals(k).covariance
        largest = main_variance(covariance)
        # Sampling alone takes it this high on pure noise.
        noise = (1 + np.sqrt(len(covariance) / counts[k])) ** 2
        if not 0.1 < largest < 3 * noise:
            widest = name_columns([int(np.diag(covariance).argmax())], evidence.data.names)
            yield (
                f"scale='none' needs data of about unit variance along its main direction, but "
                f"in cluster {k} that variance is {largest:.3g} (the widest is {widest}), so the "
                "graphs reflect the unit more than the data. Use scale='node'."
            )
            return
