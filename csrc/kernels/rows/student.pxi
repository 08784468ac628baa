# Student tails: the density, and the degrees of freedom nu from a record of squared distances d.
#
# In p dimensions the log density exceeds that of the Gaussian at its mean by
#
#     student_constant(nu, p) - (nu + p) / 2 log(1 + d / nu).
#
# Rows with missing cells differ in p. The last term is linear in p, so one cluster's record is
# a histogram of d, a second one weighted by p, and the weight of rows at each p.

cdef enum:
    BINS_PER_OCTAVE = 8
    # The bins run from 2^LOWEST_OCTAVE to 2^40.
    LOWEST_OCTAVE = -8
    N_BINS = 48 * BINS_PER_OCTAVE + 1

cdef double LEAST_FREEDOM = 1, MOST_FREEDOM = 1000
# Raising the nearer half of a true Student's distances to their median multiplies its nu by about
# 1.5. Between these two multiples, the floor rises from zero to its share of the median.
cdef double SOUND = 1.6, CROWDED = 1.9, HIGHEST_FLOOR = 0.75
# A nu far above this is as good as infinite in that comparison.
cdef double LIGHT = 25


cdef inline idx record_size(idx n) noexcept nogil:
    return 2 * N_BINS + n + 1


cdef double student_constant(double nu, double p) noexcept nogil:
    if nu > 1e6 * (p + 1):
        # The difference below would be lost in rounding.
        return p * (p - 2) / (4 * nu)
    return lgamma((nu + p) / 2) - lgamma(nu / 2) - p / 2 * log(nu / 2)


cdef inline void record_distance(double d, idx p, double weight, double *record) noexcept nogil:
    """Share the weight between the two bins around d, so that the mean of d is kept."""
    # A double's bits count its octave, and then run evenly through it.
    cdef int64_t bits = 0
    memcpy(&bits, &d, sizeof(double))
    cdef double position = (bits / 4503599627370496.0 - 1023 - LOWEST_OCTAVE) * BINS_PER_OCTAVE
    position = min(positive_part(position), N_BINS - 1.000001)
    cdef idx below = <idx>position
    cdef double upper = weight * (position - below)
    record[below] += weight - upper
    record[below + 1] += upper
    record[N_BINS + below] += p * (weight - upper)
    record[N_BINS + below + 1] += p * upper
    record[2 * N_BINS + p] += weight


cdef struct Histogram:
    # The bins from the first that is used to the last: their distances, and their two weights.
    idx size
    const double *weights
    const double *by_dimension
    double distances[N_BINS]


cdef void read_histogram(const double *record, Histogram *h) noexcept nogil:
    cdef idx first = 0, last = N_BINS, i
    while first < last and record[first] == 0:
        first += 1
    while first < last and record[last - 1] == 0:
        last -= 1
    h.size, h.weights, h.by_dimension = last - first, record + first, record + N_BINS + first
    for i in range(first, last):
        h.distances[i - first] = ldexp(
            1 + <double>(i % BINS_PER_OCTAVE) / BINS_PER_OCTAVE,
            <int>(i // BINS_PER_OCTAVE) + LOWEST_OCTAVE,
        )


cdef double record_likelihood(
    idx n, const double *record, const Histogram *h, const double *distances, double nu
) noexcept nogil:
    cdef double logs[N_BINS]
    cdef idx i
    clear(h.size, logs)
    loops.add_logs(h.size, -0.5, 1 / nu, distances, logs)
    cdef double value = nu * dot(h.size, h.weights, logs) + dot(h.size, h.by_dimension, logs)
    for i in range(n + 1):
        if record[2 * N_BINS + i] > 0:
            value += record[2 * N_BINS + i] * student_constant(nu, i)
    return value


cdef double likeliest_freedom(
    idx n, const double *record, const Histogram *h, double floor, double unit
) noexcept nogil:
    """A golden-section search over log nu, to a few parts in a thousand.

    The distances are first raised to `floor` for each cell, and divided by `unit`.
    """
    cdef double ratio = (sqrt(5.0) - 1) / 2, near = log(LEAST_FREEDOM), far = log(MOST_FREEDOM)
    cdef double best = near + ratio * (far - near), trial, reached, n_cells
    cdef double distances[N_BINS]
    cdef idx i
    for i in range(h.size):
        n_cells = h.by_dimension[i] / h.weights[i] if h.weights[i] > 0 else 0.0
        distances[i] = max(h.distances[i], floor * n_cells) / unit
    cdef double value = record_likelihood(n, record, h, distances, exp(best))
    # The best point lies nearer to `far`, and the next trial mirrors it.
    for i in range(16):
        trial = near + far - best
        reached = record_likelihood(n, record, h, distances, exp(trial))
        if reached > value:
            far, best, value = best, trial, reached
        else:
            near, far = far, trial
    return exp(best)


cdef double usual_distance(const Histogram *h) noexcept nogil:
    """The median distance per cell, apart from the rows at the centre, which may be most."""
    cdef double n_cells = total(h.size, h.by_dimension) / total(h.size, h.weights), left, below
    cdef idx i = 0
    while i < h.size - 1 and h.distances[i] < n_cells / 10:
        i += 1
    left = total(h.size - i, h.weights + i) / 2
    while i < h.size - 1 and left > h.weights[i]:
        left -= h.weights[i]
        i += 1
    below = left / h.weights[i] - 0.5
    return h.distances[i] * exp(below * log(2.0) / BINS_PER_OCTAVE) / n_cells


cdef double fit_student(idx n, const double *record, double *floor) noexcept nogil:
    """Return nu, and write the floor under the distances, unless `floor` is NULL.

    The likelihood has no bound where rows coincide or lie in a subspace (Kent and Tyler, 1991):
    nu falls, those rows get all the weight, and the shape shrinks onto them. Such rows crowd the
    centre more than the tails account for, and only then is there a floor. The shape may have
    begun to shrink by that time, so the distances are taken relative to their median.
    """
    cdef Histogram h
    read_histogram(record, &h)
    if not total(h.size, h.by_dimension) > 1e-200:
        return MOST_FREEDOM
    if floor == NULL:
        return likeliest_freedom(n, record, &h, 0, 1)
    cdef double usual = usual_distance(&h)
    cdef double whole = likeliest_freedom(n, record, &h, 0, usual)
    cdef double outer = likeliest_freedom(n, record, &h, usual, usual)
    cdef double multiple = (1 / whole + 1 / LIGHT) / (1 / outer + 1 / LIGHT)
    cdef double crowding = min(positive_part((multiple - SOUND) / (CROWDED - SOUND)), 1)
    floor[0] = crowding * HIGHEST_FLOOR * usual
    return likeliest_freedom(n, record, &h, floor[0], exp(crowding * log(usual)))
