/* The kernels of the Python package ghmm, for other extension modules in C or C++.
 *
 *     const graphheat_api *api = graphheat_import();    once, holding the GIL
 *     if (api == NULL) return NULL;                     an exception is set
 *
 * The table's functions need no GIL, allocate nothing and keep no state. Arrays are dense,
 * row-major and owned by the caller, and must not overlap. Each function returns a status.
 * The page docs/compiled-interface.md has the full contract.
 */
#ifndef GRAPHHEAT_H
#define GRAPHHEAT_H

#include <Python.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The layout of everything below. A module runs only with the ABI version it was built for. */
#define GRAPHHEAT_ABI_VERSION 1
/* Raised when functions are appended. A module runs with this feature version or a later one. */
#define GRAPHHEAT_FEATURE_VERSION 3

#define GRAPHHEAT_CAPSULE_NAME "ghmm._core._C_API"

/* Positive: the outputs are usable, with a caveat. Negative: they are unspecified. */
enum {
    GRAPHHEAT_OK = 0,
    GRAPHHEAT_NOT_CONVERGED = 1,
    GRAPHHEAT_SINGULAR = 2,
    GRAPHHEAT_NULL_POINTER = -1,
    GRAPHHEAT_BAD_SIZE = -2,
    GRAPHHEAT_BAD_VALUE = -3,
    GRAPHHEAT_NOT_FINITE = -4,
    GRAPHHEAT_SMALL_WORKSPACE = -5,
    GRAPHHEAT_ASYMMETRIC = -6,
    GRAPHHEAT_INDEFINITE = -7,
    GRAPHHEAT_LAPACK_FAILED = -8
};

/* How a solve ended. The objective is within `gap` of its minimum. */
typedef struct {
    ptrdiff_t n_iter;
    double gap;
} graphheat_report;

/* K Gaussians on N nodes. */
typedef struct {
    ptrdiff_t n_nodes;
    ptrdiff_t n_components;
    const double *weights;  /* K: mixing proportions */
    const double *means;    /* K x N */
    const double *factors;  /* K x N x N: lower triangular F, with precision F F' */
    const double *log_dets; /* K: log determinants of the covariances */
} graphheat_mixture;

/* Running totals over rows x, with r the row's weight times its responsibility. */
typedef struct {
    double log_likelihood;
    double *counts;   /* K: sum of r */
    double *sums;     /* K x N: sum of r (x - mean) */
    double *scatters; /* K x N x N: sum of r (x - mean)(x - mean)' */
} graphheat_statistics;

/* Each cluster's autoregression about its mean, and the density of the innovations that it leaves. */
typedef struct {
    ptrdiff_t n_lags;
    const double *autoregression;     /* K x n_lags x N, the first lag first */
    const double *means;              /* K x N */
    const double *factors;            /* K x N x N, as in graphheat_mixture */
    const double *log_dets;           /* K */
    const double *degrees_of_freedom; /* K, or NULL for Gaussians */
    double memory;
} graphheat_lags;

