# graphheat.h as ghmm's own two extensions see it. Not installed.

cdef extern from "graphheat.h" nogil:
    enum:
        ABI_VERSION "GRAPHHEAT_ABI_VERSION"
        FEATURE_VERSION "GRAPHHEAT_FEATURE_VERSION"
        OK "GRAPHHEAT_OK"
        NOT_CONVERGED "GRAPHHEAT_NOT_CONVERGED"
        SINGULAR "GRAPHHEAT_SINGULAR"
        NULL_POINTER "GRAPHHEAT_NULL_POINTER"
        BAD_SIZE "GRAPHHEAT_BAD_SIZE"
        BAD_VALUE "GRAPHHEAT_BAD_VALUE"
        NOT_FINITE "GRAPHHEAT_NOT_FINITE"
        SMALL_WORKSPACE "GRAPHHEAT_SMALL_WORKSPACE"
        ASYMMETRIC "GRAPHHEAT_ASYMMETRIC"
        INDEFINITE "GRAPHHEAT_INDEFINITE"
        LAPACK_FAILED "GRAPHHEAT_LAPACK_FAILED"

    const char *CAPSULE_NAME "GRAPHHEAT_CAPSULE_NAME"

    ctypedef struct Report "graphheat_report":
        ptrdiff_t n_iter
        double gap

    ctypedef struct Mixture "graphheat_mixture":
        ptrdiff_t n_nodes
        ptrdiff_t n_components
        const double *weights
        const double *means
        const double *factors
        const double *log_dets

    ctypedef struct Statistics "graphheat_statistics":
        double log_likelihood
        double *counts
        double *sums
        double *scatters

    ctypedef struct LagArrays "graphheat_lags":
        ptrdiff_t n_lags
        const double *autoregression
        const double *means
        const double *factors
        const double *log_dets
        const double *degrees_of_freedom
        double memory

    ctypedef struct Api "graphheat_api":
        int abi_version
        int feature_version
        const char *(*status_message)(int) noexcept nogil
        int (*workspace_size)(ptrdiff_t, ptrdiff_t, size_t *) noexcept nogil
        int (*nearest_laplacian)(
            ptrdiff_t, const double *, double, const unsigned char *, double, ptrdiff_t,
            double *, Report *, double *, size_t,
        ) noexcept nogil
        int (*graph_from_covariance)(
            ptrdiff_t, const double *, double, double, const unsigned char *, double, ptrdiff_t,
            double *, Report *, double *, size_t,
        ) noexcept nogil
        int (*heat_kernel)(
            ptrdiff_t, const double *, double, double *, double *, size_t
        ) noexcept nogil
        int (*heat_factor)(
            ptrdiff_t, const double *, const double *, double, double *, double *, double *, size_t
        ) noexcept nogil
        int (*sweep)(
            const Mixture *, ptrdiff_t, const double *, const double *, double *, Statistics *,
            double *, size_t,
        ) noexcept nogil
        int (*signed_heat_factor)(
            ptrdiff_t, const double *, const double *, double, double *, double *, double *, size_t
        ) noexcept nogil
        int (*score)(
            const Mixture *, const double *, ptrdiff_t, const double *, double *, double *,
            double *, size_t,
        ) noexcept nogil
        int (*log_joints)(
            const Mixture *, const double *, ptrdiff_t, const double *, double *, double *, size_t
        ) noexcept nogil
        int (*chain_states)(
            ptrdiff_t, const double *, const double *, double, ptrdiff_t, double *, double *,
            double *, double *, size_t,
        ) noexcept nogil
        int (*chain_path)(
            ptrdiff_t, const double *, const double *, double, ptrdiff_t, double *, ptrdiff_t *,
            double *, size_t,
        ) noexcept nogil
        int (*covariance_factor)(
            ptrdiff_t, const double *, double *, double *, double *, size_t
        ) noexcept nogil
        int (*lagged_workspace_size)(ptrdiff_t, ptrdiff_t, ptrdiff_t, size_t *) noexcept nogil
        int (*lagged_evidence)(
            const Mixture *, const double *, double, const LagArrays *, ptrdiff_t, const double *,
            double *, double *, double *, size_t,
        ) noexcept nogil
        int (*lagged_chain_states)(
            ptrdiff_t, const double *, const double *, ptrdiff_t, double *, double *, double *,
            double *, double *, size_t,
        ) noexcept nogil
        int (*lagged_chain_path)(
            ptrdiff_t, const double *, const double *, ptrdiff_t, double *, const double *,
            ptrdiff_t *, double *, size_t,
        ) noexcept nogil
        int (*filter_row)(
            const Mixture *, const double *, double, const LagArrays *, const double *,
            const double *, ptrdiff_t, const double *, double *, double *, size_t,
        ) noexcept nogil

cdef extern from "graphheat.h":
    const Api *graphheat_import() except NULL
