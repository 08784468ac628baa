"""Holding BLAS to one thread, and giving its threads back.

A library's limit is either shared by the whole process, as in the OpenBLAS of NumPy's and SciPy's
wheels, or each thread's own, as where BLAS runs on OpenMP.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def start_thread(function: Callable[[], None]) -> threading.Thread | None:
    """Return the running thread, or None if there can be no more, as while Python exits."""
    thread = threading.Thread(target=function, name="ghmm")
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def most_callers() -> int:
    """Return how many threads may call BLAS at once.

    OpenBLAS has buffers for about 50 on Windows and 128 elsewhere, and its own idle threads can
    hold half of them.
    """
    if all(getattr(library, "internal_api", None) != "openblas" for library in _libraries()):
        return sys.maxsize
    return 24 if sys.platform == "win32" else 64


def _limit_from_environment() -> int | None:
    """Return the least limit that the user set, or joblib for its workers."""
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
    limits = [os.environ.get(name, "").partition(",")[0].strip() for name in names]
    return min((int(n) for n in limits if n.isdecimal() and int(n) > 0), default=None)


def _set(library: Any, n_threads: int) -> None:
    # threadpoolctl 3.8 ignores every thread but the one that last set OpenBLAS's limit. Here one
    # call may lower it and another restore it, and neither should shut other threads out.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(n_threads)
    release(force=False)


@functools.cache
def _is_shared(library: Any) -> bool:
    """Find out by lowering the limit, which must be above one, from another thread."""
    before = library.num_threads
    if (other := start_thread(lambda: _set(library, 1))) is None:
        return True
    other.join()
    shared = bool(library.num_threads != before)
    _set(library, before)
    return shared


def _lower(shared: bool) -> list[tuple[Any, int]]:
    """Set the limits of one kind to one, and return those that were higher."""
    counts = [(library, library.num_threads or 1) for library in _libraries()]
    lowered = [(library, n) for library, n in counts if n > 1 and _is_shared(library) == shared]
    for library, _ in lowered:
        _set(library, 1)
    return lowered


def _restore(lowered: list[tuple[Any, int]]) -> None:
    while lowered:
        _set(*lowered.pop())


@contextmanager
def own_limit() -> Iterator[None]:
    """Hold the limits that are this thread's own. Every thread that works needs this."""
    lowered = _lower(shared=False)
    try:
        yield
    finally:
        _restore(lowered)


class _SharedLimit:
    """Overlapping calls share it, and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._lowered: list[tuple[Any, int]] = []

    @contextmanager
    def held(self) -> Iterator[int | None]:
        """Hold the shared limits, and yield how many threads BLAS would have used, if known."""
        with self._lock:
            if self._n_holders == 0:
                self._lowered = _lower(shared=True)
            self._n_holders += 1
            before = dict(self._lowered)
        try:
            # A build without threads, as some packages bundle, says nothing of the user's wishes.
            counts = [
                before.get(library) or library.num_threads or 1
                for library in _libraries()
                if getattr(library, "threading_layer", None) not in ("disabled", "sequential")
            ]
            yield min(counts) if counts else _limit_from_environment()
        finally:
            with self._lock:
                self._n_holders -= 1
                if self._n_holders == 0:
                    _restore(self._lowered)

    def forget_holders(self) -> None:
        """After a fork the holders' threads are gone, and one may have had the lock."""
        self._lock = threading.Lock()
        self._n_holders = 0
        _restore(self._lowered)


SHARED_LIMIT = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=SHARED_LIMIT.forget_holders)
