"""The transformer that removes cycles, trends, batches and covariates."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, cast

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common import Arrays, Floats, Rows
from ghmm._common.checks import check_switch, import_extra, listing, refuse
from ghmm._common.matrices import centred, column_means, robust_spread
from ghmm._estimators.transformer import TableTransformer
from ghmm._input import Input, is_list_of_tables, stack, wall_clock
from ghmm._input.ids import distinct
from ghmm._input.per_row import as_column, by_index
from ghmm._input.table import as_narwhals, as_numbers, index_of, is_frame

# The most harmonics of the shortest period, and of each longer one.
_FINE, _COARSE = 12, 3
# The harmonics have at least this many rows for each of their terms.
_ROWS_PER_TERM = 10
_MOST_CATEGORIES, _BLOCK = 2000, 4096
# A cell whose residual is this many deviations out has no say in the regression.
_WILD = 10


class _Known(NamedTuple):
    """What is known of each row."""

    times: Floats
    # Numbers, or each row's position among the categories, by the confound's name.
    columns: Arrays


class ConfoundRemover(TableTransformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Remove what cycles, a trend and known confounds explain, so that they become no clusters.

    Each column is regressed on them, and keeps its mean and its missing cells.

    Parameters
    ----------
    periods : list of durations or numbers, default=()
        The cycles' lengths, such as ``["1D", "365.25D"]``, or in rows. Durations need a time index,
        and follow its local clock. The shortest cycle's shape may vary along the others. Rows are
        counted by an index of times or integers, and otherwise from each recording's start.
    trend : bool, default=False
        Whether to remove a straight line in time too.

    Attributes
    ----------
    n_features_in_, feature_names_in_ : int, and array of shape (N,) if X had column names

    Examples
    --------
    >>> import ghmm
    >>> X = [[1.0], [3.0], [11.0], [13.0]]
    >>> ghmm.ConfoundRemover().fit_transform(X, confounds=["a", "a", "b", "b"]).ravel().round(9)
    array([6., 8., 6., 8.])
    """

    __module__ = "ghmm"
    __metadata_request__fit: ClassVar = {"confounds": True}
    __metadata_request__transform: ClassVar = {"confounds": True}
    __metadata_request__inverse_transform: ClassVar = {"confounds": True}

    def __init__(self, periods: Any = (), trend: bool = False) -> None:
        self.periods = periods
        self.trend = trend

    def fit(self, X: Any, y: Any = None, *, confounds: Any = None) -> Self:
        """Regress each column on the confounds, the cycles and the trend; return the transformer.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_nodes), or a list of them
        y : ignored
        confounds : data frame, array or one column, optional
            Numbers such as age, and words or categories such as the batch, with a line for each
            row or each recording. A batch that is a number must have a categorical type.
        """
        data, columns = self._open(X), _read_confounds(X, confounds)
        values, (times, timed) = cast(Rows, data.rows)[:].values, _read_clock(data)
        # Plain values, so that a pickle names no private class.
        plan: Arrays = {"timed": timed, "cycles": _cycles(self.periods, times, timed)}
        plan["trend"] = _standard(times) if check_switch("trend", self.trend) else None
        plan["confounds"] = {
            name: _standard(own) if own.dtype == float else distinct(name, own)[0]
            for name, own in columns.items()
        }
        known, kept = _known(plan, data, columns), values
        for _ in range(4):
            plan["gains"] = _regression(plan, known, kept)
            left = values - (effects := _effects(plan, known))
            centre, spread = robust_spread(left)
            wild = (np.abs(left - centre) > _WILD * spread) & (spread > 0)
            before, kept = kept, np.where(wild, np.nan, values)
            if np.array_equal(before, kept, equal_nan=True):
                break
        plan["gains"][0] -= column_means(effects + 0 * values)
        self._show(data, {"_plan": plan})
        return self

    def transform(self, X: Any, *, confounds: Any = None) -> Any:
        """Return X without the effects that the fit found, in the form of X."""
        return self._add(-1, X, confounds)

    def fit_transform(self, X: Any, y: Any = None, *, confounds: Any = None) -> Any:
        """Return what `fit` and then `transform` give."""
        return self.fit(X, confounds=confounds)._add(-1, X, confounds)

    def inverse_transform(self, X: Any, *, confounds: Any = None) -> Any:
        """Put the effects back, as into a forecast that has the index of its times."""
        return self._add(1, X, confounds)

    def _add(self, sign: int, X: Any, confounds: Any) -> Any:
        data: Any = self._open(X, True)
        effects = _effects(self._plan, _known(self._plan, data, _read_confounds(X, confounds)))
        return self._shaped_like(X, data, data.rows.values + sign * effects)


