# A hidden Markov chain over one recording. Each function works in place on `values`, which has a
# row of K log densities per step, and counts them `power` times. `entries`, unless NULL, has the
# same shape: what a step gains, in nats, by being the first of a stay. The first step gains none.
#
# Probabilities are normalised at every step, so the length never matters. A state whose
# probability underflows is lost, which is harmless as long as any state can be entered afresh
# from any other. `exponentials` drops densities below about 1e-170, and a detour through another
# state takes two moves, so a chain is run on logarithms if moves and entries span more than 1e50.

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


cdef bint needs_logarithms(const Chain *c, idx n_entries, const double *entries) noexcept nogil:
    cdef double low = 0, high = 0
    cdef idx i
    for i in range(n_entries):
        low, high = min(low, entries[i]), max(high, entries[i])
    cdef double least = 1e-50 * exp(min(high - low, 700.0))
    for i in range(c.size * c.size):
        if c.moves[i] < least or c.starts[i % c.size] < least:
            return True
    return False


cdef inline void take_logarithms(idx n, const double *x, double *out) noexcept nogil:
    cdef idx i
    for i in range(n):
        out[i] = log(x[i]) if x[i] > 0 else -INFINITY


cdef inline double log_add(double a, double b) noexcept nogil:
    return max(a, b) + log1p(exp(-fabs(a - b))) if min(a, b) > -INFINITY else max(a, b)


cdef inline void advance(
    const Chain *c, const double *log_moves, const double *now, const double *gains, double *ahead
) noexcept nogil:
    """The next state's distribution, with the entries' `gains` unless those are NULL.

    All is in logarithms unless `log_moves` is NULL.
    """
    cdef idx size = c.size, i, j
    cdef double mass
    for j in range(size):
        if log_moves != NULL:
            mass = -INFINITY
            for i in range(size):
                mass = mass if i == j else log_add(mass, now[i] + log_moves[i * size + j])
            mass += 0.0 if gains == NULL else gains[j]
            ahead[j] = log_add(mass, now[j] + log_moves[j * size + j])
            continue
        mass = 0
        for i in range(j):
            mass += now[i] * c.moves[i * size + j]
        for i in range(j + 1, size):
            mass += now[i] * c.moves[i * size + j]
        mass *= 1.0 if gains == NULL else gains[j]
        ahead[j] = mass + now[j] * c.moves[j * size + j]


cdef inline double *at_step(double *entries, idx position) noexcept nogil:
    return NULL if entries == NULL else entries + position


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


cdef inline double filter_step(
    const Chain *c, const double *log_moves, const double *before, const double *gains,
    double *row, double *ahead,
) noexcept nogil:
    """Turn a row's densities into the states' probabilities, and return its density given the past.

    `before` has the last step's probabilities, or is NULL at the first. All is in logarithms unless
    `log_moves` is NULL.
    """
    cdef idx size = c.size, k
    cdef double mass = 0 if log_moves == NULL else -INFINITY, scale
    if before != NULL:
        advance(c, log_moves, before, gains, ahead)
    elif log_moves != NULL:
        take_logarithms(size, c.starts, ahead)
    else:
        copy(size, c.starts, ahead)
    if log_moves != NULL:
        for k in range(size):
            mass = log_add(mass, row[k] + ahead[k])
        for k in range(size):
            row[k] += ahead[k] - mass
        return mass
    for k in range(size):
        row[k] *= ahead[k]
        mass += row[k]
    scale = 1 / mass
    for k in range(size):
        row[k] *= scale
    return mass


