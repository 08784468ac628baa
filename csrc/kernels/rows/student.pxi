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
    idx n, const double *record, const Histogram *h, double nu
) noexcept nogil:
    cdef double logs[N_BINS]
    cdef idx i
    clear(h.size, logs)
    loops.add_logs(h.size, -0.5, 1 / nu, h.distances, logs)
    cdef double value = nu * dot(h.size, h.weights, logs) + dot(h.size, h.by_dimension, logs)
    for i in range(n + 1):
        if record[2 * N_BINS + i] > 0:
            value += record[2 * N_BINS + i] * student_constant(nu, i)
    return value


cdef double likeliest_freedom(idx n, const double *record) noexcept nogil:
    """A golden-section search over log nu, to a few parts in a thousand."""
    cdef double ratio = (sqrt(5.0) - 1) / 2, near = log(LEAST_FREEDOM), far = log(MOST_FREEDOM)
    cdef double best = near + ratio * (far - near), trial, reached
    cdef Histogram h
    read_histogram(record, &h)
    cdef double value = record_likelihood(n, record, &h, exp(best))
    cdef idx _
    # The best point lies nearer to `far`, and the next trial mirrors it.
    for _ in range(16):
        trial = near + far - best
        reached = record_likelihood(n, record, &h, exp(trial))
        if reached > value:
            far, best, value = best, trial, reached
        else:
            near, far = far, trial
    return exp(best)
