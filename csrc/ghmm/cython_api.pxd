# The kernels of ghmm for Cython modules: from ghmm.cython_api cimport ...
# Each function is its namesake in graphheat.h, which documents the arguments.

cdef enum:
    GRAPHHEAT_OK = 0
    GRAPHHEAT_NOT_CONVERGED = 1
    GRAPHHEAT_SINGULAR = 2
    GRAPHHEAT_NULL_POINTER = -1
    GRAPHHEAT_BAD_SIZE = -2
    GRAPHHEAT_BAD_VALUE = -3
    GRAPHHEAT_NOT_FINITE = -4
    GRAPHHEAT_SMALL_WORKSPACE = -5
    GRAPHHEAT_ASYMMETRIC = -6
    GRAPHHEAT_INDEFINITE = -7
    GRAPHHEAT_LAPACK_FAILED = -8

ctypedef struct graphheat_report:
    ptrdiff_t n_iter
    double gap

ctypedef struct graphheat_mixture:
    ptrdiff_t n_nodes
    ptrdiff_t n_components
    const double *weights
    const double *means
    const double *factors
    const double *log_dets

ctypedef struct graphheat_statistics:
    double log_likelihood
    double *counts
    double *sums
    double *scatters

ctypedef struct graphheat_lags:
    ptrdiff_t n_lags
    const double *autoregression
    const double *means
    const double *factors
    const double *log_dets
    const double *degrees_of_freedom
    double memory

cdef const char *graphheat_status_message(int status) noexcept nogil

cdef int graphheat_workspace_size(
    ptrdiff_t n_nodes, ptrdiff_t n_components, size_t *n_work
) noexcept nogil

cdef int graphheat_nearest_laplacian(
    ptrdiff_t n_nodes, const double *target, double penalty, const unsigned char *mask,
    double tol, ptrdiff_t max_iter, double *adjacency, graphheat_report *report,
    double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_graph_from_covariance(
    ptrdiff_t n_nodes, const double *covariance, double tau, double beta,
    const unsigned char *mask, double tol, ptrdiff_t max_iter, double *adjacency,
    graphheat_report *report, double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_heat_kernel(
    ptrdiff_t n_nodes, const double *adjacency, double time, double *kernel,
    double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_heat_factor(
    ptrdiff_t n_nodes, const double *adjacency, const double *scales, double tau,
    double *factor, double *log_det, double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_sweep(
    const graphheat_mixture *mixture, ptrdiff_t n_rows, const double *rows,
    const double *row_weights, double *responsibilities, graphheat_statistics *statistics,
    double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_signed_heat_factor(
    ptrdiff_t n_nodes, const double *adjacency, const double *scales, double tau,
    double *factor, double *log_det, double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_score(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, ptrdiff_t n_rows,
    const double *rows, double *log_densities, double *responsibilities,
    double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_log_joints(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, ptrdiff_t n_rows,
    const double *rows, double *values, double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_chain_states(
    ptrdiff_t n_states, const double *startprob, const double *transmat, double memory,
    ptrdiff_t n_rows, double *values, double *move_counts, double *log_likelihood,
    double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_chain_path(
    ptrdiff_t n_states, const double *startprob, const double *transmat, double memory,
    ptrdiff_t n_rows, double *values, ptrdiff_t *path, double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_covariance_factor(
    ptrdiff_t n_nodes, const double *covariance, double *factor, double *log_det,
    double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_lagged_workspace_size(
    ptrdiff_t n_nodes, ptrdiff_t n_components, ptrdiff_t n_lags, size_t *n_work
) noexcept nogil

cdef int graphheat_lagged_evidence(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, double memory,
    const graphheat_lags *lags, ptrdiff_t n_rows, const double *rows, double *values,
    double *entries, double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_lagged_chain_states(
    ptrdiff_t n_states, const double *startprob, const double *transmat, ptrdiff_t n_rows,
    double *values, double *entries, double *move_counts, double *log_likelihood,
    double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_lagged_chain_path(
    ptrdiff_t n_states, const double *startprob, const double *transmat, ptrdiff_t n_rows,
    double *values, const double *entries, ptrdiff_t *path, double *work, size_t n_work,
) noexcept nogil

cdef int graphheat_filter_row(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, double memory,
    const graphheat_lags *lags, const double *startprob, const double *transmat,
    ptrdiff_t n_earlier, const double *rows, double *log_probabilities, double *work,
    size_t n_work,
) noexcept nogil
