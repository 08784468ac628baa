"""What a fitted model says of the rows of one call."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.checks import import_extra
from ghmm._common.threads import working
from ghmm._common.types import Output, T
from ghmm._em.rows import Source, first_rows
from ghmm._em.screen import set_aside
from ghmm._input.open import Input
from ghmm._input.table import index_of, is_dask, like, native
from ghmm._input.time_order import find_layout
from ghmm._results.model import FittedModel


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
