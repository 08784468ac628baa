"""What all estimators share. An estimator is a shell of attributes around one `FittedModel`."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted

from ghmm._common.checks import check_count, check_n_jobs, check_switch, draw_seed
from ghmm._common.errors import warn
from ghmm._common.graphs import laplacian
from ghmm._common.types import Floats, Ints, Records
from ghmm._estimators import attributes
from ghmm._estimators.display import cluster_table
from ghmm._estimators.families import Family
from ghmm._estimators.fitting import SAVED_RECORDS, fit
from ghmm._input.limits import check_same_columns
from ghmm._input.per_row import read_times
from ghmm._passes.source import Input
from ghmm._results import prediction
from ghmm._results.comparison import comparison_table
from ghmm._results.errors import edge_errors
from ghmm._results.export import edge_table, to_networkx
from ghmm._results.model import FittedModel
from ghmm._storage.format import BEFORE_ADDED, Saved
from ghmm._storage.writing import write_model

# The attributes that are computed from the others.
_DERIVED = (
    "n_components_", "n_features_in_", "laplacians_", "backbone_", "covariances_", "edge_errors_",
    "lags_",
)  # fmt: skip
# What a pickle leaves out, or release 0.1.0 had in one and is of no more use.
_TRANSIENT = (*_DERIVED, "_fitted", "_factors", "_log_dets")


def derived(compute: Callable[[Any], Any]) -> Any:
    """Return a property that may be assigned, since a loop that reorders the clusters does so.

    The value is only compared with the true one, when the model is next used.
    """
    return property(compute, lambda self, value: vars(self).update({compute.__name__: value}))


class GraphEstimator(DensityMixin, BaseEstimator):
    """Clusters of rows that are each described by a graph."""

    _FAMILY: ClassVar[Family]
    # With metadata routing, `groups` reach the estimator as well as a splitter.
    __metadata_request__fit: ClassVar = {"groups": True}
    candidates_: Records
    history_: Records

    @derived
    def n_components_(self) -> int:
        return len(self.means_)

    @derived
    def n_features_in_(self) -> int:
        return int(np.shape(self.means_)[-1])

    @derived
    def laplacians_(self) -> Floats:
        return laplacian(np.asarray(self.adjacency_, dtype=np.float64))

    @derived
    def backbone_(self) -> Floats:
        return self._read().graphs(True)

    @derived
    def covariances_(self) -> Floats:
        return self._read().covariances.copy()

    @derived
    def edge_errors_(self) -> Floats:
        return edge_errors(self._read(), check_n_jobs(self.n_jobs))

    def edges(self, k: int | str | None = None, *, backbone: bool = True) -> Any:
        """Return a pandas frame of the edges: cluster, source, target, weight and probability.

        Each edge appears once, the heaviest of its cluster first. Give `k` for one cluster's
        edges. They are those of `backbone_`, or with ``backbone=False`` all of `adjacency_`.
        """
        return edge_table(self._use(), k, backbone)

    def compare(self, first: int | str, second: int | str) -> Any:
        """Return a pandas frame that tests each pair for a difference between two clusters.

        Its columns are source, target, weight_first, weight_second, z and q_value, and the
        clearest difference comes first. Of the pairs with a `q_value` below 0.05, one in twenty
        at most is expected to be a false discovery (Benjamini and Hochberg). After a fit with
        `groups`, a difference must also stand out from the spread between them.
        """
        return comparison_table(self._use(), first, second)

    def to_networkx(self, k: int | str, *, backbone: bool = True) -> Any:
        """Return cluster k's backbone, or its whole graph, as a networkx graph.

        An edge has a ``weight``, which is its size, a ``sign`` of 1 or -1, and a ``probability``.
        """
        return to_networkx(self._use(), k, backbone)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the parameters and the fit to one .npz file, at exactly `path`, for `ghmm.load`.

        `path` may also be a file that is open for writing bytes. If saving to a path fails, a file
        that was already there stays whole.
        """
        model, kind = self._use(), self._kind()
        parameters = {name: getattr(self, name) for name in kind().get_params(deep=False)}
        records = {name: getattr(self, name) for name in SAVED_RECORDS if name in vars(self)}
        write_model(Saved(kind.__name__, parameters, model.names, model.arrays, records), path)

    def _read(self, state: dict[str, Any] | None = None) -> FittedModel:
        """Return the model that the attributes describe, and leave them as they are."""
        state = state or vars(self).copy()
        if "weights_" not in state and "means_" not in state:
            check_is_fitted(self)
        return attributes.read_model(state, self._FAMILY)

    def _use(self) -> FittedModel:
        """Return the model, and bring the attributes in line with it. Every method begins here."""
        live = self.__dict__
        state = live.copy()
        model = self._read(state)
        if model is not state.get("_fitted"):
            # One step, so that no other thread sees clusters that have only half moved.
            live.update(attributes.updates(state, model), _fitted=model)
        for name in filter(state.__contains__, _DERIVED):
            live.pop(name, None)
            if not attributes.is_among(state[name], getattr(self, name)):
                warn(
                    f"{name} follows from the other attributes, so the value assigned to it was "
                    "ignored. Assign weights_, means_, scales_ and adjacency_."
                )
        return model

    def _admit(self, model: FittedModel, data: Input) -> tuple[FittedModel, Input, int | None]:
        """Check that the rows suit the model, and return what a prediction takes."""
        self._check_columns(model, data)
        self._FAMILY.check_times(model.arrays, data.times)
        return model, data, check_n_jobs(self.n_jobs)

    def _check_columns(self, model: FittedModel, data: Input) -> None:
        owner = type(self).__name__
        check_same_columns(data.source.n_nodes, data.names, owner, model.n_nodes, model.names)

    def _earlier(self) -> FittedModel | None:
        """Return the model that a fit goes on from."""
        warm = check_switch("warm_start", self.warm_start) and self.__sklearn_is_fitted__()
        return self._use() if warm else None

    def _kept_names(self) -> list[str]:
        """Return the clusters' names, if they keep their numbers in a fit."""
        earlier = self._earlier()
        return (earlier and earlier.cluster_names) or []

    def _fit(self, data: Input, report: bool = True) -> None:
        if (earlier := self._earlier()) is not None:
            self._check_columns(earlier, data)
        dropped = *_TRANSIENT, "feature_names_in_", "cluster_names_"
        state = {name: value for name, value in vars(self).items() if name not in dropped}
        # One assignment, so that not even Ctrl-C can leave half of each fit.
        self.__dict__ = fit(state, self._FAMILY, data, earlier, report)

    def _sample(self, n_samples: Any, diffusion_time: Any, seed: Any) -> tuple[Floats, Ints]:
        model, n_samples = self._use(), check_count("n_samples", n_samples)
        times = read_times(diffusion_time, n_samples)
        if times is not None:
            self._FAMILY.check_times(model.arrays, times)
        rng = np.random.default_rng(draw_seed(self.random_state if seed is None else seed))
        return prediction.sample(model, n_samples, times, rng)

    @classmethod
    def _kind(cls) -> type[Self]:
        """Return this class, or for a user's subclass, the estimator that it extends."""
        return next(base for base in cls.__mro__ if "_FAMILY" in vars(base))

    @classmethod
    def _as_stored(cls) -> Self:
        """Return an estimator with the parameters that an earlier release's model may lack."""
        model = cls._kind()()
        return model.set_params(**{n: v for n, v in BEFORE_ADDED.items() if n in vars(model)})

    def __getattr__(self, name: str) -> Any:
        """A model from known parameters shows its defaults even before it is first used."""
        state = self.__dict__
        if name in self._FAMILY.shapes and attributes.has_model(state):
            found = attributes.defaults(state, self._FAMILY)
            if name in ("scales_", "degrees_of_freedom_"):
                # These depend on no other attribute, and may be about to be changed in place.
                return state.setdefault(name, found[name])
            if name in found:
                return found[name]
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        """scikit-learn's would read every attribute, and so compute the derived ones."""
        shown = set(_DERIVED) if self.__sklearn_is_fitted__() else set()
        if not np.all(vars(self).get("_mean_span", 0)):
            shown.discard("edge_errors_")
        names = object.__dir__(self)
        return [n for n in names if (n in shown if n in _DERIVED else hasattr(self, n))]

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_
        return lambda: diagram() + self._cluster_table()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] += self._cluster_table()
        return dict(bundle)

    def _cluster_table(self) -> str:
        """A model that is unfitted, or half edited, has none."""
        with suppress(ValueError):
            arrays = attributes.read_arrays(state := vars(self).copy(), self._FAMILY)
            return cluster_table(arrays, attributes.read_cluster_names(state, arrays))
        return ""

    def _get_fitted_attr_html(self, *arguments: Any, **options: Any) -> Any:
        """scikit-learn calls this to show an estimator, and would read every attribute."""
        shown = BaseEstimator()
        vars(shown).update({n: value for n, value in vars(self).items() if n not in _TRANSIENT})
        return shown._get_fitted_attr_html(*arguments, **options)

    def __sklearn_is_fitted__(self) -> bool:
        return attributes.has_model(vars(self))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_fitted" in state:
            # What goes along with reordered clusters may have yet to move.
            with suppress(ValueError):
                state |= attributes.updates(state, self._read(state))
        return {name: value for name, value in state.items() if name not in _TRANSIENT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: value for name, value in state.items() if name not in _TRANSIENT}
        super().__setstate__(vars(self._as_stored()) | state)
        with suppress(ValueError):
            self._fitted = self._read()
