"""Writing a model's file."""

import contextlib
import json
import os
import secrets
import shutil
from typing import Any

import numpy as np

from ghmm._common.config import __version__
from ghmm._storage.encoding import encode
from ghmm._storage.format import FORMAT_VERSION, Saved


def write_model(saved: Saved, path: str | os.PathLike[str]) -> None:
    parameters = {}
    for name, value in saved.parameters.items():
        try:
            parameters[name] = encode(value)
        except TypeError as error:
            raise TypeError(f"The parameter {name} cannot be saved: {error}.") from None
    n_components, n_nodes = saved.arrays["means_"].shape
    header = {
        "estimator": saved.estimator,
        "written_by": f"ghmm {__version__}",
        "n_components": n_components,
        "n_nodes": n_nodes,
        "names": saved.names,
        "parameters": parameters,
        "records": {name: encode(value) for name, value in saved.records.items()},
    }
    members: dict[str, Any] = {name.strip("_"): array for name, array in saved.arrays.items()}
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
