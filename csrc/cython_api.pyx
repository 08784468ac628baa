# cython: language_level=3
"""The kernels of ghmm for other Cython modules, which ``cimport`` them from here."""

# The public .pxd repeats the header's structs so that consumers need no include path.
# Everything is forwarded through the table that C consumers use.
from graphheat_h cimport Api, LagArrays, Mixture, Report, Statistics, graphheat_import

cdef const Api *table = graphheat_import()


cdef const char *graphheat_status_message(int status) noexcept nogil:
    return table.status_message(status)


cdef int graphheat_workspace_size(
    ptrdiff_t n_nodes, ptrdiff_t n_components, size_t *n_work
) noexcept nogil:
    return table.workspace_size(n_nodes, n_components, n_work)


cdef int graphheat_nearest_laplacian(
    ptrdiff_t n_nodes, const double *target, double penalty, const unsigned char *mask,
    double tol, ptrdiff_t max_iter, double *adjacency, graphheat_report *report,
    double *work, size_t n_work,
) noexcept nogil:
    return table.nearest_laplacian(
        n_nodes, target, penalty, mask, tol, max_iter, adjacency, <Report *>report, work, n_work
    )


cdef int graphheat_graph_from_covariance(
    ptrdiff_t n_nodes, const double *covariance, double tau, double beta,
    const unsigned char *mask, double tol, ptrdiff_t max_iter, double *adjacency,
    graphheat_report *report, double *work, size_t n_work,
) noexcept nogil:
    return table.graph_from_covariance(
        n_nodes, covariance, tau, beta, mask, tol, max_iter, adjacency, <Report *>report,
        work, n_work,
    )


cdef int graphheat_heat_kernel(
    ptrdiff_t n_nodes, const double *adjacency, double time, double *kernel,
    double *work, size_t n_work,
) noexcept nogil:
    return table.heat_kernel(n_nodes, adjacency, time, kernel, work, n_work)


cdef int graphheat_heat_factor(
    ptrdiff_t n_nodes, const double *adjacency, const double *scales, double tau,
    double *factor, double *log_det, double *work, size_t n_work,
) noexcept nogil:
    return table.heat_factor(n_nodes, adjacency, scales, tau, factor, log_det, work, n_work)


cdef int graphheat_sweep(
    const graphheat_mixture *mixture, ptrdiff_t n_rows, const double *rows,
    const double *row_weights, double *responsibilities, graphheat_statistics *statistics,
    double *work, size_t n_work,
) noexcept nogil:
    return table.sweep(
        <const Mixture *>mixture, n_rows, rows, row_weights, responsibilities,
        <Statistics *>statistics, work, n_work,
    )


cdef int graphheat_signed_heat_factor(
    ptrdiff_t n_nodes, const double *adjacency, const double *scales, double tau,
    double *factor, double *log_det, double *work, size_t n_work,
) noexcept nogil:
    return table.signed_heat_factor(n_nodes, adjacency, scales, tau, factor, log_det, work, n_work)


cdef int graphheat_score(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, ptrdiff_t n_rows,
    const double *rows, double *log_densities, double *responsibilities,
    double *work, size_t n_work,
) noexcept nogil:
    return table.score(
        <const Mixture *>mixture, degrees_of_freedom, n_rows, rows, log_densities,
        responsibilities, work, n_work,
    )


cdef int graphheat_log_joints(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, ptrdiff_t n_rows,
    const double *rows, double *values, double *work, size_t n_work,
) noexcept nogil:
    return table.log_joints(
        <const Mixture *>mixture, degrees_of_freedom, n_rows, rows, values, work, n_work
    )


cdef int graphheat_chain_states(
    ptrdiff_t n_states, const double *startprob, const double *transmat, double memory,
    ptrdiff_t n_rows, double *values, double *move_counts, double *log_likelihood,
    double *work, size_t n_work,
) noexcept nogil:
    return table.chain_states(
        n_states, startprob, transmat, memory, n_rows, values, move_counts, log_likelihood,
        work, n_work,
    )


cdef int graphheat_chain_path(
    ptrdiff_t n_states, const double *startprob, const double *transmat, double memory,
    ptrdiff_t n_rows, double *values, ptrdiff_t *path, double *work, size_t n_work,
) noexcept nogil:
    return table.chain_path(
        n_states, startprob, transmat, memory, n_rows, values, path, work, n_work
    )


cdef int graphheat_covariance_factor(
    ptrdiff_t n_nodes, const double *covariance, double *factor, double *log_det,
    double *work, size_t n_work,
) noexcept nogil:
    return table.covariance_factor(n_nodes, covariance, factor, log_det, work, n_work)


cdef int graphheat_lagged_workspace_size(
    ptrdiff_t n_nodes, ptrdiff_t n_components, ptrdiff_t n_lags, size_t *n_work
) noexcept nogil:
    return table.lagged_workspace_size(n_nodes, n_components, n_lags, n_work)


cdef int graphheat_lagged_evidence(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, double memory,
    const graphheat_lags *lags, ptrdiff_t n_rows, const double *rows, double *values,
    double *entries, double *work, size_t n_work,
) noexcept nogil:
    return table.lagged_evidence(
        <const Mixture *>mixture, degrees_of_freedom, memory, <const LagArrays *>lags, n_rows, rows,
        values, entries, work, n_work,
    )


cdef int graphheat_lagged_chain_states(
    ptrdiff_t n_states, const double *startprob, const double *transmat, ptrdiff_t n_rows,
    double *values, double *entries, double *move_counts, double *log_likelihood,
    double *work, size_t n_work,
) noexcept nogil:
    return table.lagged_chain_states(
        n_states, startprob, transmat, n_rows, values, entries, move_counts, log_likelihood,
        work, n_work,
    )


cdef int graphheat_lagged_chain_path(
    ptrdiff_t n_states, const double *startprob, const double *transmat, ptrdiff_t n_rows,
    double *values, const double *entries, ptrdiff_t *path, double *work, size_t n_work,
) noexcept nogil:
    return table.lagged_chain_path(
        n_states, startprob, transmat, n_rows, values, entries, path, work, n_work
    )


cdef int graphheat_filter_row(
    const graphheat_mixture *mixture, const double *degrees_of_freedom, double memory,
    const graphheat_lags *lags, const double *startprob, const double *transmat,
    ptrdiff_t n_earlier, const double *rows, double *log_probabilities, double *work,
    size_t n_work,
) noexcept nogil:
    return table.filter_row(
        <const Mixture *>mixture, degrees_of_freedom, memory, <const LagArrays *>lags, startprob,
        transmat, n_earlier, rows, log_probabilities, work, n_work,
    )
