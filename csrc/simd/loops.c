/* Compiled once per instruction set. */
#include "loops.h"

#include "elementary.h"

#include "dense.h"
#include "rows.h"
#include "gaps.h"
#include "lags.h"
#include "product.h"
#include "sparse.h"

#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)
#define QUOTE_(a) #a
#define QUOTE(a) QUOTE_(a)

const graphheat_loops JOIN(graphheat_loops_, GRAPHHEAT_VARIANT) = {
    QUOTE(GRAPHHEAT_VARIANT), MOST_NODES,
    exponentials, add_logs,
    transpose, centre, square_norms, distances, leave_out, normalise, gather, add_gram, fill_gaps,
    subtract_lag, weigh_line,
    combine, cholesky, invert_triangle, square_triangle, tridiagonalise, multiply,
    recur, edge_products,
};
