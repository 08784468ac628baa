# cython: language_level=3, wraparound=False, cdivision=True, initializedcheck=False
# cython: freethreading_compatible=True, auto_pickle=False
"""The compiled core. Private: programs use ghmm, ghmm.cython_api or graphheat.h."""

# One translation unit, so that the small loops inline across files. Each file uses only the
# ones above it. Kernels are nogil, allocate nothing and take row-major arrays; each `x_work`
# gives the number of doubles that `x` needs in its `work` argument.

include "kernels/common.pxi"
include "kernels/linalg.pxi"
include "kernels/simd.pxi"
include "kernels/conjugate.pxi"
include "kernels/spectral.pxi"
include "kernels/series.pxi"
include "kernels/logarithm.pxi"
include "kernels/chebyshev.pxi"
include "kernels/fista.pxi"
include "kernels/dual.pxi"
include "kernels/nearest.pxi"
include "kernels/smooth.pxi"
include "kernels/balance.pxi"
include "kernels/moments.pxi"
include "kernels/heat.pxi"
include "kernels/refit.pxi"
include "kernels/missing.pxi"
include "kernels/blocks.pxi"
include "kernels/statistics.pxi"
include "kernels/sweep.pxi"
include "kernels/lloyd.pxi"
include "kernels/proportions.pxi"

include "bindings/capsule.pxi"
include "bindings/buffers.pxi"
include "bindings/functions.pxi"
include "bindings/starts.pxi"
include "bindings/cluster.pxi"
