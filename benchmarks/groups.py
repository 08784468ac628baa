"""Studies of many subjects: errors, comparisons, their cost, and whether regimes are real.

GHMM_DATA=... python benchmarks/groups.py [halves|few|power|coverage|cost|agreement]
"""

import sys
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from common import header, heat_rows, interleaved, quietly, real_table, row, seconds
from joblib import Parallel, delayed
from scipy import stats
from scipy.linalg import expm
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import ghmm

N_NODES, TAU = 10, 0.25
PAIRS = np.triu_indices(N_NODES, 1)
MIXTURE = "`GraphHeatMixture`"
MODELS = {
    MIXTURE: ghmm.GraphHeatMixture(tau=TAU, random_state=0),
    "`GraphHeatHMM`": ghmm.GraphHeatHMM(tau=TAU, random_state=0),
}


def each(function: Any, seeds: int, *arguments: Any) -> np.ndarray:
    return np.array(Parallel(-1)(delayed(quietly)(function, *arguments, s) for s in range(seeds)))


def fitted(model: str, n_components: int, X: Any, **per_row: Any) -> Any:
    return clone(MODELS[model]).set_params(n_components=n_components).fit(X, **per_row)


def fmri(match: str | None) -> tuple[np.ndarray, np.ndarray]:
    X = real_table("fmri_subjects/signals.csv").to_numpy()
    groups = real_table("fmri_subjects/labels.csv").subject.to_numpy()
    return ghmm.GroupAligner(match).fit_transform(X, groups=groups) if match else X, groups


