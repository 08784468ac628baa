# A hidden Markov chain over one recording. Each function works in place on `values`, which has a
# row of K log densities per step, and counts them `power` times.
#
# Probabilities are normalised at every step, so the length never matters. A state whose
# probability underflows is lost, which is harmless as long as any state can be entered afresh
# from any other. `exponentials` drops densities below about 1e-170, and a detour through another
# state takes two moves, so a chain with moves below 1e-50 is run on logarithms.

cdef enum:
    STRETCH = 128

cdef struct Chain:
    idx size
    const double *starts
    # K x K, from the row's state to the column's.
    const double *moves
    double power


cdef inline idx chain_work(idx size) noexcept nogil:
    return size * (size + 3)


cdef bint needs_logarithms(const Chain *c) noexcept nogil:
    cdef idx i
    for i in range(c.size * c.size):
        if c.moves[i] < 1e-50 or c.starts[i % c.size] < 1e-50:
            return True
    return False


cdef inline void take_logarithms(idx n, const double *x, double *out) noexcept nogil:
    cdef idx i
    for i in range(n):
        out[i] = log(x[i]) if x[i] > 0 else -INFINITY


cdef double log_sum(idx n, const double *a, const double *b, idx step) noexcept nogil:
    """log sum_i exp(a[i] + b[i step])."""
    cdef double peak = -INFINITY, mass = 0
    cdef idx i
    for i in range(n):
        peak = max(peak, a[i] + b[i * step])
    if peak == -INFINITY:
        return peak
    for i in range(n):
        mass += exp(a[i] + b[i * step] - peak)
    return peak + log(mass)


cdef inline void advance(
    const Chain *c, const double *log_moves, const double *now, double *ahead
) noexcept nogil:
    """The next state's distribution; all in logarithms unless `log_moves` is NULL."""
    cdef idx size = c.size, i, j
    cdef double mass
    for j in range(size):
        if log_moves != NULL:
            ahead[j] = log_sum(size, now, log_moves + j, size)
            continue
        mass = 0
        for i in range(size):
            mass += now[i] * c.moves[i * size + j]
        ahead[j] = mass


cdef void relative_densities(
    const Chain *c, bint logarithms, idx n_steps, double *values, double *peaks
) noexcept nogil:
    """Divide each step's densities by their largest, and write its logarithm."""
    cdef idx size = c.size, t, k
    cdef double peak
    for t in range(n_steps):
        peak = values[t * size]
        for k in range(1, size):
            peak = max(peak, values[t * size + k])
        peaks[t] = c.power * peak
        for k in range(size):
            values[t * size + k] = c.power * (values[t * size + k] - peak)
    if not logarithms:
        loops.exponentials(n_steps * size, values)


cdef double forward(
    const Chain *c, const double *log_moves, idx n_steps, double *values, double *surprises,
    double *ahead,
) noexcept nogil:
    """Leave each state's probability given the past, and return the log-likelihood."""
    cdef idx size = c.size, t, k
    cdef double *row
    cdef double peaks[STRETCH]
    # A logarithm per step would cost more than all the rest, so masses are multiplied up first.
    cdef double log_likelihood = 0, likelihood = 1, surprise, mass
    copy(size, c.starts, ahead)
    if log_moves != NULL:
        take_logarithms(size, c.starts, ahead)
    for t in range(n_steps):
        row = values + t * size
        if t % STRETCH == 0:
            relative_densities(c, log_moves != NULL, min(<idx>STRETCH, n_steps - t), row, peaks)
        surprise = 0
        if log_moves != NULL:
            surprise = log_sum(size, row, ahead, 1)
            for k in range(size):
                row[k] += ahead[k] - surprise
        else:
            mass = 0
            for k in range(size):
                row[k] *= ahead[k]
                mass += row[k]
            likelihood *= mass
            if surprises != NULL or likelihood < 1e-200:
                surprise, likelihood = log(likelihood), 1
            mass = 1 / mass
            for k in range(size):
                row[k] *= mass
        surprise += peaks[t % STRETCH]
        log_likelihood += surprise
        if surprises != NULL:
            surprises[t] = surprise
        advance(c, log_moves, row, ahead)
    return log_likelihood + log(likelihood)


cdef void backward(
    const Chain *c, const double *log_moves, idx n_steps, double *values, double *counts,
    double *ratios,
) noexcept nogil:
    """Turn what `forward` left into probabilities given all steps, and add the moves expected."""
    cdef idx size = c.size, t, i, j
    cdef double *row
    cdef double mass, share
    for t in range(n_steps - 2, -1, -1):
        row = values + t * size
        advance(c, log_moves, row, ratios)
        for j in range(size):
            if log_moves == NULL:
                ratios[j] = row[size + j] / ratios[j]
            elif ratios[j] > -INFINITY:
                ratios[j] = row[size + j] - ratios[j]
        for i in range(size):
            if log_moves != NULL:
                for j in range(size):
                    counts[i * size + j] += exp(row[i] + log_moves[i * size + j] + ratios[j])
                row[i] += log_sum(size, ratios, log_moves + i * size, 1)
                continue
            mass = 0
            for j in range(size):
                share = row[i] * (c.moves[i * size + j] * ratios[j])
                counts[i * size + j] += share
                mass += share
            row[i] = mass


cdef double infer_states(
    const Chain *c, idx n_steps, double *values, double *surprises, double *counts, double *work
) noexcept nogil:
    """Leave the states' probabilities, and return the log-likelihood.

    They are given the past if `counts` is NULL. Otherwise they are given all steps, and the
    expected moves are added to it. `surprises`, unless NULL, gets each step's log density given
    the past.
    """
    cdef double *log_moves = work + c.size if needs_logarithms(c) else NULL
    cdef idx i
    if log_moves != NULL:
        take_logarithms(c.size * c.size, c.moves, log_moves)
    cdef double log_likelihood = forward(c, log_moves, n_steps, values, surprises, work)
    if counts != NULL:
        backward(c, log_moves, n_steps, values, counts, work)
    for i in range(0 if log_moves == NULL else n_steps * c.size):
        values[i] = exp(values[i])
    return log_likelihood


cdef void viterbi(
    const Chain *c, idx n_steps, double *values, idx *path, double *work
) noexcept nogil:
    """Write the likeliest path. `values` is left with each state's best predecessor."""
    cdef idx size = c.size, t, i, j, best = 0
    cdef double *log_moves = take(&work, size * size)
    cdef double *scores = take(&work, size)
    cdef double *fresh = take(&work, size)
    cdef double *row
    cdef double reached
    take_logarithms(size * size, c.moves, log_moves)
    take_logarithms(size, c.starts, fresh)
    for t in range(n_steps):
        row = values + t * size
        for j in range(size):
            best = 0
            if t > 0:
                fresh[j] = -INFINITY
                for i in range(size):
                    reached = scores[i] + log_moves[i * size + j]
                    if reached > fresh[j]:
                        fresh[j], best = reached, i
            fresh[j] += c.power * row[j]
            row[j] = best
        best = 0
        for j in range(size):
            best = j if fresh[j] > fresh[best] else best
        # Scores relative to the best keep their precision.
        for j in range(size):
            scores[j] = fresh[j] - fresh[best]
    for t in range(n_steps - 1, -1, -1):
        path[t] = best
        best = <idx>values[t * size + best]
