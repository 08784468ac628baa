"""Errors and warnings, the wording that they share, and the checks of scalar parameters."""

import importlib
import inspect
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np

from ghmm._common.types import Bools, T

_INITS = ("auto", "kmeans", "random", "random_model")
MAX_CLUSTERS = MAX_STARTS = 1000


class UnavailableError(ValueError, AttributeError):
    """The model lacks what this needs. Like an unfitted one, it then fails `hasattr`."""


class DataWarning(UserWarning):
    """The data needed special handling, or does not suit the settings. The result is usable."""

    __module__ = "ghmm"


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn in the name of the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "ghmm":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    more = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + more


def name_columns(positions: Iterable[int], names: Sequence[str] | None) -> str:
    """Return "column 3" or "columns 'a', 'b'"."""
    labels = [int(j) if names is None else repr(names[j]) for j in positions]
    return f"column{'s' if len(labels) > 1 else ''} {listing(labels)}"


def import_extra(module: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        requirement = '"dask[array,dataframe]"' if package == "dask" else package
        raise ImportError(f"{feature} needs {package}: pip install {requirement}") from error


def name_clusters(which: Bools) -> str:
    return f"cluster{'s' if which.sum() > 1 else ''} {listing(np.flatnonzero(which))}"


class ParameterError(ValueError, TypeError):
    """An argument has the wrong type or value. Like scikit-learn's, it is both kinds of error."""


def is_auto(value: Any) -> bool:
    """The checks below that allow "auto" return None for it."""
    return isinstance(value, str) and value == "auto"


def refuse(name: str, wanted: str, value: Any, auto: bool = False) -> ParameterError:
    alternative = "'auto' or " if auto else ""
    return ParameterError(f"{name} must be {alternative}{wanted}, got {value!r}.")


def check_count(name: str, value: Any, least: int = 1, most: Any = None, auto: bool = False) -> Any:
    if auto and is_auto(value):
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise refuse(name, f"an integer of at least {least}", value, auto)
    if most is not None and value > most:
        raise refuse(name, f"at most {most:,}", value, auto)
    return int(value)


def check_number(name: str, value: Any, *, zero: bool = False, auto: bool = False) -> Any:
    """Require a finite number that is positive, or also zero if `zero` is set."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (zero and number == 0) or (auto and is_auto(value))):
        raise refuse(name, f"a finite number {'of at least' if zero else 'above'} 0", value, auto)
    return None if is_auto(value) else number


def check_range(name: str, value: Any, least: float, most: float, auto: bool = False) -> Any:
    number = check_number(name, value, zero=least == 0, auto=auto)
    if number is not None and not least <= number <= most:
        raise refuse(name, f"at least {least:g}" if number < least else f"at most {most:g}", value)
    return number


def check_time(name: str, value: Any) -> Any:
    """Require a time by whose inverse the weights can be multiplied, and then squared."""
    return check_range(name, value, 1e-100, 1e100)


def check_choice(name: str, value: Any, choices: Sequence[T]) -> T:
    if not isinstance(value, str) or value not in choices:
        raise refuse(name, "one of " + ", ".join(map(repr, choices)), value)
    return choices[choices.index(value)]


def check_switch(name: str, value: Any, *, auto: bool = False) -> bool | None:
    if not (isinstance(value, bool | np.bool_) or (auto and is_auto(value))):
        raise refuse(name, "True or False", value, auto)
    return None if is_auto(value) else bool(value)


def check_n_jobs(value: Any) -> int | None:
    if isinstance(value, bool) or not isinstance(value, Integral | None) or value == 0:
        raise refuse("n_jobs", "None or an integer other than 0", value)
    return None if value is None else int(value)


def draw_seed(random_state: Any) -> int:
    """Return the one integer that all of a call's randomness derives from."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # As in scikit-learn, None means NumPy's global state.
        source: Any = random_state or np.random
        return int(source.randint(2**63, dtype=np.uint64))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    wanted = "None, an integer of at least 0, a RandomState or a Generator"
    raise refuse("random_state", wanted, random_state)


class Settings:
    """How to search, whatever the component model: an estimator's parameters, checked."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        largest = check_count("max_components", given["max_components"], most=MAX_CLUSTERS)
        size = check_count("n_components", given["n_components"], most=MAX_CLUSTERS, auto=True)
        # An earlier fit, and then the labels, may rule some out.
        self.candidates: Sequence[int] = [size] if size else range(1, largest + 1)
        self.init = check_choice("init_params", given.get("init_params", "auto"), _INITS)
        self.n_init = check_count("n_init", given["n_init"], most=MAX_STARTS, auto=True)
        self.max_iter = check_count("max_iter", given["max_iter"])
        self.tol = check_number("tol", given["tol"], zero=True)
        self.n_jobs = check_n_jobs(given["n_jobs"])
        self.seed = draw_seed(given["random_state"])
        self.robust = bool(check_switch("robust", given["robust"]))
        # Whether edges may turn out negative.
        self.signed = check_switch("signed", given.get("signed", False), auto=True) is not False
        if not isinstance(given["verbose"], bool | np.bool_):
            check_count("verbose", given["verbose"], 0)
