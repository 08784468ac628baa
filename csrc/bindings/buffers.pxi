# Arrays and workspaces as pointers. Memoryviews cost more than the kernels do on small graphs.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from cpython.mem cimport PyMem_Free, PyMem_Malloc

import sys

import numpy as np

cdef object empty = np.empty
cdef char OWN_ORDER = c'<' if sys.byteorder == "little" else c'>'


cdef int require(bint consistent) except -1:
    if not consistent:
        raise ValueError("array shapes or types do not fit together")
    return 0


cdef void *data_of(array, const char *code, int flags, idx a, idx b, idx c) except? NULL:
    """The data of a contiguous array of shape (a, b, c), less the sizes that are -1.

    The caller keeps the array alive.
    """
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags)
    cdef void *data = view.buf
    # A format may spell out this machine's own byte order, as those from MATLAB files do.
    cdef bint spelt = view.format[0] == OWN_ORDER or view.format[0] == c'='
    cdef bint fits = (
        strcmp(view.format + spelt, code) == 0 and view.ndim == 1 + (b >= 0) + (c >= 0)
        and (view.len == 0 or <size_t>data % <size_t>view.itemsize == 0)
        and view.shape[0] == a and (b < 0 or view.shape[1] == b) and (c < 0 or view.shape[2] == c)
    )
    PyBuffer_Release(&view)
    require(fits)
    return data


cdef inline const double *reading(array, idx a, idx b=-1, idx c=-1) except? NULL:
    return <const double *>data_of(array, "d", 0, a, b, c)


cdef inline double *writing(array, idx a, idx b=-1, idx c=-1) except? NULL:
    return <double *>data_of(array, "d", PyBUF_WRITABLE, a, b, c)


cdef inline double *optional(array, idx a, idx b=-1, idx c=-1) except? NULL:
    return NULL if array is None else writing(array, a, b, c)


cdef indices(array):
    """Any integers as `idx`. NumPy 1's default integer has 32 bits on Windows."""
    return array.astype(np.intp, "C", "safe", copy=False)


cdef idx count_nodes(array) except -1:
    cdef idx n = len(array)
    require(0 < n <= MAX_NODES)
    return n


cdef Solver make_solver(idx n, mask, double tol, idx max_iter, bint newton) except *:
    cdef void *allowed = NULL if mask is None else data_of(mask, "?", 0, n, n, -1)
    return Solver(<const unsigned char *>allowed, tol, max_iter, newton)


cdef class Workspace:
    """Doubles from Python's allocator, so that memory profilers see them."""

    cdef double *data

    def __dealloc__(self):
        PyMem_Free(self.data)


cdef Workspace workspace(idx size):
    cdef Workspace work = Workspace.__new__(Workspace)
    work.data = <double *>PyMem_Malloc(size * sizeof(double))
    if work.data == NULL:
        raise MemoryError(f"cannot allocate a workspace of {size} doubles")
    return work
