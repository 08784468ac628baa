"""What a file holds."""

import io
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, TypeAlias

from ghmm._common.types import Floats
from ghmm._models.alarm import ALARM_ARRAYS
from ghmm._models.lags import LAG_ARRAYS

FORMAT_VERSION = 4
# The arrays that earlier versions lack. A model takes its defaults for them.
ADDED_IN = dict.fromkeys(
    ["degrees_of_freedom_", "_signed", "_estimates", "_noise", "_mean_span", "_span_spread"], 2
) | dict.fromkeys([*LAG_ARRAYS, *ALARM_ARRAYS, "_group_covariances", "_leverages"], 3)
# A chain always had it.
ADDED_IN["memory_"] = 4
# What a release that lacked one of these parameters did.
BEFORE_ADDED = {"signed": False, "robust": False, "lags": 0}

Target: TypeAlias = str | os.PathLike[str] | IO[bytes]
# The name of each array, and its axes: "KN" is clusters by nodes, and "" a number. "L" is the lags,
# and "P" all the pairs of nodes, or none.
Shapes: TypeAlias = Mapping[str, str]


@dataclass(frozen=True)
class Saved:
    estimator: str
    parameters: dict[str, object]
    names: list[str] | None
    # Each by the name of its attribute.
    arrays: dict[str, Floats]
    records: dict[str, object]


def locate(target: Target) -> str | IO[bytes]:
    """Return a path with its ~ expanded, or a file that takes bytes."""
    if isinstance(target, str | bytes | os.PathLike):
        return os.path.expanduser(os.fsdecode(target))
    if isinstance(target, io.TextIOBase):
        raise TypeError("The file is open for text: open it for bytes, with 'rb' or 'wb'.")
    if not hasattr(target, "read") and not hasattr(target, "write"):
        raise TypeError(f"path must be a path or a file that is open for bytes, got {target!r}.")
    return target
