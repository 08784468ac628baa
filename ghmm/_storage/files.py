"""Saving and loading: one .npz archive with a header of JSON, as docs/file-format.md has it."""

import errno
import io
import json
import os
import secrets
import stat
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from typing import IO, Any, TypeAlias

import numpy as np

from ghmm._common import Arrays, Shapes, T
from ghmm._storage.migrations import ADDED_IN, migrate_header

FORMAT_VERSION = 4
# A compressed file may grow by so many bytes as it is read.
_MOST_INFLATION = 2**30
# What zipfile, json and NumPy raise on bytes that they cannot make sense of.
_UNREADABLE = (
    ValueError, TypeError, LookupError, ArithmeticError, AttributeError, EOFError, OSError,
    RuntimeError, SyntaxError, MemoryError, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip

Target: TypeAlias = str | os.PathLike[str] | IO[bytes]


def write_file(target: Target, header: dict[str, Any], arrays: Arrays, tables: Arrays) -> None:
    """`header` has the estimator's name, and its `parameters` and `records` in plain types."""
    members = {name.strip("_"): array for name, array in arrays.items()}
    members |= {f"{name}{key}": own[key] for name, own in tables.items() for key in own}
    header = header | {"tables": {name: list(own) for name, own in tables.items()}}
    header["written_by"] = f"ghmm {metadata.version('ghmm')}"
    text = json.dumps(header, allow_nan=False)
    members |= {"format_version": FORMAT_VERSION, "header": np.frombuffer(text.encode(), np.uint8)}
    if not isinstance(place := _locate(target), str):
        # NumPy needs more of a file than a write method.
        np.savez(buffer := io.BytesIO(), **members)
        return _write_whole(place, buffer.getvalue())
    try:
        _write_atomically(os.path.realpath(place), members)
    except OSError as error:
        message = f"Cannot save to {place}: {error.strerror or error}"
        raise (type(error)(error.errno, message) if error.errno else type(error)(message)) from None


def read_file(target: Target, shapes: Mapping[str, Shapes], build: Callable[[str, Arrays], T]) -> T:
    """Return what `build` makes of an estimator's name and state, given each one's arrays."""
    place = _locate(target)
    name = place if isinstance(place, str) else getattr(place, "name", "The file")
    # A stream may be unable to seek, or hold something else before the model.
    with open(place, "rb") if isinstance(place, str) else io.BytesIO(place.read()) as file:
        try:
            return build(*_read_state(file, shapes))
        except _UNREADABLE as error:
            raise ValueError(f"{name} cannot be loaded: {error}") from error


def _read_state(file: IO[bytes], shapes: Mapping[str, Shapes]) -> tuple[str, Arrays]:
    start, size = file.read(2), file.seek(0, os.SEEK_END)
    if not b"PK".startswith(start):
        raise ValueError("it is not a ghmm model, nor any .npz archive.")
    if not zipfile.is_zipfile(file):
        raise ValueError("it is empty or truncated. If it is an open file, seek(0) first.")
    archive: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
    entries = archive.zip.infolist()
    if (declared := sum(entry.file_size for entry in entries)) > size + _MOST_INFLATION:
        raise ValueError(f"it declares {declared:,} bytes, far more than it holds.")
    methods = {entry.compress_type for entry in entries}
    if methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED} or archive.zip.testzip():
        raise ValueError("it is damaged.")
    if "format_version" not in archive:
        raise ValueError("it is not a ghmm model, since it has no format_version.")
    if not 1 <= (version := int(archive["format_version"])) <= FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}. If that is newer than the version {FORMAT_VERSION} "
            "that this ghmm reads, upgrade ghmm."
        )
    header = migrate_header(json.loads(archive["header"].tobytes()), version)
    if (estimator := header["estimator"]) not in shapes:
        raise ValueError(f"there is no estimator {estimator!r}.")
    state = header["parameters"] | header["records"] | {"feature_names_in_": header["names"]}
    if version > 3 and state["edge_mask"] is not None:
        state["edge_mask"] = list(map(tuple, state["edge_mask"]))
    for name, keys in header["tables"].items():
        state[name] = {key: archive[f"{name}{key}"] for key in keys}
    for name in shapes[estimator]:
        if name.strip("_") in archive or version >= ADDED_IN.get(name, 1):
            state[name] = archive[name.strip("_")]
    return estimator, state


def _locate(target: Target) -> str | IO[bytes]:
    """Return a path with its ~ expanded, or a file that takes bytes."""
    if isinstance(target, str | bytes | os.PathLike):
        return os.path.expanduser(os.fsdecode(target))
    if isinstance(target, io.TextIOBase):
        raise TypeError("The file is open for text: open it for bytes, with 'rb' or 'wb'.")
    if not hasattr(target, "read") and not hasattr(target, "write"):
        raise TypeError(f"path must be a path or a file that is open for bytes, got {target!r}.")
    return target


def _write_whole(file: IO[bytes], data: bytes) -> None:
    """An unbuffered file may take only a part, or if it does not block, nothing."""
    while data:
        if (n_taken := file.write(data)) is None and not isinstance(file, io.RawIOBase):
            return
        if not n_taken:
            raise OSError(f"Cannot save: the file takes no more, with {len(data):,} bytes to go.")
        data = data[n_taken:]


def _write_atomically(path: str, members: dict[str, Any]) -> None:
    if not os.path.isdir(folder := os.path.dirname(path)):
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
        with suppress(FileNotFoundError):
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
