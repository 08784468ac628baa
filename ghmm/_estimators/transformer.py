"""What the transformers share: a table goes out in the form in which it came."""

from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ghmm._common import Arrays, Floats, working
from ghmm._common.checks import check_choice, import_extra
from ghmm._em import IndependentRows
from ghmm._input import Input, check_same_columns, index_of, is_dask, like, open_table
from ghmm._input.recordings import is_list_of_tables


class TableTransformer(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose "pandas" or "polars" frames, or the "default". Recordings stay apart in a list."""
        if transform is not None:
            # Under this name, scikit-learn's `clone` keeps it.
            self._sklearn_output_config = {"transform": transform}
        return self

    def _open(self, X: Any, fitted: bool = False, **per_row: Any) -> Input:
        """If it must be `fitted`, X must have the columns of that fit."""
        X, name = list(X) if getattr(X, "ndim", 0) == 3 else X, type(self).__name__
        if is_dask(X) or (is_list_of_tables(X) and is_dask(X[0])):
            raise TypeError(
                f"{name} needs X in memory. Fit it to a part of X; then, with any groups whole in "
                "their partitions, call its transform through map_partitions or map_blocks."
            )
        data = open_table(X, **per_row)
        if fitted:
            check_is_fitted(self)
            known = self.n_features_in_, vars(self).get("feature_names_in_")
            check_same_columns(data.rows, name, *known)
        with working(None) as workers:
            IndependentRows(**vars(data.rows)).summarise(workers)
        return data

    def _show(self, data: Input, found: Arrays) -> None:
        """One assignment, so that a fit which fails leaves the last one whole."""
        state = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        if data.rows.names is not None:
            state["feature_names_in_"] = np.array(data.rows.names, dtype=object)
        self.__dict__ = state | found | {"n_features_in_": data.rows.n_nodes}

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
