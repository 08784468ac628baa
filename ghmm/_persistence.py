"""Writing a model to its file format, which docs/file-format.md describes."""

import contextlib
import json
import os
import secrets
import shutil
from typing import Any

import numpy as np

from ghmm._config import __version__
from ghmm._encoding import encode

FORMAT_VERSION = 1

# The arrays that every model has, with their shapes.
ARRAYS = {
    "weights_": "K",
    "means_": "KN",
    "scales_": "KN",
    "adjacency_": "KNN",
    "edge_probabilities_": "KNN",
}
# What the header holds of a fit.
RECORDS = ("converged_", "n_iter_", "candidates_", "history_")


def estimator_class(model: Any) -> Any:
    """Return the model's class, or for a user's subclass, the estimator that it extends."""
    return next(cls for cls in type(model).__mro__ if "_SAVED" in vars(cls))


def save(model: Any, path: str | os.PathLike[str]) -> None:
    kind = estimator_class(model)
    parameters = {}
    for name in kind().get_params(deep=False):
        try:
            parameters[name] = encode(getattr(model, name))
        except TypeError as error:
            raise TypeError(f"The parameter {name} cannot be saved: {error}.") from None
    names = getattr(model, "feature_names_in_", None)
    header = {
        "estimator": kind.__name__,
        "written_by": f"ghmm {__version__}",
        "n_components": model.n_components_,
        "n_nodes": model.n_features_in_,
        "names": None if names is None else list(names),
        "parameters": parameters,
        "records": {name: encode(getattr(model, name)) for name in RECORDS},
    }
    members: dict[str, Any] = {
        name.strip("_"): np.asarray(getattr(model, name), dtype=np.float64)
        for name in ARRAYS | model._SAVED
    }
    members["format_version"] = np.int64(FORMAT_VERSION)
    members["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    _write_atomically(os.path.realpath(path), members)


def _write_atomically(path: str, members: dict[str, Any]) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(f"Cannot save to {path}: it exists and is not a regular file.")
    folder = os.path.dirname(path)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save to {path}: there is no directory {folder}.")
    temporary = os.path.join(folder, f".ghmm-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)
