"""What all estimators share. An estimator is a shell of attributes around one `FittedModel`."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from html import escape
from numbers import Integral, Real
from typing import IO, Any, ClassVar, Literal, Self, cast

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin

from ghmm._common import Floats, Ints, import_extra, laplacian, n_edges, refuse
from ghmm._common.checks import check_count, check_n_jobs, check_switch, draw_seed, is_auto
from ghmm._estimators.families import Family, State, edited, from_attributes, selected
from ghmm._estimators.fit import RECORDS, fit
from ghmm._input import MAX_CELLS, Input, check_same_columns, read_mask, read_times
from ghmm._results.errors import differences, edge_errors
from ghmm._results.model import NAMES, FittedModel, Prediction, model_of
from ghmm._storage.files import write_file
from ghmm._storage.migrations import migrate_state

# The attributes that are computed from the others.
_DERIVED = {"n_components_", "n_features_in_", "laplacians_", "backbone_", "covariances_"}
_DERIVED |= {"edge_errors_", "lags_"}


@dataclass(repr=False, eq=False)
class GraphEstimator(DensityMixin, BaseEstimator):
    """Clusters of rows that are each described by a graph.

    A public class sets its `__module__` to "ghmm", so that pickles survive a reorganisation.
    """

    _FAMILY: ClassVar[Family]
    # With metadata routing, `groups` reach the estimator as well as a splitter.
    __metadata_request__fit: ClassVar = {"groups": True}

    n_components: int | Literal["auto"] = 1
    _: KW_ONLY
    max_components: int = 8
    robust: bool = True
    edge_mask: Any = None
    n_init: int | Literal["auto"] = "auto"
    max_iter: int = 100
    tol: float = 1e-3
    warm_start: bool = False
    random_state: int | np.random.RandomState | np.random.Generator | None = None
    n_jobs: int | None = None
    verbose: int = 0

    @property
    def n_components_(self) -> int:
        return model_of(self).n_components

    @property
    def n_features_in_(self) -> int:
        return model_of(self).n_nodes

    @property
    def laplacians_(self) -> Floats:
        return laplacian(model_of(self).adjacency)

    @property
    def backbone_(self) -> Floats:
        return model_of(self).graphs(True)

    @property
    def covariances_(self) -> Floats:
        return model_of(self).covariances.copy()

    @property
    def edge_errors_(self) -> Floats:
        return edge_errors(model_of(self), check_n_jobs(self.n_jobs))

    def select(self, clusters: Iterable[int | str]) -> Self:
        """Return a copy that has these clusters, by number or name, in this order.

        All that belongs to a cluster goes with it. If some are left out, the proportions and
        transitions of the rest are scaled to add up to one.
        """
        model, wanted = model_of(self), "a list of different clusters, by number or name"
        if isinstance(clusters, str) or not isinstance(clusters, Iterable):
            raise refuse("clusters", wanted, clusters)
        order = [model.check_cluster("Each of clusters", k) for k in clusters]
        if not 0 < len(order) == len(set(order)):
            raise refuse("clusters", wanted, order)
        return self._copy(vars(self) | selected(model, self._FAMILY.shapes, order))

    def with_parameters(self, **attributes: Any) -> Self:
        """Return a copy that has these attributes, as in ``with_parameters(means_=...)``.

        The others stay as they are, and cluster k stays cluster k: to reorder, use `select`. An
        unfitted estimator needs `means_`, `adjacency_` and `weights_`, or for a chain `transmat_`.
        Unless only names change, the copy has no `edge_errors_`, and cannot `compare`.
        """
        return self._copy(edited(vars(self), self._FAMILY, attributes))

    def edges(self, k: int | str | None = None, *, backbone: bool = True) -> Any:
        """Return a pandas frame of the edges: cluster, source, target, weight and probability.

        Each edge appears once, the heaviest of its cluster first. Give `k` for one cluster's
        edges. They are those of `backbone_`, or with ``backbone=False`` all of `adjacency_`.
        """
        model = model_of(self)
        graphs = np.triu(model.graphs(backbone))
        if k is not None:
            graphs[np.arange(len(graphs)) != model.check_cluster("k", k)] = 0
        pairs = np.argwhere(graphs).T
        at = tuple(pairs[:, np.lexsort((-np.abs(graphs[*pairs]), pairs[0]))])
        found = dict(zip(("cluster", "source", "target"), at, strict=True))
        found["weight"], found["probability"] = graphs[at], model.arrays["edge_probabilities_"][at]
        return model.frame(found, "edges()")

    def nodes(self, k: int | str | None = None) -> Any:
        """Return a pandas frame with a row for each node of each cluster, or of cluster `k`.

        Its columns are cluster, node, mean, deviation, degree, strength and predictability. The
        degree counts a node's edges in `backbone_`, and the strength adds up their sizes. The
        predictability is the share of its variance that the other nodes explain.
        """
        model = model_of(self)
        clusters = range(model.n_components) if k is None else [model.check_cluster("k", k)]
        sizes = np.abs(model.graphs(True))
        variances = np.array([(own.root(None) ** 2).sum(axis=1) for own in model.densities])
        precisions = (model.mixture.clusters.factors[0] ** 2).sum(axis=2)
        found = {
            "cluster": np.indices(variances.shape)[0],
            "node": np.broadcast_to(model.node_names, variances.shape),
            "mean": model.arrays["means_"],
            "deviation": np.sqrt(model.covariances.diagonal(axis1=1, axis2=2)),
            "degree": np.count_nonzero(sizes, axis=2),
            "strength": sizes.sum(axis=2),
            "predictability": np.maximum(1 - 1 / (variances * precisions), 0),
        }
        frame = import_extra("pandas", "nodes()").DataFrame
        return frame({name: column[clusters].ravel() for name, column in found.items()})

    def compare(self, first: int | str, second: int | str) -> Any:
        """Return a pandas frame that tests each pair for a difference between two clusters.

        Its columns are source, target, weight_first, weight_second, z and q_value, and the
        clearest difference comes first. Of the pairs with a `q_value` below 0.05, one in twenty
        at most is expected to be a false discovery (Benjamini and Hochberg). After a fit with
        `groups`, a difference must also stand out from the spread between them.
        """
        return model_of(self).frame(differences(self._fitted, first, second), "compare()")

    def to_networkx(self, k: int | str, *, backbone: bool = True) -> Any:
        """Return cluster k's backbone, or its whole graph, as a networkx graph.

        An edge has a ``weight``, which is its size, a ``sign`` of 1 or -1, and a ``probability``.
        """
        model, graph = model_of(self), import_extra("networkx", "to_networkx()").Graph()
        k, names = model.check_cluster("k", k), model.node_names.tolist()
        weights, chances = model.graphs(backbone)[k], model.arrays["edge_probabilities_"][k]
        graph.add_nodes_from(names)
        for i, j in np.argwhere(np.triu(weights)):
            own = {"weight": abs(float(weights[i, j])), "sign": 1 if weights[i, j] > 0 else -1}
            graph.add_edge(names[i], names[j], **own, probability=float(chances[i, j]))
        return graph

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the parameters and the fit to one .npz file, at exactly `path`, for `ghmm.load`.

        `path` may also be a file that is open for writing bytes. If saving to a path fails, a file
        that was already there stays whole.
        """
        model, kind, state = model_of(self), self._kind(), vars(self)
        records = {name: state[name] for name in RECORDS if name in state}
        tables = {name: records.pop(name) for name in ("candidates_", "history_") if name in state}
        header = {
            "estimator": kind.__name__,
            "names": model.names,
            "parameters": {name: _plain(name, state[name], model) for name in kind().get_params()},
            "records": records | {"cluster_names_": model.cluster_names},
        }
        write_file(path, header, model.arrays, tables)

    def _copy(self, state: State) -> Self:
        """Its `n_components` suits its clusters, so that a warm start can go on from them."""
        copy = object.__new__(type(self))
        copy._restore(state)
        if not is_auto(copy.n_components):
            copy.n_components = copy.n_components_
        return copy

    def _restore(self, state: State) -> None:
        self._show(state, from_attributes(state, self._FAMILY, state["n_jobs"]))

    def _show(self, state: State, model: FittedModel) -> None:
        """One assignment, so that not even Ctrl-C can leave half of each model."""
        kept = {name: value for name, value in state.items() if name not in NAMES}
        self.__dict__ = kept | model.attributes() | {"_fitted": model}

    def _predict(self, model: FittedModel, data: Input) -> Prediction:
        check_same_columns(data.rows, type(self).__name__, model.n_nodes, model.names)
        self._FAMILY.check_times(model.arrays, data.times)
        return Prediction(model, data, self._FAMILY.source, check_n_jobs(self.n_jobs))

    def _earlier(self) -> FittedModel | None:
        """Return the model that a fit goes on from. Its clusters keep their numbers and names."""
        return vars(self).get("_fitted") if check_switch("warm_start", self.warm_start) else None

    def _kept_names(self) -> list[str]:
        return getattr(self._earlier(), "cluster_names", None) or []

    def _fit(self, data: Input, warns: bool = True) -> None:
        if (earlier := self._earlier()) is not None:
            check_same_columns(data.rows, type(self).__name__, earlier.n_nodes, earlier.names)
        records, model = fit(vars(self), self._FAMILY, data, earlier, warns)
        self._show(vars(self) | records, model)

    def _sample(self, n_samples: Any, diffusion_time: Any, seed: Any) -> tuple[Floats, Ints]:
        model = model_of(self)
        n_samples = check_count("n_samples", n_samples, most=MAX_CELLS // model.n_nodes)
        if (times := read_times(diffusion_time, n_samples)) is not None:
            self._FAMILY.check_times(model.arrays, times)
        rng = np.random.default_rng(draw_seed(self.random_state if seed is None else seed))
        return cast(tuple[Floats, Ints], model.sample(n_samples, times, rng))

    @classmethod
    def _kind(cls) -> type[Self]:
        """Return this class, or for a user's subclass, the estimator that it extends."""
        return next(base for base in cls.__mro__ if "_FAMILY" in vars(base))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._FAMILY.shapes or name in (*_DERIVED, *NAMES, *RECORDS):
            raise AttributeError(
                f"{name} is read-only. To reorder or drop clusters, use model.select(clusters). "
                "For other values, or known parameters, use model.with_parameters(means_=..., "
                "...). Each returns a copy."
            )
        super().__setattr__(name, value)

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
        return lambda: diagram() + _cluster_table(vars(self).get("_fitted"))

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] += _cluster_table(vars(self).get("_fitted"))
        return dict(bundle)

    def _get_fitted_attr_html(self, *arguments: Any, **options: Any) -> Any:
        """scikit-learn calls this to show an estimator, and would read every attribute."""
        shown = BaseEstimator()
        vars(shown).update(self.__getstate__())
        return shown._get_fitted_attr_html(*arguments, **options)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the attributes alone, and names no private class."""
        return {name: value for name, value in super().__getstate__().items() if name != "_fitted"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate_state(state, self._kind()().get_params()))
        # Without a whole model it is unfitted, and `with_parameters` can supply the rest.
        with suppress(ValueError):
            self._restore(vars(self))


def _plain(name: str, value: Any, model: FittedModel) -> Any:
    """Return a parameter as JSON has it: a mask as its pairs, and a generator as its next seed."""
    if name == "edge_mask" and (mask := read_mask(value, model.n_nodes, model.names)) is not None:
        return model.node_names[np.argwhere(np.triu(mask))].tolist()
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return draw_seed(deepcopy(value))
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if not isinstance(value, str | None):
        raise refuse(name, "a value that fit accepts, in order to be saved", value)
    return value


def _cluster_table(model: FittedModel | None) -> str:
    if model is None:
        return ""
    arrays, names, size = model.arrays, model.cluster_names, model.n_components
    tails = (f"Student, &nu; = {_rounded(nu)}" for nu in arrays["degrees_of_freedom_"])
    columns = {
        "cluster": [f"{k}: {escape(names[k])}" if names else str(k) for k in range(size)],
        "share": [f"{share:.1%}" for share in arrays["weights_"]],
        "edges": [f"{n_edges(graph):,}" for graph in arrays["adjacency_"]],
        "tails": ["Gaussian" if own.endswith("inf") else own for own in tails],
    }
    if "transmat_" in arrays:
        leaving = 1 - arrays["transmat_"].diagonal()
        columns["mean stay"] = [f"{_rounded(1 / p)} rows" if p > 0 else "for ever" for p in leaving]
    lines = ("</td><td>".join(cells) for cells in zip(*columns.values(), strict=True))
    head, body = "</th><th>".join(columns), "".join(f"<tr><td>{own}</td></tr>" for own in lines)
    return f"<table><thead><tr><th>{head}</th></tr></thead><tbody>{body}</tbody></table>"


def _rounded(number: float) -> str:
    return f"{number:.1f}" if number < 100 else f"{number:,.0f}"
