# The only file that calls BLAS and LAPACK. It hides Fortran order and their integer type, and
# leaves small matrices to the loops.

from scipy.linalg.cython_blas cimport ddot, dgemm, dsymv, dsyrk, dtrmm, dtrsv
from scipy.linalg.cython_lapack cimport dgeqrf, dpotrf, dpotri, dsterf, dsyevd, dsytrd, dtrtri

include "blas_int.pxi"

cdef enum:
    # dsyevd's workspace size passes 32 bits a little above this.
    MAX_NODES = 32000
    # Room per column for LAPACK's blocked algorithms.
    LAPACK_BLOCK = 64


cdef inline bint is_small(idx n) noexcept nogil:
    """Whether the loops' factorisations beat LAPACK's, which work in blocks."""
    return n <= min(loops.most_nodes, <idx>100)


cdef inline double dot(idx n, const double *x, const double *y) noexcept nogil:
    cdef blas_int size = <blas_int>n, one = 1
    return ddot(&size, <double *>x, &one, <double *>y, &one)


cdef void product(
    idx n, const double *a, bint transpose_a, const double *b, bint transpose_b, double *out
) noexcept nogil:
    """out = op(a) op(b), all n x n."""
    cdef blas_int size = <blas_int>n
    cdef char op_a = c'T' if transpose_a else c'N', op_b = c'T' if transpose_b else c'N'
    cdef double one = 1, zero = 0
    if n <= loops.most_nodes and not (transpose_a or transpose_b):
        loops.multiply(n, a, b, False, out)
        return
    dgemm(
        &op_b, &op_a, &size, &size, &size, &one, <double *>b, &size, <double *>a, &size,
        &zero, out, &size,
    )


cdef void inner_products(
    idx n_a, idx n_b, idx n, const double *a, const double *b, double *out
) noexcept nogil:
    """out = a b', for a (n_a x n) and b (n_b x n)."""
    cdef blas_int height = <blas_int>n_a, width = <blas_int>n_b, depth = <blas_int>n
    cdef double one = 1, zero = 0
    dgemm(
        "T", "N", &width, &height, &depth, &one, <double *>b, &depth, <double *>a, &depth,
        &zero, out, &width,
    )


cdef void apply_symmetric(idx n, const double *a, const double *x, double *out) noexcept nogil:
    """out = a x, from a's lower triangle."""
    cdef blas_int size = <blas_int>n, step = 1
    cdef double one = 1, zero = 0
    dsymv("U", &size, &one, <double *>a, &size, <double *>x, &step, &zero, out, &step)


cdef void gram(
    idx n_rows, idx n, const double *a, idx stride, double keep, double *out
) noexcept nogil:
    """The lower triangle of out = a'a + keep out, for a (n_rows x n). Rows are `stride` apart."""
    cdef blas_int size = <blas_int>n, depth = <blas_int>n_rows, lead = <blas_int>stride
    cdef double one = 1
    dsyrk("U", "N", &size, &depth, &one, <double *>a, &lead, &keep, out, &lead)


cdef void symmetric_product(idx n, const double *a, const double *b, double *out) noexcept nogil:
    """out = a b, where that is known to be symmetric."""
    if n <= loops.most_nodes:
        loops.multiply(n, a, b, True, out)
    else:
        product(n, a, False, b, False, out)
    mirror_lower(n, out)


cdef void apply_factor(
    idx n, const double *factor, idx n_columns, double *a, idx stride
) noexcept nogil:
    """a = factor' a, for a lower triangular factor and a (n x n_columns), rows `stride` apart."""
    cdef blas_int size = <blas_int>n, width = <blas_int>n_columns, lead = <blas_int>stride
    cdef double one = 1
    dtrmm("R", "U", "T", "N", &width, &size, &one, <double *>factor, &size, a, &lead)