def random_half(groups: np.ndarray, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % 2


def halves_differ(model: str, X: Any, groups: Any, given: bool, seed: int) -> bool:
    found = fitted(model, 2, X, labels=random_half(groups, seed), groups=groups if given else None)
    return found.compare(0, 1).q_value.min() < 0.05


def halves() -> None:
    header("splits of the 67 subjects with a discovery, of 50", *MODELS)
    for name, match, given in (
        ("standardised, without `groups`", "spread", False),
        ("standardised", "spread", True),
        ("raw", None, True),
    ):
        row(name, *(each(halves_differ, 50, m, *fmri(match), given).sum() for m in MODELS))


def recordings_differ(model: str, n_recordings: int, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    parts = [signals(rng, graph, 500) for graph in subject_graphs(rng, n_recordings, 0.35)[1]]
    found = fitted(model, 2, parts, labels=np.arange(500 * n_recordings) // 500 % 2)
    return found.compare(0, 1).q_value.min() < 0.05


def few() -> None:
    sizes = 4, 6, 10
    header("runs with a discovery", *(f"{size} recordings" for size in sizes))
    for model in MODELS:
        row(model, *(f"{each(recordings_differ, 200, model, size).mean():.1%}" for size in sizes))


def subject_graphs(rng: np.random.Generator, n_groups: int, spread: float) -> tuple[Any, Any]:
    """Return the mean graph, and each subject's, whose weights vary by `spread` about it."""
    shared = np.triu(rng.random((N_NODES, N_NODES)) < 0.3, 1) * 1.0
    own = shared * rng.lognormal(-(spread**2) / 2, spread, (n_groups, N_NODES, N_NODES))
    return shared + shared.T, own + own.swapaxes(1, 2)


def signals(rng: np.random.Generator, graph: np.ndarray, n_rows: int) -> np.ndarray:
    return rng.standard_normal((n_rows, N_NODES)) @ expm(TAU * (graph - np.diag(graph.sum(0))))


def powers(model: str, n_groups: int, change: float, spread: float, seed: int) -> list[float]:
    """Four pairs, two of them edges, gain weight in every subject's second half."""
    rng = np.random.default_rng(seed)
    shared, graphs = subject_graphs(rng, n_groups, 0.35)
    changed = np.zeros(len(PAIRS[0]), bool)
    for edges in (True, False):
        changed[rng.choice(np.flatnonzero((shared[PAIRS] > 0) == edges), 2, replace=False)] = True
    parts = []
    for graph in graphs:
        extra = np.zeros(graph.shape)
        extra[PAIRS] = changed * change * rng.lognormal(-(spread**2) / 2, spread, len(changed))
        parts += [signals(rng, own, 150) for own in (graph, graph + extra + extra.T)]
    labels, groups = np.divmod(np.arange(300 * n_groups) // 150, 2)[::-1]
    table = fitted(model, 2, np.vstack(parts), labels=labels, groups=groups).compare(0, 1)
    ours = table.sort_values(["source", "target"]).q_value.to_numpy() < 0.05
    # A subject's own estimate, with every pair free: the logarithm of its covariance.
    values, vectors = np.linalg.eigh([np.cov(part.T) for part in parts])
    own = (vectors * np.log(values)[:, None] @ vectors.swapaxes(1, 2))[:, *PAIRS]
    paired = stats.false_discovery_control(stats.ttest_rel(own[::2], own[1::2]).pvalue) < 0.05
    return [ours[changed].mean(), paired[changed].mean(), ours[~changed].sum() / max(ours.sum(), 1)]


def power() -> None:
    header("subjects, change, its spread", "power", "paired t-test", "ratio", "false")
    faint = (10, 0.27, 0), (20, 0.17, 0), (20, 0.22, 0.7), (60, 0.09, 0.35), (200, 0.05, 0)
    for case in *faint, (10, 0.36, 0), (20, 0.22, 0), (20, 0.32, 0.7):
        ours, paired, false = each(powers, 300, MIXTURE, *case).mean(axis=0)
        figures = (f"{value:.2f}" for value in (ours, paired, ours / paired, false))
        row(", ".join(map(str, case)), *figures)


def covered(model: str, n_groups: int, spread: float, given: bool, seed: int) -> float:
    """The population's weights are those of its mean covariance, found from 3,000 subjects."""
    rng = np.random.default_rng(seed)
    shared, graphs = subject_graphs(rng, 3000, spread)
    X = np.vstack([signals(rng, graph, 200) for graph in graphs[:n_groups]])
    found = fitted(model, 1, X, groups=np.arange(len(X)) // 200 if given else None)
    values, vectors = np.linalg.eigh(graphs - graphs.sum(axis=1)[:, None] * np.eye(N_NODES))
    mean = (vectors * np.exp(2 * TAU * values)[:, None] @ vectors.swapaxes(1, 2)).mean(axis=0)
    values, vectors = np.linalg.eigh(mean)
    truth = vectors * np.log(values) @ vectors.T / (2 * TAU)
    return (np.abs(found.adjacency_ - truth) < 1.96 * found.edge_errors_)[0, shared > 0].mean()


def coverage() -> None:
    sizes = 5, 10, 20, 50, 200
    header("weights within 1.96 errors; their spread", *(f"{size} groups" for size in sizes))
    cases = [(MIXTURE, 0.35, False), *((MIXTURE, s, True) for s in (0, 0.35, 0.6))]
    for model, spread, given in *cases, ("`GraphHeatHMM`", 0.35, True):
        found = (each(covered, 100, model, size, spread, given).mean() for size in sizes)
        row(f"{model}, {spread}" + ("" if given else ", no `groups`"), *(f"{f:.1%}" for f in found))


def cost() -> None:
    import dask.array as da
    import dask.dataframe as dd

    X, subjects = fmri("covariance")
    long, wide = heat_rows(500_000, 50, 4, 0.1).X, heat_rows(6000, 150, 3, 0.1).X
    small, lazy = heat_rows(6000, 12, 2), da.from_array(long, (50_000, -1))
    series = ghmm.datasets.make_heat_chain(200_000, 20, 3, autocorrelation=0.5, random_state=0).X
    words = np.char.add("subject ", (np.arange(len(long)) // 500).astype(str))
    frame = dd.from_pandas(pd.DataFrame(long).assign(id=words), npartitions=10)
    cases = {
        "fMRI, 67 groups, K 4": (MIXTURE, 4, X, subjects, {}),
        "the same, `GraphHeatHMM`": ("`GraphHeatHMM`", 4, X, subjects, {}),
        "the same, labelled halves": (MIXTURE, 2, X, subjects, {"labels": subjects % 2}),
        "6,000 x 12, labelled, 20 groups": (
            MIXTURE, 2, small.X, np.arange(6000) // 300, {"labels": small.labels}
        ),
        "6,000 x 12, 1,000 groups": (MIXTURE, 2, small.X, np.arange(6000) // 6, {}),
        "6,000 x 150, K 3, 60 groups": (MIXTURE, 3, wide, np.arange(6000) // 100, {}),
        "500,000 x 50, K 4, 1,000 words": (MIXTURE, 4, long, words, {}),
        "the same, 50 interleaved groups": (MIXTURE, 4, long, np.arange(len(long)) % 50, {}),
        "the same, on Dask": (MIXTURE, 4, lazy, da.arange(len(long), chunks=50_000) % 50, {}),
        "the same, a Dask frame with words": (MIXTURE, 4, frame[list(range(50))], frame.id, {}),
        "200,000 x 20, `GraphHeatHMM`, K 3, 100 groups": (
            "`GraphHeatHMM`", 3, series, np.arange(len(series)) // 2000, {}
        ),
    }  # fmt: skip
    header("fit", "seconds without `groups`", "with, as a multiple")
    for name, (model, size, rows, groups, more) in cases.items():
        fits = (partial(fitted, model, size, rows, groups=own, **more) for own in (None, groups))
        without, given = interleaved((partial(seconds, fit) for fit in fits), 7)
        row(name, f"{without:.2f}", f"{given / without:.2f}")


def regimes(model: Any, X: Any, groups: Any, half: int | None, seed: int) -> np.ndarray:
    """Return the labels of all the rows, after a fit to all the subjects or to one half."""
    rows = slice(None) if half is None else random_half(groups, seed) == half
    found = clone(model).set_params(random_state=seed).fit(X[rows], groups=groups[rows])
    return found.predict(X, **{"groups": groups} if hasattr(found, "transmat_") else {})


def agreement() -> None:
    header("fMRI, K 4", "subjects in one regime", "ARI between seeds", "ARI between halves")
    chain, mixture = ghmm.GraphHeatHMM(4), ghmm.GraphHeatMixture(4)
    for name, match, model in (
        ("standardised", "spread", chain),
        ("aligned", "covariance", chain),
        ("aligned, `lags=0`", "covariance", ghmm.GraphHeatHMM(4, lags=0)),
        ("aligned, the mixture", "covariance", mixture),
    ):
        X, groups = fmri(match)
        seeds, *parts = (each(regimes, 5, model, X, groups, half) for half in (None, 0, 1))
        stuck = [sum(np.ptp(own[groups == g]) == 0 for g in range(67)) for own in seeds]
        pairings = combinations(seeds, 2), zip(*parts, strict=True)
        scores = (np.mean([adjusted_rand_score(*pair) for pair in pairs]) for pairs in pairings)
        row(name, f"{min(stuck)} to {max(stuck)}", *(f"{score:.2f}" for score in scores))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (halves, few, power, coverage, cost, agreement)}
    for name in sys.argv[1:] or parts:
        parts[name]()