cdef double forward(
    const Chain *c, const double *log_moves, idx n_steps, double *values, double *gains,
    double *surprises, double *ahead,
) noexcept nogil:
    """Leave each state's probability given the past, and return the log-likelihood."""
    cdef idx size = c.size, t
    cdef double *row
    cdef double peaks[STRETCH]
    # A logarithm per step would cost more than all the rest, so masses are multiplied up first.
    cdef double log_likelihood = 0, likelihood = 1, surprise
    for t in range(n_steps):
        row = values + t * size
        if t % STRETCH == 0:
            relative_densities(c, log_moves != NULL, min(<idx>STRETCH, n_steps - t), row, peaks)
        surprise = filter_step(
            c, log_moves, row - size if t > 0 else NULL, at_step(gains, t * size), row, ahead
        )
        if log_moves == NULL:
            likelihood, surprise = likelihood * surprise, 0
            if surprises != NULL or not 1e-200 < likelihood < 1e200:
                surprise, likelihood = log(likelihood), 1
        surprise += peaks[t % STRETCH]
        log_likelihood += surprise
        if surprises != NULL:
            surprises[t] = surprise
    return log_likelihood + log(likelihood)


cdef void backward(
    const Chain *c, const double *log_moves, idx n_steps, double *values, double *gains,
    double *counts, double *work,
) noexcept nogil:
    """Turn what `forward` left into probabilities given all steps, and add the moves expected."""
    cdef idx size = c.size, t, i, j
    cdef double *staying = take(&work, size)
    cdef double *entering = take(&work, size)
    cdef double *row
    cdef double *gain
    cdef double mass, share, ahead
    for t in range(n_steps - 2, -1, -1):
        row, gain = values + t * size, at_step(gains, (t + 1) * size)
        advance(c, log_moves, row, gain, staying)
        for j in range(size):
            ahead = staying[j]
            if log_moves == NULL:
                staying[j] = entering[j] = row[size + j] / ahead
                if gain != NULL:
                    entering[j] *= gain[j]
                    gain[j] = row[j] * c.moves[j * size + j] / ahead
                continue
            # A state that cannot be reached has no probability to pass back.
            ahead = ahead if ahead > -INFINITY else 0.0
            staying[j] = entering[j] = row[size + j] - ahead
            if gain != NULL:
                entering[j] += gain[j]
                gain[j] = exp(row[j] + log_moves[j * size + j] - ahead)
        for i in range(size):
            # From state i, every state but itself is entered.
            staying[i], entering[i] = entering[i], staying[i]
            mass = 0 if log_moves == NULL else -INFINITY
            for j in range(size if log_moves == NULL else 0):
                share = row[i] * (c.moves[i * size + j] * entering[j])
                counts[i * size + j] += share
                mass += share
            for j in range(0 if log_moves == NULL else size):
                share = row[i] + log_moves[i * size + j] + entering[j]
                counts[i * size + j] += exp(share)
                mass = log_add(mass, share)
            row[i], entering[i] = mass, staying[i]
    for j in range(size if gains != NULL and n_steps > 0 else 0):
        gains[j] = 1


cdef double infer_states(
    const Chain *c, idx n_steps, double *values, double *entries, double *surprises,
    double *counts, double *work,
) noexcept nogil:
    """Leave the states' probabilities, and return the log-likelihood. `entries` is overwritten.

    They are given the past if `counts` is NULL. Otherwise they are given all steps, the expected
    moves are added to it, and `entries` gets the chance that a step in a state continues its stay.
    `surprises`, unless NULL, gets each step's log density given the past.
    """
    cdef idx n_entries = 0 if entries == NULL else n_steps * c.size, i
    cdef double *log_moves = work + 2 * c.size if needs_logarithms(c, n_entries, entries) else NULL
    if log_moves != NULL:
        take_logarithms(c.size * c.size, c.moves, log_moves)
    else:
        loops.exponentials(n_entries, entries)
    cdef double log_likelihood = forward(c, log_moves, n_steps, values, entries, surprises, work)
    if counts != NULL:
        backward(c, log_moves, n_steps, values, entries, counts, work)
    for i in range(0 if log_moves == NULL else n_steps * c.size):
        values[i] = exp(values[i])
    return log_likelihood


cdef void viterbi(
    const Chain *c, idx n_steps, double *values, const double *entries, idx *path, double *work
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
                    if entries != NULL and i != j:
                        reached += entries[t * size + j]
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
