# Sums over the eigenvalues of a tridiagonal matrix T, from the pivots of its factorisation. They
# take n steps, where the eigenvalues themselves take longer than T did.

cdef double log_determinant(idx n, const double *t, double gain, double shift) noexcept nogil:
    """Of gain T + shift I; or minus infinity, if that is not positive definite."""
    cdef double pivot = 1, product = 1, result = 0, beside
    cdef idx k
    for k in range(n):
        beside = gain * t[n + k]
        pivot = gain * t[k] + shift - beside * beside / pivot
        if not pivot > 0:
            return -INFINITY
        product *= pivot
        if not 1e-100 < product < 1e100:
            result, product = result + log(product), 1
    return result + log(product)


cdef (double, double) inverse_traces(idx n, const double *t, double shift) noexcept nogil:
    """The traces of inverse(T + shift I) and of its square, as derivatives of the above."""
    # The last pivot's inverse, and its two derivatives by the shift, over itself.
    cdef double inverse = 1, slope = 0, bend = 0, first = 0, second = 0, lost
    cdef idx k
    for k in range(n):
        lost = t[n + k] * t[n + k] * inverse
        inverse = 1 / (t[k] + shift - lost)
        bend = lost * (bend - 2 * slope * slope) * inverse
        slope = (1 + lost * slope) * inverse
        first += slope
        second += slope * slope - bend
    return first, second
