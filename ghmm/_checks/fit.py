"""Warnings from a finished fit: what it has set aside, and clusters that may mislead."""

from collections.abc import Iterator

import numpy as np

from ghmm._common.checks import name_clusters, name_columns
from ghmm._common.matrices import main_variance
from ghmm._common.types import Ints
from ghmm._em.rows import Source
from ghmm._search.race import TINY
from ghmm._search.stages import FitReport

# From this share of the labels' variation between groups, the clusters mostly sort the groups.
_SORTED = 0.45


def bad_cells(report: FitReport) -> Iterator[str]:
    kept, parts = report.problem.summary, []
    given = kept.given or kept
    counts = kept.n_missing - given.n_missing
    if n_rows := round(kept.n_filled / len(counts)):
        parts.append(f"{n_rows} rows that copy the one before or lie on a line, as if filled in")
    if (n_cells := counts.sum() - kept.n_filled) > 0:
        gaps = np.nan_to_num([kept.low - given.low, given.high - kept.high])
        farthest = np.ravel([given.low, given.high])[gaps.argmax()]
        columns = name_columns(np.flatnonzero(counts > n_rows), kept.names)
        cells = "a cell that lies" if n_cells == 1 else f"{n_cells} cells that lie"
        parts.append(f"{cells} far beyond every cluster, such as {farthest:g}, in {columns}")
    if parts:
        yield f"The fit set aside {', and '.join(parts)}. Such cells count as missing."


def small_clusters(report: FitReport) -> Iterator[str]:
    sizes = np.array(report.moments.sizes) * report.problem.memory
    if (empty := sizes < 0.5).any():
        yield (
            f"No rows belong to {name_clusters(empty)}, so its weight is about zero and "
            "its graph means nothing. Try fewer components."
        )
    if (tiny := ~empty & (sizes < TINY)).any() and report.problem.summary.labels[-1]:
        yield (
            f"Only a row or two belong to {name_clusters(tiny)}, too few for a graph. They may be "
            "outliers, or there may be fewer clusters."
        )


def determined_columns(report: FitReport) -> Iterator[str]:
    floors, names = report.problem.model.floors, report.problem.summary.names
    if floors.determined is not None:
        yield (
            f"The graphs leave out {name_columns(np.flatnonzero(floors.determined), names)}, whose "
            "values follow from other columns, as those of a total, a mean or a copy do."
        )
    if floors.shares and not report.problem.model.ignores_level:
        yield (
            "The rows of X are shares of a whole, which move together even if the amounts do not. "
            "So the edges were chosen on their log-ratios. For the weights and clusters of those "
            "too, fit each cell's logarithm less the mean logarithm of its row."
        )


def far_from_unit(report: FitReport) -> Iterator[str]:
    if report.problem.model.scaled:
        return
    moments, counts = report.moments, np.array(report.moments.sizes)
    for k in np.flatnonzero(counts >= TINY).tolist():
        covariance = moments.totals(k).covariance
        largest = main_variance(covariance)
        # Sampling alone takes it this high on pure noise.
        noise = (1 + np.sqrt(len(covariance) / counts[k])) ** 2
        if not 0.1 < largest < 3 * noise:
            widest = name_columns([int(np.diag(covariance).argmax())], report.problem.summary.names)
            yield (
                f"scale='none' needs data of about unit variance along its main direction, but "
                f"in cluster {k} that variance is {largest:.3g} (the widest is {widest}), so the "
                "graphs reflect the unit more than the data. Use scale='node'."
            )
            return


def sorted_groups(
    report: FitReport, rows: Source | None = None, bar: float = _SORTED, advice: str = ""
) -> Iterator[str]:
    """Clusters may say which subject, site or machine a row is from, and little else."""
    summary, workers = report.problem.summary, report.problem.em.workers
    if (n_groups := len(summary.data.groups or ())) < 2 or not summary.labels[-1]:
        return
    rows = summary.sample if rows is None else rows
    counts = rows.occupancy(report.mixture, n_groups, workers)[0]
    counts = counts[counts.sum(axis=1) > 1]
    if len(counts) < 2 or (share := _share_between(counts)) < bar:
        return
    kind = "groups" if summary.data.grouped else "recordings"
    n_settled = np.count_nonzero(counts.max(axis=1) >= 0.9 * counts.sum(axis=1))
    yield (
        f"The clusters mostly sort the {kind}: {n_settled} of {len(counts)} have nine tenths of "
        f"their rows in one cluster, and {share:.0%} of the labels' variation is between them. If "
        f"you are after regimes within each, remove what sets the {kind} apart with "
        f"ghmm.GroupAligner{advice}; or fit each one alone."
    )


def _share_between(counts: Ints) -> float:
    """Return how much likelier two rows are to agree if they share a group, from 0 to 1.

    This is Goodman and Kruskal's tau, but it never pairs a row with itself.
    """
    sizes = counts.sum(axis=1)
    within = ((counts * (counts - 1)).sum(axis=1) / (sizes - 1)).sum() / sizes.sum()
    chance = ((counts.sum(axis=0) / sizes.sum()) ** 2).sum()
    return float((within - chance) / max(1 - chance, 1e-9))


def convergence_notes(report: FitReport) -> Iterator[str]:
    settings = report.problem.summary.settings
    if report.cycled:
        yield (
            "EM did not converge: it entered a cycle, as it can with a numeric beta. The likeliest "
            "iterate was kept. Try beta='auto', or a smaller beta."
        )
    elif not report.converged:
        yield (
            f"EM did not converge to tol={settings.tol:g} within max_iter={settings.max_iter} "
            "iterations. Raise max_iter or tol."
        )
    if len(settings.candidates) > 1 and report.run.n_components == settings.candidates[-1]:
        yield (
            f"The best number of components is the largest tried, max_components="
            f"{settings.candidates[-1]}, so a larger one may be better still."
        )
