# Names that every kernel uses, and elementary loops over vectors and matrices.

from libc.float cimport DBL_EPSILON
from libc.math cimport (
    INFINITY, M_PI, NAN, cos, exp, fabs, isfinite, isnan, ldexp, lgamma, log, log1p, sqrt,
)
from libc.stdint cimport int64_t
from libc.string cimport memcmp, memcpy, memmove, memset, strcmp

from graphheat_h cimport (
    ABI_VERSION, ASYMMETRIC, BAD_SIZE, BAD_VALUE, CAPSULE_NAME, FEATURE_VERSION, INDEFINITE,
    LAPACK_FAILED, NOT_CONVERGED, NOT_FINITE, NULL_POINTER, OK, SINGULAR, SMALL_WORKSPACE, Api,
    LagArrays, Mixture, Report, Statistics,
)

ctypedef ptrdiff_t idx


cdef inline double *take(double **work, idx size) noexcept nogil:
    """Cut `size` doubles off the front of a workspace."""
    work[0] += size
    return work[0] - size


cdef inline double *on_cache_line(double *work) noexcept nogil:
    """Skip up to seven doubles."""
    return work + (8 - <size_t>work // sizeof(double) % 8) % 8


cdef inline void copy(idx n, const double *source, double *out) noexcept nogil:
    memcpy(out, source, n * sizeof(double))


cdef inline void clear(idx n, double *out) noexcept nogil:
    memset(out, 0, n * sizeof(double))


cdef inline void add_scaled(idx n, double gain, const double *x, double *out) noexcept nogil:
    cdef idx i
    for i in range(n):
        out[i] += gain * x[i]


cdef inline double positive_part(double x) noexcept nogil:
    return x if x > 0 else 0.0


cdef inline double total(idx n, const double *x) noexcept nogil:
    # Four running sums, because compilers may not reorder one.
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef idx i
    for i in range(n // 4):
        a += x[4 * i]
        b += x[4 * i + 1]
        c += x[4 * i + 2]
        d += x[4 * i + 3]
    for i in range(n - n % 4, n):
        a += x[i]
    return (a + b) + (c + d)


cdef inline double total_magnitude(idx n, const double *x) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef idx i
    for i in range(n // 4):
        a += fabs(x[4 * i])
        b += fabs(x[4 * i + 1])
        c += fabs(x[4 * i + 2])
        d += fabs(x[4 * i + 3])
    for i in range(n - n % 4, n):
        a += fabs(x[i])
    return (a + b) + (c + d)


cdef inline double total_log(idx n, const double *x) noexcept nogil:
    cdef double result = 0
    cdef idx i
    for i in range(n):
        result += log(x[i])
    return result


cdef inline double largest_magnitude(idx n, const double *x) noexcept nogil:
    cdef double result = 0
    cdef idx i
    for i in range(n):
        result = max(result, fabs(x[i]))
    return result


cdef bint all_finite(idx n, const double *x) noexcept nogil:
    cdef idx i
    for i in range(n):
        if not isfinite(x[i]):
            return False
    return True


cdef void mirror_lower(idx n, double *a) noexcept nogil:
    """Copy the lower triangle onto the upper one, in tiles that stay in cache."""
    cdef idx tile, i, j
    for tile in range(0, n, 16):
        for j in range(min(tile + 16, n)):
            for i in range(max(tile, j + 1), min(tile + 16, n)):
                a[j * n + i] = a[i * n + j]


cdef void scale_both_sides(idx n, const double *u, double *a) noexcept nogil:
    """a = diag(u) a diag(u)."""
    cdef idx i, j
    cdef double gain
    for i in range(n):
        gain = u[i]
        for j in range(n):
            a[i * n + j] = gain * a[i * n + j] * u[j]


# A graph is solved for as a vector over pairs: (i, j) with j < i sits at first_pair(i) + j.

cdef inline idx first_pair(idx i) noexcept nogil:
    return i * (i - 1) // 2


cdef void pair_degrees(idx n, const double *w, double *degrees) noexcept nogil:
    cdef idx i
    for i in range(n):
        degrees[i] = total(i, w + first_pair(i))
        add_scaled(i, 1.0, w + first_pair(i), degrees)


cdef void unpack_pairs(idx n, const double *w, double *adjacency) noexcept nogil:
    cdef idx i
    for i in range(n):
        copy(i, w + first_pair(i), adjacency + i * n)
        adjacency[i * n + i] = 0
    mirror_lower(n, adjacency)
