"""A fitted model, as one value that never changes, and what it says of the rows of one call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ghmm._common import Arrays, Floats, Ints, Output, Records, T, Workers, update_cost, working
from ghmm._common.checks import check_switch, import_extra, listing, refuse
from ghmm._em import Screen, Source, first_rows, read_screen, set_aside, variance_ratio, with_tails
from ghmm._em.mixture import Mixture
from ghmm._graphs.model import Density
from ghmm._input import Input, check_size, find_layout, index_of, is_dask, like, native

NAMES = ("feature_names_in_", "cluster_names_")


@dataclass(frozen=True, eq=False)
class FittedModel:
    # The estimator's attributes, checked and read-only. All the rest follows from them.
    arrays: Arrays
    names: list[str] | None
    cluster_names: list[str] | None
    mixture: Mixture
    # Each cluster's standard errors, once they are asked for. They can take longer than the fit.
    errors: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    @property
    def n_components(self) -> int:
        return len(self.adjacency)

    @property
    def n_nodes(self) -> int:
        return int(self.adjacency.shape[1])

    @property
    def adjacency(self) -> Floats:
        return self.arrays["adjacency_"]

    @property
    def densities(self) -> Sequence[Density]:
        return self.mixture.clusters.components

    @property
    def memory(self) -> float:
        return float(self.arrays["memory_"])

    @cached_property
    def covariances(self) -> Floats:
        ratios = variance_ratio(self.arrays["degrees_of_freedom_"])[:, None, None]
        with working(1):
            return ratios * [(root := own.root(None)) @ root.T for own in self.densities]

    @cached_property
    def unseen(self) -> Ints:
        return np.flatnonzero(self.arrays["_unseen"])

    @cached_property
    def screen(self) -> Screen:
        return read_screen(self.arrays)

    @property
    def node_names(self) -> np.ndarray:
        """The column names of the fit, or the positions if there were none."""
        return np.arange(self.n_nodes) if self.names is None else np.array(self.names, dtype=object)

    def attributes(self) -> Arrays:
        """Return what an estimator shows of it. The arrays are its own, and read-only."""
        found: Arrays = {name: own if own.ndim else float(own) for name, own in self.arrays.items()}
        for name, words in zip(NAMES, (self.names, self.cluster_names), strict=True):
            if words is not None:
                found[name] = np.array(words, dtype=object)
                found[name].flags.writeable = False
        return found

    def frame(self, pairs: Records, feature: str) -> Any:
        """Return a pandas frame, with names for the nodes in the columns source and target."""
        named = {end: self.node_names[pairs[end]] for end in ("source", "target")}
        return import_extra("pandas", feature).DataFrame(pairs | named)

    def at_times(self, times: Floats | None, workers: Workers) -> Mixture:
        """Return the mixture for rows at these distinct diffusion times."""
        if times is None:
            return self.mixture
        check_size(self.n_components, self.n_nodes, len(times))
        factors = np.empty((len(times), *self.adjacency.shape))
        log_dets = np.empty(factors.shape[:2])

        def fill(k: int) -> None:
            for t, time in enumerate(times):
                workers.check()
                factors[t, k], log_dets[t, k] = self.densities[k].factor(time)

        per_cluster(fill, self.adjacency, workers)
        clusters = replace(self.mixture.clusters, factors=factors, log_dets=log_dets, times=times)
        return self.mixture._replace(clusters=clusters)

    def sample(self, n_rows: int, times: Floats | None, rng: np.random.Generator) -> Any:
        def noise(labels: Ints) -> Floats:
            X = rng.standard_normal((n_rows, self.n_nodes))
            for k in np.unique(labels):
                X[labels == k] = with_tails(X[labels == k], self.mixture.tails.freedom(k), rng)
                for time in [None] if times is None else np.unique(times[labels == k]):
                    rows = (labels == k) & (times == time)
                    X[rows] = X[rows] @ self.densities[k].root(time).T
            return X

        X, labels = self.mixture.prior.draw(n_rows, noise, rng)
        return self.mixture.clusters.means[labels] + X, labels

    def graphs(self, backbone: object) -> Floats:
        """The backbone has the edges above half the geometric mean of the strongest at their ends.

        On real tables, indirect paths and common factors give nearly every pair a small weight.
        The density needs those, and a reader does not. With few rows noise does the same, so an
        edge's strength is discounted by its doubt.
        """
        if not check_switch("backbone", backbone):
            return self.adjacency
        strengths = np.abs(self.adjacency) * self.arrays["edge_probabilities_"] ** 2
        roots = np.sqrt(strengths.max(axis=-1))
        return np.where(strengths > 0.5 * (roots[..., None] * roots[:, None]), self.adjacency, 0.0)

    def check_cluster(self, name: str, k: Any) -> int:
        """Return the number of a cluster, which may be given by its name."""
        names = self.cluster_names or []
        if isinstance(k, str) and k in names:
            return names.index(k)
        if isinstance(k, bool) or not isinstance(k, Integral) or k not in range(self.n_components):
            words = f", or one of {listing(map(repr, names))}" if names else ""
            raise refuse(name, f"a cluster from 0 to {self.n_components - 1}{words}", k)
        return int(k)


def per_cluster(task: Callable[[int], T], adjacency: Floats, workers: Workers) -> list[T]:
    return workers.map(task, range(len(adjacency)), update_cost(adjacency.shape[1]) / 2)


def model_of(estimator: BaseEstimator) -> FittedModel:
    check_is_fitted(estimator)
    return cast(FittedModel, estimator._fitted)


@dataclass(frozen=True)
class Prediction:
    model: FittedModel
    data: Input
    make_source: Callable[[Input, float], Source]
    n_jobs: int | None

    @cached_property
    def source(self) -> Any:
        """The rows without their bad cells."""
        with working(self.n_jobs) as workers:
            return self.as_given.changed(partial(set_aside, self.model.screen.find), workers)

    @cached_property
    def as_given(self) -> Any:
        """The rows, with missing cells in any column that the fit saw nothing of."""
        data, picks = self.data, np.arange(self.model.n_nodes)
        if len(self.model.unseen):
            picks[self.model.unseen] = -1
            data = replace(data, rows=data.rows.take_columns(picks))
        return self.make_source(data, self.model.memory)

    def run(self, method: Callable[..., T], *arguments: Any) -> T:
        """Call a method of the source, with the mixture, these arguments and the workers."""
        with working(self.n_jobs) as workers:
            return method(self.model.at_times(self.data.times, workers), *arguments, workers)

    def evaluate(self, output: Output) -> Any:
        return self.each_row(self.source.evaluate, output)

    def each_row(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Like `run`, for results that go back in the order of the user's rows."""
        found = self.run(method, *arguments)
        return self.data.layout.restored(found) if self.data.layout else found

    def log_likelihood(self) -> tuple[float, float]:
        """Return the total, and the number of independent rows."""
        total, n_rows = self.run(self.source.score)
        if n_rows == 0:
            raise ValueError("There is nothing to score: X is empty, or sample_weight is all zero.")
        return total, n_rows

    def bic(self) -> float:
        return self.model.mixture.bic(*self.log_likelihood(), self.model.memory)

    def impute(self, X: Any) -> Any:
        values = self.evaluate("imputed")
        if len(self.model.unseen):
            whole = self.make_source(self.data, self.model.memory)
            given = self.each_row(whole.evaluate, "imputed")
            values = np.where(self.model.arrays["_unseen"] > 0, given, values)
        if is_dask(values):
            return values
        filled = like(self.data.given, values, index_of(self.data.given))
        row = nw.dependencies.is_pandas_series(native(X))
        return filled.iloc[0].reindex(native(X).index).rename(X.name) if row else filled

    def anomalies(self, results: Any) -> Any:
        """Name the columns that the source gives as numbers."""
        pandas, names = import_extra("pandas", "anomalies()"), self.model.node_names
        found, index, *_ = self._collect(results)
        blamed = np.nan_to_num(found[:, 2], nan=-1).astype(np.intp)
        names = np.r_[names.astype(object), None] if (blamed < 0).any() else names
        columns = {"cluster": found[:, 0].astype(np.intp), "p_value": found[:, 1]}
        return pandas.DataFrame(columns | {"column": names[blamed], "expected": found[:, 3]}, index)

    def segments(self) -> Any:
        """Return each run of one label in a recording, by the index of its first and last rows."""
        pandas = import_extra("pandas", "segments()")
        labels, index, cuts, groups = self._collect(self.evaluate("labels"))
        layout = self.data.layout or find_layout(index, cuts, [groups])
        places = layout.restored(np.arange(layout.cuts[-1]))
        order = np.argsort(places)
        firsts = first_rows(labels[order], np.searchsorted(places[order], layout.cuts))
        firsts, lasts = order[firsts], order[np.r_[firsts[1:], len(labels)][: len(firsts)] - 1]
        index = np.arange(len(labels)) if index is None else index.to_flat_index()
        columns = {"start": index[firsts], "end": index[lasts], "cluster": labels[firsts]}
        if self.data.grouped and self.data.groups:
            columns["group"] = [self.data.groups[g] for g in groups[firsts].tolist()]
        return pandas.DataFrame(columns)

    def occupancy(self, stays: bool) -> Any:
        pandas, ids = import_extra("pandas", "occupancy()"), self.data.groups or [0]
        n_rows, n_stays = self.run(self.source.occupancy, len(ids))
        sizes = n_rows.sum(axis=1)
        at = np.nonzero(np.broadcast_to(sizes[:, None], n_rows.shape))
        columns = {"group": [ids[g] for g in at[0].tolist()], "cluster": at[1]}
        columns["share"] = n_rows[at] / sizes[at[0]]
        if stays:
            columns["n_stays"] = n_stays = n_stays[at]
            columns["mean_stay"] = n_rows[at] / np.where(n_stays > 0, n_stays, np.nan)
        return pandas.DataFrame(columns)

    def _collect(self, results: Any) -> Any:
        """Return the results in memory, and their rows' index, cuts and groups."""
        if is_dask(results):
            return self.source.collect(results)
        groups, layout = self.source.groups, self.data.layout
        groups = layout.restored(groups) if layout and groups is not None else groups
        return results, index_of(self.data.given), None, groups
