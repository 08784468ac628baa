# The exponential of a small, well-conditioned Laplacian from matrix products alone.
#
# Up to a few hundred nodes, a dozen products take a fraction of an eigendecomposition's time.
# But they give the small eigenvalues only to the rounding error of the largest.

cdef enum:
    SERIES_MAX_NODES = 256

# The largest condition number that is left to products and to Cholesky's factorisation.
cdef double WELL_CONDITIONED = 1e8


cdef inline idx series_work(idx n) noexcept nogil:
    return 5 * n * n


cdef bint series_exponential(
    idx n, const double *adjacency, double time, double *out, double *work
) noexcept nogil:
    """out = exp(time L), by scaling and squaring a Taylor polynomial; or False if unsuited."""
    cdef idx size = n * n, n_squarings = 0, i, block, _
    cdef double *powers = take(&work, 4 * size)
    cdef double coefficients[16]
    cdef double centre = 0, gain = 1, trace = 0
    if n > SERIES_MAX_NODES:
        return False
    for i in range(n):
        work[i] = total_magnitude(n, adjacency + i * n)
        centre = max(centre, time * work[i])
    if not centre < log(WELL_CONDITIONED) - 1:
        return False
    # The spectrum lies within `centre` of `centre`, and sixteen terms are exact within 0.7.
    while gain * centre > 0.7:
        gain /= 2
        n_squarings += 1
    for i in range(size):
        powers[i] = -gain * time * adjacency[i]
    for i in range(n):
        powers[i * n + i] += gain * (time * work[i] - centre)
    for i in range(1, 4):
        product(n, powers + (i - 1) * size, False, powers, False, powers + i * size)
    coefficients[0] = exp(gain * centre)
    for i in range(1, 16):
        coefficients[i] = coefficients[i - 1] / i

    # Horner's rule in the fourth power (Paterson and Stockmeyer, 1973).
    clear(size, work)
    for block in range(3, -1, -1):
        if block < 3:
            product(n, out, False, powers + 3 * size, False, work)
        for i in range(size):
            out[i] = (
                work[i] + coefficients[4 * block + 3] * powers[2 * size + i]
                + coefficients[4 * block + 2] * powers[size + i]
                + coefficients[4 * block + 1] * powers[i]
            )
        for i in range(n):
            out[i * n + i] += coefficients[4 * block]
    for _ in range(n_squarings):
        product(n, out, False, out, False, work)
        copy(size, work, out)
    for i in range(n):
        trace += out[i * n + i]
    return trace < WELL_CONDITIONED
