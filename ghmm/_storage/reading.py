"""Reading a saved model, trusting nothing in the file."""

import io
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np

from ghmm._common.types import T
from ghmm._input.limits import MAX_ENTRIES
from ghmm._storage.encoding import decode
from ghmm._storage.format import ADDED_IN, FORMAT_VERSION, Saved, Shapes, Target, locate

# Deflate cannot compress by more than this.
_BEST_COMPRESSION = 1100
# What zipfile, json and NumPy raise on bytes that they cannot make sense of.
_UNREADABLE = (
    ValueError, TypeError, LookupError, ArithmeticError, AttributeError, EOFError, OSError,
    RuntimeError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class _Refused(Exception):
    """The rest of a sentence that begins with the file's name."""


def read_model(target: Target, shapes: Mapping[str, Shapes], build: Callable[[Saved], T]) -> T:
    """Return what `build` makes of the file. `shapes` has the arrays of each estimator."""
    place = locate(target)
    name = place if isinstance(place, str) else getattr(place, "name", "The file")
    # A stream may be unable to seek, or hold something else before the model.
    with open(place, "rb") if isinstance(place, str) else io.BytesIO(place.read()) as file:
        try:
            return build(_read_saved(_Archive(file), shapes))
        except _Refused as reason:
            raise ValueError(f"{name} {reason}.") from None
        except _UNREADABLE as error:
            raise ValueError(f"{name} is damaged or inconsistent: {error!r}.") from error


class _Archive:
    def __init__(self, file: IO[bytes]) -> None:
        self._size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if self._size == 0:
            raise _Refused("is empty or truncated. If it is an open file, seek(0) first")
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
        plain = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        _require(plain, f"{name} has the unknown compression {info.compress_type}")
        with self._zip.open(info) as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            declared, fortran, dtype = header(member)
            _require(dtype.kind in kinds, f"{name} has type {dtype}")
            _require(shape in (None, declared), f"{name} has shape {declared}, not {shape}")
            size = math.prod(declared) * dtype.itemsize
            room = self._size
            if info.compress_type != zipfile.ZIP_STORED:
                room = min(_BEST_COMPRESSION * room, 16 * MAX_ENTRIES)
            _require(
                size == info.file_size - member.tell() and size <= room,
                f"{name} declares {size:,} bytes, which the file does not hold",
            )
            # Reading to the end has zipfile verify the checksum.
            flat = np.frombuffer(member.read(), dtype=dtype)
        return flat.reshape(declared, order="F" if fortran else "C")


def _require(holds: Any, problem: str) -> None:
    if not holds:
        raise _Refused(f"is inconsistent: {problem}")


def _read_saved(archive: _Archive, shapes: Mapping[str, Shapes]) -> Saved:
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
    _require(header["estimator"] in shapes, f"there is no estimator {header['estimator']!r}")
    parameters = {name: decode(value) for name, value in header["parameters"].items()}

    sizes = {"K": header["n_components"], "N": header["n_nodes"]}
    _require(
        all(type(size) is int and size > 0 for size in sizes.values())
        and sizes["K"] * sizes["N"] ** 2 <= MAX_ENTRIES,
        f"it declares {sizes['K']} clusters on {sizes['N']} nodes",
    )
    sizes["L"], sizes["P"] = (header["n_lags"], header["n_pairs"]) if version >= 3 else (0, 0)
    arrays = {}
    for name, axes in shapes[header["estimator"]].items():
        if version < ADDED_IN.get(name, 1) and name.strip("_") not in archive:
            continue
        array = archive.read(name.strip("_"), "f", tuple(sizes[axis] for axis in axes))
        arrays[name] = np.array(array, np.float64, order="C")
    records = {name: decode(value) for name, value in header["records"].items()}
    names = header["names"]
    if names is not None:
        _require(
            all(isinstance(name, str) for name in names)
            and len(set(names)) == len(names) == sizes["N"],
            f"it does not have {sizes['N']} distinct node names",
        )
    return Saved(header["estimator"], parameters, names, arrays, records)
