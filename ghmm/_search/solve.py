"""From a problem to its best fit: which stages run, for each K."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ghmm._common.progress import Stage
from ghmm._common.threads import update_cost
from ghmm._common.types import Ints, Records
from ghmm._models.mixture import Mixture
from ghmm._search.choice import choose_n_components
from ghmm._search.em import Run
from ghmm._search.explorer import COSTLY, Explorer
from ghmm._search.known_labels import fit_with_labels
from ghmm._search.problem import Problem
from ghmm._search.sample import sample_size
from ghmm._search.stages import Init, Result, extend, restart, resume
from ghmm._search.time_scales import ChainSettings


@dataclass(frozen=True)
class Settings:
    """How to search, whatever the component model."""

    candidates: Sequence[int]
    init: Init | Literal["auto"]
    n_init: int | None
    max_iter: int
    tol: float
    n_jobs: int | None
    seed: int
    robust: bool
    # Whether edges may turn out negative.
    signed: bool
    # None unless the rows are in order.
    chain: ChainSettings | None


def solve(
    problem: Problem,
    settings: Settings,
    candidates: Sequence[int],
    check_room: Callable[[int], None],
    earlier: Mixture | None,
) -> tuple[Result, Records]:
    """Return the best fit, and the table of the Ks that were tried."""
    init, seed = settings.init, settings.seed
    n_runs = 1 if earlier else None if init == "auto" else settings.n_init or 1
    plans = [_expected_stages(problem, k, n_runs) for k in candidates]
    problem.em.progress.plan({key: stage for plan in plans for key, stage in plan.items()})
    explorer, known = Explorer(problem, settings.n_init, seed), None
    if max(problem.summary.labels) >= 0:
        size = sample_size(candidates[-1], problem.source.n_nodes)
        known = problem.source.take_known(size // candidates[-1])

    def cluster(problem: Problem, k: int) -> list[Run]:
        check_room(k)
        if earlier is not None:
            return [resume(problem, earlier)]
        rows = problem.source if known is None else problem.search.sample

        def unsupervised() -> list[Run]:
            if init == "auto":
                return explorer.explore(k)
            return [restart(problem, rows, k, init, n_runs or 1, seed)]

        if known is not None:
            return [fit_with_labels(problem, known, k, lambda: unsupervised()[0])]
        return [extend(problem, run) if init == "auto" else run for run in unsupervised()]

    return choose_n_components(problem, cluster, candidates)


def _expected_stages(
    problem: Problem, n_components: int, n_runs: int | None
) -> dict[tuple[int, str], Stage]:
    """Guess the work of one fit: a search, or `n_runs` plain runs of EM."""
    k, search, update = n_components, problem.search, update_cost(problem.source.n_nodes)
    sampled, whole = search.iteration_cost(k), search.iteration_cost(k, problem.summary.n_rows)
    stages = {"EM": Stage(15 * n_runs if n_runs else 3, whole)}
    if n_runs is None:
        stages = {
            "starts": Stage(1 if k == 1 else 30, sampled),
            "moves": Stage(25 * k, 0 if k == 1 or sampled > COSTLY else sampled / k),
        } | stages
    stages |= {"selecting edges": Stage(k, 30 * update), "refit": Stage(3, whole + 3 * k * update)}
    return {(k, name): stage for name, stage in stages.items()}


def by_size(mixture: Mixture, labels: Container[int]) -> Ints:
    """Return the order that gives the numbers which are no labels to the largest clusters first."""
    order = np.arange(mixture.n_components)
    free = np.array([k not in labels for k in order])
    # Clusters that lie apart can be exactly as large. Their volumes do not depend on the seed.
    ranks = np.lexsort((mixture.clusters.log_dets[0], -mixture.law.weights.round(7)))
    order[free] = ranks[free[ranks]]
    return order
