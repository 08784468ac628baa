"""Checking the parameters that all estimators have."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ghmm._common.checks import (
    check_choice,
    check_count,
    check_n_jobs,
    check_number,
    check_switch,
    draw_seed,
    is_auto,
    refuse,
)
from ghmm._input.limits import MOST_LAGS
from ghmm._search.solve import Settings
from ghmm._search.stages import Init
from ghmm._search.time_scales import ChainSettings


def read_settings(given: Mapping[str, Any]) -> Settings:
    largest = check_count("max_components", given["max_components"])
    if is_auto(given["n_components"]):
        candidates = range(1, largest + 1)
    else:
        count = check_count("n_components", given["n_components"], auto=True)
        candidates = range(count, count + 1)
    if not isinstance(given["verbose"], bool | np.bool_):
        check_count("verbose", given["verbose"], 0)
    inits: tuple[Init | Literal["auto"], ...] = ("auto", "kmeans", "random", "random_model")
    return Settings(
        candidates,
        check_choice("init_params", given.get("init_params", "auto"), inits),
        None if is_auto(given["n_init"]) else check_count("n_init", given["n_init"], auto=True),
        check_count("max_iter", given["max_iter"]),
        check_number("tol", given["tol"], zero=True),
        check_n_jobs(given["n_jobs"]),
        draw_seed(given["random_state"]),
        check_switch("robust", given["robust"]),
        check_signed(given.get("signed", False)) is not False,
        _read_chain(given) if "memory" in given else None,
    )


def _read_chain(given: Mapping[str, Any]) -> ChainSettings:
    memory, lags, stay = check_memory(given["memory"]), given["lags"], given["mean_stay"]
    n_lags = None if is_auto(lags) else check_count("lags", lags, 0, auto=True)
    if n_lags is not None and n_lags > MOST_LAGS:
        raise refuse("lags", f"at most {MOST_LAGS}", lags, auto=True)
    if stay is not None and not 1 < check_number("mean_stay", stay) <= 1e15:
        raise refuse("mean_stay", "None, or a number of rows above 1", stay)
    stay = None if stay is None else float(stay)
    if memory == "auto":
        return ChainSettings(None, n_lags, stay)
    return ChainSettings(memory, n_lags or 0, stay)


def check_signed(value: Any) -> bool | None:
    return None if is_auto(value) else check_switch("signed", value, auto=True)


def check_memory(value: Any) -> float | Literal["auto"]:
    if is_auto(value):
        return "auto"
    if not 1 <= check_number("memory", value, auto=True) <= 1e9:
        raise refuse("memory", "a number from 1 to 1e9", value, auto=True)
    return float(value)