cdef int cholesky(idx n, double *a) noexcept nogil:
    """Replace a's lower triangle by F, with a = F F'. The upper one is lost."""
    cdef blas_int size = <blas_int>n, info = 0
    if is_small(n):
        return OK if loops.cholesky(n, a) else INDEFINITE
    dpotrf("U", &size, a, &size, &info)
    return OK if info == 0 else INDEFINITE


cdef void invert_factored(idx n, double *a) noexcept nogil:
    """Replace the F that `cholesky` found by the lower triangle of inverse(F F')."""
    cdef blas_int size = <blas_int>n, info = 0
    if is_small(n):
        loops.invert_triangle(n, a)
        loops.square_triangle(n, a)
    else:
        dpotri("U", &size, a, &size, &info)


cdef void invert_triangle(idx n, double *a) noexcept nogil:
    """Replace the F that `cholesky` found by its inverse."""
    cdef blas_int size = <blas_int>n, info = 0
    if is_small(n):
        loops.invert_triangle(n, a)
    else:
        dtrtri("U", "N", &size, a, &size, &info)


cdef int solve_definite(idx n, double *a, double *x) noexcept nogil:
    """x = inverse(a) x, from a's lower triangle, which is destroyed."""
    cdef blas_int size = <blas_int>n, one = 1
    if cholesky(n, a) != OK:
        return INDEFINITE
    dtrsv("U", "T", "N", &size, a, &size, x, &one)
    dtrsv("U", "N", "N", &size, a, &size, x, &one)
    return OK


cdef inline idx triangularise_work(idx n) noexcept nogil:
    return (LAPACK_BLOCK + 1) * n


cdef int triangularise(idx n, double *a, double *work) noexcept nogil:
    """Replace a's lower triangle by F, with F F' = a a', without forming that product."""
    cdef blas_int size = <blas_int>n, n_work = <blas_int>(LAPACK_BLOCK * n), info = 0
    dgeqrf(&size, &size, a, &size, work, work + n, &n_work, &info)
    return OK if info == 0 else LAPACK_FAILED


cdef inline idx eigh_work(idx n) noexcept nogil:
    return 2 * n * n + (11 + LAPACK_BLOCK) * n + 4


cdef int eigh(idx n, double *a, double *values, double *work) noexcept nogil:
    """Ascending eigenvalues of symmetric a, whose rows become the eigenvectors."""
    cdef blas_int size = <blas_int>n, n_integers = <blas_int>(5 * n + 3), info = 0
    cdef blas_int n_work = <blas_int>(eigh_work(n) - n_integers)
    # dsyevd reports success on NaN.
    if not all_finite(n * n, a):
        return NOT_FINITE
    dsyevd(
        "V", "L", &size, a, &size, values, work, &n_work, <blas_int *>(work + n_work),
        &n_integers, &info,
    )
    return OK if info == 0 else LAPACK_FAILED


# A tridiagonal matrix is its n diagonal entries and then n more, of which the k-th joins k - 1 and
# k. The first of those is zero.

cdef inline idx tridiagonalise_work(idx n) noexcept nogil:
    return (LAPACK_BLOCK + 1) * n


cdef int tridiagonalise(idx n, double *a, double *out, double *work) noexcept nogil:
    """Write a tridiagonal matrix that has the eigenvalues of symmetric a, which is lost."""
    cdef blas_int size = <blas_int>n, n_work = <blas_int>(LAPACK_BLOCK * n), info = 0
    if is_small(n):
        loops.tridiagonalise(n, a, out, out + n)
    else:
        out[n] = 0
        dsytrd("L", &size, a, &size, out, out + n + 1, work, work + n, &n_work, &info)
    return OK if all_finite(2 * n, out) else NOT_FINITE


cdef int diagonalise(idx n, double *tridiagonal) noexcept nogil:
    """Replace it by the diagonal matrix of its ascending eigenvalues."""
    cdef blas_int size = <blas_int>n, info = 0
    dsterf(&size, tridiagonal, tridiagonal + n + 1, &info)
    clear(n, tridiagonal + n)
    return OK if info == 0 else LAPACK_FAILED
