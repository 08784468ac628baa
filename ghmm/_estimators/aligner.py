"""The transformer that removes what sets subjects, sites or machines apart."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ghmm._common.checks import check_choice
from ghmm._common.errors import listing, warn
from ghmm._common.rows import rows_by_code
from ghmm._common.threads import working
from ghmm._common.types import Floats, Ints
from ghmm._input.limits import check_same_columns, check_size
from ghmm._input.stacking import is_list_of_tables
from ghmm._input.table import frame_like, index_of, is_dask, is_frame, like
from ghmm._passes import alignment
from ghmm._passes.opening import open_input
from ghmm._passes.source import Input
from ghmm._passes.table import Table

_MATCHES = ("level", "spread", "covariance")
# A group's own mean and spread take much of the signal from fewer rows than this.
_FEW_ROWS = 10


class GroupAligner(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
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
        data, names = _open(X, groups), getattr(self, "feature_names_in_", None)
        known = self.n_features_in_, None if names is None else list(names)
        check_same_columns(data.source.n_nodes, data.names, type(self).__name__, *known)
        return self._transform(data, X)

    def fit_transform(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """Return what `fit` and then `transform` give."""
        self._fit(data := _open(X, groups))
        return self._transform(data, X)

    def _fit(self, data: Input) -> None:
        state = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        state["n_features_in_"] = data.source.n_nodes
        if data.names is not None:
            state["feature_names_in_"] = np.array(data.names, dtype=object)
        if check_choice("match", self.match, _MATCHES) == "covariance":
            check_size(1, data.source.n_nodes)
            groups = (alignment.standardised(values) for _, values in _each_group(data))
            with working(None) as workers:
                state["covariance_"] = alignment.pooled_covariance(groups, workers)
        self.__dict__ = state

    def _transform(self, data: Input, X: Any) -> Any:
        match, table = check_choice("match", self.match, _MATCHES), cast(Table, data.source)
        if match == "covariance":
            check_is_fitted(self, "covariance_")
            roots = alignment.roots(self.covariance_)
        aligned = np.empty(table.values.shape)
        with working(None) as workers:
            for rows, values in _each_group(data):
                own = (alignment.centred if match == "level" else alignment.standardised)(values)
                if match == "covariance":
                    own = alignment.recoloured(own, *roots, workers)
                # A column that does not vary has nothing to align.
                aligned[rows] = np.where(np.isnan(own) & ~np.isnan(values), 0, own)
        return _shaped_like(X, data, aligned)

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
    data = open_input(X, groups=groups)
    if data.groups is None:
        warn(
            "GroupAligner has no groups, so it takes all the rows for one. If they are, pass [X]. "
            "Otherwise pass groups; a Pipeline hands those to its transformers at prediction only "
            "after sklearn.set_config(enable_metadata_routing=True)."
        )
    ids, table = data.groups.ids if data.groups else [0], cast(Table, data.source)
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


def _codes(table: Table) -> Ints:
    return np.zeros(len(table), np.intp) if table.groups is None else table.groups


def _each_group(data: Input) -> Iterator[tuple[Ints, Floats]]:
    """Return each group's positions and values, in turn."""
    table = cast(Table, data.source)
    return ((rows, table[rows].values) for rows in rows_by_code(_codes(table)))


def _shaped_like(X: Any, data: Input, values: Floats) -> Any:
    """The next step of a Pipeline then finds the same names, index and recordings."""
    if getattr(X, "ndim", 0) == 3:
        return values.reshape(X.shape)
    if not is_list_of_tables(X):
        return like(data.given, values)
    parts = np.split(values, np.cumsum([len(item) for item in X])[:-1])
    if not is_frame(data.given):
        return parts
    return [frame_like(data.given, own, index_of(item)) for item, own in zip(X, parts, strict=True)]
