# The proportions of known densities in a histogram.

cdef void fit_proportions(
    idx n_parts, idx n_bins, const double *densities, const double *counts, const double *imagined,
    idx n_steps, double *shares, double *work,
) noexcept nogil:
    """EM from the given shares, with `imagined` counts added to the parts. Uses n_bins of work."""
    cdef double gain = 1 / (total(n_bins, counts) + total(n_parts, imagined))
    cdef idx part, i, _
    for _ in range(n_steps):
        clear(n_bins, work)
        for part in range(n_parts):
            add_scaled(n_bins, shares[part], densities + part * n_bins, work)
        for i in range(n_bins):
            work[i] = counts[i] / work[i]
        for part in range(n_parts):
            shares[part] *= dot(n_bins, work, densities + part * n_bins)
            shares[part] = gain * (shares[part] + imagined[part])