typedef struct {
    int abi_version;
    int feature_version;

    /* A static string that describes a status. */
    const char *(*status_message)(int status);

    /* The number of doubles of workspace that is enough for every function below but
     * lagged_evidence and filter_row. */
    int (*workspace_size)(ptrdiff_t n_nodes, ptrdiff_t n_components, size_t *n_work);

    /* Minimise ||L(W) - target||_F^2 + penalty sum_ij W_ij. `adjacency` holds a warm start (or
     * zeros) on entry. `mask` (N x N, nonzero where an edge is allowed) and `report` may be NULL. */
    int (*nearest_laplacian)(ptrdiff_t n_nodes, const double *target, double penalty,
                             const unsigned char *mask, double tol, ptrdiff_t max_iter,
                             double *adjacency, graphheat_report *report, double *work,
                             size_t n_work);

    /* Minimise ||log(covariance) + 2 tau L(W)||_F^2 + beta sum_ij W_ij, otherwise as above. */
    int (*graph_from_covariance)(ptrdiff_t n_nodes, const double *covariance, double tau,
                                 double beta, const unsigned char *mask, double tol,
                                 ptrdiff_t max_iter, double *adjacency, graphheat_report *report,
                                 double *work, size_t n_work);

    /* kernel = exp(-time L). */
    int (*heat_kernel)(ptrdiff_t n_nodes, const double *adjacency, double time, double *kernel,
                       double *work, size_t n_work);

    /* The `factor` and `log_det` of the covariance diag(scales) exp(-2 tau L) diag(scales).
     * NULL scales are ones. */
    int (*heat_factor)(ptrdiff_t n_nodes, const double *adjacency, const double *scales,
                       double tau, double *factor, double *log_det, double *work, size_t n_work);

    /* Write the rows' responsibilities (n_rows x K) and add the rows to `statistics`.
     * Either output may be NULL; NULL row weights are ones. */
    int (*sweep)(const graphheat_mixture *mixture, ptrdiff_t n_rows, const double *rows,
                 const double *row_weights, double *responsibilities,
                 graphheat_statistics *statistics, double *work, size_t n_work);

    /* From feature version 2. */

    /* As heat_factor, for weights of either sign: L = diag(|W| 1) - W. */
    int (*signed_heat_factor)(ptrdiff_t n_nodes, const double *adjacency, const double *scales,
                              double tau, double *factor, double *log_det, double *work,
                              size_t n_work);

    /* Write the rows' log densities (n_rows) and responsibilities (n_rows x K); either may be NULL.
     * Cluster k is a Student with degrees_of_freedom[k], or Gaussian if that is infinite or the
     * array is NULL. NaN marks a missing cell, which is integrated out. */
    int (*score)(const graphheat_mixture *mixture, const double *degrees_of_freedom,
                 ptrdiff_t n_rows, const double *rows, double *log_densities,
                 double *responsibilities, double *work, size_t n_work);

    /* As score, but write log(weight x density) for each row and cluster (n_rows x K). With
     * weights of one, these are the values that the chain's functions take. */
    int (*log_joints)(const graphheat_mixture *mixture, const double *degrees_of_freedom,
                      ptrdiff_t n_rows, const double *rows, double *values, double *work,
                      size_t n_work);

    /* Turn one recording's log densities (n_rows x K), each divided by `memory`, into the states'
     * probabilities, in place. If `move_counts` is NULL they are given the past. Otherwise they are
     * given all rows, and the expected moves are added to it (K x K). `log_likelihood` may be NULL. */
    int (*chain_states)(ptrdiff_t n_states, const double *startprob, const double *transmat,
                        double memory, ptrdiff_t n_rows, double *values, double *move_counts,
                        double *log_likelihood, double *work, size_t n_work);

    /* Write the likeliest path (n_rows) for the same arguments. `values` is overwritten. */
    int (*chain_path)(ptrdiff_t n_states, const double *startprob, const double *transmat,
                      double memory, ptrdiff_t n_rows, double *values, ptrdiff_t *path,
                      double *work, size_t n_work);

    /* From feature version 3. */

    /* The `factor` and `log_det` of a positive definite covariance. */
    int (*covariance_factor)(ptrdiff_t n_nodes, const double *covariance, double *factor,
                             double *log_det, double *work, size_t n_work);

    /* The number of doubles of workspace that is enough for every function, with so many lags. */
    int (*lagged_workspace_size)(ptrdiff_t n_nodes, ptrdiff_t n_components, ptrdiff_t n_lags,
                                 size_t *n_work);

    /* For one recording under a chain with lags, write each row's evidence for each cluster, and
     * what that gains if the row is the first of a stay (both n_rows x K). The mixture's weights
     * do not count. The first n_lags rows have no past. NaN marks a missing cell. */
    int (*lagged_evidence)(const graphheat_mixture *mixture, const double *degrees_of_freedom,
                           double memory, const graphheat_lags *lags, ptrdiff_t n_rows,
                           const double *rows, double *values, double *entries, double *work,
                           size_t n_work);

    /* As chain_states, for what lagged_evidence wrote. `entries` is overwritten. */
    int (*lagged_chain_states)(ptrdiff_t n_states, const double *startprob, const double *transmat,
                               ptrdiff_t n_rows, double *values, double *entries,
                               double *move_counts, double *log_likelihood, double *work,
                               size_t n_work);

    /* As chain_path, for what lagged_evidence wrote. */
    int (*lagged_chain_path)(ptrdiff_t n_states, const double *startprob, const double *transmat,
                             ptrdiff_t n_rows, double *values, const double *entries,
                             ptrdiff_t *path, double *work, size_t n_work);

    /* Take the filter on by one row, which has n_earlier before it in its recording. `rows` has the
     * last min(n_earlier, n_lags) of those, oldest first, and then the new one. `lags` may be NULL.
     * `log_probabilities` (K) holds the last row's, unless n_earlier is 0, and gets the new row's;
     * on failure it stays as it was. The mixture's weights do not count. The workspace is that of
     * lagged_workspace_size, for one lag at least. */
    int (*filter_row)(const graphheat_mixture *mixture, const double *degrees_of_freedom,
                      double memory, const graphheat_lags *lags, const double *startprob,
                      const double *transmat, ptrdiff_t n_earlier, const double *rows,
                      double *log_probabilities, double *work, size_t n_work);
} graphheat_api;

/* Import ghmm and return its table, valid until the interpreter exits; or raise and return NULL. */
static inline const graphheat_api *graphheat_import(void)
{
    const graphheat_api *api = (const graphheat_api *)PyCapsule_Import(GRAPHHEAT_CAPSULE_NAME, 0);
    if (api == NULL)
        return NULL;
    if (api->abi_version != GRAPHHEAT_ABI_VERSION) {
        PyErr_Format(PyExc_ImportError,
                     "this module was built for ghmm's ABI version %d, but the installed ghmm has "
                     "ABI version %d: rebuild the module",
                     GRAPHHEAT_ABI_VERSION, api->abi_version);
        return NULL;
    }
    if (api->feature_version < GRAPHHEAT_FEATURE_VERSION) {
        PyErr_Format(PyExc_ImportError,
                     "this module was built for ghmm's feature version %d, but the installed ghmm "
                     "has feature version %d: upgrade ghmm",
                     GRAPHHEAT_FEATURE_VERSION, api->feature_version);
        return NULL;
    }
    return api;
}

#ifdef __cplusplus
}
#endif

#endif
