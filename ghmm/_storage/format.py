"""What a file holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from ghmm._common.types import Floats

FORMAT_VERSION = 1

# The name of each array, and its axes: "KN" is clusters by nodes, and "" a number.
Shapes: TypeAlias = Mapping[str, str]


@dataclass(frozen=True)
class Saved:
    estimator: str
    parameters: dict[str, object]
    names: list[str] | None
    # Each by the name of its attribute.
    arrays: dict[str, Floats]
    records: dict[str, object]
