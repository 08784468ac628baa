"""What a user should be told about the data. A check is a function that yields messages."""

from collections.abc import Iterator

import numpy as np

from ghmm._common import Bools, Floats, Ints, listing, name_clusters, name_columns
from ghmm._common.matrices import main_variance
from ghmm._em import IndependentRows, Source
from ghmm._input.table import is_number
from ghmm._search import ENOUGH_ROWS, TINY, DataSummary, FitReport, find_counters
from ghmm._search.spreads import find_codes

# Fewer rows than this, or a smaller share, could not make a cluster.
_FEWEST, _LEAST_SHARE = 8, 0.03
# A run of one value was filled in if it is less likely than this.
_CHANCE = 0.01
_HARM = "Such rows can become a cluster of their own, and they distort the graphs."
# From this share of the labels' variation between groups, the clusters mostly sort the groups.
_SORTED = 0.45


def counters(summary: DataSummary) -> Iterator[str]:
    if (found := find_counters(summary.sample)).any():
        yield (
            "X seems only to number or time its rows in "
            f"{name_columns(np.flatnonzero(found), summary.names)}, so the search sets that "
            "aside. It is still a node, unless you make it the index (index_col in read_csv)."
        )


def codes(summary: DataSummary) -> Iterator[str]:
    values = summary.sample.values
    if not summary.settings.robust and (found := find_codes(values)).any():
        yield (
            f"X repeats the value {values[found][0]:g}, far from all others, in "
            f"{name_columns(np.flatnonzero(found.any(axis=0)), summary.names)}. If it stands for "
            "no reading, replace it with NaN: robust=False takes every cell as it is."
        )


def line_of_totals(summary: DataSummary) -> Iterator[str]:
    rows = summary.sample.values
    others = np.nansum(rows[:-1], axis=0)
    if len(rows) >= ENOUGH_ROWS and np.ptp(others) > 0 and np.allclose(rows[-1], others, 1e-3, 0):
        yield "The last row of X is the sum of the others. If it is a line of totals, leave it out."


def data_as_names(summary: DataSummary) -> Iterator[str]:
    names = summary.names
    if names is not None and all(map(is_number, names)):
        values, reach = np.array(names, dtype=float), (summary.high - summary.low) / 2
        inside = (summary.low - reach <= values) & (values <= summary.high + reach)
        steps = np.diff(values)
        if inside.all() and (values % 1).any() and (steps > 0).any() and (steps < 0).any():
            yield (
                f"The column names of X ({listing(names, 3)}) look like a row of its data. If the "
                "file has no header, pass header=None to read_csv."
            )


def too_many_components(summary: DataSummary) -> Iterator[str]:
    try:
        for k in (candidates := summary.settings.candidates):
            summary.check_room(k)
    except ValueError as error:
        which = f"{k}" if k == candidates[-1] else f"{k} to {candidates[-1]}"
        advice = f"max_components={k - 1} leaves that out. {error}"
        yield f"n_components='auto' cannot try K = {which}; {advice}"


def small_weights(summary: DataSummary) -> Iterator[str]:
    if summary.weight < 0.1 * summary.n_rows:
        yield (
            f"sample_weight holds frequencies, so the {summary.n_rows} rows count as only "
            f"{summary.weight:.3g}. If they are relative weights, scale them to a mean of one."
        )


def constant_columns(summary: DataSummary) -> Iterator[str]:
    if len(constant := np.flatnonzero(summary.low == summary.high)):
        own = name_columns(constant, summary.names)
        yield f"X is constant in {own}. A constant column gets a nominal variance and no edges."


def filled_in(summary: DataSummary) -> Iterator[str]:
    """Readings may have been lost, and then filled in with zeros or with the last value.

    Counts and coarse sensors have zeros and repeats of their own. But they have near misses too:
    rows that are almost all zero, and steps to the next value up or down. So those set the bar.
    """
    if (zeros := _zero_rows(summary.sample.values)).any():
        yield (
            f"X is zero throughout {zeros.mean():.0%} of the rows looked at, such as row "
            f"{summary.sample.numbers[zeros.argmax()]}. {_HARM} If they stand for "
            "no reading, as at weekends, make them missing: X[(X == 0).all(axis=1)] = np.nan."
        )
    # Stretches of a long table show short runs, and the sample that is spread over it long ones.
    for rows in (summary.sample,) if summary.whole else (summary.stretches, summary.sample):
        if notes := list(_repeats(rows.once(), summary)):
            yield from notes
            return


