# The kernels as Python functions: they check shapes, allocate, and release the GIL.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)

import numpy as np

SIMD = loops.name.decode()
VERSIONS = (ABI_VERSION, FEATURE_VERSION)
STATUS_NOT_CONVERGED = NOT_CONVERGED
STATUS_SINGULAR = SINGULAR


class KernelError(ValueError):
    """A kernel met numbers that it cannot work with."""


cdef int checked(int status) except -100:
    if status < 0:
        raise KernelError(status_message(status).decode())
    return status


cdef int require(bint consistent) except -1:
    if not consistent:
        raise ValueError("array shapes do not fit together")
    return 0


cdef idx order(const double[:, ::1] a) except -1:
    require(0 < a.shape[0] == a.shape[1] <= MAX_NODES)
    return a.shape[0]


cdef double[::1] workspace(idx size):
    # From NumPy, so that memory profilers see it.
    return np.empty(size)


cdef double *output(array, tuple shape) except? NULL:
    """The data of an array that the caller keeps alive, or NULL for None.

    A memoryview would cost more than some kernels do on small graphs.
    """
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | PyBUF_WRITABLE)
    cdef bint fits = strcmp(view.format, "d") == 0
    cdef double *data = <double *>view.buf
    PyBuffer_Release(&view)
    require(fits and array.shape == shape)
    return data


cdef Solver make_solver(
    idx n, const unsigned char[:, ::1] mask, double tol, idx max_iter, bint newton
) except *:
    if mask is None:
        return Solver(NULL, tol, max_iter, newton)
    require(mask.shape[0] == mask.shape[1] == n)
    return Solver(&mask[0, 0], tol, max_iter, newton)


def decompose(const double[:, ::1] matrix not None):
    """Return a symmetric matrix's ascending eigenvalues, and its eigenvectors as rows."""
    cdef idx n = order(matrix)
    cdef int status
    values, vectors = np.empty(n), np.array(matrix)
    cdef double[::1] values_out = values, work = workspace(eigh_work(n))
    cdef double[:, ::1] vectors_out = vectors
    with nogil:
        status = eigh(n, &vectors_out[0, 0], &values_out[0], True, &work[0])
    checked(status)
    return values, vectors


def factor_from_spectrum(const double[::1] values not None, const double[:, ::1] vectors not None):
    """Return the lower triangular factor of a semidefinite matrix that `decompose` took apart."""
    cdef idx n = order(vectors)
    cdef int status
    require(values.shape[0] == n)
    factor = np.empty((n, n))
    cdef double[:, ::1] out = factor
    cdef double[::1] work = workspace(triangularise_work(n))
    with nogil:
        status = spectral_factor(n, &vectors[0, 0], &values[0], &out[0, 0], &work[0])
    checked(status)
    return factor


def diffuse(const double[:, ::1] adjacency not None, double time):
    """Return exp(-time L)."""
    cdef idx n = order(adjacency)
    cdef int status
    kernel = np.empty((n, n))
    cdef double[:, ::1] out = kernel
    cdef double[::1] work = workspace(spectral_work(n))
    with nogil:
        status = heat_kernel(n, &adjacency[0, 0], time, &out[0, 0], &work[0])
    checked(status)
    return kernel


def factor_from_graph(
    const double[:, ::1] adjacency not None, const double[::1] scales not None, double tau
):
    """Return a heat component's precision factor and its covariance's log determinant."""
    cdef idx n = order(adjacency)
    cdef double log_det = 0
    cdef int status
    require(scales.shape[0] == n)
    factor = np.empty((n, n))
    cdef double[:, ::1] out = factor
    cdef double[::1] work = workspace(spectral_work(n))
    with nogil:
        status = heat_factor(n, &adjacency[0, 0], &scales[0], tau, &out[0, 0], &log_det, &work[0])
    checked(status)
    return factor, log_det


