# The chain's kernels, over the recordings from bounds[i] up to bounds[i + 1].

cdef Chain make_chain(starts, moves, double power, const idx[::1] cuts, idx n_rows) except *:
    cdef idx size = count_nodes(starts), i
    for i in range(cuts.shape[0] - 1):
        require(0 <= cuts[i] <= cuts[i + 1] <= n_rows)
    return Chain(size, reading(starts, size), reading(moves, size, size), power)


def infer_chain(
    values, bounds, starts, moves, double power, entries=None, *, surprises=None, counts=None
):
    """Turn log densities into the states' probabilities in place; return the log-likelihood.

    With `counts` they are smoothed, and the expected moves are added to that. `entries` then
    gets the chance that a row in a state continues its stay.
    """
    cdef const idx[::1] cuts = indices(bounds)
    cdef idx n_rows = len(values), i
    cdef Chain chain = make_chain(starts, moves, power, cuts, n_rows)
    cdef double *rows = writing(values, n_rows, chain.size)
    cdef double *gains = optional(entries, n_rows, chain.size)
    cdef double *each = optional(surprises, n_rows)
    cdef double *moved = optional(counts, chain.size, chain.size)
    cdef Workspace work = workspace(chain_work(chain.size))
    cdef double log_likelihood = 0
    with nogil:
        for i in range(cuts.shape[0] - 1):
            log_likelihood += infer_states(
                &chain, cuts[i + 1] - cuts[i], rows + cuts[i] * chain.size,
                at_step(gains, cuts[i] * chain.size), at_step(each, cuts[i]), moved, work.data,
            )
    return log_likelihood


def decode_chain(values, bounds, starts, moves, double power, entries=None):
    """Return the likeliest path. The log densities are overwritten."""
    cdef const idx[::1] cuts = indices(bounds)
    cdef idx n_rows = len(values), i
    cdef Chain chain = make_chain(starts, moves, power, cuts, n_rows)
    cdef double *rows = writing(values, n_rows, chain.size)
    cdef double *gains = optional(entries, n_rows, chain.size)
    cdef Workspace work = workspace(chain_work(chain.size))
    # One more, so that there is always a first.
    labels = np.zeros(n_rows + 1, np.intp)
    cdef idx[::1] path = labels
    with nogil:
        for i in range(cuts.shape[0] - 1):
            viterbi(
                &chain, cuts[i + 1] - cuts[i], rows + cuts[i] * chain.size,
                at_step(gains, cuts[i] * chain.size), &path[cuts[i]], work.data,
            )
    return labels[:n_rows]
