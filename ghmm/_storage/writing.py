"""Writing a model's file."""

import contextlib
import errno
import io
import json
import os
import secrets
import stat
from typing import Any

import numpy as np

from ghmm._common.checks import draw_seed
from ghmm._common.config import __version__
from ghmm._common.errors import warn
from ghmm._input.mask import read_mask
from ghmm._storage.encoding import decode, encode
from ghmm._storage.format import FORMAT_VERSION, Saved, Target, locate


def write_model(saved: Saved, target: Target) -> None:
    place = locate(target)
    parameters = {name: _encode_parameter(name, saved) for name in saved.parameters}
    n_components, n_nodes = saved.arrays["means_"].shape
    n_lags = saved.arrays["autoregression_"].shape[1] if "autoregression_" in saved.arrays else 0
    header = {
        "estimator": saved.estimator,
        "written_by": f"ghmm {__version__}",
        "n_components": n_components,
        "n_nodes": n_nodes,
        "n_lags": n_lags,
        "n_pairs": saved.arrays["_group_covariances"].shape[2],
        "names": saved.names,
        "parameters": parameters,
        "records": {name: encode(value) for name, value in saved.records.items()},
    }
    members: dict[str, Any] = {name.strip("_"): array for name, array in saved.arrays.items()}
    members["format_version"] = np.int64(FORMAT_VERSION)
    members["header"] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), dtype=np.uint8)
    if not isinstance(place, str):
        # NumPy needs more of a file than a write method.
        buffer = io.BytesIO()
        np.savez(buffer, **members)
        place.write(buffer.getvalue())
        return
    try:
        _write_atomically(os.path.realpath(place), members)
    except OSError as error:
        message = f"Cannot save to {place}: {error.strerror or error}"
        raise (type(error)(error.errno, message) if error.errno else type(error)(message)) from None


def _encode_parameter(name: str, saved: Saved) -> object:
    """Return the parameter as JSON that is known to load, or an equivalent that is."""
    value = saved.parameters[name]
    try:
        encoded = encode(value)
        back = decode(json.loads(json.dumps(encoded, allow_nan=False)))
        if name == "edge_mask" and _pairs(back, saved) != _pairs(value, saved):
            raise TypeError("it would not come back the same")
        return encoded
    except (TypeError, ValueError, RecursionError) as error:
        stand_in: object
        if name == "edge_mask" and (stand_in := _pairs(value, saved)) is not None:
            form = "a list of its pairs"
        elif isinstance(value, np.random.Generator | np.random.RandomState):
            stand_in, form = _next_seed(value), "the seed that it would give next"
        else:
            raise TypeError(
                f"The parameter {name} cannot be saved: {error}. Give it a value that fit accepts."
            ) from None
        warn(f"{name} is saved as {form}, because {error}.", UserWarning)
        return encode(stand_in)


def _next_seed(source: np.random.Generator | np.random.RandomState) -> int:
    """Draw it, and put the state back: older NumPy cannot copy a foreign generator."""
    if isinstance(source, np.random.RandomState):
        state, seed = source.get_state(legacy=False), draw_seed(source)
        source.set_state(state)
        return seed
    bits, seed = source.bit_generator.state, draw_seed(source)
    source.bit_generator.state = bits
    return seed


def _pairs(given: object, saved: Saved) -> list[tuple[object, object]] | None:
    """Return the pairs that a mask allows, or None if it is no mask for this model."""
    n_nodes = saved.arrays["means_"].shape[1]
    try:
        mask = read_mask(given, n_nodes, saved.names)
    except (TypeError, ValueError):
        return None
    nodes = saved.names or range(n_nodes)
    return None if mask is None else [(nodes[i], nodes[j]) for i, j in np.argwhere(np.triu(mask))]


def _write_atomically(path: str, members: dict[str, Any]) -> None:
    folder = os.path.dirname(path)
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, f"there is no directory {folder}")
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        raise OSError("it exists and is not a regular file")
    temporary = os.path.join(folder, f".ghmm-{secrets.token_hex(8)}.tmp")
    # Whoever opens the file now can go on reading it, whatever its mode is later.
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, temporary)
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def _copy_access(old: os.stat_result, path: str) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if os.stat(path).st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            # The old group's rights must not pass to another.
            mode &= ~0o070
    os.chmod(path, mode)