def _read_confounds(X: Any, given: Any) -> Arrays:
    """Return floats for numbers, and objects for categories."""
    if given is None:
        return {}
    if is_list_of_tables(given):
        frames = is_frame(given[0])
        given = nw.concat(map(nw.from_native, given)).to_native() if frames else np.vstack(given)
    if is_frame(given):
        names = getattr(given, "column_names", given.columns)
        parts = dict(zip(names, as_narwhals(given).iter_columns(), strict=True))
        parts = {name: own.to_native() for name, own in parts.items()}
    else:
        array = as_column("confounds", given)
        parts = dict(enumerate(array.T)) if array.ndim == 2 else {0: given}
    found = {}
    for key, part in parts.items():
        name = f"confounds[{key!r}]"
        kind = nw.from_native(part, allow_series=True, pass_through=True)
        part = stack(X, {name: part}, cubes=True)[2][name]
        found[name] = column = as_column(name, by_index(name, part, X)).astype(object)
        cells, encode = distinct(name, column)
        for row in np.flatnonzero(encode(dict.fromkeys(cells, 0)) < 0)[:1]:
            raise ValueError(f"{name} has no value in row {row}. Fill it in, or leave the row out.")
        categorical = isinstance(kind, nw.Series) and kind.dtype in (nw.Categorical, nw.Enum)
        if not categorical and all(isinstance(cell, Real) for cell in cells):
            found[name] = as_numbers(column, f"{name} must hold numbers")
    return found


def _read_clock(data: Input) -> tuple[Floats, bool]:
    """Return each row's time, and whether that is in seconds rather than rows."""
    index, cuts = index_of(data.given), data.cuts
    if (times := wall_clock(index)) is not None:
        return times, True
    if index is not None and index.dtype.kind in "iu":
        return index.to_numpy(float), False
    return np.arange(float(cuts[-1])) - np.repeat(cuts[:-1], np.diff(cuts)), False


def _cycles(periods: Any, times: Floats, timed: bool) -> list[tuple[float, int]]:
    """Return each period in the unit of the times, and its number of harmonics, shortest first."""
    moments, lengths = np.unique(times[~np.isnan(times)]), []
    step = float(np.median(np.diff(moments))) if len(moments) > 1 else 1.0
    for period in periods if np.iterable(periods) and not isinstance(periods, str) else [periods]:
        if isinstance(period, Real) and not isinstance(period, np.timedelta64):
            length = float(period) * (step if timed else 1)
        elif timed:
            try:
                length = import_extra("pandas", "A duration").Timedelta(period).total_seconds()
            except ValueError:
                raise refuse("periods", 'fixed durations, such as "365.25D"', period) from None
        else:
            raise refuse("periods", "numbers of rows, since X has no time index", period)
        if not 2 * step <= length <= 1.1 * (np.ptp(moments) + step):
            raise refuse("periods", "at least two rows long, and no longer than X", period)
        lengths.append(length)
    found, room = list[tuple[float, int]](), len(times) / _ROWS_PER_TERM
    for length in sorted(set(lengths), reverse=True):
        # A cycle that was seen once or twice cannot be told from that year's weather.
        most = min(length / step / 2 + 1e-9, 1 + 2 * (np.ptp(moments) + step) / length)
        if length == min(lengths):
            most = min(most, _FINE, (room / (1 + 2 * sum(n for _, n in found)) - 1) / 2)
        found.append((length, max(int(most if length == min(lengths) else min(most, _COARSE)), 1)))
    return found[::-1]


