"""What the two estimators share: all but the component model."""

import math
import os
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any, Generic, Self

import numpy as np
from sklearn.base import DensityMixin
from sklearn.exceptions import ConvergenceWarning

from ghmm._common.checks import check_count, check_n_jobs, draw_seed, is_auto
from ghmm._common.errors import warn
from ghmm._common.progress import showing_progress
from ghmm._common.threads import Workers, working
from ghmm._common.types import Bools, Floats, Ints, Output
from ghmm._data.frames import as_frame, like
from ghmm._data.limits import check_same_columns, check_size
from ghmm._data.mask import read_mask
from ghmm._data.opening import open_input
from ghmm._data.per_row import read_times
from ghmm._data.source import Input, Source
from ghmm._estimators.fitting import Fit, convergence_notes, fit_mixture, survey_rows
from ghmm._estimators.published import RECORDS, PublishedMixture
from ghmm._estimators.settings import read_settings
from ghmm._models.base import C, ComponentModel
from ghmm._models.floors import Floors
from ghmm._models.tails import with_tails
from ghmm._results.export import edge_table, to_networkx
from ghmm._results.fitted import given_names
from ghmm._storage.format import Saved
from ghmm._storage.writing import write_model


class BaseGraphMixture(DensityMixin, PublishedMixture, Generic[C]):
    """A mixture of Gaussians that are each described by a graph."""

    @abstractmethod
    def _check_model(self, n_nodes: int) -> None:
        """Check the parameters of the component model."""

    @abstractmethod
    def _check_times(self, times: Floats | None, fitting: bool) -> None:
        """Check the rows' distinct diffusion times, or their absence."""

    @abstractmethod
    def _model(self, mask: Bools | None, floors: Floors, times: Floats | None) -> ComponentModel[C]:
        """Return the component model that the parameters describe."""

    @abstractmethod
    def _publish_model(self, fit: Fit[C], names: Sequence[str] | None) -> Iterator[str]:
        """Set the attributes that depend on the model, and yield any warnings about them."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, diffusion_time: Any = None
    ) -> Self:
        """Sort the rows into clusters and learn a graph for each.

        If this fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array, data frame or Dask collection of shape (n_rows, n_nodes)
            The signals. NaN, NA, None and null mark missing cells.
        y : ignored
        sample_weight : array of shape (n_rows,), optional
            Frequencies: a weight of 3 counts as three copies of the row.
        diffusion_time : float or array of shape (n_rows,), optional
            Each row's known time, in place of ``tau``: at most 64 distinct values. For
            `GraphHeatMixture` only.

        Returns
        -------
        self
        """
        self._fit(X, sample_weight, diffusion_time, report=True)
        return self

    def _fit(self, X: Any, sample_weight: Any, diffusion_time: Any, report: bool = False) -> None:
        settings = read_settings(vars(self))
        data = open_input(X, sample_weight, diffusion_time)
        n_nodes, names, times = data.source.n_nodes, data.source.names, data.times
        check_size(settings.candidates[0], n_nodes)
        self._check_model(n_nodes)
        self._check_times(times, fitting=True)
        warm = self.warm_start and self.__sklearn_is_fitted__()
        if warm:
            self._refresh()
            self._check_columns(data)
            if self.n_components_ not in settings.candidates:
                raise ValueError(
                    f"warm_start continues a fit with {self.n_components_} components, which "
                    f"n_components={self.n_components!r} rules out. Set warm_start=False."
                )
            settings = replace(settings, candidates=[self.n_components_])
        mask = read_mask(self.edge_mask, n_nodes, names)
        staged = object.__new__(type(self))
        staged.__dict__ = dict(vars(self))

        def work() -> tuple[Fit[C], list[str]]:
            fit = fit_mixture(
                survey,
                lambda floors: self._model(mask, floors, times),
                settings,
                earlier=self._gaussians_at(times, workers) if warm else None,
                workers=workers,
                progress=progress,
            )
            return fit, staged._publish(fit, names, workers)

        with working(settings.n_jobs) as workers:
            survey = workers.interruptibly(lambda: survey_rows(data, settings, workers))
            for note in survey.notes if report else ():
                warn(note)
            with showing_progress(self.verbose) as progress:
                fit, notes = workers.interruptibly(work)

        if report:
            for note in notes:
                warn(note)
            for note in convergence_notes(fit, settings, is_auto(self.n_components) and not warm):
                warn(note, ConvergenceWarning)
        # One assignment, so that not even Ctrl-C can leave half of each fit.
        self.__dict__ = staged.__dict__

    def fit_predict(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, diffusion_time: Any = None
    ) -> Any:
        """Return the labels that `fit` and then `predict` give."""
        X = as_frame(X)
        self._fit(X, sample_weight, diffusion_time, report=True)
        return self.predict(X, diffusion_time=diffusion_time)

    def predict(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return each row's likeliest cluster, shape (n_rows,). Lazy for Dask input."""
        return self._evaluate(X, diffusion_time, "labels")

    def predict_proba(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return each cluster's probability for each row, shape (n_rows, n_components)."""
        return self._evaluate(X, diffusion_time, "responsibilities")

    def score_samples(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return the log-density of each row's observed cells, shape (n_rows,)."""
        return self._evaluate(X, diffusion_time, "log_densities")

    def impute(self, X: Any, *, diffusion_time: Any = None) -> Any:
        """Return a copy of X with each missing cell replaced by its expected value.

        A pandas or polars frame comes back as one, and Dask input as a lazy array.
        """
        values = self._evaluate(X, diffusion_time, "imputed")
        return like(X, values) if isinstance(values, np.ndarray) else values

    def score(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, diffusion_time: Any = None
    ) -> float:
        """Return the mean log-density of the rows."""
        log_likelihood, n_rows = self._score(X, sample_weight, diffusion_time)
        return log_likelihood / n_rows

    def bic(self, X: Any, *, sample_weight: Any = None, diffusion_time: Any = None) -> float:
        """Return the Bayesian information criterion, counting each edge. Lower is better."""
        log_likelihood, n_rows = self._score(X, sample_weight, diffusion_time)
        return -2 * log_likelihood + self._refresh().n_parameters * math.log(n_rows)

    def aic(self, X: Any, *, sample_weight: Any = None, diffusion_time: Any = None) -> float:
        """Return Akaike's information criterion, counting each edge. Lower is better."""
        return (
            -2 * self._score(X, sample_weight, diffusion_time)[0] + 2 * self._refresh().n_parameters
        )

    def sample(self, n_samples: int = 1, *, diffusion_time: Any = None) -> tuple[Floats, Ints]:
        """Draw rows from the mixture, using ``random_state``.

        Returns
        -------
        X : array of shape (n_samples, n_nodes)
        labels : array of shape (n_samples,)
        """
        arrays = self._refresh().arrays
        n_samples = check_count("n_samples", n_samples)
        times = read_times(diffusion_time, n_samples)
        if times is not None:
            self._check_times(times, fitting=False)
        rng = np.random.default_rng(draw_seed(self.random_state))
        labels = rng.choice(self.n_components_, n_samples, p=self.weights_ / self.weights_.sum())
        X = rng.standard_normal((n_samples, self.n_features_in_))
        for k in np.unique(labels):
            density = self._density(arrays, k)
            X[labels == k] = with_tails(X[labels == k], self.degrees_of_freedom_[k], rng)
            for time in [None] if times is None else np.unique(times[labels == k]):
                rows = (labels == k) & (times == time)
                X[rows] = self.means_[k] + X[rows] @ density.root(time).T
        return X, labels

    def edges(self, k: int | None = None, *, backbone: bool = False) -> Any:
        """Return a pandas frame of the edges: cluster, source, target, weight and probability.

        Each edge appears once, the heaviest of its cluster first. Give `k` for one cluster's
        edges, and ``backbone=True`` for the strong ones alone.
        """
        self._refresh()
        return edge_table(self, k, backbone)

    def to_networkx(self, k: int, *, backbone: bool = False) -> Any:
        """Return cluster k's graph, or its backbone, with ``weight`` and ``probability``."""
        self._refresh()
        return to_networkx(self, k, backbone)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the parameters and the fit to one .npz file, at exactly `path`, for `ghmm.load`.

        `path` may also be a file that is open for writing bytes. If saving to a path fails, a file
        that was already there stays whole.
        """
        arrays = self._refresh().arrays
        kind = self._kind()
        saved = Saved(
            kind.__name__,
            {name: getattr(self, name) for name in kind().get_params(deep=False)},
            given_names(self),
            arrays,
            {name: getattr(self, name) for name in RECORDS if name in vars(self)},
        )
        write_model(saved, path)

    def _publish(self, fit: Fit[C], names: Sequence[str] | None, workers: Workers) -> list[str]:
        self._forget()
        result = fit.result
        components, gaussians = result.run.mixture
        self.weights_ = gaussians.weights / gaussians.weights.sum()
        self.means_ = gaussians.means
        tails = gaussians.freedoms
        self.degrees_of_freedom_ = np.full(len(components), np.inf) if tails is None else tails
        self.adjacency_ = np.array([fit.model.adjacency(c) for c in components])
        self.edge_probabilities_ = np.array([fit.model.probabilities(c) for c in components])
        self.converged_, self.n_iter_ = result.converged, result.n_iter
        self.candidates_ = fit.candidates
        self.history_ = {
            "stage": np.array([stage for stage, values in result.stages.items() for _ in values]),
            "log_likelihood": np.concatenate(list(result.stages.values())),
        }
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)
        notes = [*fit.notes, *self._publish_model(fit, names)]
        self._refresh(workers)
        return notes

    def _open(
        self, X: Any, sample_weight: Any, diffusion_time: Any
    ) -> tuple[Source, Floats | None]:
        self._refresh()
        data = open_input(X, sample_weight, diffusion_time)
        self._check_columns(data)
        self._check_times(data.times, fitting=False)
        return data.source, data.times

    def _check_columns(self, data: Input) -> None:
        check_same_columns(data, type(self).__name__, self.n_features_in_, given_names(self))

    def _evaluate(self, X: Any, diffusion_time: Any, output: Output) -> Any:
        source, times = self._open(X, None, diffusion_time)
        with working(check_n_jobs(self.n_jobs)) as workers:
            return source.evaluate(self._gaussians_at(times, workers), output, workers)

    def _score(self, X: Any, sample_weight: Any, diffusion_time: Any) -> tuple[float, float]:
        source, times = self._open(X, sample_weight, diffusion_time)
        with working(check_n_jobs(self.n_jobs)) as workers:
            log_likelihood, n_rows = source.score(self._gaussians_at(times, workers), workers)
        if n_rows == 0:
            raise ValueError("There is nothing to score: X is empty, or sample_weight is all zero.")
        return log_likelihood, n_rows
