"""What sets the estimators' models apart, and how attributes describe a model and edit it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ghmm._checks import sorted_groups
from ghmm._common import Arrays, Bools, Floats, Rows, Shapes, Workers, listing, warn, working
from ghmm._common.checks import check_choice, check_number, check_range, check_switch, check_time
from ghmm._em import SCREEN_ARRAYS, Clusters, IndependentRows, Source, VarianceFloors, read_tails
from ghmm._em.mixture import MixingWeights, Mixture
from ghmm._graphs.heat import HeatModel
from ghmm._graphs.heat_density import HeatDensity
from ghmm._graphs.heat_step import SCALES
from ghmm._graphs.model import Density, GraphModel
from ghmm._graphs.smooth import SmoothDensity, SmoothModel
from ghmm._hmm.alarms import ALARM_ARRAYS, PREDICTIVE_ARRAYS
from ghmm._hmm.lags import LAG_ARRAYS
from ghmm._input import Input, as_numbers, check_size
from ghmm._results.errors import ERROR_ARRAYS, GROUP_ARRAYS, error_arrays, group_arrays
from ghmm._results.model import NAMES, FittedModel, per_cluster
from ghmm._search import DataSummary, FitReport, Problem

# The arrays that every model has, with their axes. `_unseen` is one for a column without a cell.
ARRAYS = {"weights_": "K", "means_": "KN", "scales_": "KN", "adjacency_": "KNN", "memory_": ""}
ARRAYS |= {"edge_probabilities_": "KNN", "degrees_of_freedom_": "K", "_unseen": "N"}
ARRAYS |= SCREEN_ARRAYS | ERROR_ARRAYS | GROUP_ARRAYS
# An estimator's parameters and attributes at one moment.
State: TypeAlias = Mapping[str, Any]
MakeModel: TypeAlias = Callable[[Bools | None, VarianceFloors], GraphModel[Any]]
_FREEDOMS = ("degrees_of_freedom_", "innovation_freedoms_")
_POSITIVE = ("scales_", "epsilons_", "tau_", "memory_", "innovation_memory_", *_FREEDOMS)
_SIGNED = {"_estimates", "_predictive_covariances"}
_NEEDED = ("means_", "adjacency_", "epsilons_", "transmat_")
# The value throughout an array that is not given, unless that is zero.
_FILL = dict.fromkeys(_FREEDOMS, np.inf) | {"scales_": 1, "memory_": 1, "innovation_memory_": 1}
_PROPORTIONS = ("weights_", "startprob_", "transmat_")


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
        degree = check_range("mean_degree", state["mean_degree"], 1e-9, n_nodes - 1, auto=True)
        return partial(SmoothModel, degree)

    def density(self, arrays: Arrays, k: int) -> Density:
        if (arrays["scales_"] != 1).any():
            raise ValueError("scales_ must be all ones in a GraphLaplacianMixture: rescale X.")
        return SmoothDensity(arrays["adjacency_"][k], arrays["epsilons_"][k])


def from_attributes(state: State, family: Family, n_jobs: int | None) -> FittedModel:
    """Check the attributes. Those that known parameters need not have get their defaults."""
    shapes = family.shapes
    arrays = {name: _read(name, state[name]) for name in shapes if name in state}
    needed = [*_NEEDED, *([] if "transmat_" in shapes else ["weights_"])]
    if absent := [name for name in needed if name in shapes.keys() - arrays.keys()]:
        raise ValueError(f"A model from known parameters needs {listing(absent)} too.")
    _check_shapes(arrays, shapes)
    # Only a fit settles `_signed`. Without it, the estimator's parameters have a say.
    found = {} if "_signed" in arrays else family.defaults({**state, **arrays})
    found["edge_probabilities_"] = arrays["adjacency_"] != 0
    sizes = dict(zip("KNLP", (*arrays["means_"].shape, 0, 0), strict=True))
    for name in (name for name in shapes if name not in arrays):
        shape = [sizes[axis] for axis in shapes[name]]
        arrays[name] = np.full(shape, found.get(name, _FILL.get(name, 0)), np.float64)
    _check_values(arrays)
    for array in arrays.values():
        array.flags.writeable = False
    names = _read_names(state, NAMES[0], sizes["N"]), _read_names(state, NAMES[1], sizes["K"])

    factors, log_dets = np.empty((1, *arrays["adjacency_"].shape)), np.empty((1, sizes["K"]))

    def derive(k: int) -> Density:
        factors[0, k], log_dets[0, k] = (own := family.density(arrays, k)).factor(None)
        return own

    with working(n_jobs) as workers:
        densities = tuple(per_cluster(derive, arrays["adjacency_"], workers))
    gaussians = arrays["means_"], factors, log_dets
    clusters = Clusters(*gaussians, ignores_level=densities[0].ignores_level, components=densities)
    mixture = Mixture(clusters, read_tails(arrays["degrees_of_freedom_"]), family.prior(arrays))
    return FittedModel(arrays, *names, mixture)


def selected(model: FittedModel, shapes: Shapes, clusters: Sequence[int]) -> Arrays:
    """Return the attributes of these clusters, in their order."""
    found = {n: own[_at(shapes[n], own, {"K": clusters})] for n, own in model.arrays.items()}
    for name in found.keys() & _PROPORTIONS if len(clusters) < model.n_components else ():
        # A regime that led only to those left out now lasts, and any may begin.
        instead = np.eye(len(clusters)) if name == "transmat_" else 1
        shares = np.where(found[name].any(axis=-1, keepdims=True), found[name], instead)
        found[name] = shares / shares.sum(axis=-1, keepdims=True)
    words = model.cluster_names and [model.cluster_names[k] for k in clusters]
    return found | {"cluster_names_": words}


def narrowed(model: FittedModel, shapes: Shapes, kept: Bools) -> Arrays:
    """Return the attributes of the model on these columns, but for its record of groups."""
    arrays = {name: own for name, own in model.arrays.items() if name not in GROUP_ARRAYS}
    found = {name: own[_at(shapes[name], own, {"N": kept})] for name, own in arrays.items()}
    return found | {"cluster_names_": model.cluster_names}


def widened(model: FittedModel, shapes: Shapes, kept: Bools) -> Arrays:
    """Return the attributes with the other columns put back, as independent standard ones."""
    picks = {"N": kept, "P": np.outer(kept, kept)[np.triu_indices(len(kept), 1)]}
    found: Arrays = {"cluster_names_": model.cluster_names}
    for name, own in model.arrays.items():
        axes = zip(shapes[name], own.shape, strict=True)
        found[name] = np.zeros([len(picks[a]) if a in picks and n else n for a, n in axes])
        if own.size:
            found[name][_at(shapes[name], own, picks)] = own
    for name in found.keys() & {"innovation_covariances_", "_predictive_covariances"}:
        found[name] += np.diag(~kept)
    return found | {"scales_": found["scales_"] + ~kept, "_unseen": ~kept}


def _at(axes: str, array: Floats, picks: Mapping[str, Any]) -> Any:
    """Return the index that has the picks along their axes, and all of the others."""
    return np.ix_(*(picks.get(a, range(n)) for a, n in zip(axes, array.shape, strict=True)))


def edited(state: State, family: Family, changes: Arrays) -> Arrays:
    """Return the state with these attributes, and without the records that they make untrue."""
    known = [name for name in family.shapes if name[0] != "_"] + [*NAMES]
    for name in changes.keys() - set(known):
        raise TypeError(f"with_parameters takes {listing(known, 30)}, but not {name}.")
    found, untrue = {**state, **changes}, set()
    if changes.keys() - set(NAMES):
        untrue |= {*ERROR_ARRAYS, *GROUP_ARRAYS}
    if changes.keys() & LAG_ARRAYS.keys():
        untrue |= {*PREDICTIVE_ARRAYS}
    if "adjacency_" in changes and not state.get("_signed"):
        untrue.add("_signed")
    if "adjacency_" in changes and "edge_probabilities_" in state.keys() - changes.keys():
        # An edge that was put in or taken out is certain.
        old, new = state["adjacency_"] != 0, _read("adjacency_", changes["adjacency_"]) != 0
        if old.shape == new.shape:
            found["edge_probabilities_"] = np.where(old == new, state["edge_probabilities_"], new)
    return {name: value for name, value in found.items() if name not in untrue}


def _read(name: str, value: object) -> Floats:
    array = as_numbers(value, f"{name} must be an array of numbers")
    frozen = array.flags.owndata and array.flags.c_contiguous and not array.flags.writeable
    return array if frozen else array.copy()


def _read_names(state: State, name: str, size: int) -> list[str] | None:
    words = None if state.get(name) is None else [str(word) for word in state[name]]
    if words is not None and not len(set(words)) == len(words) == size:
        raise ValueError(f"{name} must be {size} distinct names, got {listing(map(repr, words))}.")
    return words


def _check_shapes(arrays: Arrays, shapes: Shapes) -> None:
    shape = arrays["means_"].shape
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"means_ must have a row per cluster and a column per node, got {shape}.")
    check_size(*shape)
    for name, array in arrays.items():
        sizes = {"K": shape[0], "N": shape[1], "L": array.shape[1] if array.ndim > 1 else 0}
        sizes["P"] = math.comb(shape[1], 2) if array.size else 0
        wanted = tuple(sizes[axis] for axis in shapes[name])
        if array.shape != wanted:
            raise ValueError(
                f"{name} has shape {array.shape}, but means_ has {shape[0]} cluster(s) on "
                f"{shape[1]} node(s), which calls for {wanted}. To drop clusters, use select."
            )


def _check_values(arrays: Arrays) -> None:
    """Check the arrays, and take rounding out of the graphs' symmetry."""
    for name, array in arrays.items():
        gaussian = (array == np.inf) & (name in _FREEDOMS)
        _refuse(name, ~(np.isfinite(array) | gaussian), "is not finite")
        if name in _POSITIVE:
            _refuse(name, array <= 0, "is not positive")
        if array.ndim == 3 and name not in ("autoregression_", *GROUP_ARRAYS):
            mirror = array.swapaxes(1, 2)
            if not np.array_equal(array, mirror):
                uneven = np.abs(array - mirror) > 1e-10 * np.abs(array).max()
                _refuse(name, uneven, "is not symmetric", " Average it with its transpose.")
                arrays[name] = array / 2 + mirror / 2
            loops = (array != 0) & np.eye(array.shape[1], dtype=bool)
            if not name.endswith(("_covariances_", "_covariances")):
                _refuse(name, loops, "has a self-loop", " Set the diagonal to zero.")
    if not arrays.get("_signed", False):
        remedy = " A Laplacian mixture has no negative edges, nor a model with signed=False."
        _refuse("adjacency_", arrays["adjacency_"] < 0, "is negative", remedy)
    sizes = {*ERROR_ARRAYS, *ALARM_ARRAYS, *SCREEN_ARRAYS, "_leverages", *_PROPORTIONS} - _SIGNED
    for name in arrays.keys() & sizes:
        _refuse(name, arrays[name] < 0, "is negative")
    probabilities = arrays["edge_probabilities_"]
    _refuse("edge_probabilities_", (probabilities < 0) | (probabilities > 1), "is not from 0 to 1")
    for name in filter(arrays.__contains__, _PROPORTIONS):
        for total in (own for own in np.ravel(arrays[name].sum(axis=-1)) if abs(own - 1) > 1e-6):
            found = f"they add up to {total:.8g}. Divide them by their sum"
            raise ValueError(f"{name} must hold proportions, but {found}.")


def _refuse(name: str, wrong: Bools, problem: str, remedy: str = "") -> None:
    if wrong.any():
        at = f" at {np.argwhere(wrong)[0].tolist()}" if wrong.ndim else ""
        raise ValueError(f"{name} {problem}{at}.{remedy}")
