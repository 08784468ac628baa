"""From a problem to its best fit: which stages run for each K, and the choice among the Ks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ghmm._common import Bools, Floats, Records
from ghmm._em import Mixture, Run, bic_price
from ghmm._search.explore import Explorer
from ghmm._search.problem import FEWEST_ROWS, Problem
from ghmm._search.sample import sample_size
from ghmm._search.stages import FitReport, extend, finish, fit_with_labels, restart, resume

# A fit, and the table of the Ks that were tried.
Solution: TypeAlias = tuple[FitReport, Records]


class _Candidate(NamedTuple):
    n_components: int
    bic: float = math.nan
    log_likelihood: float = math.nan
    n_parameters: int = 0
    converged: bool = False
    error: str = ""


class _Fit(NamedTuple):
    row: _Candidate
    # Before and after its edges were selected.
    found: Run
    result: FitReport

    @property
    def rank(self) -> tuple[bool, float]:
        """Whether a cluster has too few rows to be one, and the BIC."""
        least = min(self.result.run.statistics.prior.sizes) * self.result.problem.memory
        return least < FEWEST_ROWS - 0.5, self.row.bic


class Choice(NamedTuple):
    """The clusters that won, before their edges are selected."""

    problem: Problem
    run: Run
    # If there were several Ks: their table, and what the memory adds to a parameter's price.
    table: Records | None = None
    surcharge: float = 0.0

    def labelled(self) -> Any:
        """Return the rows of a short table, with these clusters as their labels."""
        source, workers = self.problem.source, self.problem.em.workers
        return source.labelled_as(source, self.run.mixture, workers).take(None)


def choose(problem: Problem, earlier: Mixture | None) -> Choice:
    settings = problem.summary.settings
    init, candidates = settings.init, settings.candidates
    explorer, known = Explorer(problem), None
    if max(problem.summary.labels) >= 0:
        size = sample_size(candidates[-1], problem.source.n_nodes)
        known = problem.source.take_known(size // candidates[-1])

    def cluster(problem: Problem, k: int) -> list[Run]:
        problem.summary.check_room(k)
        if earlier is not None:
            return [resume(problem, earlier)]
        rows = problem.source if known is None else problem.search.sample

        def unsupervised() -> list[Run]:
            if init == "auto":
                return explorer.explore(k)
            return [restart(problem, rows, k, settings.n_init or 1)]

        if known is not None:
            return [fit_with_labels(problem, known, k, lambda: unsupervised()[0])]
        return [extend(problem, run) if init == "auto" else run for run in unsupervised()]

    if len(candidates) == 1:
        runs = cluster(problem, candidates[0])
        return Choice(problem, runs[0] if len(runs) == 1 else _best_of(problem, runs).found)
    return _choose(problem, cluster, candidates)


def conclude(choice: Choice, problem: Problem, run: Run) -> Solution:
    """Finish the chosen clusters on the table."""
    row, _, result = _finished(problem, run, final=True)
    if choice.table is None:
        row = _charged(row, _surcharge(result))
        return result, _as_table([row], np.zeros(1), np.ones(1, bool))
    table = {name: column.copy() for name, column in choice.table.items()}
    row, at = _charged(row, choice.surcharge), table["n_components"] == run.n_components
    if problem.summary is not choice.problem.summary:
        # The differences are the view's.
        for name in "bic", "log_likelihood":
            table[name] += getattr(row, name) - table[name][at]
    if not ((table["bic"][at] < table["bic"]) & (table["bic"] <= row.bic)).any():
        for name, value in row._asdict().items():
            table[name][at] = value
    return result, table


def _as_table(rows: Sequence[_Candidate], bic_errors: Floats, contenders: Bools) -> Records:
    table = dict(zip(_Candidate._fields, map(np.array, zip(*rows, strict=True)), strict=True))
    return table | {"bic_error": bic_errors, "contender": contenders}


def _choose(
    problem: Problem, cluster: Callable[[Problem, int], list[Run]], candidates: Sequence[int]
) -> Choice:
    """Return the best fit by BIC. If all fail, raise the first error.

    Rivals are compared under one shrinkage, and without faint edges. Those come or go by the
    hundred, on slight evidence, and BIC charges each as much as a strong one. They also share the
    least of their memories, since too few clusters leave regimes that look like memory.
    """
    sample, workers, ranking = problem.search.sample, problem.em.workers, problem.for_ranking()
    errors, rows, densities = [], list[_Candidate](), dict[int, Floats]()
    # The fits that may yet win, and what the memory adds to a parameter's price.
    fits, surcharge = list[_Fit](), math.inf
    for n_components in candidates:
        try:
            fit = _best_of(ranking, cluster(ranking, n_components))
        except (ValueError, ArithmeticError, MemoryError) as error:
            errors.append(error)
            rows.append(_Candidate(n_components, error=str(error) or repr(error)))
            continue
        rows.append(fit.row)
        densities[n_components] = sample.evaluate(fit.result.mixture, "log_densities", workers)
        surcharge = min(surcharge, _surcharge(fit.result))
        fits = [*fits, fit] if problem.discounted else _unbeaten([*fits, fit], surcharge)
    if not fits:
        raise errors[0]
    bics = np.array([_charged(fit.row, surcharge).bic for fit in fits])
    bics = problem.search.starter.revised([fit.result.run for fit in fits], bics, workers)
    fits = [f._replace(row=f.row._replace(bic=bic)) for f, bic in zip(fits, bics, strict=True)]
    kept = {fit.row.n_components: fit.row for fit in fits}
    rows = [kept.get(row.n_components) or _charged(row, surcharge) for row in rows]

    def doubt(k: int, other: _Fit) -> float:
        """Return Vuong's standard error of a difference in BIC, from the sample's log densities."""
        if k not in densities:
            return math.nan
        gaps, weights = densities[k] - densities[other.row.n_components], sample.as_table().weights
        variance = np.average((gaps - np.average(gaps, weights=weights)) ** 2, weights=weights)
        return 2 * math.sqrt(other.result.run.statistics.n_rows * variance)

    chosen = min(fits, key=lambda fit: fit.row.bic)
    sound = min(fits, key=lambda fit: fit.rank)
    # What a few rows gain by a cluster of their own is never two standard errors.
    if sound.row.bic - chosen.row.bic <= 2 * doubt(chosen.row.n_components, sound):
        chosen = sound
    winner, found, _ = chosen
    bic_errors = np.array([doubt(k, chosen) for k in candidates])
    contenders = np.array([row.bic - winner.bic for row in rows]) <= 2 * bic_errors
    if not found.cycled and len(found.history) < problem.em.max_iter:
        found = problem.converge(found)
    return Choice(problem, found, _as_table(rows, bic_errors, contenders), surcharge)


def _surcharge(result: FitReport) -> float:
    n_rows = result.run.statistics.n_rows
    return bic_price(n_rows, result.memory) - bic_price(n_rows, result.problem.memory)


def _charged(row: _Candidate, surcharge: float) -> _Candidate:
    return row._replace(bic=row.bic + surcharge * row.n_parameters)


def _unbeaten(fits: Sequence[_Fit], surcharge: float) -> list[_Fit]:
    """Drop those that another beats at any lower surcharge, unless that one is degenerate."""
    kinds = np.array([fit.rank[0] for fit in fits])
    bics = np.array([[fit.row.bic, _charged(fit.row, surcharge).bic] for fit in fits])
    beaten = ((bics < bics[:, None]).all(axis=2) & (kinds <= kinds[:, None])).any(axis=1)
    return [fits[i] for i in np.flatnonzero(~beaten).tolist()]


def _best_of(problem: Problem, finalists: Sequence[Run]) -> _Fit:
    """The search ranks without graphs, so they have the last word between close finalists."""
    fits = (_finished(problem.for_ranking(), run, False) for run in finalists)
    return min(fits, key=lambda fit: fit.rank)


def _finished(problem: Problem, found: Run, final: bool) -> _Fit:
    result = finish(problem, found, final)
    run, n_rows = result.run, result.run.statistics.n_rows
    bic = run.mixture.bic(run.statistics.log_likelihood, n_rows, problem.memory)
    size = run.mixture.n_parameters(n_rows * problem.memory)
    row = _Candidate(run.n_components, bic, run.log_likelihood, size, result.converged)
    return _Fit(row, found, result)
