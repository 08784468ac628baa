"""A chain that follows rows as they come."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ghmm._common.checks import check_count
from ghmm._common.rows import Rows
from ghmm._common.threads import working
from ghmm._common.types import Floats
from ghmm._hmm.alarms import Monitor, read_alarm
from ghmm._hmm.forecast import Forecast, Forecaster
from ghmm._input.limits import MAX_CELLS, MAX_STEPS
from ghmm._input.single_row import RowReader
from ghmm._results.model import FittedModel


class Update(NamedTuple):
    """What a stream makes of one row. The last three are missing if the row has no cell."""

    cluster: int
    probabilities: Floats
    p_value: float
    column: Any
    expected: float


class Stream:
    """It keeps the model as it was when `GraphHeatHMM.stream` made it, and the last few rows."""

    def __init__(self, kind: Callable[[], Any], model: FittedModel, past: Iterable[Rows]) -> None:
        self._kind, self._model, self._alarm = kind, model, read_alarm(model.arrays)
        self._monitor = Monitor(model.mixture, model.memory, self._alarm)
        self._read, self._names = RowReader(model.names, model.n_nodes), model.node_names.tolist()
        self._size = model.n_components
        for rows in past:
            self._monitor.judge(rows)

    def update(self, row: Any) -> Update:
        """Take the next row: an array, a pandas series or a dict, whose cells may be missing.

        The result has the likeliest `cluster`, the `probabilities` of `filter_proba`, and the
        `p_value`, `column` and `expected` of `anomalies`. A row that is refused changes nothing.
        """
        monitor, number = self._monitor, int(self._monitor.state.n_rows.item())
        values = self._read(row, number)
        if len(self._model.unseen):
            values[:, self._model.unseen] = np.nan
        verdicts = monitor.attempt(values)
        if len(verdicts) == 0:
            # The checked path names the cause.
            monitor.judge(Rows(values, numbers=range(number, number + 1), names=self._model.names))
        # On so few numbers, lists are far quicker than arrays.
        verdict = verdicts.tolist()[0]
        shares, (column, expected) = verdict[: self._size], verdict[-2:]
        name = self._names[int(column)] if column >= 0 else None
        cluster, p_value = shares.index(max(shares)), monitor.p_value(verdict)
        return Update(cluster, np.array(shares), p_value, name, expected)

    def forecast(self, steps: int = 1) -> Forecast:
        """Return the `probabilities`, `means` and `covariances` of each of the next rows.

        The covariances include the tails, the lags and the doubt about the regime.
        """
        most = min(MAX_STEPS, MAX_CELLS // self._model.n_nodes**2)
        with working(1):
            return self._forecaster(self._monitor.state, check_count("steps", steps, most=most))

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self._model, self._alarm.lags)

    def __repr__(self) -> str:
        n_rows, n_nodes = int(self._monitor.state.n_rows[0]), self._model.n_nodes
        return f"<stream of {self._size} regimes on {n_nodes} nodes, after {n_rows} rows>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle has a bare estimator and the last rows, and names no private class."""
        estimator = self._kind()
        estimator._show(vars(estimator), self._model)
        return estimator.stream, (), self._monitor.state._asdict()

    def __setstate__(self, saved: dict[str, Floats]) -> None:
        for name, array in self._monitor.state._asdict().items():
            array[...] = saved[name]
