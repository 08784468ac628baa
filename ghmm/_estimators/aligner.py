"""The transformer that removes what sets subjects, sites or machines apart."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self, cast

import narwhals.stable.v2 as nw
import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ghmm import _core
from ghmm._common.checks import check_choice, import_extra, listing, warn
from ghmm._common.matrices import centred, column_means
from ghmm._common.rows import Rows, rows_by_code
from ghmm._common.threads import Workers, working
from ghmm._common.types import Floats, Ints
from ghmm._em.gaussians import Clusters
from ghmm._em.mixture import MixingWeights, Mixture
from ghmm._em.rows import IndependentRows
from ghmm._em.tails import Tails
from ghmm._input.limits import check_same_columns, check_size
from ghmm._input.open import Input, open_table
from ghmm._input.recordings import is_list_of_tables
from ghmm._input.table import index_of, is_dask, like
from ghmm._storage.migrations import migrate_aligner

_MATCHES = ("level", "spread", "covariance")
# A group's own mean and spread take much of the signal from fewer rows than this.
_FEW_ROWS = 10
# A group's covariance takes this many imagined rows of the pooled one, for each column.
_IMAGINED = 0.25
# Directions with less variance than this, in standardised columns, have none.
_FLAT = 1e-10
_EM_STEPS = 10


class GroupAligner(
    OneToOneFeatureMixin,
    TransformerMixin,
    BaseEstimator,
    auto_wrap_output_keys=None,  # type: ignore
):
    """Make groups of rows alike, so that clusters are regimes within them and not the groups.

    Each group is aligned by the rows that it has in that call, so new groups need no new fit. With
    `match="covariance"` the groups' graphs are alike afterwards, so do not compare them.

    Parameters
    ----------
    match : {"level", "spread", "covariance"}, default="covariance"
        "level" gives each group's columns a mean of zero, and "spread" also a variance of one.
        "covariance" then maps each group's covariance to the pooled one.

    Attributes
    ----------
    covariance_ : array of shape (N, N)
        The pooled covariance of the standardised groups. Only for ``match="covariance"``.
    n_features_in_ : int
    feature_names_in_ : array of shape (N,)
        Defined only if X had column names.

    Examples
    --------
    >>> import ghmm
    >>> X = ghmm.datasets.make_heat_chain(600, 5, random_state=0).X
    >>> ghmm.GroupAligner().fit_transform(X, groups=["ann"] * 300 + ["bob"] * 300).shape
    (600, 5)
    """

    # Pickles then name the public path, and survive a reorganisation.
    __module__ = "ghmm"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    def __init__(self, match: Literal["level", "spread", "covariance"] = "covariance") -> None:
        self.match = match

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Find the pooled covariance.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_nodes), or recordings
            Recordings are a list of tables, a 3-D array, or a frame with a (subject, time) index.
        y : ignored
        groups : array of shape (n_rows,), optional
            Each row's group. By default each recording is one.

        Returns
        -------
        self
        """
        self._fit(_open(X, groups))
        return self

    def transform(self, X: Any, *, groups: Any = None) -> Any:
        """Return the aligned rows in the form of X, with missing cells still missing."""
        check_is_fitted(self)
        data, known = _open(X, groups), (self.n_features_in_, vars(self).get("feature_names_in_"))
        check_same_columns(data.rows.n_nodes, data.rows.names, type(self).__name__, *known)
        return self._transform(data, X)

    def fit_transform(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """Return what `fit` and then `transform` give."""
        self._fit(data := _open(X, groups))
        return self._transform(data, X)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose "pandas" or "polars" frames, or the "default". Recordings stay apart in a list."""
        if transform is not None:
            # Under this name, scikit-learn's `clone` keeps it.
            self._sklearn_output_config = {"transform": transform}
        return self

    def _fit(self, data: Input) -> None:
        state = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        state["n_features_in_"] = data.rows.n_nodes
        if data.rows.names is not None:
            state["feature_names_in_"] = np.array(data.rows.names, dtype=object)
        state["_match"] = check_choice("match", self.match, _MATCHES)
        if self.match == "covariance":
            check_size(1, data.rows.n_nodes)
            groups = (_standardised(values) for _, values in _each_group(data))
            with working(None) as workers:
                scatters = (_completed(own, np.eye(own.shape[1]), workers)[1] for own in groups)
                state["covariance_"] = sum(scatters) / len(data.rows)
        self.__dict__ = state

    def _transform(self, data: Input, X: Any) -> Any:
        if (match := self._match) == "covariance":
            roots = _roots(self.covariance_)
        aligned = np.empty((len(data.rows), data.rows.n_nodes))
        with working(None) as workers:
            for rows, values in _each_group(data):
                own = (centred if match == "level" else _standardised)(values)
                if match == "covariance":
                    own = _recoloured(own, *roots, workers)
                # A column that does not vary has nothing to align.
                aligned[rows] = np.where(np.isnan(own) & ~np.isnan(values), 0, own)
        return self._shaped_like(X, data, aligned)

    def _shaped_like(self, X: Any, data: Input, values: Floats) -> Any:
        """The next step of a Pipeline then finds the same names, index and recordings."""
        form, default = data.given, {"transform": get_config()["transform_output"]}
        kind = getattr(self, "_sklearn_output_config", default)["transform"]
        if check_choice("transform", kind, ("default", "pandas", "polars")) != "default":
            backend, names = import_extra(kind, "set_output"), list(self.get_feature_names_out())
            form = nw.from_numpy(values[:1], names, backend=backend).to_native()
        elif getattr(X, "ndim", 0) == 3:
            return values.reshape(X.shape)
        if getattr(X, "ndim", 0) == 3 or is_list_of_tables(X):
            parts = np.split(values, np.cumsum([len(item) for item in X])[:-1])
            return [like(form, own, index_of(item)) for item, own in zip(X, parts, strict=True)]
        if kind == "polars" and len(data.cuts) > 2:
            # It has no index to tell the recordings by.
            return [like(form, own, None) for own in np.split(values, data.cuts[1:-1])]
        return like(form, values, index_of(data.given))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate_aligner(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _open(X: Any, groups: Any) -> Input:
    X = list(X) if getattr(X, "ndim", 0) == 3 else X
    if is_dask(X) or (is_list_of_tables(X) and is_dask(X[0])):
        raise TypeError(
            "GroupAligner needs X in memory. Fit it to a few groups; then, with whole groups in "
            "each partition, call its transform through map_partitions or map_blocks."
        )
    data = open_table(X, groups=groups)
    if data.groups is None:
        warn(
            "GroupAligner has no groups, so it takes all the rows for one. If they are, pass [X]. "
            "Otherwise pass groups; a Pipeline hands those to its transformers at prediction only "
            "after sklearn.set_config(enable_metadata_routing=True)."
        )
    ids, table = data.groups or [0], IndependentRows(**vars(data.rows))
    with working(None) as workers:
        table.summarise(workers)
    sizes = np.bincount(_codes(table))
    for g in np.flatnonzero(sizes == 1)[:1].tolist():
        raise ValueError(
            f"Group {ids[g]!r} has 1 sample, and each group is aligned by its own rows in this "
            "call. Pass all of its rows."
        )
    if few := [repr(ids[g]) for g in np.flatnonzero((sizes > 0) & (sizes < _FEW_ROWS)).tolist()]:
        warn(
            f"The group(s) {listing(few)} have fewer than {_FEW_ROWS} rows. Each is aligned by its "
            "own rows in this call, which takes much of the signal from so few."
        )
    return data


def _codes(table: Rows) -> Ints:
    return np.zeros(len(table), np.intp) if table.groups is None else table.groups


def _each_group(data: Input) -> Iterator[tuple[Ints, Floats]]:
    """Return each group's positions and values, in turn."""
    table = cast(Rows, data.rows)
    return ((rows, table[rows].values) for rows in rows_by_code(_codes(table)))


def _standardised(values: Floats) -> Floats:
    """A column that does not vary is missing afterwards."""
    offsets = centred(values)
    deviations = np.sqrt(column_means(offsets**2))
    return offsets / np.where(deviations > 0, deviations, np.nan)


def _roots(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the symmetric root and its inverse, which leaves flat directions as they are."""
    values, vectors = _core.decompose(np.ascontiguousarray(covariance, np.float64))
    sizes = np.sqrt(np.where(values > _FLAT, values, 1))
    return vectors.T * sizes @ vectors, vectors.T / sizes @ vectors


def _recoloured(values: Floats, root: Floats, whitener: Floats, workers: Workers) -> Floats:
    """Whiten by the pooled covariance and then by the group's own, and colour again."""
    filled, scatter = _completed(values, root @ root, workers)
    own = _shrunk(whitener @ scatter @ whitener, len(values), np.eye(len(root)))
    return np.where(np.isnan(values), np.nan, filled @ (whitener @ _roots(own)[1] @ root))


def _shrunk(scatter: Floats, n_rows: int, target: Floats) -> Floats:
    imagined = _IMAGINED * len(target)
    return (scatter + imagined * target) / (n_rows + imagined)


def _completed(values: Floats, target: Floats, workers: Workers) -> tuple[Floats, Floats]:
    """Return the rows with their missing cells filled in, and their expected scatter, by EM."""
    if not np.isnan(values).any():
        return values, values.T @ values
    table, covariance, size = IndependentRows(values, incomplete=True), target, len(target)
    for _ in range(_EM_STEPS):
        gaussian = Clusters.of(np.zeros((1, size)), (covariance + _FLAT * np.eye(size))[None])
        mixture = Mixture(gaussian, Tails(), MixingWeights(np.ones(1)))
        scatter = table.e_step(mixture, workers).clusters.scatters[0, 0]
        covariance = _shrunk(scatter, len(values), target)
    return table.evaluate(mixture, "imputed", workers), scatter
