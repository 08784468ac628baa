"""Facts about this installation."""

import os
import platform
from importlib import metadata, resources

from ghmm import _core

__version__ = metadata.version("ghmm")


def get_include() -> str:
    """Return the directory that holds ``graphheat.h``, for building C and C++ extensions."""
    return os.path.dirname(str(resources.files("ghmm") / "include" / "graphheat.h"))


def show_config() -> None:
    """Print the versions, BLAS libraries and instruction set in use."""
    from threadpoolctl import threadpool_info

    lines = {"ghmm": __version__, "Python": platform.python_version()}
    lines |= {name: metadata.version(name) for name in ("numpy", "scipy", "scikit-learn")}
    lines["platform"] = platform.platform()
    lines["instruction set"] = _core.SIMD
    lines["compiled interface"] = "ABI version {}, feature version {}".format(*_core.VERSIONS)
    libraries = [
        f"{found['internal_api']} {found['version']} "
        f"({found.get('architecture') or 'unknown kernels'}, {found['num_threads']} threads)"
        for found in threadpool_info()
        if found["user_api"] == "blas"
    ]
    lines["BLAS"] = "; ".join(libraries) or "none that threadpoolctl controls (Accelerate, say)"
    for label, value in lines.items():
        print(f"{label:>18}: {value}")