def _zero_rows(values: Floats) -> Bools:
    sizes = np.abs(values)
    zeros = np.fmax.reduce(sizes, axis=1) == 0
    if _enough(zeros) and not zeros.all():
        least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        nearly = ~zeros & (~(sizes > least).any(axis=1) | ((sizes == 0).mean(axis=1) > 0.5))
        # Counts pile up at zero. Columns that take both signs have no such reason.
        if zeros.sum() > (2 if (values < 0).any(axis=0).all() else 10) * nearly.sum():
            return zeros
    return np.zeros(len(values), dtype=bool)


def _repeats(rows: IndependentRows, summary: DataSummary) -> Iterator[str]:
    later, low, high = rows.values[1:], summary.low, summary.high
    # A sensor may well rest at either end of its range, as rain does.
    still = (later == rows.values[:-1]) & (later != low) & (later != high)
    if not len(suspects := np.flatnonzero(_enough(still))):
        return
    # The jump from one stretch to the next is no step.
    apart = np.diff(rows.numbers)[:, None]
    moved = (np.abs(np.diff(rows.values, axis=0)) > 0) & (apart <= 10 * np.median(apart))
    # Copies of whole rows need no warning.
    still[~moved.any(axis=1) & (still.sum(axis=1) > 1)] = False

    # A sensor that is read less often than the rest holds every reading.
    steps = np.abs(np.diff(summary.stretches.values, axis=0)) > 0
    slow = (steps[1:] & steps[:-1]).sum(axis=0) < 0.05 * (steps.sum(axis=0) - _FEWEST)
    suspects = suspects[~slow[suspects]]
    held = [j for j in suspects.tolist() if _is_held(rows.values[:, j], still[:, j], moved[:, j])]
    if held:
        yield (
            f"X holds one value for several rows in {name_columns(held, summary.names)}, far "
            f"more often than its other steps would suggest. {_HARM} If lost readings were filled "
            "forward, make them missing: X[columns] = X[columns].mask(X[columns].diff() == 0)."
        )


def _is_held(column: Floats, still: Bools, moved: Bools) -> bool:
    # A value that the column rests on at other times too, such as a set point, may well repeat.
    ranks, runs = np.unique(column, return_inverse=True)[1], np.cumsum(~still)
    stays = np.bincount(ranks[1:], still)[ranks[1:]] - np.bincount(runs, still)[runs]
    resting = stays / np.maximum(stays + np.bincount(ranks[1:], moved)[ranks[1:]], 1)
    # A run is too long if it is unlikely, given that standing still is as likely as a near miss.
    near = moved & (np.abs(np.diff(ranks)) == 1)
    chance = (np.count_nonzero(near) + 1) / (np.count_nonzero(moved) + 1) + resting
    # Where most steps are near misses, a run of any length can be natural.
    odds = np.where(chance < 0.5, chance, 1) ** np.bincount(runs, still)[runs]
    if not _enough(still & (odds < _CHANCE)):
        return False
    # A sensor that is merely at rest takes small steps before and after.
    steps = np.abs(np.diff(column))
    around = moved & (np.r_[False, still[:-1]] | np.r_[still[1:], False])
    return not (around.sum() > _FEWEST and np.median(steps[around]) < steps[moved].mean() / 4)


def _enough(found: Bools) -> Bools:
    return found.sum(axis=0) >= max(_FEWEST, _LEAST_SHARE * len(found))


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
        limits = f"to tol={settings.tol:g} within max_iter={settings.max_iter} iterations"
        yield f"EM did not converge {limits}. Raise max_iter or tol."
    if len(settings.candidates) > 1 and report.run.n_components == settings.candidates[-1]:
        yield (
            f"The best number of components is the largest tried, max_components="
            f"{settings.candidates[-1]}, so a larger one may be better still."
        )


# These take a `DataSummary`, and should not wait for the long work. The others take a `FitReport`.
BEFORE_FIT = [counters, codes, line_of_totals, data_as_names, filled_in, too_many_components]
BEFORE_FIT += [small_weights, constant_columns]
AFTER_FIT = bad_cells, determined_columns, small_clusters, far_from_unit
