# cython: language_level=3, boundscheck=False, cdivision=True
"""A fitted GraphHeatHMM's filter, row by row, from its attributes."""

import numpy as np

from ghmm.cython_api cimport (
    graphheat_covariance_factor, graphheat_filter_row, graphheat_lagged_workspace_size,
    graphheat_lags, graphheat_mixture, graphheat_status_message,
)


cdef int check(int status) except -1 nogil:
    if status < 0:
        with gil:
            raise ValueError(graphheat_status_message(status).decode())
    return 0


cdef factorise(const double[:, :, ::1] covariances, double[::1] work):
    cdef Py_ssize_t size = covariances.shape[0], n = covariances.shape[1], k
    cdef double[:, :, ::1] factors = np.empty((size, n, n))
    cdef double[::1] log_dets = np.empty(size)
    for k in range(size):
        check(graphheat_covariance_factor(
            n, &covariances[k, 0, 0], &factors[k, 0, 0], &log_dets[k], &work[0], work.shape[0]
        ))
    return factors, log_dets


def follow(model, const double[:, ::1] X):
    """Return each regime's probability at each row. A step sees only the row and its lags."""
    cdef const double[:, ::1] means = model.means_, drifts = model.innovation_means_
    cdef const double[:, ::1] moves = model.transmat_
    cdef const double[::1] starts = model.startprob_, freedoms = model.degrees_of_freedom_
    cdef const double[::1] innovation_freedoms = model.innovation_freedoms_
    cdef const double[:, :, ::1] coefficients = model.autoregression_, factors, innovation_factors
    cdef const double[::1] log_dets, innovation_log_dets
    cdef Py_ssize_t size = means.shape[0], n = means.shape[1], n_lags = model.lags_, t
    cdef double memory = model.memory_
    if X.shape[1] != n:
        raise ValueError("X does not have the model's columns")
    cdef size_t n_work = 0
    check(graphheat_lagged_workspace_size(n, size, max(n_lags, 1), &n_work))
    cdef double[::1] work = np.empty(n_work), state = np.empty(size)

    # The kernels take the Students' shape matrices.
    shrinkage = 1 - 2 / np.maximum(model.degrees_of_freedom_, 3)
    factors, log_dets = factorise(model.covariances_ * shrinkage[:, None, None], work)
    cdef graphheat_mixture levels = graphheat_mixture(
        n, size, NULL, &means[0, 0], &factors[0, 0, 0], &log_dets[0]
    )
    cdef graphheat_lags lags
    if n_lags > 0:
        innovation_factors, innovation_log_dets = factorise(model.innovation_covariances_, work)
        lags = graphheat_lags(
            n_lags, &coefficients[0, 0, 0], &drifts[0, 0], &innovation_factors[0, 0, 0],
            &innovation_log_dets[0], &innovation_freedoms[0], model.innovation_memory_,
        )

    cdef double[:, ::1] out = np.empty((X.shape[0], size))
    with nogil:
        for t in range(X.shape[0]):
            check(graphheat_filter_row(
                &levels, &freedoms[0], memory, &lags if n_lags > 0 else NULL, &starts[0],
                &moves[0, 0], t, &X[max(t - n_lags, 0), 0], &state[0], &work[0], n_work,
            ))
            out[t, :] = state
    return np.exp(out)
