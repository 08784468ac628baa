"""Cluster signals and learn a sparse graph per cluster: the graph heat mixture model."""

import contextlib
import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if importlib.util.find_spec("ghmm._core") is None:
    raise ImportError(
        f"ghmm was imported from {__path__[0]}, which lacks its compiled core. If that is a source "
        "checkout, install it with `pip install .` and run Python from another directory or with "
        "-P; run the tests with `pytest`, not `python -m pytest`."
    )

# Compiled packages reach their function table as an attribute of ghmm._core.
from ghmm import _core  # noqa: F401
from ghmm._common.config import __version__, get_include, show_config
from ghmm._common.errors import DataWarning

if TYPE_CHECKING:
    from ghmm import datasets, metrics, plot
    from ghmm._estimators.aligner import GroupAligner
    from ghmm._estimators.heat_hmm import GraphHeatHMM
    from ghmm._estimators.heat_mixture import GraphHeatMixture
    from ghmm._estimators.laplacian_mixture import GraphLaplacianMixture
    from ghmm._estimators.learn import learn_heat_graph, learn_smooth_graph
    from ghmm._estimators.loading import load
    from ghmm._estimators.times import estimate_diffusion_times, estimate_tau

__all__ = [
    "DataWarning",
    "GraphHeatHMM",
    "GraphHeatMixture",
    "GraphLaplacianMixture",
    "GroupAligner",
    "__version__",
    "datasets",
    "estimate_diffusion_times",
    "estimate_tau",
    "get_include",
    "learn_heat_graph",
    "learn_smooth_graph",
    "load",
    "metrics",
    "plot",
    "show_config",
]

# Loaded on first use, so that a package that only links the kernels never imports scikit-learn.
_HOMES = {
    "GraphHeatHMM": "heat_hmm",
    "GraphHeatMixture": "heat_mixture",
    "GraphLaplacianMixture": "laplacian_mixture",
    "GroupAligner": "aligner",
    "estimate_diffusion_times": "times",
    "estimate_tau": "times",
    "learn_heat_graph": "learn",
    "learn_smooth_graph": "learn",
    "load": "loading",
}

# scikit-learn needs these, and they cannot be imported once the main thread has ended.
with contextlib.suppress(ImportError, RuntimeError):
    importlib.import_module("concurrent.futures.process")
    importlib.import_module("concurrent.futures.thread")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"ghmm._estimators.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"ghmm.{name}")
    raise AttributeError(f"module 'ghmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