def solve_nearest(
    const double[:, ::1] target not None, double penalty, double[:, ::1] adjacency not None,
    const unsigned char[:, ::1] mask, double tol, idx max_iter, bint newton=True,
):
    """Solve for the nearest Laplacian in `adjacency`; return the status, iterations and gap."""
    cdef idx n = order(target)
    cdef Solver solver = make_solver(n, mask, tol, max_iter, newton)
    cdef Report report
    cdef int status
    require(order(adjacency) == n)
    cdef double[::1] work = workspace(nearest_laplacian_work(n))
    with nogil:
        status = nearest_laplacian(
            n, &target[0, 0], penalty, &solver, &adjacency[0, 0], &report, &work[0]
        )
    return checked(status), report.n_iter, report.gap


def solve_heat(
    const double[:, ::1] covariance not None, double tau, double beta, double slack,
    const unsigned char[:, ::1] mask, double tol, idx max_iter,
):
    """Return the paper's graph for a covariance, and the status."""
    cdef idx n = order(covariance)
    cdef Solver solver = make_solver(n, mask, tol, max_iter, True)
    cdef Report report
    cdef int status
    adjacency = np.zeros((n, n))
    cdef double[:, ::1] out = adjacency
    cdef double[::1] work = workspace(graph_from_covariance_work(n))
    with nogil:
        status = graph_from_covariance(
            n, &covariance[0, 0], tau, beta, slack, &solver, &out[0, 0], &report, &work[0]
        )
    return adjacency, checked(status)


def solve_smooth(
    const double[:, ::1] distances not None, const unsigned char[:, ::1] mask, double tol,
    idx max_iter,
):
    """Return the smooth-signal graph for squared distances, the status, iterations and gap."""
    cdef idx n = order(distances)
    cdef Solver solver = make_solver(n, mask, tol, max_iter, True)
    cdef Report report
    cdef int status
    adjacency = np.empty((n, n))
    cdef double[:, ::1] out = adjacency
    cdef double[::1] work = workspace(smooth_graph_work(n))
    with nogil:
        status = smooth_graph(n, &distances[0, 0], &solver, &out[0, 0], &report, &work[0])
    return adjacency, checked(status), report.n_iter, report.gap


def sweep_rows(
    const double[:, ::1] values not None, const double[::1] row_weights, bint incomplete,
    const double[::1] weights not None, const double[:, ::1] means not None,
    const double[:, :, ::1] factors not None, const double[::1] log_dets not None, *,
    responsibilities=None, log_densities=None, imputed=None, counts=None, sums=None,
    scatters=None, unseen=None,
):
    """Run the data pass into the outputs given; with `counts`, return the log-likelihood."""
    cdef idx n_rows = values.shape[0], n = values.shape[1], size = weights.shape[0]
    cdef int status
    if n_rows == 0:
        return 0.0
    require(0 < size == means.shape[0] == factors.shape[0] == log_dets.shape[0])
    require(0 < n == means.shape[1] == factors.shape[1] == factors.shape[2] <= MAX_NODES)
    require(row_weights is None or row_weights.shape[0] == n_rows)
    require((counts is None) == (sums is None) == (scatters is None))
    cdef Mixture mixture = Mixture(
        n, size, &weights[0], &means[0, 0], &factors[0, 0, 0], &log_dets[0]
    )
    cdef Rows rows = Rows(n_rows, &values[0, 0], NULL, incomplete)
    if row_weights is not None:
        rows.weights = &row_weights[0]
    cdef Statistics statistics = Statistics(
        0, output(counts, (size,)), output(sums, (size, n)), output(scatters, (size, n, n))
    )
    cdef Outputs outputs = Outputs(
        output(responsibilities, (n_rows, size)), output(log_densities, (n_rows,)),
        output(imputed, (n_rows, n)), NULL, output(unseen, (size, n, n)),
    )
    if counts is not None:
        outputs.statistics = &statistics
    cdef double[::1] work = workspace(sweep_work(n, size, incomplete))
    with nogil:
        status = sweep(&mixture, &rows, &outputs, &work[0])
    checked(status)
    return statistics.log_likelihood
