"""The transformer that removes what sets subjects, sites or machines apart."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np

from ghmm import _core
from ghmm._common import Arrays, Floats, Ints, Rows, Workers, rows_by_code, working
from ghmm._common.checks import check_choice, listing, warn
from ghmm._common.matrices import centred, column_means
from ghmm._em import Clusters, IndependentRows, MixingWeights, Mixture, Tails
from ghmm._estimators.transformer import TableTransformer
from ghmm._input import Input, check_size
from ghmm._storage.migrations import migrate_aligner

_MATCHES = ("level", "spread", "covariance")
# A group's own mean and spread take much of the signal from fewer rows than this.
_FEW_ROWS = 10
# A group's covariance takes this many imagined rows of the pooled one, for each column.
_IMAGINED = 0.25
# Directions with less variance than this, in standardised columns, have none.
_FLAT = 1e-10
_EM_STEPS = 10


class GroupAligner(TableTransformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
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
    n_features_in_, feature_names_in_ : int, and array of shape (N,) if X had column names

    Examples
    --------
    >>> import ghmm
    >>> X = ghmm.datasets.make_heat_chain(600, 5, random_state=0).X
    >>> ghmm.GroupAligner().fit_transform(X, groups=["ann"] * 300 + ["bob"] * 300).shape
    (600, 5)
    """

    __module__ = "ghmm"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    def __init__(self, match: Literal["level", "spread", "covariance"] = "covariance") -> None:
        self.match = match

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Find the pooled covariance, and return the transformer.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_nodes), or recordings
            Recordings are a list of tables, a 3-D array, or a frame with a (subject, time) index.
        y : ignored
        groups : array of shape (n_rows,), optional
            Each row's group. By default each recording is one.
        """
        return self._fit(_with_groups(self._open(X, groups=groups)))

    def transform(self, X: Any, *, groups: Any = None) -> Any:
        """Return the aligned rows in the form of X, with missing cells still missing."""
        return self._transform(_with_groups(self._open(X, True, groups=groups)), X)

    def fit_transform(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """Return what `fit` and then `transform` give."""
        data = _with_groups(self._open(X, groups=groups))
        return self._fit(data)._transform(data, X)

    def _fit(self, data: Input) -> Self:
        state: Arrays = {"_match": check_choice("match", self.match, _MATCHES)}
        if self.match == "covariance":
            check_size(1, data.rows.n_nodes)
            groups = (_standardised(values) for _, values in _each_group(data))
            with working(None) as workers:
                scatters = (_completed(own, np.eye(own.shape[1]), workers)[1] for own in groups)
                state["covariance_"] = sum(scatters) / len(data.rows)
        self._show(data, state)
        return self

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate_aligner(state))


def _with_groups(data: Input) -> Input:
    if data.groups is None:
        warn(
            "GroupAligner has no groups, so it takes all the rows for one. If they are, pass [X]. "
            "Otherwise pass groups; a Pipeline hands those to its transformers at prediction only "
            "after sklearn.set_config(enable_metadata_routing=True)."
        )
    ids, codes = data.groups or [0], cast(Rows, data.rows).groups
    sizes = np.array([len(data.rows)]) if codes is None else np.bincount(codes)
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


def _each_group(data: Input) -> Iterator[tuple[Ints, Floats]]:
    """Return each group's positions and values, in turn."""
    table = cast(Rows, data.rows)
    members = [np.arange(len(table))] if table.groups is None else rows_by_code(table.groups)
    return ((rows, table[rows].values) for rows in members)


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
