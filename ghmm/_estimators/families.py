"""What sets the estimators' models apart: their parameters, attributes, densities and rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

from ghmm._checks import sorted_groups
from ghmm._common.checks import check_choice, check_number, check_switch, check_time, warn
from ghmm._common.rows import Rows
from ghmm._common.threads import Workers
from ghmm._common.types import Arrays, Bools, Floats, Shapes
from ghmm._em.e_step import IndependentRows, Source
from ghmm._em.gaussians import VarianceFloors
from ghmm._em.mixture import MixingWeights, Mixture
from ghmm._em.screen import SCREEN_ARRAYS
from ghmm._graphs.heat import HeatModel
from ghmm._graphs.heat_density import HeatDensity
from ghmm._graphs.heat_step import SCALES
from ghmm._graphs.model import Density, GraphModel
from ghmm._graphs.smooth import SmoothDensity, SmoothModel, check_mean_degree
from ghmm._input.open import Input
from ghmm._results.errors import ERROR_ARRAYS, GROUP_ARRAYS, error_arrays, group_arrays
from ghmm._search.problem import Problem
from ghmm._search.sample import DataSummary
from ghmm._search.stages import FitReport

# The arrays that every model has, with their axes. `_unseen` is one for a column without a cell.
ARRAYS = {"weights_": "K", "means_": "KN", "scales_": "KN", "adjacency_": "KNN", "memory_": ""}
ARRAYS |= {"edge_probabilities_": "KNN", "degrees_of_freedom_": "K", "_unseen": "N"}
ARRAYS |= SCREEN_ARRAYS | ERROR_ARRAYS | GROUP_ARRAYS
# An estimator's parameters and attributes at one moment.
State: TypeAlias = Mapping[str, Any]
MakeModel: TypeAlias = Callable[[Bools | None, VarianceFloors], GraphModel[Any]]


class Family(ABC):
    """What sets an estimator's model apart. Unless it says otherwise, the rows are independent."""

    # The arrays that a model has, with their axes.
    shapes: Shapes

    @abstractmethod
    def graph_model(self, state: State, n_nodes: int, times: Floats | None) -> MakeModel:
        """Check the parameters. The model itself must wait for the mask and the floors."""

    @abstractmethod
    def density(self, arrays: Arrays, k: int) -> Density:
        """Return cluster k's distribution, or refuse attributes that the model has no room for."""

    def defaults(self, state: State) -> Arrays:
        """Return the attributes that a model from known parameters takes from the estimator."""
        return {}

    def check_times(self, arrays: Arrays, times: Floats | None) -> None:
        """Check the distinct diffusion times of rows, or their absence."""
        if times is not None:
            raise ValueError("GraphLaplacianMixture has no diffusion, so takes no diffusion_time.")

    def prior(self, arrays: Arrays) -> MixingWeights:
        return MixingWeights(arrays["weights_"])

    def source(self, data: Input, memory: float) -> Source:
        if isinstance(data.rows, Rows):
            return IndependentRows(**vars(data.rows))
        from ghmm._em.dask import DaskRows

        return DaskRows(**vars(data.rows))

    def readings(self, summary: DataSummary, workers: Workers) -> DataSummary:
        """Return the rows without those that were never measured."""
        return summary

    def adapter(self, state: State) -> Callable[[Problem, Mixture | None], Problem]:
        """Return what suits a problem to its rows, given any earlier fit."""
        return lambda problem, earlier: problem

    def arrays(self, report: FitReport, mask: Bools | None) -> Arrays:
        found = error_arrays(report, mask) | group_arrays(report)
        found |= report.problem.model.arrays(report.mixture.clusters.components)
        found |= report.mixture.arrays() | {"memory_": report.memory}
        if (screen := report.problem.screen) is not None:
            found |= screen.arrays(found["means_"], found.get("scales_", 1.0))
        return found

    def check(self, report: FitReport) -> Iterator[str]:
        return sorted_groups(report)


class Heat(Family):
    shapes = ARRAYS | {"tau_": "", "_scaling": "", "_timed": "", "_signed": ""}

    def graph_model(self, state: State, n_nodes: int, times: Floats | None) -> MakeModel:
        signed = check_switch("signed", state["signed"], auto=True)
        beta = check_number("beta", state.get("beta", "auto"), zero=True, auto=True)
        tau = check_time("tau", state["tau"])
        return partial(HeatModel, tau, beta, _scale(state), signed, times)

    def check_times(self, arrays: Arrays, times: Floats | None) -> None:
        if times is None and arrays["_timed"]:
            warn(
                "The model was fitted with diffusion_time, but none is given here, so every row "
                f"is taken to be at tau={arrays['tau_']:g}."
            )

    def defaults(self, state: State) -> Arrays:
        scaling, tau = SCALES.index(_scale(state)), check_time("tau", state["tau"])
        signed = bool(state["signed"]) and (state["adjacency_"] < 0).any()
        return {"tau_": tau, "_scaling": scaling, "_signed": signed}

    def density(self, arrays: Arrays, k: int) -> Density:
        if arrays["_scaling"].item() not in range(len(SCALES)):
            raise ValueError("The model's kind of scale is unknown.")
        tau, scaling = float(arrays["tau_"]), int(arrays["_scaling"])
        return HeatDensity(arrays["adjacency_"][k], arrays["scales_"][k], tau, scaling)


def _scale(state: State) -> str:
    return check_choice("scale", state.get("scale", "node"), SCALES)


class Smooth(Family):
    shapes = ARRAYS | {"epsilons_": "K"}

    def graph_model(self, state: State, n_nodes: int, times: Floats | None) -> MakeModel:
        if n_nodes < 2:
            raise ValueError(
                "X has 1 feature(s), but GraphLaplacianMixture models the differences between "
                "columns, so it needs at least 2."
            )
        self.check_times({}, times)
        return partial(SmoothModel, check_mean_degree(state["mean_degree"], n_nodes))

    def density(self, arrays: Arrays, k: int) -> Density:
        if (arrays["scales_"] != 1).any():
            raise ValueError("scales_ must be all ones in a GraphLaplacianMixture: rescale X.")
        return SmoothDensity(arrays["adjacency_"][k], arrays["epsilons_"][k])
