# cython: language_level=3, wraparound=False, cdivision=True, initializedcheck=False
# cython: auto_pickle=False
"""The compiled core. Private: programs use ghmm, ghmm.cython_api or graphheat.h."""

# One translation unit, so that the small loops inline across files. Each file uses only the
# ones above it. Kernels are nogil, allocate nothing and take row-major arrays; each `x_work`
# gives the number of doubles that `x` needs in its `work` argument.

include "kernels/common.pxi"
include "kernels/simd.pxi"
include "kernels/linalg.pxi"

# Functions of matrices.
include "kernels/matrices/conjugate.pxi"
include "kernels/matrices/spectral.pxi"
include "kernels/matrices/tridiagonal.pxi"
include "kernels/matrices/series.pxi"
include "kernels/matrices/logarithm.pxi"
include "kernels/matrices/chebyshev.pxi"
include "kernels/matrices/balance.pxi"

# Graph solvers, from a cluster's moments.
include "kernels/graphs/fista.pxi"
include "kernels/graphs/dual.pxi"
include "kernels/graphs/nearest.pxi"
include "kernels/graphs/smooth.pxi"
include "kernels/graphs/moments.pxi"
include "kernels/graphs/free.pxi"
include "kernels/graphs/pooling.pxi"
include "kernels/graphs/project.pxi"
include "kernels/graphs/heat.pxi"
include "kernels/graphs/refit.pxi"
include "kernels/graphs/proportions.pxi"
include "kernels/graphs/sharing.pxi"
include "kernels/graphs/regression.pxi"

# Passes over rows.
include "kernels/rows/missing.pxi"
include "kernels/rows/student.pxi"
include "kernels/rows/blocks.pxi"
include "kernels/rows/statistics.pxi"
include "kernels/rows/sweep.pxi"
include "kernels/rows/kmeans.pxi"
include "kernels/rows/chain.pxi"
include "kernels/rows/lags.pxi"
include "kernels/rows/step.pxi"
include "kernels/rows/process.pxi"
include "kernels/rows/alarm.pxi"

include "bindings/capsule.pxi"
include "bindings/capsule_chain.pxi"
include "bindings/table.pxi"
include "bindings/buffers.pxi"
include "bindings/functions.pxi"
include "bindings/starts.pxi"
include "bindings/cluster.pxi"
include "bindings/free.pxi"
include "bindings/pool.pxi"
include "bindings/sharing.pxi"
include "bindings/chain.pxi"
include "bindings/lags.pxi"
include "bindings/process.pxi"
include "bindings/stream.pxi"
