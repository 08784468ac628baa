# The loops that are compiled once per instruction set.

from libc.stdlib cimport getenv
from libc.string cimport strcmp

cdef extern from "loops.h" nogil:
    enum:
        WIDTH "GRAPHHEAT_WIDTH"

    ctypedef struct Sparse "graphheat_sparse":
        idx n
        idx *starts
        idx *columns
        double *entries

    ctypedef struct Loops "graphheat_loops":
        const char *name
        void (*transpose)(idx, idx, const double *, double *, idx) noexcept nogil
        void (*centre)(idx, idx, const double *, const double *, double *, idx) noexcept nogil
        void (*square_norms)(idx, idx, const double *, idx, double *) noexcept nogil
        void (*exp_below)(idx, double *, const double *, double *) noexcept nogil
        void (*gather)(
            idx, idx, const double *, const idx *, const double *, const double *, double *, idx
        ) noexcept nogil
        void (*recur)(const Sparse *, const double *, const double *, double *) noexcept nogil
        void (*edge_products)(
            idx, const idx *, const double *, const double *, const double *, double, double *
        ) noexcept nogil

    const Loops *graphheat_pick_loops(int portable)

# Set once, at import.
cdef const char *requested_simd = getenv("GHMM_SIMD")
cdef const Loops *loops = graphheat_pick_loops(
    requested_simd != NULL and strcmp(requested_simd, "baseline") == 0
)
