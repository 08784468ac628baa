"""What earlier releases stored, in today's terms. No other code knows of them.

An array that a release lacked gets the default that known parameters have.
"""

import datetime
import zoneinfo
from collections.abc import Callable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from ghmm._common import Array, Arrays
from ghmm._common.checks import check_choice, import_extra

# The format version from which a file has each of these arrays. A chain always had a memory.
_IN_2 = "degrees_of_freedom_ _signed _estimates _noise _mean_span _span_spread"
_IN_3 = """_group_covariances _leverages _predictive_covariances _predictive_freedoms _longest_runs
autoregression_ innovation_means_ innovation_covariances_ innovation_freedoms_ innovation_memory_
"""
_IN_4 = "memory_ _unseen _spreads_below _spreads_above _level_freedoms"
ADDED_IN = {name: n for n, names in enumerate((_IN_2, _IN_3, _IN_4), 2) for name in names.split()}
# What a release that lacked one of these parameters did.
_BEFORE_ADDED = {"signed": False, "robust": False, "lags": 0}
# Release 0.1.0 pickled these, which follow from the other attributes.
_STALE = {"n_components_", "n_features_in_", "laplacians_", "covariances_"}
_STALE |= {"_factors", "_log_dets", "_fitted"}


def migrate_state(state: Arrays, defaults: Arrays) -> Arrays:
    """Return the state of a pickle or a file, given the default of each of today's parameters."""
    found: Arrays = {name: _BEFORE_ADDED.get(name, value) for name, value in defaults.items()}
    found |= {name: value for name, value in state.items() if name not in _STALE}
    if "history_" in found:
        history, table = dict(found["history_"]), dict(found["candidates_"])
        history.setdefault("objective", history["log_likelihood"])
        table.setdefault("bic_error", np.full(len(table["bic"]), np.nan))
        table.setdefault("contender", table["bic"] == np.nanmin(table["bic"]))
        found |= {"history_": history, "candidates_": table}
    return found


def migrate_aligner(state: Arrays) -> Arrays:
    """Release 0.3.0 went by the parameter even after a fit."""
    return {"_match": state["match"]} | state if "n_features_in_" in state else state


def migrate_header(header: dict[str, Any], version: int) -> dict[str, Any]:
    """Up to version 3, a value that JSON lacks was ``{"type": name, "value": content}``."""
    for part in ("parameters", "records") if version <= 3 else ():
        header[part] = {name: _decode(value) for name, value in header[part].items()}
    return {"tables": {}} | header


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        # Version 1 names some subclasses of tuple after another of their bases.
        return _BUILDERS.get(value["type"], tuple)(_decode(value["value"]))
    return [_decode(item) for item in value] if isinstance(value, list) else value


def _one_of(name: str, allowed: str) -> str:
    """A file must not get to name what is imported or called."""
    return check_choice("A stored kind", name, allowed.split())


def _extra(module: str = "pandas") -> Any:
    return import_extra(module, "The saved edge_mask")


def _array(dtype: str, shape: list[int], items: list[Any]) -> Array:
    _one_of(np.dtype(dtype).kind if dtype[1:2] != "U" else dtype, "b i u f m M O U")
    # Unlike np.array, np.fromiter leaves pairs whole.
    return (np.array(items, dtype) if dtype == "U" else np.fromiter(items, dtype)).reshape(shape)


def _hashable(items: list[Any]) -> tuple[Any, ...]:
    return tuple(_hashable(item) if isinstance(item, list) else item for item in items)


def _random(legacy: bool, state: dict[str, Any]) -> Any:
    kind = _one_of(state["bit_generator"], "MT19937 PCG64 PCG64DXSM Philox SFC64")
    bits = getattr(np.random, kind)()
    bits.state = state
    return np.random.RandomState(bits) if legacy else np.random.Generator(bits)


def _sparse(layout: str, _: bool, shape: list[int], rows: Any, columns: Any, data: Any) -> Any:
    if max(shape) > 2**16:
        raise ValueError(f"a mask cannot have shape {shape}.")
    mask = scipy.sparse.coo_array((data, (rows, columns)), shape=tuple(shape))
    return mask.asformat(_one_of(layout, "bsr coo csc csr dia dok lil"))


def _networkx(kind: str, nodes: list[Any], edges: list[Any]) -> Any:
    graph = getattr(_extra("networkx"), _one_of(kind, "Graph DiGraph MultiGraph MultiDiGraph"))()
    graph.update(edges, nodes)
    return graph


def _timestamp(text: str, zone: str | None, unit: str) -> Any:
    moment = _extra().Timestamp(text).as_unit(unit)
    return moment if zone is None else moment.tz_convert(zoneinfo.ZoneInfo(zone))


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "array": lambda c: _array(*c),
    "date": lambda c: datetime.date.fromisoformat(*c),
    "datetime": lambda c: datetime.datetime.fromisoformat(*c),
    "dict": dict,
    "float": float,
    "frame": lambda c: nw.from_dict(
        c[1], backend=_extra(_one_of(c[0], "pandas polars pyarrow"))
    ).to_native(),
    "frozenset": lambda c: frozenset(_hashable(c)),
    "list": list,
    "networkx": lambda c: _networkx(*c),
    "pandas timedelta": lambda c: _extra().Timedelta(*c),
    "pandas": lambda c: _extra().DataFrame(c[2], index=c[0], columns=c[1]),
    "period": lambda c: _extra().Period(ordinal=c[0], freq=c[1]),
    "random": lambda c: _random(*c),
    "scalar": lambda c: c[0][()],
    "set": lambda c: set(_hashable(c)),
    "sparse": lambda c: _sparse(*c),
    "time": lambda c: datetime.time.fromisoformat(*c),
    "timedelta": lambda c: datetime.timedelta(*c),
    "timestamp": lambda c: _timestamp(*c),
}
