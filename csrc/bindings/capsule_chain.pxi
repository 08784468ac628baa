# The functions of graphheat.h for rows in order.

cdef int check_chain(
    const Chain *c, idx n_steps, const double *values, const double *entries, double *work,
    size_t n_work,
) noexcept nogil:
    cdef int status = check_workspace(1, c.size, work, n_work)
    cdef idx k
    if status != OK:
        return status
    if c.starts == NULL or c.moves == NULL or (values == NULL and n_steps != 0):
        return NULL_POINTER
    if n_steps < 0 or <double>n_steps * c.size > <double>(<size_t>-1) / 16:
        return BAD_SIZE
    status = (
        check_non_negative(c.size, c.starts) or check_non_negative(c.size * c.size, c.moves)
        or check_positive(1, &c.power)
        or (OK if all_finite(n_steps * c.size, values) else NOT_FINITE)
        or (OK if entries == NULL or all_finite(n_steps * c.size, entries) else NOT_FINITE)
    )
    for k in range(c.size + 1 if status == OK else 0):
        if fabs(total(c.size, c.moves + k * c.size if k < c.size else c.starts) - 1) > 1e-6:
            return BAD_VALUE
    return status


cdef int checked_states(
    const Chain *c, idx n_rows, double *values, double *entries, double *move_counts,
    double *log_likelihood, double *work, size_t n_work,
) noexcept nogil:
    cdef int status = check_chain(c, n_rows, values, entries, work, n_work)
    if status != OK:
        return status
    cdef double found = infer_states(c, n_rows, values, entries, NULL, move_counts, work)
    if log_likelihood != NULL:
        log_likelihood[0] = found
    return OK if isfinite(found) else NOT_FINITE


cdef int checked_path(
    const Chain *c, idx n_rows, double *values, const double *entries, idx *path, double *work,
    size_t n_work,
) noexcept nogil:
    cdef int status = check_chain(c, n_rows, values, entries, work, n_work)
    if status != OK or path == NULL:
        return status or NULL_POINTER
    viterbi(c, n_rows, values, entries, path, work)
    return OK


cdef int api_chain_states(
    ptrdiff_t n_states, const double *starts, const double *moves, double memory,
    ptrdiff_t n_rows, double *values, double *move_counts, double *log_likelihood, double *work,
    size_t n_work,
) noexcept nogil:
    cdef Chain chain = Chain(n_states, starts, moves, 1 / memory)
    return check_positive(1, &memory) or checked_states(
        &chain, n_rows, values, NULL, move_counts, log_likelihood, work, n_work
    )


cdef int api_chain_path(
    ptrdiff_t n_states, const double *starts, const double *moves, double memory,
    ptrdiff_t n_rows, double *values, ptrdiff_t *path, double *work, size_t n_work,
) noexcept nogil:
    cdef Chain chain = Chain(n_states, starts, moves, 1 / memory)
    return check_positive(1, &memory) or checked_path(
        &chain, n_rows, values, NULL, path, work, n_work
    )


cdef int api_lagged_chain_states(
    ptrdiff_t n_states, const double *starts, const double *moves, ptrdiff_t n_rows,
    double *values, double *entries, double *move_counts, double *log_likelihood, double *work,
    size_t n_work,
) noexcept nogil:
    cdef Chain chain = Chain(n_states, starts, moves, 1)
    if entries == NULL and n_rows != 0:
        return NULL_POINTER
    return checked_states(
        &chain, n_rows, values, entries, move_counts, log_likelihood, work, n_work
    )


cdef int api_lagged_chain_path(
    ptrdiff_t n_states, const double *starts, const double *moves, ptrdiff_t n_rows,
    double *values, const double *entries, ptrdiff_t *path, double *work, size_t n_work,
) noexcept nogil:
    cdef Chain chain = Chain(n_states, starts, moves, 1)
    if entries == NULL and n_rows != 0:
        return NULL_POINTER
    return checked_path(&chain, n_rows, values, entries, path, work, n_work)


cdef int api_lagged_workspace_size(
    ptrdiff_t n, ptrdiff_t n_components, ptrdiff_t n_lags, size_t *n_work
) noexcept nogil:
    cdef int status = api_workspace_size(n, n_components, n_work)
    if status != OK:
        return status
    if n_lags < 1 or 3.0 * n_work[0] + 1e3 * (n + 1) * (n_lags + 3.0) > <double>(<size_t>-1) / 16:
        return BAD_SIZE
    n_work[0] = n_components + max(n_work[0], <size_t>lags_work(n, n_components, n_lags, True))
    return OK


cdef int api_lagged_evidence(
    const Mixture *mixture, const double *freedoms, double memory, const LagArrays *given,
    ptrdiff_t n_rows, const double *rows, double *values, double *entries, double *work,
    size_t n_work,
) noexcept nogil:
    if mixture == NULL or given == NULL or entries == NULL or work == NULL:
        return NULL_POINTER
    cdef idx n = mixture.n_nodes, size = mixture.n_components, k
    cdef size_t needed = 0
    cdef int status = api_lagged_workspace_size(n, size, given.n_lags, &needed)
    if status != OK or n_work < needed or given.autoregression == NULL:
        return status or (SMALL_WORKSPACE if n_work < needed else NULL_POINTER)
    cdef double *ones = take(&work, size)
    for k in range(size):
        ones[k] = 1
    cdef Mixture levels = Mixture(n, size, ones, mixture.means, mixture.factors, mixture.log_dets)
    cdef Tails tails = Tails(freedoms, 0, NULL)
    cdef Lags lags = Lags(
        given.n_lags, given.autoregression, mixture.means,
        Mixture(n, size, ones, given.means, given.factors, given.log_dets),
        Tails(given.degrees_of_freedom, 0, NULL),
    )
    status = (
        check_positive(1, &memory) or check_positive(1, &given.memory)
        or check_mixture(&lags.innovations) or check_freedoms(size, lags.tails.freedoms)
        or (OK if all_finite(size * lags.size * n, lags.coefficients) else NOT_FINITE)
        or api_log_joints(&levels, freedoms, n_rows, rows, values, work, n_work - size)
    )
    if status != OK:
        return status
    cdef Past past = Past(n_rows, rows, NULL, not all_finite(n_rows * n, rows))
    lagged_evidence(
        &levels, &tails, &lags, &past, memory, given.memory, values, entries, NULL, work
    )
    return OK
