"""What sets the estimators' models apart: their parameters, attributes and densities."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ghmm._common.checks import check_choice, check_mean_degree, check_number, check_time, is_auto
from ghmm._common.errors import warn
from ghmm._common.types import Arrays, Bools, Floats
from ghmm._estimators.settings import check_memory, check_signed
from ghmm._models.alarm import ALARM_ARRAYS, alarm_defaults
from ghmm._models.base import Density, GraphModel
from ghmm._models.floors import Floors
from ghmm._models.heat import HeatModel
from ghmm._models.heat_density import HeatDensity
from ghmm._models.heat_problem import SCALES
from ghmm._models.lags import LAG_ARRAYS, lag_defaults
from ghmm._models.markov import stationary
from ghmm._models.smooth import SmoothDensity, SmoothModel
from ghmm._results.errors import ERROR_ARRAYS
from ghmm._results.jackknife import GROUP_ARRAYS

# The arrays that every model has, with their axes.
ARRAYS = (
    {
        "weights_": "K",
        "means_": "KN",
        "scales_": "KN",
        "adjacency_": "KNN",
        "edge_probabilities_": "KNN",
        "degrees_of_freedom_": "K",
        "memory_": "",
    }
    | ERROR_ARRAYS
    | GROUP_ARRAYS
)
# An estimator's parameters and attributes at one moment.
State: TypeAlias = Mapping[str, Any]
MakeModel: TypeAlias = Callable[[Bools | None, Floors], GraphModel[Any]]


class Heat:
    # The arrays that a model has, with their axes.
    shapes = ARRAYS | {"tau_": "", "_scaling": "", "_timed": "", "_signed": ""}

    def graph_model(self, state: State, n_nodes: int, times: Floats | None) -> MakeModel:
        """Check the parameters. The model itself must wait for the mask and the floors."""
        tau, scale, beta = check_time("tau", state["tau"]), _scale(state), state.get("beta", "auto")
        beta = None if is_auto(beta) else check_number("beta", beta, zero=True, auto=True)
        return partial(HeatModel, tau, beta, scale, check_signed(state["signed"]), times)

    def check_times(self, arrays: Arrays, times: Floats | None) -> None:
        """Check the distinct diffusion times of rows to predict, or their absence."""
        if times is None and arrays["_timed"]:
            warn(
                "The model was fitted with diffusion_time, but none is given here, so every row "
                f"is taken to be at tau={arrays['tau_']:g}."
            )

    def defaults(self, state: State, n_components: int, n_nodes: int) -> Arrays:
        """Return the attributes that a model from known parameters need not be given."""
        scaling, tau = SCALES.index(_scale(state)), check_time("tau", state["tau"])
        signed = bool(state["signed"]) and (state["adjacency_"] < 0).any()
        return {"tau_": tau, "_scaling": scaling, "_timed": False, "_signed": signed}

    def density(self, arrays: Arrays, k: int) -> Density:
        """Return cluster k's distribution, or refuse attributes that the model has no room for."""
        if arrays["_scaling"].item() not in range(len(SCALES)):
            raise ValueError("The model's kind of scale is unknown.")
        tau, scaling = float(arrays["tau_"]), int(arrays["_scaling"])
        return HeatDensity(arrays["adjacency_"][k], arrays["scales_"][k], tau, scaling)


def _scale(state: State) -> str:
    return check_choice("scale", state.get("scale", "node"), SCALES)


class HeatChain(Heat):
    shapes = Heat.shapes | {"startprob_": "K", "transmat_": "KK"} | LAG_ARRAYS | ALARM_ARRAYS

    def defaults(self, state: State, n_components: int, n_nodes: int) -> Arrays:
        memory = 1 if is_auto(state["memory"]) else check_memory(state["memory"])
        moves = state.get("transmat_", np.zeros(0))
        usable = moves.shape == (n_components,) * 2 and (moves >= 0).all() and moves.any(1).all()
        shares = stationary(moves) if usable else np.full(n_components, 1 / n_components)
        own = {"weights_": shares, "startprob_": shares, "memory_": memory}
        return (
            super().defaults(state, n_components, n_nodes)
            | own
            | lag_defaults(n_components, n_nodes)
            | alarm_defaults(n_components, n_nodes)
        )


class Smooth:
    shapes = ARRAYS | {"epsilons_": "K"}

    def graph_model(self, state: State, n_nodes: int, times: Floats | None) -> MakeModel:
        if n_nodes < 2:
            raise ValueError(
                "X has 1 feature(s), but GraphLaplacianMixture models the differences between "
                "columns, so it needs at least 2."
            )
        self.check_times({}, times)
        return partial(SmoothModel, check_mean_degree(state["mean_degree"], n_nodes))

    def check_times(self, arrays: Arrays, times: Floats | None) -> None:
        if times is not None:
            raise ValueError("GraphLaplacianMixture has no diffusion, so takes no diffusion_time.")

    def defaults(self, state: State, n_components: int, n_nodes: int) -> Arrays:
        return {}

    def density(self, arrays: Arrays, k: int) -> Density:
        if (arrays["scales_"] != 1).any():
            raise ValueError(
                "scales_ must be all ones in a GraphLaplacianMixture: rescale X's columns instead."
            )
        return SmoothDensity(arrays["adjacency_"][k], arrays["epsilons_"][k])


Family: TypeAlias = Heat | Smooth
