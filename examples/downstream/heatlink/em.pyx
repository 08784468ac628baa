# cython: language_level=3, boundscheck=False, cdivision=True
"""One iteration of the paper's EM algorithm, and a fitted model's density, without the GIL."""

import numpy as np

from ghmm.cython_api cimport (
    graphheat_graph_from_covariance, graphheat_heat_factor, graphheat_mixture, graphheat_score,
    graphheat_signed_heat_factor, graphheat_statistics, graphheat_status_message, graphheat_sweep,
    graphheat_workspace_size,
)


cdef int check(int status) except -1 nogil:
    if status < 0:
        with gil:
            raise ValueError(graphheat_status_message(status).decode())
    return 0


def iterate(
    const double[:, ::1] X, double[::1] weights, double[:, ::1] means, double[:, :, ::1] graphs,
    double tau, double beta,
):
    """Update the mixture in place; return the E-step's responsibilities and log-likelihood."""
    cdef Py_ssize_t n_rows = X.shape[0], n = X.shape[1], size = weights.shape[0], k, i, j
    if np.shape(means) != (size, n) or np.shape(graphs) != (size, n, n):
        raise ValueError("X, weights, means and graphs do not fit together")
    cdef size_t n_work = 0
    check(graphheat_workspace_size(n, size, &n_work))

    cdef double[::1] work = np.empty(n_work), log_dets = np.empty(size), counts = np.zeros(size)
    cdef double[:, ::1] responsibilities = np.empty((n_rows, size)), sums = np.zeros((size, n))
    cdef double[:, :, ::1] factors = np.empty((size, n, n)), scatters = np.zeros((size, n, n))
    cdef graphheat_mixture mixture = graphheat_mixture(
        n, size, &weights[0], &means[0, 0], &factors[0, 0, 0], &log_dets[0]
    )
    cdef graphheat_statistics totals = graphheat_statistics(
        0, &counts[0], &sums[0, 0], &scatters[0, 0, 0]
    )

    with nogil:
        for k in range(size):
            check(graphheat_heat_factor(
                n, &graphs[k, 0, 0], NULL, tau, &factors[k, 0, 0], &log_dets[k], &work[0], n_work
            ))
        check(graphheat_sweep(
            &mixture, n_rows, &X[0, 0], NULL, &responsibilities[0, 0], &totals, &work[0], n_work
        ))
        for k in range(size):
            weights[k] = counts[k] / n_rows
            # The sums and scatters are about the old mean.
            for i in range(n):
                sums[k, i] /= counts[k]
                means[k, i] += sums[k, i]
            for i in range(n):
                for j in range(n):
                    scatters[k, i, j] = scatters[k, i, j] / counts[k] - sums[k, i] * sums[k, j]
            check(graphheat_graph_from_covariance(
                n, &scatters[k, 0, 0], tau, beta, NULL, 1e-9, 10000, &graphs[k, 0, 0], NULL,
                &work[0], n_work,
            ))
    return np.asarray(responsibilities), totals.log_likelihood


def score(model, const double[:, ::1] X):
    """Return the rows' log densities under any GraphHeatMixture, from its attributes."""
    cdef const double[::1] weights = model.weights_, freedoms = model.degrees_of_freedom_
    cdef const double[:, ::1] means = model.means_, scales = model.scales_
    cdef const double[:, :, ::1] graphs = model.adjacency_
    cdef Py_ssize_t n_rows = X.shape[0], n = means.shape[1], size = weights.shape[0], k
    cdef double tau = model.tau_
    if X.shape[1] != n:
        raise ValueError("X does not have the model's columns")
    cdef size_t n_work = 0
    check(graphheat_workspace_size(n, size, &n_work))

    cdef double[::1] work = np.empty(n_work), log_dets = np.empty(size), out = np.empty(n_rows)
    cdef double[:, :, ::1] factors = np.empty((size, n, n))
    cdef graphheat_mixture mixture = graphheat_mixture(
        n, size, &weights[0], &means[0, 0], &factors[0, 0, 0], &log_dets[0]
    )
    with nogil:
        for k in range(size):
            check(graphheat_signed_heat_factor(
                n, &graphs[k, 0, 0], &scales[k, 0], tau, &factors[k, 0, 0], &log_dets[k],
                &work[0], n_work,
            ))
        check(graphheat_score(
            &mixture, &freedoms[0], n_rows, &X[0, 0], &out[0], NULL, &work[0], n_work
        ))
    return np.asarray(out)
