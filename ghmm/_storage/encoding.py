"""Parameters as JSON and back, keeping their types, with no pickle.

A value that JSON lacks is written as ``{"type": name, "value": content}``.
"""

import datetime
import math
import zoneinfo
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from ghmm._common.errors import import_extra, warn
from ghmm._input.mask import is_networkx
from ghmm._input.table import is_frame

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_GRAPHS = ("Graph", "DiGraph", "MultiGraph", "MultiDiGraph")
_SPARSE_FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")


def encode(value: Any) -> Any:
    """Return `value` in terms that strict JSON has, or raise TypeError."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real) and not isinstance(value, np.timedelta64):
        number = int(value) if isinstance(value, Integral) else float(value)
        finite = isinstance(number, int) or math.isfinite(number)
        return number if finite else {"type": "float", "value": repr(number)}
    if isinstance(value, list):
        return [encode(item) for item in value]
    name, content = _take_apart(value)
    return {"type": name, "value": encode(content)}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if isinstance(value, dict):
        # Version 1 names some subclasses of tuple after another of their bases.
        return _BUILDERS.get(value["type"], tuple)(decode(value["value"]))
    return value


def _take_apart(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, dict):
        return "dict", [list(item) for item in value.items()]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmMUTO":
        dtype = "U" if value.dtype.kind in "UT" else value.dtype.str
        cells = np.asarray(value).astype(np.int64) if value.dtype.kind in "mM" else value
        return "array", [dtype, list(value.shape), np.asarray(cells).ravel().tolist()]
    if (moment := _take_time_apart(value)) is not None:
        return moment
    if isinstance(value, np.random.Generator | np.random.RandomState):
        source: Any = value
        legacy = isinstance(value, np.random.RandomState)
        state = source.get_state(legacy=False) if legacy else source.bit_generator.state
        if state["bit_generator"] in _BIT_GENERATORS:
            return "random", [legacy, state]
    elif scipy.sparse.issparse(value):
        coo = value.tocoo()
        matrix = scipy.sparse.isspmatrix(value)
        return "sparse", [value.format, matrix, list(coo.shape), coo.row, coo.col, coo.data]
    elif is_networkx(value):
        return "networkx", [
            _GRAPHS[value.is_directed() + 2 * value.is_multigraph()],
            [(node, _attributes(data)) for node, data in value.nodes(data=True)],
            [(*edge[:2], _attributes(edge[2])) for edge in value.edges(data=True)],
        ]
    elif nw.dependencies.is_pandas_dataframe(value):
        return "pandas", [
            value.index.tolist(),
            value.columns.tolist(),
            value.to_numpy(object).tolist(),
        ]
    elif is_frame(value):
        frame = nw.from_native(value, eager_only=True)
        return "frame", [str(frame.implementation), frame.to_dict(as_series=False)]
    elif isinstance(value, Collection) and not isinstance(value, bytes | np.ndarray):
        kind = next((kind for kind in (tuple, set, frozenset) if isinstance(value, kind)), list)
        return kind.__name__, list(value)
    raise TypeError(f"a {type(value).__name__} cannot be written without pickle")


def _take_time_apart(value: Any) -> tuple[str, list[Any]] | None:
    pandas = nw.dependencies.get_pandas()
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "scalar", [np.asarray(value)]
    if pandas is not None and isinstance(value, pandas.Period):
        return "period", [value.ordinal, value.freqstr]
    if pandas is not None and isinstance(value, pandas.Timedelta):
        return "pandas timedelta", [value.to_timedelta64()]
    if isinstance(value, datetime.timedelta):
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if pandas is not None and isinstance(value, pandas.Timestamp):
        return "timestamp", [value.isoformat(), getattr(value.tzinfo, "key", None), value.unit]
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(value, kind):
            return kind.__name__, [value.isoformat()]
    return None


def _attributes(data: dict[Any, Any]) -> dict[Any, Any]:
    """A mask uses none of its graph's attributes, so an odd one should not prevent saving."""
    kept = {}
    for key, value in data.items():
        try:
            encode([key, value])
            kept[key] = value
        except TypeError as error:
            warn(f"edge_mask is saved without its attribute {key!r}: {error}.", UserWarning)
    return kept


def _one_of(name: str, allowed: Collection[str]) -> str:
    """A file must not get to name what is imported or called."""
    if name not in allowed:
        raise ValueError(f"unknown kind {name!r}")
    return name


def _array(content: list[Any]) -> np.ndarray:
    dtype, shape, items = content
    if dtype != "U" and np.dtype(dtype).kind not in "biufmMO":
        raise ValueError(f"unknown type {dtype!r}")
    if dtype == "U":
        return np.array(items, dtype=dtype).reshape(shape)
    # Unlike np.array, this leaves pairs whole.
    return np.fromiter(items, dtype, len(items)).reshape(shape)


def _timestamp(content: list[Any]) -> Any:
    text, zone, unit = content
    moment = _extra("pandas").Timestamp(text).as_unit(unit)
    return moment if zone is None else moment.tz_convert(zoneinfo.ZoneInfo(zone))


def _hashable(items: list[Any]) -> list[Any]:
    """Collections of other types than Python's own were written as lists."""
    return [tuple(_hashable(item)) if isinstance(item, list) else item for item in items]


def _random(content: list[Any]) -> Any:
    legacy, state = content
    bits = getattr(np.random, _one_of(state["bit_generator"], _BIT_GENERATORS))()
    if not legacy:
        bits.state = state
        return np.random.Generator(bits)
    random_state = np.random.RandomState(bits)
    random_state.set_state(state)
    return random_state


def _sparse(content: list[Any]) -> Any:
    layout, matrix, shape, rows, columns, data = content
    if max(shape) > 2**16:
        raise ValueError(f"a mask cannot have shape {shape}")
    build = scipy.sparse.coo_matrix if matrix else scipy.sparse.coo_array
    coo = build((data, (rows, columns)), shape=tuple(shape))
    return coo.asformat(_one_of(layout, _SPARSE_FORMATS))


def _extra(module: str) -> Any:
    return import_extra(module, "The saved edge_mask")


def _networkx(content: list[Any]) -> Any:
    graph = getattr(_extra("networkx"), _one_of(content[0], _GRAPHS))()
    graph.add_nodes_from(content[1])
    graph.add_edges_from(content[2])
    return graph


def _frame(content: list[Any]) -> Any:
    backend = _extra(_one_of(content[0], ("pandas", "polars", "pyarrow")))
    return nw.from_dict(content[1], backend=backend).to_native()


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "array": _array,
    "date": lambda c: datetime.date.fromisoformat(c[0]),
    "datetime": lambda c: datetime.datetime.fromisoformat(c[0]),
    "dict": dict,
    "float": float,
    "frame": _frame,
    "frozenset": lambda c: frozenset(_hashable(c)),
    "list": list,
    "networkx": _networkx,
    "pandas timedelta": lambda c: _extra("pandas").Timedelta(c[0]),
    "pandas": lambda c: _extra("pandas").DataFrame(c[2], index=c[0], columns=c[1]),
    "period": lambda c: _extra("pandas").Period(ordinal=c[0], freq=c[1]),
    "random": _random,
    "scalar": lambda c: c[0][()],
    "set": lambda c: set(_hashable(c)),
    "sparse": _sparse,
    "time": lambda c: datetime.time.fromisoformat(c[0]),
    "timedelta": lambda c: datetime.timedelta(*c),
    "timestamp": _timestamp,
    "tuple": tuple,
}
