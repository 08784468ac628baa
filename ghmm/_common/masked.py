"""Making an array of anything without losing its mask."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PLAIN = {list, tuple, np.ndarray}


def as_array(given: Any) -> NDArray[Any]:
    """Like `np.asarray`, but masked cells become NaN, or None among text and objects.

    NumPy drops the masks of rows in a list, and of objects that only hand out masked arrays.
    """
    array = np.asanyarray(given)
    if (
        isinstance(given, list | tuple | deque)
        and array.ndim > 1
        and set(map(type, given)) - _PLAIN
    ):
        array = np.ma.stack([np.asanyarray(row) for row in given])
    if array.dtype.names or not np.ma.is_masked(array):
        return np.asarray(array)
    filler: Any = np.nan if array.dtype.kind in "biufc" else None
    return np.where(np.ma.getmask(array), filler, np.asarray(array))


def as_numbers(given: Any, rule: str) -> NDArray[np.float64]:
    """Return contiguous float64, or an error that begins with the rule that was broken."""
    try:
        array = as_array(given)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.require(array, np.float64, ["C", "A"])
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{rule}, but {error}.") from None
