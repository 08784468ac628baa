"""Rows and columns that are not what the model takes them for."""

import math
from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence, Survey
from ghmm._common.errors import name_columns
from ghmm._common.spread import main_variance
from ghmm._models.markov import Markov, Transitions
from ghmm._passes.excerpt import Excerpt

# Columns are opposed below this correlation.
_OPPOSED = -0.3
# The correlation between neighbours from which rows are strongly dependent.
_STRONG = 0.4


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
        if correlations[i, j] < min(_OPPOSED, -chance):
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


def dependent_rows(evidence: Evidence) -> Iterator[str]:
    """A chain allows for dependence, but not for columns that wander without returning."""
    summary, mixture, rows = evidence.summary, evidence.mixture, evidence.stretches
    labels = rows.evaluate(mixture, "labels", evidence.workers)
    # Within clusters, so that a table that is merely sorted by cluster shows nothing.
    paired = (np.diff(rows.numbers) == 1) & (labels[1:] == labels[:-1])
    if paired.sum() < 40:
        return
    offsets = rows.values - mixture.clusters.means[labels]
    first, second = offsets[:-1][paired], offsets[1:][paired]
    changes = np.nansum((second - first) ** 2, axis=0)
    sizes = np.nansum(first**2 + second**2, axis=0)
    varying = changes > 0
    if not varying.any():
        return
    correlations = np.where(varying, 1 - changes / np.where(varying, sizes, 1), 0)
    # A random walk's spread grows with its length: M steps of variance v give it about M v / 6.
    wander = evidence.spread[1] ** 2 * paired.sum() / np.where(varying, changes, 1)
    trending = (correlations > 0.8) & (wander > max(summary.n_rows / 30, 4))

    usual = float(correlations[varying].mean())
    if not isinstance(mixture.law, Markov) and usual > max(_STRONG, 5 / math.sqrt(paired.sum())):
        yield (
            f"Neighbouring rows depend on each other (a correlation of {usual:.2f} within "
            "clusters), so they hold less evidence than their number: edges seem surer than they "
            "are, and labels flicker. For rows in time order, use GraphHeatHMM."
        )
    if trending.any():
        yield (
            f"X trends or wanders in {name_columns(np.flatnonzero(trending), evidence.data.names)}"
            ", and unrelated trends look like edges. Unless the level itself marks the regimes, "
            "fit differences, such as X.diff() or returns."
        )


def long_stays(evidence: Evidence) -> Iterator[str]:
    """Regimes exist at several time scales, and the slowest often has the most evidence."""
    counts, rows = evidence.counts, evidence.searched
    if not isinstance(rows, Excerpt) or len(counts.sizes) == 1 or not evidence.summary.labels[-1]:
        return
    assert isinstance(counts, Transitions)
    n_stays = counts.firsts.sum() + counts.moves.sum() - counts.moves.trace()
    if (asked := counts.mean_stay) is not None:
        # The expected moves would include those that only the prior speaks for.
        labels = rows.evaluate(evidence.mixture, "labels", evidence.workers)
        moves = rows.count_labels(labels, counts.sizes).moves
        if moves.sum() / asked > 3 * (moves.sum() - moves.trace() + 1):
            yield (
                f"The regimes last several times as long as mean_stay={asked:g}, because a slower "
                "change has more evidence. Remove that change, as by standardising X within its "
                "periods, or raise n_components."
            )
            return
    if n_stays < np.count_nonzero(~evidence.empty) + 0.5:
        remedy = "mean_stay" if asked is None else "a smaller mean_stay"
        yield (
            "Each regime has just one stay, so the fit has only cut X into periods. If you expect "
            f"regimes that come back, give {remedy}: the number of rows that one lasts."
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
