"""Names for types that every layer uses."""

from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
R = TypeVar("R")
Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.intp]
# Named columns of one length.
Records: TypeAlias = dict[str, Array]
# A model's parameters, each by the name of its attribute.
Arrays: TypeAlias = dict[str, Any]
# The name of each array, and its axes: "KN" is clusters by nodes, and "" a number. "L" is the lags,
# and "P" all the pairs of nodes, or none.
Shapes: TypeAlias = dict[str, str]
Output: TypeAlias = Literal[
    "labels", "responsibilities", "filtered", "distances", "log_densities", "scores", "imputed",
    "anomalies",
]  # fmt: skip
