"""Cluster signals and learn a sparse graph per cluster: the graph heat mixture model."""

import contextlib
import importlib
import importlib.util
import os
import platform
from importlib import metadata, resources
from typing import TYPE_CHECKING, Any

if importlib.util.find_spec("ghmm._core") is None:
    raise ImportError(
        f"ghmm was imported from {__path__[0]}, which lacks its compiled core. If that is a source "
        "checkout, install it with `pip install .` and run Python from another directory or with "
        "-P; run the tests with `pytest`, not `python -m pytest`."
    )

from threadpoolctl import threadpool_info

from ghmm import _core
from ghmm._common.checks import DataWarning

if TYPE_CHECKING:
    from ghmm import datasets, metrics, plot
    from ghmm._estimators.aligner import GroupAligner
    from ghmm._estimators.confounds import ConfoundRemover
    from ghmm._estimators.functions import estimate_diffusion_times, estimate_tau, load
    from ghmm._estimators.functions import learn_heat_graph, learn_smooth_graph
    from ghmm._estimators.hmm import GraphHeatHMM
    from ghmm._estimators.mixtures import GraphHeatMixture, GraphLaplacianMixture

__version__ = metadata.version("ghmm")
__all__ = ["ConfoundRemover", "GraphHeatHMM", "GraphHeatMixture", "GraphLaplacianMixture"]
__all__ += ["DataWarning", "GroupAligner", "__version__", "datasets", "metrics", "plot"]
__all__ += ["estimate_diffusion_times", "estimate_tau", "learn_heat_graph", "learn_smooth_graph"]
__all__ += ["get_include", "load", "show_config"]

# scikit-learn needs these, and they cannot be imported once the main thread has ended.
with contextlib.suppress(ImportError, RuntimeError):
    importlib.import_module("concurrent.futures.process")
    importlib.import_module("concurrent.futures.thread")


def get_include() -> str:
    """Return the directory that holds ``graphheat.h``, for building C and C++ extensions."""
    return os.path.dirname(str(resources.files("ghmm") / "include" / "graphheat.h"))


def show_config() -> None:
    """Print the versions, BLAS libraries and instruction set in use."""
    lines = {"ghmm": __version__, "Python": platform.python_version()}
    lines |= {name: metadata.version(name) for name in ("numpy", "scipy", "scikit-learn")}
    lines["platform"] = platform.platform()
    lines["instruction set"] = _core.SIMD
    lines["compiled interface"] = "ABI version {}, feature version {}".format(*_core.VERSIONS)
    form = "{internal_api} {version} ({architecture}, {num_threads} threads)"
    own = (found for found in threadpool_info() if found["user_api"] == "blas")
    libraries = [form.format_map({"architecture": "unknown kernels"} | found) for found in own]
    lines["BLAS"] = "; ".join(libraries) or "none that threadpoolctl controls (Accelerate, say)"
    for label, value in lines.items():
        print(f"{label:>18}: {value}")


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