def _standard(values: Floats) -> tuple[float, float]:
    return float(values.mean()), float(np.ptp(values)) or 1.0


def _known(plan: Arrays, data: Input, columns: Arrays) -> _Known:
    if columns.keys() != plan["confounds"].keys():
        wanted = listing(plan["confounds"]) or "no confounds"
        raise ValueError(f"The fit had {wanted}, but this call has {listing(columns) or 'none'}.")
    (times, timed), found = _read_clock(data), {}
    if (plan["cycles"] or plan["trend"]) and (timed != plan["timed"] or np.isnan(times).any()):
        raise ValueError("X must have a time in its index for every row, or none, as in the fit.")
    for name, column in columns.items():
        if len(column) != len(times):
            raise ValueError(f"{name} has {len(column)} values, but X has {len(times)} rows.")
        if isinstance(kind := plan["confounds"][name], tuple):
            found[name] = (as_numbers(column, f"{name} must hold numbers") - kind[0]) / kind[1]
            if not np.isfinite(found[name]).all():
                raise ValueError(f"{name} must be finite.")
            continue
        if len(kind) > min(_MOST_CATEGORIES, np.inf if "gains" in plan else len(times) / 2):
            raise ValueError(
                f"{name} has {len(kind)} categories, more than {_MOST_CATEGORIES} or half the "
                "rows. If it holds numbers as text, convert it; if it names the rows, leave it out."
            )
        found[name] = distinct(name, column)[1]({cell: i for i, cell in enumerate(kind)})
        for row in np.flatnonzero(found[name] < 0)[:1]:
            raise ValueError(
                f"{name} has {column[row]!r} in row {row}, which the fit did not see. For batches "
                "that keep coming, use GroupAligner."
            )
    return _Known(times, found)


def _designs(plan: Arrays, known: _Known) -> Iterator[tuple[slice, Floats]]:
    """Yield the regressors, a block of rows at a time. The first is a constant."""
    for first in range(0, len(known.times), _BLOCK):
        times = known.times[at := slice(first, first + _BLOCK), None]
        parts = [np.ones(times.shape)]
        for length, count in plan["cycles"]:
            angles = 2 * np.pi * (times % length / length) * np.arange(1, count + 1)
            waves = np.hstack([np.cos(angles), np.sin(angles)])
            parts.append((np.hstack(parts[:2])[..., None] * waves[:, None]).reshape(len(times), -1))
        if plan["trend"]:
            parts.append((times - plan["trend"][0]) / plan["trend"][1])
        for name, kind in plan["confounds"].items():
            column = known.columns[name][at, None]
            parts.append(column if isinstance(kind, tuple) else column == np.arange(len(kind)))
        yield at, np.hstack(parts)


def _regression(plan: Arrays, known: _Known, values: Floats) -> Floats:
    """Return the least-squares gains on each column's own rows; of equal ones, the smallest."""
    missing, offsets = np.isnan(values), np.nan_to_num(centred(values))
    gram = products = np.zeros(())
    for at, design in _designs(plan, known):
        gram, products = gram + design.T @ design, products + design.T @ offsets[at]
    gains = np.linalg.pinv(gram, 1e-11, hermitian=True) @ products
    for j in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        rows = missing[:, j]
        lost = _Known(known.times[rows], {name: own[rows] for name, own in known.columns.items()})
        seen = gram - sum(design.T @ design for _, design in _designs(plan, lost))
        gains[:, j] = np.linalg.pinv(seen, 1e-11, hermitian=True) @ products[:, j]
    return gains


def _effects(plan: Arrays, known: _Known) -> Floats:
    return np.vstack([design @ plan["gains"] for _, design in _designs(plan, known)])
