"""The choice of K, and how clear it is."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ghmm._common.types import Floats, Records
from ghmm._search.em import Run
from ghmm._search.problem import Problem
from ghmm._search.stages import Result, finish


class _Candidate(NamedTuple):
    n_components: int
    bic: float = math.nan
    log_likelihood: float = math.nan
    n_parameters: int = 0
    converged: bool = False
    error: str = ""


def choose_n_components(
    problem: Problem, cluster: Callable[[Problem, int], Run], candidates: Sequence[int]
) -> tuple[Result, Records]:
    """Return the fit of least BIC, and a table of all. If all fail, raise the first error.

    Rivals are compared under one shrinkage, and without faint edges. Those come or go by the
    hundred, on slight evidence, and BIC charges each as much as a strong one.
    """
    alone, sample, workers = len(candidates) == 1, problem.search.sample, problem.em.workers
    ranking = problem if alone else problem.for_ranking()
    best, errors, rows = None, [], list[_Candidate]()
    densities: dict[int, Floats] = {}
    for n_components in candidates:
        try:
            found = cluster(ranking, n_components)
            result = finish(ranking, found, final=alone)
        except (ValueError, ArithmeticError, MemoryError) as error:
            errors.append(error)
            rows.append(_Candidate(n_components, error=str(error) or repr(error)))
            continue
        rows.append(_assess(result, problem.memory))
        if not alone:
            densities[n_components] = sample.evaluate(result.run.mixture, "log_densities", workers)
        if best is None or rows[-1].bic < best[0].bic:
            best = rows[-1], found, result
    if best is None:
        raise errors[0]

    winner, found, result = best
    doubts = {winner.n_components: 0.0}
    for k in densities:
        differences = densities[k] - densities[winner.n_components]
        doubts[k] = _standard_error(differences, sample.as_table().frequencies, result)
    bic_errors = np.array([doubts.get(k, math.nan) for k in candidates])
    contenders = np.array([row.bic - winner.bic for row in rows]) <= 2 * bic_errors
    if not alone:
        if not found.cycled and len(found.history) < problem.em.max_iter:
            found = problem.converge(found)
        result = finish(problem, found, final=True)
        finished = _assess(result, problem.memory)
        if not any(row.bic <= finished.bic for row in rows if row is not winner):
            rows = [finished if row is winner else row for row in rows]
    table = dict(zip(_Candidate._fields, map(np.array, zip(*rows, strict=True)), strict=True))
    return result, table | {"bic_error": bic_errors, "contender": contenders}


def _assess(result: Result, memory: float) -> _Candidate:
    run, n_rows = result.run, result.run.statistics.n_rows
    bic = run.mixture.bic(run.statistics.log_likelihood, n_rows, memory)
    size = run.mixture.n_parameters(n_rows * memory)
    return _Candidate(run.n_components, bic, run.log_likelihood, size, result.converged)


def _standard_error(differences: Floats, weights: Floats, result: Result) -> float:
    """Vuong's, for a difference in BIC, from those in the log densities of the sample's rows."""
    centred = differences - np.average(differences, weights=weights)
    return 2 * math.sqrt(result.run.statistics.n_rows * np.average(centred**2, weights=weights))
