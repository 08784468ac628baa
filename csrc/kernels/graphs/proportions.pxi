# The proportions of known densities in a histogram.

cdef void fit_proportions(
    idx n_parts, idx n_bins, const double *densities, const double *counts, const double *imagined,
    idx n_steps, double *shares, double *work,
) noexcept nogil:
    """EM from the given shares, with `imagined` counts added to the parts.

    Uses (n_bins + 1) (n_parts + 1) of work.
    """
    cdef double gain = 1 / (total(n_bins, counts) + total(n_parts, imagined))
    cdef double *ratios = take(&work, n_bins)
    cdef double *growth = take(&work, n_parts)
    cdef idx part, i, _
    for part in range(n_parts):
        for i in range(n_bins):
            work[i * n_parts + part] = densities[part * n_bins + i]
    for _ in range(n_steps):
        loops.combine(n_parts, shares, densities, n_bins, n_bins, 0, ratios)
        for i in range(n_bins):
            ratios[i] = counts[i] / ratios[i]
        loops.combine(n_bins, ratios, work, n_parts, n_parts, 0, growth)
        for part in range(n_parts):
            shares[part] = gain * (shares[part] * growth[part] + imagined[part])
