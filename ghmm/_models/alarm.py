"""What a chain knows of new rows, beyond the mixture: their innovations, and runs of one value."""

from typing import NamedTuple

import numpy as np

from ghmm._common.types import Arrays, Floats
from ghmm._models.lags import Lags, NoLags, read_lags

# What a fit records, with its axes. Zeros mark what is not known.
# - The innovations of a new row. Those of the mixture are shrunk to tell regimes apart, which makes
#   them too wide to judge a row by.
# - The longest run of one value in each column.
PREDICTIVE_ARRAYS = {"_predictive_covariances": "KNN", "_predictive_freedoms": "K"}
ALARM_ARRAYS = PREDICTIVE_ARRAYS | {"_longest_runs": "N"}


class Alarm(NamedTuple):
    lags: Lags | NoLags
    # For each column, the longest run of one value that is not frozen.
    limits: Floats


def alarm_defaults(n_components: int, n_nodes: int) -> Arrays:
    shapes = (n_components, n_nodes, n_nodes), (n_components,), (n_nodes,)
    return {name: np.zeros(shape) for name, shape in zip(ALARM_ARRAYS, shapes, strict=True)}


def read_alarm(arrays: Arrays) -> Alarm:
    covariances, freedoms, runs = (arrays[name] for name in ALARM_ARRAYS)
    known = freedoms > 0
    predictive = {
        "innovation_covariances_": np.where(
            known[:, None, None], covariances, arrays["innovation_covariances_"]
        ),
        "innovation_freedoms_": np.where(known, freedoms, arrays["innovation_freedoms_"]),
    }
    # If runs end at a steady rate, one three times the longest of M has a chance of 1 / M^3.
    return Alarm(read_lags(arrays | predictive), np.where(runs > 0, 3 * runs + 5, np.inf))
