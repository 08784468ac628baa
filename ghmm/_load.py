"""Reading a saved model, trusting nothing in the file."""

import json
import math
import os
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from ghmm._encoding import decode
from ghmm._heat import SCALES
from ghmm._heat_mixture import GraphHeatMixture
from ghmm._inputs import MAX_ENTRIES
from ghmm._laplacian_mixture import GraphLaplacianMixture
from ghmm._persistence import ARRAYS, FORMAT_VERSION, RECORDS
from ghmm._threads import working

_ESTIMATORS: dict[str, Any] = {
    cls.__name__: cls for cls in (GraphHeatMixture, GraphLaplacianMixture)
}
# Deflate cannot compress by more than this.
_BEST_COMPRESSION = 1100
# What zipfile, json and NumPy raise on bytes that they cannot make sense of.
_UNREADABLE = (
    ValueError, TypeError, LookupError, ArithmeticError, AttributeError, EOFError, OSError,
    RuntimeError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class _Refused(Exception):
    """The rest of a sentence that begins with the file's name."""


def load(path: str | os.PathLike[str]) -> GraphHeatMixture | GraphLaplacianMixture:
    """Return the fitted estimator that ``save`` wrote to a file. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, inconsistent, no ghmm model, or of a newer format.
    """
    with open(os.fspath(path), "rb") as file:
        try:
            return _read_model(_Archive(file))
        except _Refused as reason:
            raise ValueError(f"{os.fspath(path)} {reason}.") from None
        except _UNREADABLE as error:
            raise ValueError(f"{os.fspath(path)} is damaged or inconsistent: {error!r}.") from error


class _Archive:
    def __init__(self, file: IO[bytes]) -> None:
        self._size = os.fstat(file.fileno()).st_size
        start = file.read(2)
        try:
            self._zip = zipfile.ZipFile(file)
        except zipfile.BadZipFile:
            if b"PK".startswith(start):
                raise _Refused("is truncated or damaged: its zip directory is missing") from None
            raise _Refused("is not a ghmm model: it is no .npz archive") from None

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def read(self, name: str, kinds: str, shape: tuple[int, ...] | None) -> np.ndarray:
        """Read an array, once its declared size fits both the model and the file."""
        _require(name in self, f"it lacks the array {name}")
        info = self._zip.getinfo(f"{name}.npy")
        with self._zip.open(info) as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            declared, fortran, dtype = header(member)
            _require(dtype.kind in kinds, f"{name} has type {dtype}")
            _require(shape in (None, declared), f"{name} has shape {declared}, not {shape}")
            size = math.prod(declared) * dtype.itemsize
            ratio = 1 if info.compress_type == zipfile.ZIP_STORED else _BEST_COMPRESSION
            _require(
                size == info.file_size - member.tell()
                and size <= min(ratio * self._size, 16 * MAX_ENTRIES),
                f"{name} declares {size:,} bytes, which the file does not hold",
            )
            # Reading to the end has zipfile verify the checksum.
            flat = np.frombuffer(member.read(), dtype=dtype)
        return flat.reshape(declared, order="F" if fortran else "C")


def _require(holds: Any, problem: str) -> None:
    if not holds:
        raise _Refused(f"is inconsistent: {problem}")


def _read_model(archive: _Archive) -> Any:
    if "format_version" not in archive:
        raise _Refused("is not a ghmm model: it has no format_version")
    version = int(archive.read("format_version", "iu", ()))
    if version > FORMAT_VERSION:
        raise _Refused(
            f"has format version {version}, which is newer than the version {FORMAT_VERSION} that "
            "this ghmm reads: upgrade ghmm"
        )
    _require(version >= 1, f"there is no format version {version}")
    header = json.loads(archive.read("header", "u", None).tobytes())
    _require(header["estimator"] in _ESTIMATORS, f"there is no estimator {header['estimator']!r}")
    parameters = {name: decode(value) for name, value in header["parameters"].items()}
    model = _ESTIMATORS[header["estimator"]](**parameters)

    sizes = {"K": header["n_components"], "N": header["n_nodes"]}
    _require(
        all(type(size) is int and size > 0 for size in sizes.values())
        and sizes["K"] * sizes["N"] ** 2 <= MAX_ENTRIES,
        f"it declares {sizes['K']} clusters on {sizes['N']} nodes",
    )
    for name, axes in (ARRAYS | model._SAVED).items():
        array = archive.read(name.strip("_"), "f", tuple(sizes[axis] for axis in axes))
        _require(np.isfinite(array).all(), f"{name} is not finite")
        setattr(model, name, np.array(array, np.float64, order="C") if axes else float(array))
    for name in RECORDS:
        setattr(model, name, decode(header["records"][name]))
    names = header["names"]
    if names is not None:
        _require(
            all(isinstance(name, str) for name in names)
            and len(set(names)) == len(names) == sizes["N"],
            f"it does not have {sizes['N']} distinct node names",
        )
        model.feature_names_in_ = np.array(names, dtype=object)
    _check_values(model)
    with working(None) as workers:
        model._derive(workers)
    return model


def _check_values(model: Any) -> None:
    weights = model.weights_
    _require(weights.min() >= 0 and abs(weights.sum() - 1) < 1e-9, "weights_ are no proportions")
    for name in ("scales_", "epsilons_", "tau_"):
        _require(np.all(getattr(model, name, 1) > 0), f"{name} is not positive")
    _require(getattr(model, "_scaling", 0) in range(len(SCALES)), "its scaling is unknown")
    for name in ("adjacency_", "edge_probabilities_"):
        graphs = getattr(model, name)
        _require(graphs.min() >= 0, f"{name} has a negative entry")
        _require(np.array_equal(graphs, graphs.swapaxes(1, 2)), f"{name} is not symmetric")
        _require(not np.diagonal(graphs, axis1=1, axis2=2).any(), f"{name} has a self-loop")
    _require(model.edge_probabilities_.max() <= 1, "edge_probabilities_ has an entry above one")
