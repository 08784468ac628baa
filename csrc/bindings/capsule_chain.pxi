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
    n_work[0] = max(n_work[0], <size_t>(2 * n_components * n * n + step_work(n, n_components)))
    return OK


cdef int check_lags(const LagArrays *lags, const Mixture *innovations) noexcept nogil:
    cdef idx size = innovations.n_components
    if lags.autoregression == NULL:
        return NULL_POINTER
    if not all_finite(size * lags.n_lags * innovations.n_nodes, lags.autoregression):
        return NOT_FINITE
    return (
        check_positive(1, &lags.memory) or check_mixture(innovations)
        or check_freedoms(size, lags.degrees_of_freedom)
    )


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
    if status != OK or n_work < needed:
        return status or SMALL_WORKSPACE
    cdef double *ones = take(&work, size)
    for k in range(size):
        ones[k] = 1
    cdef Mixture levels = Mixture(n, size, ones, mixture.means, mixture.factors, mixture.log_dets)
    cdef Tails tails = Tails(freedoms, 0, NULL, NULL)
    cdef Lags lags = Lags(
        given.n_lags, given.autoregression, mixture.means,
        Mixture(n, size, ones, given.means, given.factors, given.log_dets),
        Tails(given.degrees_of_freedom, 0, NULL, NULL),
    )
    status = (
        check_positive(1, &memory) or check_lags(given, &lags.innovations)
        or api_log_joints(&levels, freedoms, n_rows, rows, values, work, n_work - size)
    )
    if status != OK:
        return status
    cdef Past past = Past(n_rows, rows, NULL, not all_finite(n_rows * n, rows))
    lagged_evidence(
        &levels, &tails, &lags, &past, memory, given.memory, values, entries, NULL, work
    )
    return OK


cdef int api_filter_row(
    const Mixture *mixture, const double *freedoms, double memory, const LagArrays *lags,
    const double *starts, const double *moves, ptrdiff_t n_earlier, const double *rows,
    double *log_probabilities, double *work, size_t n_work,
) noexcept nogil:
    if mixture == NULL or rows == NULL or log_probabilities == NULL or work == NULL:
        return NULL_POINTER
    cdef idx n = mixture.n_nodes, size = mixture.n_components, i
    cdef size_t needed = 0
    cdef idx n_lags = 1 if lags == NULL else lags.n_lags
    cdef int status = api_lagged_workspace_size(n, size, n_lags, &needed)
    if status != OK or n_work < needed or n_earlier < 0:
        return status or (SMALL_WORKSPACE if n_work < needed else BAD_SIZE)
    cdef Filter f
    cdef double *precisions = take(&work, 2 * size * n * n)
    f.chain, f.memory, f.n_lags, f.innovation_memory = Chain(size, starts, moves, 1), memory, 0, 1
    f.levels = Density(mixture[0], freedoms, precisions)
    f.levels.clusters.weights = starts
    status = (
        check_chain(&f.chain, 0, NULL, NULL, work, n_work) or check_positive(1, &memory)
        or check_mixture(&f.levels.clusters) or check_freedoms(size, freedoms)
    )
    if status == OK and lags != NULL:
        f.n_lags, f.coefficients, f.innovation_memory = n_lags, lags.autoregression, lags.memory
        f.innovations = Density(
            Mixture(n, size, starts, lags.means, lags.factors, lags.log_dets),
            lags.degrees_of_freedom, precisions + size * n * n,
        )
        status = check_lags(lags, &f.innovations.clusters)
    if status != OK:
        return status
    cdef idx n_cells = (min(n_earlier, f.n_lags) + 1) * n
    for i in range(n_cells):
        if fabs(rows[i]) == INFINITY:
            return NOT_FINITE
    if not all_finite(n_cells, rows):
        find_precisions(&f.levels.clusters, precisions)
        if lags != NULL:
            find_precisions(&f.innovations.clusters, precisions + size * n * n)
    cdef Step s = make_step(n, size, work)
    status = filter_row(&f, n_earlier, rows + n_cells - n, log_probabilities, &s)
    if status == OK:
        copy(size, s.states, log_probabilities)
    return status
