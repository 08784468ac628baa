# The loops that are compiled once per instruction set.

from libc.stdlib cimport getenv

cdef extern from "loops.h" nogil:
    enum:
        WIDTH "GRAPHHEAT_WIDTH"
        TILE "GRAPHHEAT_TILE"

    ctypedef struct Sparse "graphheat_sparse":
        idx n
        idx *starts
        idx *columns
        double *entries

    ctypedef struct Loops "graphheat_loops":
        const char *name
        idx most_nodes
        void (*exponentials)(idx, double *) noexcept nogil
        void (*add_logs)(idx, double, double, const double *, double *) noexcept nogil
        void (*transpose)(idx, idx, const double *, double *, idx) noexcept nogil
        void (*centre)(idx, idx, const double *, const double *, double *, idx) noexcept nogil
        void (*square_norms)(idx, idx, const double *, idx, double *) noexcept nogil
        void (*distances)(
            idx, idx, const double *, idx, const double *, const double *, double *, double *,
            const double *, idx,
        ) noexcept nogil
        void (*leave_out)(
            idx, double, double, double, const double *, const double *, double *, double *
        ) noexcept nogil
        void (*normalise)(idx, idx, double *, idx, double *, double *) noexcept nogil
        void (*gather)(
            idx, idx, const double *, const idx *, double *, const double *, double *, idx
        ) noexcept nogil
        void (*add_gram)(idx, idx, const double *, idx, double *) noexcept nogil
        double (*fill_gaps)(
            idx, const double *, idx, const idx *, bint, double *, idx, double *
        ) noexcept nogil
        void (*subtract_lag)(idx, double, double, const double *, double *) noexcept nogil
        void (*weigh_line)(idx, const double *, double, const double *, double *) noexcept nogil
        void (*combine)(
            idx, const double *, const double *, idx, idx, double, double *
        ) noexcept nogil
        bint (*cholesky)(idx, double *) noexcept nogil
        void (*invert_triangle)(idx, double *) noexcept nogil
        void (*square_triangle)(idx, double *) noexcept nogil
        void (*tridiagonalise)(idx, double *, double *, double *) noexcept nogil
        void (*multiply)(idx, const double *, const double *, bint, double *) noexcept nogil
        void (*recur)(const Sparse *, const double *, const double *, double *) noexcept nogil
        void (*edge_products)(
            idx, const idx *, const double *, const double *, const double *, double, double *
        ) noexcept nogil

    const Loops *graphheat_pick_loops(const char *most)

# Set once, at import.
cdef const Loops *loops = graphheat_pick_loops(getenv("GHMM_SIMD"))
