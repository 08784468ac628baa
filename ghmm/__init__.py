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
from ghmm._common.checks import DataWarning
from ghmm._common.config import __version__, get_include, show_config

if TYPE_CHECKING:
    from ghmm import datasets, metrics, plot
    from ghmm._estimators.aligner import GroupAligner
    from ghmm._estimators.confounds import ConfoundRemover
    from ghmm._estimators.functions import (
        estimate_diffusion_times,
        estimate_tau,
        learn_heat_graph,
        learn_smooth_graph,
        load,
    )
    from ghmm._estimators.hmm import GraphHeatHMM
    from ghmm._estimators.mixtures import GraphHeatMixture, GraphLaplacianMixture

__all__ = ["ConfoundRemover", "GraphHeatHMM", "GraphHeatMixture", "GraphLaplacianMixture"]
__all__ += ["DataWarning", "GroupAligner", "__version__", "datasets", "metrics", "plot"]
__all__ += ["estimate_diffusion_times", "estimate_tau", "learn_heat_graph", "learn_smooth_graph"]
__all__ += ["get_include", "load", "show_config"]

# scikit-learn needs these, and they cannot be imported once the main thread has ended.
with contextlib.suppress(ImportError, RuntimeError):
    importlib.import_module("concurrent.futures.process")
    importlib.import_module("concurrent.futures.thread")


def __getattr__(name: str) -> Any:
    """Load on first use, so that a package that only links the kernels needs no scikit-learn."""
    if name in ("datasets", "metrics", "plot"):
        return importlib.import_module(f"ghmm.{name}")
    for home in ("mixtures", "hmm", "aligner", "confounds", "functions") if name in __all__ else ():
        if name in vars(module := importlib.import_module(f"ghmm._estimators.{home}")):
            return getattr(module, name)
    raise AttributeError(f"module 'ghmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
